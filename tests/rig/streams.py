"""Streams that put off their work for as long as CUDA allows, so that a missing wait gives a wrong answer."""

from collections import defaultdict, deque

LEGACY = 0


class Streams:
    """A stream is named by its card and its handle."""

    def __init__(self):
        self._queues = defaultdict(deque)
        self.non_blocking = set()

    def enqueue(self, stream, work):
        self._finish_what_precedes(stream)
        self._queues[stream].append(work)

    def finish(self, stream):
        self._finish_what_precedes(stream)
        self._drain(stream)

    def is_busy(self, stream):
        return bool(self._queues[stream])

    def finish_all(self):
        for stream in list(self._queues):
            self._drain(stream)

    def abandon(self):
        self._queues.clear()

    def _finish_what_precedes(self, stream):
        """The legacy stream and the blocking streams of one card wait for each other."""
        card, handle = stream
        for other_card, other in list(self._queues):
            pair = {handle, other}
            if other_card == card and len(pair) == 2 and LEGACY in pair and not pair & self.non_blocking:
                self._drain((card, other))

    def _drain(self, stream):
        queue = self._queues[stream]
        try:
            while queue:
                queue.popleft()()
        finally:
            queue.clear()  # after a fault, nothing more runs
