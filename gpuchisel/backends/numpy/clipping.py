"""Clipped statistics of tiles.

Clipping needs each tile's median, and so a sort, which is the costly step. But on blank sky it hardly changes the
deviation, and the unclipped figures are then kept. Two quick passes prove that of most tiles, so only the rest are
sorted.
"""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.arrays.indexing import starts_of
from gpuchisel.arrays.lanes import (
    SOME,
    WORD,
    count_bits,
    load,
    lowest_bit,
    magnitude,
    prefetch,
    repeated,
    total,
    where,
    widened,
)
from gpuchisel.arrays.statistics import MOST_CLIP_ROUNDS
from gpuchisel.backends.numpy.bits import first_bits, word_at
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.numpy.tiles import PIXELS_AT_ONCE, count_up_to, gather, sums_about
from gpuchisel.backends.protocol import Clipped
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.tiles import Grid

SAFETY = 1 + 1e-6  # sigmas, just over the one by which a median can differ from the mean


def clipped_statistics(
    threads: Threads, image: np.ndarray, keep: np.ndarray, grid: Grid, multiple: float, tolerance: float
) -> Clipped:
    means, stds = np.full((2, grid.size), np.nan, np.float32)
    counts, rule = np.empty(grid.size, np.int32), (float(multiple), float(tolerance))
    threads.split(_unclipped, grid.size, image.size, image, keep, grid.boxes, *rule, counts, means, stds)

    def clip(tiles: np.ndarray) -> None:
        starts = starts_of(grid.areas.take(tiles))
        values, kept = np.empty(starts[-1], np.float32), np.empty(len(tiles), np.int32)
        gather(image, keep, grid.boxes[tiles], 1, starts, values, kept)
        for start, count in zip(starts.tolist(), kept.tolist(), strict=False):
            values[start : start + count].sort()
        _clip(tiles, values, starts, kept, *rule, means, stds)

    undecided, at_once = ((counts > 0) & np.isnan(means)).nonzero()[0], PIXELS_AT_ONCE * grid.size // image.size + 1
    threads.each(clip, [undecided[first : first + at_once] for first in range(0, len(undecided), at_once)])
    return Clipped(means.reshape(grid.shape), stds.reshape(grid.shape), counts.reshape(grid.shape))


@compiled
def _unclipped(
    first: int,
    last: int,
    image: np.ndarray,
    keep: np.ndarray,
    boxes: np.ndarray,
    multiple: float,
    tolerance: float,
    counts: np.ndarray,
    means: np.ndarray,
    stds: np.ndarray,
) -> None:
    """Count each tile's pixels, and settle the tiles whose first round would be kept, wherever their median lies.

    The median is within one deviation of the mean, so clipping keeps at least the values within `multiple` - 1
    deviations of it. Their spread alone is a lower bound on the clipped deviation.
    """
    for t in range(first, last):
        centre = _first_kept(image, keep, boxes[t])
        count, sums, squares = _sums_near(image, keep, boxes[t], centre, np.inf)
        mean, std = centre + sums / count, math.sqrt(squares / count - (sums / count) ** 2)
        near, sums, squares = _sums_near(image, keep, boxes[t], mean, (multiple - SAFETY) * std)
        least = math.sqrt((squares - sums * sums / near) / count)
        counts[t] = count
        if tolerance < 1 and std * SAFETY - least < tolerance * least:
            means[t], stds[t] = mean, std


@helper
def _first_kept(image: np.ndarray, keep: np.ndarray, box: np.ndarray) -> float:
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3], WORD):
            word = word_at(keep[y], x) & first_bits(box[3] - x)
            if word:
                return np.float64(image[y, x + lowest_bit(word)])
    return 0.0


@helper
def _sums_near(
    image: np.ndarray, keep: np.ndarray, box: np.ndarray, centre: float, reach: float
) -> tuple[int, float, float]:
    """Counts the kept values within `reach` of `centre`, and sums their offsets and the squares of those."""
    count, sums, squares = 0, repeated(0.0, SOME), repeated(0.0, SOME)
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3], SOME):
            prefetch(image[y], x + WORD)
            kept = where(word_at(keep[y], x) & first_bits(box[3] - x), load(image[y], x, SOME), np.nan)
            offsets = widened(kept) - centre
            near = magnitude(offsets) <= reach
            offsets = where(near, offsets, 0)
            count, sums, squares = count + count_bits(near), sums + offsets, squares + offsets * offsets
    return count, total(sums), total(squares)


@compiled
def _clip(
    tiles: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    multiple: float,
    tolerance: float,
    means: np.ndarray,
    stds: np.ndarray,
) -> None:
    for i in range(len(tiles)):
        t, kept = tiles[i], values[starts[i] : starts[i] + counts[i]]
        before = 0.0
        for clips in range(int(tolerance) + 1 if tolerance >= 1 else MOST_CLIP_ROUNDS):
            if len(kept) == 0:
                break
            median = (np.float64(kept[(len(kept) - 1) // 2]) + kept[len(kept) // 2]) / 2
            sums, squares = sums_about(kept, median)
            shift = sums / len(kept)
            variance = squares / len(kept) - shift * shift
            std = math.sqrt(variance) if variance > 0 else 0.0
            if clips and tolerance < 1 and (std == 0 or before - std < tolerance * std):
                break
            means[t], stds[t], before = median + shift, std, std
            kept = kept[count_up_to(kept, median - multiple * std) : count_up_to(kept, median + multiple * std)]
