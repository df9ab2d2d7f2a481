"""The peaks that stand clear of everything higher, found by a search that ends at the first higher pixel."""

from __future__ import annotations

from collections import defaultdict
from threading import get_ident

import numpy as np

from gpuchisel.backends.numpy.bits import ONE, BitMask, bit
from gpuchisel.backends.numpy.label import mask_runs
from gpuchisel.backends.numpy.lanes import NEIGHBOURS, around, lowest_bit
from gpuchisel.backends.numpy.runs import ROW, START, STOP
from gpuchisel.backends.numpy.scratch import resuming
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled


def summits(threads: Threads, image: np.ndarray, floors: np.ndarray, within: BitMask) -> BitMask:
    cover = mask_runs(threads, within)
    marks: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((2, *within.words.shape), np.uint64))

    def some(first: int, last: int) -> None:
        seen, tops = marks[get_ident()]  # a top may lie in any row, so each thread marks its own
        resuming(_search, cover.runs, image, floors, within.words, seen, tops)(first, last)

    threads.run(some, threads.spans(len(cover.runs), 4 * int(cover.areas[0])))
    found = BitMask.empty(image.shape).words
    for _, tops in marks.values():
        found |= tops
    return BitMask(found, within.width)


@compiled
def _search(
    first: int,
    last: int,
    runs: np.ndarray,
    image: np.ndarray,
    floors: np.ndarray,
    within: np.ndarray,
    seen: np.ndarray,
    tops: np.ndarray,
    queue: np.ndarray,
) -> int:
    width = image.shape[1]
    for r in range(first, last):
        row = runs[r, ROW]
        for column in range(runs[r, START], runs[r, STOP]):
            floor = floors[row, column]
            if not floor > 0:
                continue
            higher = around(floors, row, column, 0) > floor
            if higher:  # nearly every search would end at its first step
                step = lowest_bit(higher)
                if bit(within[row + NEIGHBOURS[step, 0]], column + NEIGHBOURS[step, 1]):
                    continue
            queue[0, 0], queue[0, 1] = row, column
            seen[row, column >> 6] = ONE << np.uint64(column & 63)
            head, tail, highest = 0, 1, True
            while head < tail and highest and tail + 8 < len(queue):
                y, x = queue[head, 0], queue[head, 1]
                head, onward = head + 1, around(image, y, x, 0) >= floor
                while onward:
                    step = lowest_bit(onward)
                    ny, nx, onward = y + NEIGHBOURS[step, 0], x + NEIGHBOURS[step, 1], onward & (onward - ONE)
                    if bit(within[ny], nx) & ~bit(seen[ny], nx):
                        seen[ny, nx >> 6] |= ONE << np.uint64(nx & 63)
                        queue[tail, 0], queue[tail, 1], tail = ny, nx, tail + 1
                        earlier = ny * width + nx < row * width + column
                        highest &= not (floors[ny, nx] > floor or (floors[ny, nx] == floor and earlier))
            for member in range(tail):
                y, word = queue[member, 0], queue[member, 1] >> 6
                if highest and head == tail:
                    tops[y, word] |= seen[y, word]
                seen[y, word] = 0
            if highest and head < tail:
                return r
    return last
