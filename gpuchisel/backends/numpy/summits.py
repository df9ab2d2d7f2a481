"""Finding the peaks that stand clear of everything higher.

From each local maximum, a search spreads over the connected pixels that lie above its floor. If it meets a higher peak
it ends at once, as most do within a few steps. If it runs out of pixels first, those are the summit's top.
"""

from __future__ import annotations

from collections import defaultdict
from threading import get_ident

import numpy as np

from gpuchisel.arrays.lanes import NEIGHBOURS, WORD, around, load, lowest_bit
from gpuchisel.backends.numpy.bits import ONE, ZERO, BitMask, bits_around, prefetch_word, word_at
from gpuchisel.backends.numpy.scratch import resuming
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper

ROWS_AHEAD = 4  # whose pixels are prefetched: enough to cover a trip to memory


def summits(threads: Threads, image: np.ndarray, floors: np.ndarray, within: BitMask) -> BitMask:
    marks: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((2, *within.words.shape), np.uint64))

    def some(top: int, bottom: int) -> None:
        seen, tops = marks[get_ident()]  # a top may lie in any row, so each thread marks its own
        resuming(_search, image, floors, within.words, seen, tops)(top, bottom)

    threads.split(some, len(image), image.size)
    found = BitMask.empty(image.shape).words
    for _, tops in marks.values():
        found |= tops
    return BitMask(found, within.width)


@helper
def _peaks(floors: np.ndarray, within: np.ndarray, y: int, w: int) -> np.uint64:
    """Returns the pixels of one word that are worth a search: from nearly all, it would end at its first step."""
    x, own = w * WORD, load(floors[y], w * WORD, WORD)
    word = within[y, w] & (own > 0)
    for row in range(max(y - 1, 0), min(y + 2, len(floors))):
        for column in range(max(x - 1, 0), min(x + 2, floors.shape[1])):
            word &= ~(word_at(within[row], column) & (load(floors[row], column, WORD) > own))
    return word


@compiled
def _search(
    top: int,
    bottom: int,
    image: np.ndarray,
    floors: np.ndarray,
    within: np.ndarray,
    seen: np.ndarray,
    tops: np.ndarray,
    queue: np.ndarray,
) -> int:
    width = image.shape[1]
    for place in range(top * within.shape[1], bottom * within.shape[1]):
        row, w = divmod(place, within.shape[1])
        if row + ROWS_AHEAD < len(image) and within[row + ROWS_AHEAD, w]:
            prefetch_word(image[row + ROWS_AHEAD], w)
            prefetch_word(floors[row + ROWS_AHEAD], w)
        peaks = _peaks(floors, within, row, w) if within[row, w] else ZERO
        while peaks:
            column, peaks = w * WORD + lowest_bit(peaks), peaks & (peaks - ONE)
            floor = floors[row, column]
            queue[0, 0], queue[0, 1] = row, column
            seen[row, column >> 6] = ONE << np.uint64(column & 63)
            head, tail, highest = 0, 1, True
            # A breadth-first search over the pixels above this peak's floor, until it meets a higher peak.
            while head < tail and highest and tail + 8 < len(queue):
                y, x = queue[head, 0], queue[head, 1]
                head, onward = head + 1, (around(image, y, x, 0) >= floor) & bits_around(within, y, x)
                if onward & (around(floors, y, x, 0) > floor):
                    highest = False
                onward &= ~bits_around(seen, y, x)
                while onward:
                    step = lowest_bit(onward)
                    ny, nx, onward = y + NEIGHBOURS[step, 0], x + NEIGHBOURS[step, 1], onward & (onward - ONE)
                    seen[ny, nx >> 6] |= ONE << np.uint64(nx & 63)
                    queue[tail, 0], queue[tail, 1], tail = ny, nx, tail + 1
                    # Of two equal peaks, the earlier pixel wins.
                    highest &= not (floors[ny, nx] == floor and ny * width + nx < row * width + column)
            # A search that ran out of pixels has found a top. Either way, its marks are cleared for the next.
            for member in range(tail):
                y, word = queue[member, 0], queue[member, 1] >> 6
                if highest and head == tail:
                    tops[y, word] |= seen[y, word]
                seen[y, word] = 0
            # The queue is full, so the caller resumes at this row with a longer one.
            if highest and head < tail:
                return row
    return bottom
