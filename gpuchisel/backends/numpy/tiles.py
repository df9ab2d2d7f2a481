"""Sorted tiles, and the statistics that are read from them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from gpuchisel.arrays.lanes import (
    SOME,
    WORD,
    count_bits,
    load,
    prefetch,
    repeated,
    store,
    total,
    where,
    widened,
)
from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.bits import ONE, first_bits, word_at
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import OVERSHOT
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.tiles import Grid

PIXELS_AT_ONCE = 100_000  # few enough to stay in the cache from their copy to their sort


@dataclass(eq=False)  # never changed; but freezing would double the cost of making one
class Sorted:
    """Tile t holds counts[t] values from values[starts[t]]."""

    values: np.ndarray
    starts: np.ndarray
    counts: np.ndarray


def sort_tiles(threads: Threads, image: np.ndarray, keep: np.ndarray, grid: Grid, step: int) -> Sorted:
    starts, (down, across) = grid.slots(step), grid.shape
    values, counts = buffers.empty((int(starts[-1]),)), np.empty(grid.size, np.int32)
    rows_at_once = PIXELS_AT_ONCE * down // len(values) + 1

    def band(top: int, bottom: int) -> None:
        for row in range(top, bottom, rows_at_once):
            first, last = row * across, min(row + rows_at_once, bottom) * across
            gather(image, keep, grid.boxes[first:last], step, starts[first:], values, counts[first:last])
            for start, end, size in _slots_of_one_size(grid, step, first, last):
                values[start:end].reshape(-1, size).sort()  # NumPy's vectorised sort beats any that Numba compiles

    threads.split(band, down, 2 * len(values))
    return Sorted(values, starts, counts)


@lru_cache(maxsize=32)
def _slots_of_one_size(grid: Grid, step: int, first: int, last: int) -> list[tuple[int, int, int]]:
    """Groups the slots of some tiles into series of equal ones. Gives where each starts and ends, and that size."""
    starts = grid.slots(step)[first : last + 1]
    sizes = np.diff(starts)
    changes = [0, *(np.flatnonzero(np.diff(sizes)) + 1).tolist(), len(sizes)]
    return [(int(starts[begin]), int(starts[end]), int(sizes[begin])) for begin, end in pairwise(changes)]


@compiled
def gather(
    image: np.ndarray,
    keep: np.ndarray,
    boxes: np.ndarray,
    step: int,
    starts: np.ndarray,
    values: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Copy tiles to their slots, and fill each slot's unused end with infinity."""
    for t in range(len(boxes)):
        slot, count, right = values[starts[t] : starts[t + 1]], 0, boxes[t, 3]
        for y in range(boxes[t, 0], boxes[t, 1], step):
            x = boxes[t, 2]
            while x < right:
                end = x + SOME if x + SOME < right else right
                word = word_at(keep[y], x)
                prefetch(image[y], x + WORD)
                if step == 1 and not ~word & first_bits(end - x):
                    store(slot, count, load(image[y], x, SOME))
                    count, x = count + end - x, end
                while x < end:  # with no branch on the mask's bits
                    slot[np.uint64(count)] = image[y, np.uint64(x)]
                    count, word, x = count + int(word & ONE > 0), word >> np.uint64(step & 63), x + step
        counts[t] = count
        for x in range(count, len(slot), SOME):
            store(slot, x, repeated(np.float32(np.inf), SOME))


def quantiles(tiles: Sorted, wanted: tuple[float, ...]) -> np.ndarray:
    out = np.empty((len(wanted), len(tiles.counts)), np.float32)
    _quantiles(tiles.values, tiles.starts, tiles.counts, np.array(wanted, np.float64), out)
    return out


@compiled
def _quantiles(values: np.ndarray, starts: np.ndarray, counts: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(counts)):
        for n in range(len(wanted)):
            out[n, t] = values[starts[t] + int(wanted[n] * (counts[t] - 1) + 0.5)] if counts[t] else np.nan


def mean_quantile(threads: Threads, tiles: Sorted) -> np.ndarray:
    out = np.full(len(tiles.counts), np.nan, np.float32)
    threads.split(_mean_quantile, len(out), len(tiles.values), tiles.values, tiles.starts, tiles.counts, out)
    return out


@compiled
def _mean_quantile(
    first: int, last: int, values: np.ndarray, starts: np.ndarray, counts: np.ndarray, out: np.ndarray
) -> None:
    for t in range(first, last):
        tile = values[starts[t] : starts[t] + counts[t]]
        if len(tile) > 1:
            mean = sums_about(tile, 0.0)[0] / len(tile)
            rank = count_up_to(tile, mean)
            if rank == len(tile) or (rank > 0 and mean - tile[rank - 1] <= tile[rank] - mean):
                rank -= 1
            out[t] = rank / (len(tile) - 1)


def mirror(
    threads: Threads, tiles: Sorted, mirrors: np.ndarray, tolerance: float, probes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mirror distances and the symmetricities, for one or several rows of a mirror a tile."""
    distances, symmetricities = np.zeros(mirrors.shape, np.int32), np.zeros(mirrors.shape, np.float32)
    inputs = tiles.values, tiles.starts, tiles.counts, mirrors.astype(np.int32).ravel(), float(tolerance), probes
    threads.split(_mirror, mirrors.size, len(tiles.values), *inputs, distances.ravel(), symmetricities.ravel())
    return distances, symmetricities


@compiled
def _mirror(
    first: int,
    last: int,
    values: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    mirrors: np.ndarray,
    tolerance: float,
    probes: int,
    distances: np.ndarray,
    symmetricities: np.ndarray,
) -> None:
    for trial in range(first, last):
        t, m = trial % len(counts), mirrors[trial]
        if m <= 0:
            continue
        tile, stride, limit = values[starts[t] : starts[t] + counts[t]], (m - 1) // probes + 1, tolerance * math.sqrt(m)
        following = trial + 1 if trial + 1 < last else trial
        next_mirror = starts[following % len(counts)] + mirrors[following]
        centre, rank, lowest, highest, departure = tile[m], np.int64(m), 0, 0, 0
        for i in range(stride, m + 1, stride):
            prefetch(values, next_mirror - i)
            prefetch(values, next_mirror + i)
            prefetch(values, next_mirror + i + SOME)
            mirrored, passed = centre + (centre - tile[np.uint64(m - i)]), WORD
            while passed == WORD:  # mirrored values rise, so each search goes on from the last
                passed = count_bits(load(tile, rank, WORD) <= mirrored)
                rank += passed
            stray = rank - m - i - 1
            lowest, highest = stray if stray < lowest else lowest, stray if stray > highest else highest
            departure = i if (departure == 0) & ((abs(stray) > limit) | (i + stride > m)) else departure
        distances[trial] = OVERSHOT if lowest < -limit else (highest if highest > -lowest else -lowest)
        if centre > tile[m // 50]:
            symmetricities[trial] = (centre - tile[m - departure]) / (centre - tile[m // 50])


@helper
def sums_about(values: np.ndarray, centre: float) -> tuple[float, float]:
    """Returns the sums of the offsets from `centre`, and of their squares."""
    sums = squares = repeated(0.0, SOME)
    for x in range(0, len(values), SOME):
        offsets = where(first_bits(len(values) - x), widened(load(values, x, SOME)) - centre, 0)
        sums, squares = sums + offsets, squares + offsets * offsets
    return total(sums), total(squares)


@helper
def count_up_to(values: np.ndarray, limit: float) -> int:
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if values[middle] <= limit else (low, middle)
    return low
