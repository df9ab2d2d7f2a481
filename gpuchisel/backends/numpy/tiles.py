"""Sorted tiles, and the statistics that are read from them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gpuchisel.backends.numpy.bits import ONE, ZERO, count_span
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.host.golden import OVERSHOT
from gpuchisel.host.tiles import Grid
from gpuchisel.jit import compiled, helper, vectorised


@dataclass(frozen=True, eq=False)
class Sorted:
    """Tile t holds counts[t] values from values[starts[t]]."""

    values: np.ndarray
    starts: np.ndarray
    counts: np.ndarray

    def spans(self, threads: Threads) -> list[tuple[int, int]]:
        return threads.spans(len(self.counts), self.values.size)


def sort_tiles(threads: Threads, image: np.ndarray, keep: np.ndarray, grid: Grid, step: int) -> Sorted:
    starts = grid.slots(step)
    tiles = Sorted(np.empty(starts[-1], np.float32), starts, np.empty(grid.size, np.int32))
    across = len(grid.columns)
    equal_widths = list(pairwise([0, *(np.flatnonzero(np.diff(grid.columns.sizes)) + 1).tolist(), across]))

    def band(first: int, last: int) -> None:
        for i in range(first, last):
            top, bottom = grid.rows.edges[i : i + 2].tolist()
            slots = starts[i * across :]
            gather(image, keep, top, bottom, grid.columns.edges, step, slots, tiles.values, tiles.counts[i * across :])
            for left, right in equal_widths:  # NumPy's vectorised sort beats any that Numba compiles
                tiles.values[slots[left] : slots[right]].reshape(right - left, -1).sort()

    threads.run(band, threads.spans(len(grid.rows), tiles.values.size))
    return tiles


@compiled
def gather(
    image: np.ndarray,
    keep: np.ndarray,
    top: int,
    bottom: int,
    columns: np.ndarray,
    step: int,
    starts: np.ndarray,
    values: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Copy a row of tiles to their slots, and fill each slot's unused end with infinity."""
    for j in range(len(columns) - 1):
        counts[j] = 0
    for y in range(top, bottom, step):
        bits = keep[y]
        for j in range(len(columns) - 1):
            left, right = columns[j], columns[j + 1]
            row, slot = image[y, left:right], values[starts[j] + counts[j] :]
            if step == 1 and count_span(bits, left, right) == len(row):
                for x in range(len(row)):
                    slot[x] = row[x]
                counts[j] += len(row)
            else:
                kept, x = ZERO, 0
                while x < len(row):  # a word of the mask at a time, with no branch on its bits
                    word, end = bits[(left + x) >> 6] >> np.uint64((left + x) & 63), x + 64 - ((left + x) & 63)
                    end = end if end < len(row) else len(row)
                    while x < end:
                        slot[kept] = row[np.uint64(x)]
                        kept, word, x = kept + (word & ONE), word >> np.uint64(step & 63), x + step
                counts[j] += np.int64(kept)
    for j in range(len(columns) - 1):
        unused = values[starts[j] + counts[j] : starts[j + 1]]
        for x in range(len(unused)):
            unused[x] = np.inf


def quantiles(tiles: Sorted, wanted: tuple[float, ...]) -> np.ndarray:
    ranks = (np.array(wanted)[:, None] * np.maximum(tiles.counts - 1, 0) + 0.5).astype(np.int64)
    return np.where(tiles.counts > 0, tiles.values[tiles.starts[:-1] + ranks], np.float32(np.nan))


def mean_quantile(threads: Threads, tiles: Sorted) -> np.ndarray:
    out = np.full(len(tiles.counts), np.nan, np.float32)
    threads.run(_mean_quantile, tiles.spans(threads), tiles.values, tiles.starts, tiles.counts, out)
    return out


@compiled
def _mean_quantile(
    first: int, last: int, values: np.ndarray, starts: np.ndarray, counts: np.ndarray, out: np.ndarray
) -> None:
    for t in range(first, last):
        tile = values[starts[t] : starts[t] + counts[t]]
        if len(tile) > 1:
            mean = sums_near(tile, 0.0, np.inf)[1] / len(tile)
            rank = count_up_to(tile, mean)
            if rank == len(tile) or (rank > 0 and mean - tile[rank - 1] <= tile[rank] - mean):
                rank -= 1
            out[t] = rank / (len(tile) - 1)


def mirror(
    threads: Threads, tiles: Sorted, mirrors: np.ndarray, tolerance: float, probes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each tile's mirror distance and symmetricity."""
    distances, symmetricities = np.zeros(len(mirrors), np.int32), np.zeros(len(mirrors), np.float32)
    inputs = tiles.values, tiles.starts, tiles.counts, mirrors.astype(np.int32), float(tolerance)

    def some(first: int, last: int) -> None:
        scratch = np.empty(probes, np.float32), np.empty(probes, np.uint32)
        _mirror(first, last, *inputs, *scratch, distances, symmetricities)

    threads.run(some, tiles.spans(threads))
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
    mirrored: np.ndarray,
    ranks: np.ndarray,
    distances: np.ndarray,
    symmetricities: np.ndarray,
) -> None:
    for t in range(first, last):
        m = mirrors[t]
        if m <= 0:
            continue
        tile = values[starts[t] : starts[t] + counts[t]]
        stride = (m + len(ranks) - 1) // len(ranks)
        probes = m // stride
        centre = tile[m]
        for p in range(probes):
            mirrored[p] = centre + (centre - tile[np.uint64(m - (p + 1) * stride)])
            ranks[p] = m
        # All the probes' binary searches advance together, so that none waits on its own loads.
        remaining = len(tile) - m
        while remaining > 1:
            half = np.uint32(remaining >> 1)
            for p in range(probes):
                ranks[p] += half * np.uint32(tile[np.uint32(ranks[p] + half)] <= mirrored[p])
            remaining -= remaining >> 1
        limit = tolerance * math.sqrt(m)
        lowest, highest, departure = 0, 0, probes * stride
        for p in range(probes - 1, -1, -1):
            stray = ranks[p] - m - (p + 1) * stride
            lowest, highest = stray if stray < lowest else lowest, stray if stray > highest else highest
            departure = (p + 1) * stride if abs(stray) > limit else departure
        distances[t] = OVERSHOT if lowest < -limit else (highest if highest > -lowest else -lowest)
        if centre > tile[m // 50]:
            symmetricities[t] = (centre - tile[m - departure]) / (centre - tile[m // 50])


@vectorised
def sums_near(values: np.ndarray, centre: float, reach: float) -> tuple[float, float, float]:
    """Over the values within `reach` of `centre`: their number, and the sums of their offsets and squared offsets."""
    count = total = squares = 0.0
    for i in range(len(values)):
        offset = values[i] - centre
        near = abs(offset) <= reach
        offset = offset if near else 0.0
        count, total, squares = count + (1.0 if near else 0.0), total + offset, squares + offset * offset
    return count, total, squares


@helper
def count_up_to(values: np.ndarray, limit: float) -> int:
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if values[middle] <= limit else (low, middle)
    return low
