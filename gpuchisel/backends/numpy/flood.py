"""Flooding without a sort: a pixel is settled as soon as its brighter neighbours are.

Threads may follow one chain of neighbours at once. They then write the same fates, so no lock is needed.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.numpy.bits import ONE, BitMask, bit
from gpuchisel.backends.numpy.label import mask_runs
from gpuchisel.backends.numpy.lanes import NEIGHBOURS, around, largest, lowest_bit, where
from gpuchisel.backends.numpy.runs import LABEL, ROW, START, STOP, Runs, from_pixels, relabel
from gpuchisel.backends.numpy.scratch import canvas, resuming
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.host.arrays import numbering

# Any other fate is a clump's: one more than the index of its peak.
UNSETTLED, RIVER = np.int32(-1), np.int32(0)
NO_ROOM = -1


def flood(threads: Threads, image: np.ndarray, within: BitMask, keep_peaks_near_rivers: bool) -> Runs:
    cover = mask_runs(threads, within)
    fates = canvas(threads, within, int(UNSETTLED))

    def some(first: int, last: int) -> None:
        seen = np.zeros(within.words.shape, np.uint64)
        resuming(_settle, cover.runs, image, within.words, seen, fates)(first, last)

    threads.run(some, threads.spans(len(cover.runs), 16 * int(cover.areas[0])))
    runs = from_pixels(threads, fates, 0, cover).runs
    kept = np.empty(len(runs), bool)
    count = _number(runs, fates, fates.ravel(), keep_peaks_near_rivers, kept)
    clumps = Runs(runs, count, within.shape)
    return clumps if keep_peaks_near_rivers else relabel(clumps, numbering(kept[:count]))


@compiled
def _settle(
    first: int,
    last: int,
    runs: np.ndarray,
    image: np.ndarray,
    within: np.ndarray,
    seen: np.ndarray,
    fates: np.ndarray,
    stack: np.ndarray,
) -> int:
    for r in range(first, last):
        for start in range(runs[r, START], runs[r, STOP]):
            y, x, depth = np.int64(runs[r, ROW]), np.int64(start), 0
            while True:
                if fates[y, x] == UNSETTLED:
                    if depth + 9 > len(stack):
                        return r
                    stack[depth, 0], stack[depth, 1] = y, x
                    values, theirs = around(image, y, x, np.nan), around(fates, y, x, RIVER)
                    brighter = values > image[y, x]
                    waiting = brighter & (theirs == UNSETTLED)
                    if waiting:
                        step = lowest_bit(waiting)
                        y, x, depth = y + NEIGHBOURS[step, 0], x + NEIGHBOURS[step, 1], depth + 1
                        continue
                    if values == image[y, x]:
                        depth = _settle_plateau(image, within, seen, fates, stack, depth + 1)
                        if depth == NO_ROOM:
                            return r
                    else:
                        highest = largest(where(brighter, theirs, RIVER))
                        contested = brighter & (theirs > RIVER) & (theirs < highest)
                        fates[y, x] = RIVER if contested else (highest if highest else y * image.shape[1] + x + 1)
                if not depth:
                    break
                depth -= 1
                y, x = stack[depth, 0], stack[depth, 1]
    return last


@helper
def _settle_plateau(
    image: np.ndarray, within: np.ndarray, seen: np.ndarray, fates: np.ndarray, stack: np.ndarray, depth: int
) -> int:
    """Settle the plateau of the pixel atop the stack, or push what it waits for. Returns the new depth.

    Its members are listed from the far end of the stack.
    """
    height, width = image.shape
    y, x = stack[depth - 1, 0], stack[depth - 1, 1]
    value, peak, fate, contested = image[y, x], y * width + x, RIVER, False
    top, member, end = depth, len(stack) - 1, len(stack) - 1
    stack[end, 0], stack[end, 1] = y, x
    seen[y, x >> 6] |= ONE << np.uint64(x & 63)
    while member >= end and top + 9 < end:
        y, x = stack[member, 0], stack[member, 1]
        peak = y * width + x if y * width + x < peak else peak
        member -= 1
        for ny in range(y - 1, y + 2):
            for nx in range(x - 1, x + 2):
                if not (0 <= ny < height and 0 <= nx < width and bit(within[ny], nx)):
                    continue
                other = fates[ny, nx]
                if image[ny, nx] == value and not bit(seen[ny], nx):
                    seen[ny, nx >> 6] |= ONE << np.uint64(nx & 63)
                    end -= 1
                    stack[end, 0], stack[end, 1] = ny, nx
                elif image[ny, nx] > value and other == UNSETTLED:
                    stack[top, 0], stack[top, 1], top = ny, nx, top + 1
                elif image[ny, nx] > value and other != RIVER:
                    contested |= fate != RIVER and other != fate
                    fate = other
    complete = member < end
    for member in range(end, len(stack)):
        y, x = stack[member, 0], stack[member, 1]
        seen[y, x >> 6] = 0
        if complete and top == depth:
            fates[y, x] = RIVER if contested else (fate if fate else peak + 1)
    return top if complete else NO_ROOM


@compiled
def _number(runs: np.ndarray, fates: np.ndarray, numbers: np.ndarray, keep_all: bool, kept: np.ndarray) -> int:
    """Turn peaks into numbers, and note which peaks touch only their own clump. Spoils `fates` (flat in `numbers`)."""
    height, width = fates.shape
    count = 0
    for r in range(len(runs)):
        y = runs[r, ROW]
        x = runs[r, LABEL] - 1 - y * width
        if runs[r, START] <= x < runs[r, STOP]:
            kept[count] = True
            if not keep_all:
                for ny in range(y - 1, y + 2):
                    for nx in range(x - 1, x + 2):
                        if 0 <= ny < height and 0 <= nx < width and fates[ny, nx] != runs[r, LABEL]:
                            kept[count] = False
            count += 1
            fates[y, x] = -count
    for r in range(len(runs)):
        runs[r, LABEL] = -numbers[runs[r, LABEL] - 1]
    return count
