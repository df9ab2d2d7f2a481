"""Flooding without an exact sort: a pixel is settled as soon as its brighter neighbours are.

Pixels are tried in roughly falling order, so that few have to wait for one. Threads may follow one chain of
neighbours at once. They then write the same fates, so no lock is needed.
"""

from __future__ import annotations

from collections import defaultdict
from threading import get_ident

import numpy as np

from gpuchisel.arrays.indexing import numbering
from gpuchisel.arrays.lanes import NEIGHBOURS, around, largest, lowest_bit, prefetch, where
from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.bits import ONE, BitMask, bits_around
from gpuchisel.backends.numpy.label import mask_runs
from gpuchisel.backends.numpy.runs import LABEL, ROW, RUNS_AHEAD, START, STOP, Runs, from_pixels, relabel
from gpuchisel.backends.numpy.scratch import canvas, resuming
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper

# Any other fate is a clump's: one more than the index of its peak.
UNSETTLED, RIVER = np.int32(-1), np.int32(0)
NO_ROOM = -1  # returned in place of a depth when the stack is full
BATCH = 16_000  # pixels that are sorted at once, which stay in the cache
BINS = 2048  # that a batch is sorted into, by the leading bits of its values
BRIGHTEST_BIN = int(np.float32(128).view(np.int32)) >> 15  # the leading bits of 128 sigma, above which all share a bin


def flood(threads: Threads, image: np.ndarray, within: BitMask, keep_peaks_near_rivers: bool) -> Runs:
    cover = mask_runs(threads, within)
    fates = canvas(threads, within, int(UNSETTLED))
    marks: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(within.words.shape, np.uint64))

    def some(first: int, last: int) -> None:
        batch, bins = buffers.work_space("flood", (2, BATCH + image.shape[1], 3), np.int32), np.empty(BINS, np.int32)
        resuming(_settle, cover.runs, image, within.words, marks[get_ident()], fates, batch, bins)(first, last)

    threads.split(some, len(cover.runs), 16 * int(cover.areas[0]))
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
    batch: np.ndarray,
    bins: np.ndarray,
    stack: np.ndarray,
) -> int:
    while first < last:
        following, size = _brightest_first(first, last, runs, image, fates, batch, bins)
        for i in range(size):
            y, x, depth = np.int64(batch[1, i, 0]), np.int64(batch[1, i, 1]), 0
            while True:
                if fates[y, x] == UNSETTLED:
                    if depth + 9 > len(stack):
                        return first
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
                            return first
                    else:
                        highest = largest(where(brighter, theirs, RIVER))
                        contested = brighter & (theirs > RIVER) & (theirs < highest)
                        fates[y, x] = RIVER if contested else (highest if highest else y * image.shape[1] + x + 1)
                if not depth:
                    break
                depth -= 1
                y, x = stack[depth, 0], stack[depth, 1]
        first = following
    return last


@helper
def _brightest_first(
    first: int, last: int, runs: np.ndarray, image: np.ndarray, fates: np.ndarray, batch: np.ndarray, bins: np.ndarray
) -> tuple[int, int]:
    """Lists (y, x) in batch[1] for as many runs as fit. Returns the next run, and the number of pixels."""
    listed, ordered, size = batch[0], batch[1], 0
    for each in range(BINS):
        bins[each] = 0
    while first < last and size + runs[first, STOP] - runs[first, START] <= len(listed):
        y, ahead = runs[first, ROW], min(first + RUNS_AHEAD, last - 1)
        prefetch(image[runs[ahead, ROW]], runs[ahead, START])
        prefetch(fates[runs[first, ROW]], runs[first, START])
        for x in range(runs[first, START], runs[first, STOP]):
            place = _bin_of(image[y, np.uint64(x)])
            listed[size, 0], listed[size, 1], listed[size, 2] = y, x, place
            bins[place], size = bins[place] + 1, size + 1
        first += 1
    end = 0
    for each in range(BINS):
        bins[each], end = end, end + bins[each]
    for i in range(size):
        to = np.uint32(bins[np.uint32(listed[i, 2])])
        ordered[to, 0], ordered[to, 1] = listed[i, 0], listed[i, 1]
        bins[np.uint32(listed[i, 2])] += 1
    return first, size


@helper
def _bin_of(value: np.float32) -> np.uint32:
    """Gives the bin that a value is sorted into.

    A float's leading bits are its logarithm. The noise, which is near 1, gets the finest bins.
    """
    leading = int(np.float32(value + np.float32(1.5)).view(np.int32)) >> 15
    return np.uint32(min(max(BRIGHTEST_BIN - leading, 0), BINS - 1))


@helper
def _settle_plateau(
    image: np.ndarray, within: np.ndarray, seen: np.ndarray, fates: np.ndarray, stack: np.ndarray, depth: int
) -> int:
    """Settle the plateau of the pixel atop the stack, or push what it waits for. Returns the new depth.

    Its members are listed from the far end of the stack.
    """
    width = image.shape[1]
    y, x = stack[depth - 1, 0], stack[depth - 1, 1]
    value, peak, fate, contested = image[y, x], y * width + x, RIVER, False
    top, member, end = depth, len(stack) - 1, len(stack) - 1
    stack[end, 0], stack[end, 1] = y, x
    seen[y, x >> 6] |= ONE << np.uint64(x & 63)
    while member >= end and top + 9 < end:
        y, x = stack[member, 0], stack[member, 1]
        peak = y * width + x if y * width + x < peak else peak
        member -= 1
        values = around(image, y, x, np.nan)
        news = bits_around(within, y, x) & (values >= value) & ~bits_around(seen, y, x)
        while news:
            step, news = lowest_bit(news), news & (news - ONE)
            ny, nx = y + NEIGHBOURS[step, 0], x + NEIGHBOURS[step, 1]
            other = fates[ny, nx]
            if image[ny, nx] == value:
                seen[ny, nx >> 6] |= ONE << np.uint64(nx & 63)
                end -= 1
                stack[end, 0], stack[end, 1] = ny, nx
            elif other == UNSETTLED:
                stack[top, 0], stack[top, 1], top = ny, nx, top + 1
            elif other != RIVER:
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
