"""Clipped statistics of tiles. Most tiles can be shown to need no clipping, and so no sort."""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.numpy.tiles import count_up_to, gather, sums_near
from gpuchisel.backends.protocol import MOST_CLIP_ROUNDS, Clipped
from gpuchisel.host.tiles import Grid
from gpuchisel.jit import compiled

SAFETY = 1 + 1e-6


def clipped_statistics(
    threads: Threads, image: np.ndarray, keep: np.ndarray, grid: Grid, multiple: float, tolerance: float
) -> Clipped:
    mean, std = np.full((2, *grid.shape), np.nan, np.float32)
    out = Clipped(mean, std, np.empty(grid.shape, np.int32))
    rule = float(multiple), float(tolerance)

    def band(first: int, last: int) -> None:
        values = np.empty(
            grid.areas[first:last].sum(axis=1).max(), np.float32
        )  # one row of tiles, which stays in cache
        starts, undecided = np.zeros(len(grid.columns) + 1, np.int64), np.empty(len(grid.columns), np.int64)
        for i in range(first, last):
            top, bottom = grid.rows.edges[i : i + 2].tolist()
            np.cumsum(grid.areas[i], out=starts[1:])
            gather(image, keep, top, bottom, grid.columns.edges, 1, starts, values, out.pixels[i])
            row = values, starts, out.pixels[i], *rule, out.mean[i], out.std[i]
            waiting = undecided[: _unclipped(*row, undecided)]
            for j in waiting.tolist():
                values[starts[j] : starts[j + 1]].sort()
            _clip(*row, waiting)

    threads.run(band, threads.spans(len(grid.rows), image.size))
    return out


@compiled
def _unclipped(
    values: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    multiple: float,
    tolerance: float,
    means: np.ndarray,
    stds: np.ndarray,
    undecided: np.ndarray,
) -> int:
    """Settle the tiles whose first round would be kept, wherever their median lies; list the rest.

    The median is within one deviation of the mean, so clipping keeps at least the values within `multiple` - 1
    deviations of it. Their spread alone is a lower bound on the clipped deviation.
    """
    listed = 0
    for t in range(len(means)):
        tile = values[starts[t] : starts[t] + counts[t]]
        if len(tile) == 0:
            continue
        count, total, squares = sums_near(tile, np.float64(tile[0]), np.inf)
        mean, std = tile[0] + total / count, math.sqrt(squares / count - (total / count) ** 2)
        near, total, squares = sums_near(tile, mean, (multiple - SAFETY) * std)
        least = math.sqrt((squares - total * total / near) / count)
        if tolerance < 1 and std * SAFETY - least < tolerance * least:
            means[t], stds[t] = mean, std
        else:
            undecided[listed], listed = t, listed + 1
    return listed


@compiled
def _clip(
    values: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    multiple: float,
    tolerance: float,
    means: np.ndarray,
    stds: np.ndarray,
    sorted_tiles: np.ndarray,
) -> None:
    for t in sorted_tiles:
        kept = values[starts[t] : starts[t] + counts[t]]
        before = 0.0
        for clips in range(int(tolerance) + 1 if tolerance >= 1 else MOST_CLIP_ROUNDS):
            if len(kept) == 0:
                break
            median = (np.float64(kept[(len(kept) - 1) // 2]) + kept[len(kept) // 2]) / 2
            _, total, squares = sums_near(kept, median, np.inf)
            shift = total / len(kept)
            variance = squares / len(kept) - shift * shift
            std = math.sqrt(variance) if variance > 0 else 0.0
            if clips and tolerance < 1 and (std == 0 or before - std < tolerance * std):
                break
            means[t], stds[t], before = median + shift, std, std
            kept = kept[count_up_to(kept, median - multiple * std) : count_up_to(kept, median + multiple * std)]
