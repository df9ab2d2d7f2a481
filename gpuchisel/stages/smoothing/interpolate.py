"""Giving every tile a value from those that have one (paper, section 4.2)."""

from __future__ import annotations

import numpy as np

from gpuchisel.geometry.tiles import Grid
from gpuchisel.settings.params import Params
from gpuchisel.stages.smoothing.neighbours import nearest_accepted

LEAST_TILES_FOR_A_PLANE = 30  # pairs of tiles: the quartiles of fewer slopes say little


def fill_tiles(grid: Grid, layers: np.ndarray, accepted: np.ndarray, params: Params) -> np.ndarray:
    """Interpolate, then smooth, layers of per-tile values. A channel with no accepted tile borrows from the rest."""
    layers, accepted = np.array(layers, np.float32).reshape(-1, *grid.shape), accepted.reshape(grid.shape)
    trend = np.zeros_like(layers)
    channels = grid.channels(params.fullinterpolation)
    if not all(accepted[channel].any() for channel in channels):
        layers = _interpolate(layers, accepted, params, ~accepted)
        accepted = accepted.copy()
        for channel in channels:
            accepted[channel] |= not accepted[channel].any()
    for rows, columns in channels:
        values, good = layers[:, rows, columns], accepted[rows, columns]
        if params.smoothmaps:
            trend[:, rows, columns] = _planes(values, good, grid.rows.centres[rows], grid.columns.centres[columns])
        wanted = ~good if params.interponlyblank else np.ones_like(good)
        layers[:, rows, columns] = _interpolate(values - trend[:, rows, columns], good, params, wanted)
    if params.fullsmooth and not params.fullinterpolation:  # each channel's plane must be smoothed too
        layers, trend = layers + trend, np.zeros_like(trend)
    for rows, columns in grid.channels(params.fullsmooth):
        layers[:, rows, columns] = _mean_filter(layers[:, rows, columns], params.smoothwidth)
    return layers + trend


def _interpolate(layers: np.ndarray, accepted: np.ndarray, params: Params, wanted: np.ndarray) -> np.ndarray:
    nearest = nearest_accepted(accepted, wanted, params)
    count = nearest.shape[1]
    filled = layers.copy()
    for layer in filled:
        around = layer.take(nearest)
        around.sort()
        layer[wanted] = (around[:, (count - 1) // 2] + around[:, count // 2]) / 2
    return filled


def _mean_filter(layers: np.ndarray, width: int) -> np.ndarray:
    for _ in range(2):
        length = layers.shape[1]
        totals = np.zeros((len(layers), length + 1, layers.shape[2]))
        np.cumsum(layers, axis=1, dtype=np.float64, out=totals[:, 1:])
        start, stop = (np.clip(np.arange(length) + reach, 0, length) for reach in (-(width // 2), width // 2 + 1))
        layers = ((totals[:, stop] - totals[:, start]) / (stop - start)[:, None]).swapaxes(1, 2)
    return layers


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
        slopes = np.sort(((values[:, lag:] - values[:, :-lag]) / (position[lag:] - position[:-lag])[:, None])[:, pairs])
        low, middle, high = (slopes[:, slopes.shape[1] * quarter // 4] for quarter in (1, 2, 3))
        slope = middle * (middle**2 / np.maximum(middle**2 + (high - low) ** 2 / 4, np.finfo(float).tiny))
        out += (slope[:, None] * (position - position.mean())).astype(np.float32)[:, :, None]
    return planes
