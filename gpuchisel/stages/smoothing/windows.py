"""Gaussian-weighted sums over a grid of tiles, at a cost linear in the tiles and in one fixed order."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.lanes import SOME, repeated, span, store
from gpuchisel.arrays.scalars import at_most
from gpuchisel.common.compilation import compiled, helper

REACH = 3.0  # in widths
ROWS_AT_ONCE = 8  # that are turned into columns together, so that each cache line is written whole


class Windows(NamedTuple):
    """Along one axis, output i sums the inputs from starts[i] on. weights[p] is the window times distance ** p."""

    starts: np.ndarray
    weights: np.ndarray

    def down(self, values: np.ndarray, power: int = 0) -> np.ndarray:
        """Sums along the first axis, which becomes the last, so that a second call takes the other."""
        out, totals = np.empty((values.shape[1], len(self.starts))), np.empty((ROWS_AT_ONCE, values.shape[1]))
        _weighted_rows(np.ascontiguousarray(values, np.float64), self.starts, self.weights[power], totals, out)
        return out


def smoothed(values: np.ndarray, width: float) -> np.ndarray:
    """Returns the sum under a Gaussian of peak 1 about every tile."""
    rows, columns = (gathering(length, width, 1.0) for length in values.shape)
    return columns.down(rows.down(values))


def tiles_averaged(width: float) -> float:
    """Gives the number of tiles whose plain mean is as noisy as the mean under a Gaussian of that sigma."""
    return 4 * math.pi * width**2


def node_places(length: int, spacing: float) -> np.ndarray:
    """Places nodes from the first tile to the last, no further apart than `spacing`."""
    return np.linspace(0, length - 1, math.ceil((length - 1) / spacing) + 1)


@lru_cache(maxsize=128)
def gathering(length: int, width: float, spacing: float) -> Windows:
    """Makes the windows that lead from tiles to nodes. Distances are in widths."""
    starts, distances = _nearby(node_places(length, spacing), np.arange(length), REACH * width)
    distances /= width
    return Windows(starts, np.exp(-(distances**2) / 2) * distances ** np.arange(5)[:, None, None])


@lru_cache(maxsize=128)
def blending(length: int, width: float) -> Windows:
    """Makes the windows that lead back to tiles from nodes a width apart, with weights that sum to 1."""
    starts, distances = _nearby(np.arange(length), node_places(length, width), REACH * width / 2)
    distances /= -width
    shares = np.exp(-2 * distances**2)
    return Windows(starts, shares / shares.sum(axis=1, keepdims=True) * distances ** np.arange(3)[:, None, None])


def _nearby(centres: np.ndarray, places: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Gives the first of a fixed number of places that cover each centre's reach, and their distances from it."""
    first, end = np.searchsorted(places, centres - reach), np.searchsorted(places, centres + reach, side="right")
    count = int((end - first).max())
    starts = np.minimum(first, len(places) - count)
    return starts, (places[starts[:, None] + np.arange(count)] - centres[:, None]).astype(np.float64)


@compiled
def _weighted_rows(
    values: np.ndarray, starts: np.ndarray, weights: np.ndarray, totals: np.ndarray, out: np.ndarray
) -> None:
    for first in range(0, len(starts), ROWS_AT_ONCE):
        count = at_most(len(starts) - first, ROWS_AT_ONCE)
        for row in range(count):
            _add_rows(values[starts[first + row] :], weights[first + row], totals[row])
        for column in range(len(out)):
            turned = out[column, first:]
            for row in range(ROWS_AT_ONCE):
                if row < count:
                    turned[row] = totals[row, column]


@helper
def _add_rows(sources: np.ndarray, shares: np.ndarray, total: np.ndarray) -> None:
    """Keeps a span of sums in registers over all the rows. The last span overlaps the one before it."""
    if len(total) < SOME:
        for column in range(len(total)):
            added = 0.0
            for tap in range(len(shares)):
                added += shares[tap] * sources[tap, column]
            total[column] = added
        return
    for first in range(0, len(total), SOME):
        column, sums = at_most(first, len(total) - SOME), repeated(0.0, SOME)
        for tap in range(len(shares)):
            sums += shares[tap] * span(sources, tap, column, SOME)
        store(total, column, sums)
