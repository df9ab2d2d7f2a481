"""An ordinary thread pool: unlike Numba's own, it is safe under fork, user threads and Dask."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from gpuchisel.common.background import submit

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

LEAST_PIXELS_A_TASK = 150_000  # below this, waking a thread costs more than it saves
TASKS_A_THREAD = 4  # so that a thread that finishes early finds more to do
MOST_HELPERS = 256  # threads in the pool, which start only on demand


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Returns this process's pool, whose threads start on demand.

    Each process has its own, since a forked child inherits the pool but not its threads.
    """
    return ThreadPoolExecutor(MOST_HELPERS, "gpuchisel")


class Threads:
    """Shares loops between the calling thread and `count` - 1 helpers."""

    def __init__(self, count: int) -> None:
        self.count = count

    def each(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> list[Outcome]:
        """Does the tasks, and returns what each gave, in their order."""
        waiting = list(enumerate(tasks))[::-1]
        if self.count == 1 or len(waiting) <= 1:
            return [work(task) for _, task in reversed(waiting)]
        outcomes: list[Any] = [None] * len(waiting)

        def drain() -> None:
            while True:
                try:
                    index, task = waiting.pop()
                except IndexError:
                    return
                outcomes[index] = work(task)

        helpers = [submit(_pool(os.getpid()), drain) for _ in range(min(self.count, len(waiting)) - 1)]
        try:
            drain()
        finally:
            waiting.clear()
            wait(helpers)
        for finished in helpers:
            finished.result()
        return outcomes

    def spans(self, length: int, pixels: int) -> list[tuple[int, int]]:
        """Cuts range(length) into spans, for a loop that costs about as much as visiting `pixels`."""
        if self.is_small(pixels):
            return [(0, length)] if length else []
        return list(pairwise(sorted({0, length, *self._cuts(length, pixels)})))

    def weighted_spans(self, cumulative: np.ndarray, pixels: int) -> list[tuple[int, int]]:
        """Cuts as `spans` does, where item i weighs cumulative[i + 1] - cumulative[i]."""
        if self.is_small(pixels):
            return self.spans(len(cumulative) - 1, pixels)
        cuts = np.searchsorted(cumulative, self._cuts(int(cumulative[-1]), pixels))
        return list(pairwise(sorted({0, len(cumulative) - 1, *cuts.tolist()})))

    def run(self, loop: Callable[..., Outcome], spans: list[tuple[int, int]], *arguments: Any) -> list[Outcome]:
        """Call loop(start, stop, *arguments) for each span."""
        if not spans:
            return []
        if len(spans) == 1:
            return [loop(*spans[0], *arguments)]
        return self.each(lambda span: loop(*span, *arguments), spans)

    def split(self, loop: Callable[..., object], length: int, pixels: int, *arguments: Any) -> None:
        """Calls loop(start, stop, *arguments) on the `spans` of range(length)."""
        if self.count > 1 and pixels >= 2 * LEAST_PIXELS_A_TASK:
            self.run(loop, self.spans(length, pixels), *arguments)
        elif length:
            loop(0, length, *arguments)

    def split_by_cost(self, loop: Callable[..., object], cumulative: np.ndarray, effort: int, *arguments: Any) -> None:
        """Does as `split`, on items whose running total of pixels is given. Each pixel costs `effort` plain ones."""
        pixels = effort * int(cumulative[-1])
        if not self.is_small(pixels):
            self.run(loop, self.weighted_spans(cumulative, pixels), *arguments)
        elif len(cumulative) > 1:
            loop(0, len(cumulative) - 1, *arguments)

    def is_small(self, pixels: int) -> bool:
        """Says whether work that costs as much as visiting `pixels` is left to the calling thread alone."""
        return self.count == 1 or pixels < 2 * LEAST_PIXELS_A_TASK

    def _cuts(self, length: int, pixels: int) -> list[int]:
        """Later spans are shorter, so that no thread waits long for the last one."""
        spans = min(self.count * TASKS_A_THREAD, pixels // LEAST_PIXELS_A_TASK)
        return [length - length * left**2 // spans**2 for left in range(1, spans)]
