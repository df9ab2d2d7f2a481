"""One form for constants, tile maps and images, so that a single compiled loop reads them all."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from gpuchisel.arrays.lanes import load
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.tiles import Blend, TileMap

Level: TypeAlias = float | TileMap | np.ndarray
Surface: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""Full-width rows; and for each row of the image the two that it blends, and the second one's share."""

_SURFACES: WeakKeyDictionary[TileMap, Surface] = WeakKeyDictionary()


def surface(threads: Threads, level: Level, shape: tuple[int, ...]) -> Surface:
    if isinstance(level, np.ndarray):
        low, high, share = _every_row(shape[0])
        return level, low, high, share
    if not isinstance(level, TileMap):
        return _constant(level, shape)
    if (found := _SURFACES.get(level)) is None:
        table = np.empty((len(level.values), shape[1]), np.float32)
        threads.split(_blend_columns, len(table), 4 * table.size, level.values, *level.columns, table)
        found = _SURFACES[level] = table, *level.rows
    return found


def _constant(level: float, shape: tuple[int, ...]) -> Surface:
    row = np.empty((1, shape[1]), np.float32)
    row.fill(level)
    low, high, share = _first_row(shape[0])
    return row, low, high, share


@lru_cache(maxsize=16)
def _every_row(height: int) -> Blend:
    return Blend.nearest(np.arange(height))


@lru_cache(maxsize=16)
def _first_row(height: int) -> Blend:
    return Blend.nearest(np.zeros(height))


@helper
def blended(level: Surface, y: int, x: int, count: int) -> Any:
    """Reads so many lanes of a level's row y, from column x."""
    table, low, high, share = level
    first = load(table[low[y]], x, count)
    return first if low[y] == high[y] else first + share[y] * (load(table[high[y]], x, count) - first)


@compiled
def _blend_columns(
    top: int, bottom: int, values: np.ndarray, low: np.ndarray, high: np.ndarray, share: np.ndarray, out: np.ndarray
) -> None:
    for y in range(top, bottom):
        row, result = values[y], out[y]
        for x in range(len(result)):
            left = row[np.uint32(low[x])]
            result[x] = left + share[x] * (row[np.uint32(high[x])] - left)
