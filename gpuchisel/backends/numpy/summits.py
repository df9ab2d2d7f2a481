"""The peaks that stand clear of everything higher, found by a search that ends at the first higher pixel."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.numpy.bits import ONE, BitMask, bit
from gpuchisel.backends.numpy.label import mask_runs
from gpuchisel.backends.numpy.runs import ROW, START, STOP
from gpuchisel.backends.numpy.scratch import resuming
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.jit import compiled


def summits(threads: Threads, image: np.ndarray, floors: np.ndarray, within: BitMask) -> BitMask:
    cover = mask_runs(within)
    found = [BitMask.empty(image.shape).words]

    def some(first: int, last: int) -> None:
        seen, tops = np.zeros((2, *within.words.shape), np.uint64)
        resuming(_search, cover.runs, image, floors, within.words, seen, tops)(first, last)
        found.append(tops)

    threads.run(some, threads.spans(len(cover.runs), 4 * int(cover.areas[0])))
    for tops in found[1:]:
        found[0] |= tops
    return BitMask(found[0], within.width)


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
    height, width = image.shape
    for r in range(first, last):
        row, start = runs[r, ROW], runs[r, START]
        line = floors[row, start : runs[r, STOP]]
        for i in range(len(line)):
            floor = line[i]
            if not floor > 0 or (i > 0 and line[i - 1] >= floor) or (i + 1 < len(line) and line[i + 1] > floor):
                continue
            column = start + i
            queue[0, 0], queue[0, 1] = row, column
            seen[row, column >> 6] = ONE << np.uint64(column & 63)
            head, tail, highest = 0, 1, True
            while head < tail and highest and tail + 8 < len(queue):
                y, x = queue[head, 0], queue[head, 1]
                head += 1
                for ny in range(y - 1 if y else y, y + 2 if y + 1 < height else height):
                    for nx in range(x - 1 if x else x, x + 2 if x + 1 < width else width):
                        if image[ny, nx] >= floor and bit(within[ny], nx) and not bit(seen[ny], nx):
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
