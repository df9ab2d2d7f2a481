"""The simulated cards' memory, which is the host's; and where each CuPy array lies in it."""

import bisect
import ctypes
from typing import NamedTuple

import numpy as np

POISON = 0x7F
ALIGNMENT = 512


class Span(NamedTuple):
    start: int
    stop: int
    card: int | None


class Spans:
    """Stretches of memory that do not overlap: a new one replaces those that it covers."""

    def __init__(self):
        self._spans = []

    def add(self, span):
        first = bisect.bisect_right(self._spans, span.start, key=lambda each: each.stop)
        end = bisect.bisect_left(self._spans, span.stop, key=lambda each: each.start)
        self._spans[first:end] = [span]

    def remove(self, span):
        self.add(span)
        self._spans.remove(span)

    def holding(self, address):
        place = bisect.bisect_right(self._spans, address, key=lambda each: each.stop)
        return self._spans[place] if place < len(self._spans) and self._spans[place].start <= address else None


class Heap:
    def __init__(self):
        self.spans, self.size, self._buffers = Spans(), 0, {}

    def allocate(self, size, card=None):
        buffer = np.empty(size + 2 * ALIGNMENT, np.uint8)
        start = buffer.ctypes.data + -buffer.ctypes.data % ALIGNMENT
        self._buffers[start] = buffer
        self.spans.add(Span(start, start + size, card))
        self.size += size
        return start

    def free(self, start):
        span = self.spans.holding(start)
        self.spans.remove(span)
        self.size -= span.stop - span.start
        del self._buffers[start]
        return span


def poison(start, size):
    ctypes.memset(start, POISON, size)
