"""Giving every tile a value from those that have one (paper, section 4.2)."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from gpuchisel.arrays.scalars import at_least, at_most
from gpuchisel.common.compilation import compiled
from gpuchisel.geometry.tiles import Grid
from gpuchisel.settings.params import Params
from gpuchisel.stages.smoothing.neighbours import nearest_accepted

LEAST_TILES_FOR_A_PLANE = 30  # pairs of tiles: the quartiles of fewer slopes say little
TILES_AT_ONCE = 256  # whose neighbours' values stay in the nearest cache
NOTHING = np.float32(0)  # adding it keeps LLVM from storing only what changed, which is four times slower on AMD


def fill_tiles(grid: Grid, layers: np.ndarray, accepted: np.ndarray, params: Params) -> np.ndarray:
    """Interpolate, then smooth, layers of per-tile values. A channel with no accepted tile borrows from the rest."""
    layers, accepted = np.array(layers, np.float32).reshape(-1, *grid.shape), accepted.reshape(grid.shape)
    trend = np.zeros(layers.shape, np.float32)
    channels = grid.channels(params.fullinterpolation)
    if bare := [channel for channel in channels if not np.count_nonzero(accepted[channel])]:
        layers = _interpolate(layers, accepted, params, ~accepted)
        accepted = accepted.copy()
        for channel in bare:
            accepted[channel] = True
    for rows, columns in channels:
        values, good = layers[:, rows, columns], accepted[rows, columns]
        if params.smoothmaps and np.count_nonzero(good) > LEAST_TILES_FOR_A_PLANE:
            planes = _planes(values, good, grid.rows.centres[rows], grid.columns.centres[columns])
            trend[:, rows, columns], values = planes, values - planes
        wanted = ~good if params.interponlyblank else good | True
        layers[:, rows, columns] = _interpolate(values, good, params, wanted)
    if params.fullsmooth and not params.fullinterpolation:  # each channel's plane must be smoothed too
        layers, trend = layers + trend, np.zeros_like(trend)
    for rows, columns in grid.channels(params.fullsmooth):
        layers[:, rows, columns] = _mean_filter(layers[:, rows, columns], params.smoothwidth)
    return layers + trend


def _interpolate(layers: np.ndarray, accepted: np.ndarray, params: Params, wanted: np.ndarray) -> np.ndarray:
    layers, nearest = np.ascontiguousarray(layers, np.float32), nearest_accepted(accepted, wanted, params)
    filled, medians = layers.copy(), np.empty((len(layers), len(nearest)), np.float32)
    around = np.zeros((nearest.shape[1], min(len(nearest), TILES_AT_ONCE)), np.float32)
    for layer in range(len(layers)):
        _medians_of_neighbours(layers[layer].ravel(), nearest, _comparisons(len(around)), around, medians[layer])
        filled[layer][wanted] = medians[layer]
    return filled


@lru_cache(maxsize=16)
def _comparisons(count: int) -> np.ndarray:
    """Lists pairs of places which, each put in order in turn, bring the middle of any `count` values to its place.

    They are those of a whole sort, less the ones that the middle does not depend on.
    """
    needed, kept = {(count - 1) // 2, count // 2}, []
    for pair in reversed(_sorting_pairs(count)):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return np.array(kept[::-1], np.int64).reshape(-1, 2)


def _sorting_pairs(count: int) -> list[tuple[int, int]]:
    """Lists the pairs of places that the odd-even merge sort puts in order (Batcher 1968)."""
    pairs = []
    for stage in range(1, (count - 1).bit_length() + 1):
        run = 2**stage  # each run of this length is merged from its two sorted halves
        gap = run // 2
        while gap:
            for low in range(count - gap):
                in_one_run = low // run == (low + gap) // run
                if in_one_run and (gap == run // 2 or low // gap % 2):
                    pairs.append((low, low + gap))
            gap //= 2
    return pairs


@compiled
def _medians_of_neighbours(
    values: np.ndarray, nearest: np.ndarray, comparisons: np.ndarray, around: np.ndarray, medians: np.ndarray
) -> None:
    """Orders each tile's neighbours in a column of `around`. All columns take each step together, as vectors."""
    for first in range(0, len(nearest), TILES_AT_ONCE):
        some = nearest[first : first + TILES_AT_ONCE]
        for rank in range(len(around)):
            for tile in range(len(some)):
                around[rank, tile] = values[np.uint64(some[tile, rank])]
        for pair in range(len(comparisons)):
            lower, higher = around[comparisons[pair, 0]], around[comparisons[pair, 1]]
            for tile in range(len(lower)):
                a, b = lower[tile], higher[tile]
                lower[tile], higher[tile] = at_most(a, b) + NOTHING, at_least(a, b)
        for tile in range(len(some)):
            medians[first + tile] = (around[(len(around) - 1) // 2, tile] + around[len(around) // 2, tile]) / 2


def _mean_filter(layers: np.ndarray, width: int) -> np.ndarray:
    layers = np.array(layers, np.float64, order="C")
    for _ in range(2):
        turned = np.empty((len(layers), layers.shape[2], layers.shape[1]))
        _means_down(layers, width // 2, turned)
        layers = turned
    return layers


@compiled
def _means_down(layers: np.ndarray, reach: int, turned: np.ndarray) -> None:
    """Averages each value with those above and below it, and swaps the axes. It leaves running sums in `layers`."""
    count, height, width = layers.shape
    for layer in range(count):
        for y in range(1, height):
            for x in range(width):
                layers[layer, y, x] += layers[layer, y - 1, x]
        for y in range(height):
            before, last = y - reach - 1 if y > reach else -1, y + reach if y + reach < height else height - 1
            for x in range(width):
                total = layers[layer, last, x] - (layers[layer, before, x] if before >= 0 else 0.0)
                turned[layer, x, y] = total / (last - before)


def _planes(layers: np.ndarray, accepted: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Returns each layer's overall slope. Medians and means of neighbours would flatten it towards the edges.

    It is the median slope between tiles half the grid apart, less its own scatter, so that neither a galaxy
    nor a curved sky is mistaken for a gradient.
    """
    planes = np.zeros_like(layers)
    for values, good, position, out in (
        (layers, accepted, y, planes),
        (layers.swapaxes(1, 2), accepted.T, x, planes.swapaxes(1, 2)),
    ):
        lag = (len(position) + 1) // 2
        pairs = good[lag:] & good[:-lag]
        if np.count_nonzero(pairs) < LEAST_TILES_FOR_A_PLANE:
            continue
        every_slope = (values[:, lag:] - values[:, :-lag]) / (position[lag:] - position[:-lag])[:, None]
        slopes = np.sort(every_slope.reshape(len(values), -1).compress(pairs.ravel(), axis=1))
        low, middle, high = (slopes[:, slopes.shape[1] * quarter // 4] for quarter in (1, 2, 3))
        slope = middle * (middle**2 / np.maximum(middle**2 + (high - low) ** 2 / 4, np.finfo(float).tiny))
        out += (slope[:, None] * (position - position.mean())).astype(np.float32)[:, :, None]
    return planes
