"""Flooding without a sort: a pixel is settled as soon as its brighter neighbours are.

Threads may follow one chain of neighbours at once. They then write the same fates, so no lock is needed.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.numpy.bits import ONE, BitMask, bit
from gpuchisel.backends.numpy.label import mask_runs
from gpuchisel.backends.numpy.runs import LABEL, ROW, START, STOP, Runs, from_pixels, paint, relabel
from gpuchisel.backends.numpy.scratch import resuming
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.host.arrays import numbering
from gpuchisel.jit import compiled, helper

# Any other fate is a clump's: one more than the index of its peak.
UNSETTLED, RIVER = np.int32(-1), np.int32(0)
NO_ROOM = -1


def flood(threads: Threads, image: np.ndarray, within: BitMask, keep_peaks_near_rivers: bool) -> Runs:
    cover = mask_runs(within)
    fates = np.zeros(image.shape, np.int32)
    paint(threads, fates, cover, np.array([UNSETTLED]))

    def some(first: int, last: int) -> None:
        seen = np.zeros(within.words.shape, np.uint64)
        resuming(_settle, cover.runs, image, within.words, seen, fates, (image.ravel(), fates.ravel()))(first, last)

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
    in_one_row: tuple[np.ndarray, np.ndarray],
    stack: np.ndarray,
) -> int:
    height, width = image.shape
    values, flat_fates = in_one_row
    for r in range(first, last):
        for start in range(runs[r, START], runs[r, STOP]):
            stack[0, 0], stack[0, 1], depth = runs[r, ROW], start, 1
            while depth:
                y, x = stack[depth - 1, 0], stack[depth - 1, 1]
                here = y * width + x
                if flat_fates[np.uint64(here)] != UNSETTLED:
                    depth -= 1
                    continue
                if depth + 9 > len(stack):
                    return r
                plain = 0 < y < height - 1 and 0 < x < width - 1
                if plain:  # the common case, free of branches: no edge of the image, and no equal neighbour
                    value, wait = values[np.uint64(here)], 0
                    highest, lowest = RIVER, np.uint32(UNSETTLED)
                    for dy in range(-1, 2):
                        for dx in range(-1, 2):
                            if dy or dx:
                                there = np.uint64(here + dy * width + dx)
                                plain &= values[there] != value
                                fate = np.int32(flat_fates[there] * (values[there] > value))
                                wait = 4 * dy + dx if fate == UNSETTLED else wait
                                highest = fate if fate > highest else highest
                                lowest = np.uint32(fate - 1) if np.uint32(fate - 1) < lowest else lowest
                    top = depth + 1
                    stack[depth, 0], stack[depth, 1] = y + ((wait + 1) >> 2), x + ((wait + 1) & 3) - 1
                    if plain and not wait:
                        joined = highest if highest == lowest + 1 else RIVER
                        flat_fates[np.uint64(here)] = joined if highest else here + 1
                        top = depth - 1
                if not plain:
                    top = _settle_plateau(image, within, seen, fates, stack, depth)
                    if top == NO_ROOM:
                        return r
                depth = top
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
