"""Connected regions of tiles, and margins around them."""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.scalars import at_least
from gpuchisel.common.compilation import compiled

SIDES = np.array([(-1, 0), (0, -1), (0, 1), (1, 0)])
"""The (dy, dx) of a tile's neighbours."""


def label_tiles(chosen: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns the 4-connected regions, numbered from 1, and their number."""
    labels, stack = np.zeros(chosen.shape, np.intp), np.empty((chosen.size + 1, 2), np.int32)
    return labels, _fill_regions(np.ascontiguousarray(chosen, bool), stack, labels)


def highest_in(labels: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Returns the highest value in each label. Label 0 is included, and gets -inf."""
    highest = np.full(count + 1, -np.inf)
    _raise_to_highest(labels, np.ascontiguousarray(values, np.float64), highest)
    return highest


def with_holes_filled(chosen: np.ndarray) -> np.ndarray:
    outside, _ = label_tiles(_framed(~chosen, True, bool))
    return outside[1:-1, 1:-1] != 1


def spread(reach: np.ndarray) -> np.ndarray:
    """Returns, for each tile, the most that any tile's `reach` exceeds the distance between them."""
    padded = _framed(reach, -np.inf, np.float64)
    _sweep_both_ways(padded)
    return padded[1:-1, 1:-1]


def _framed(values: np.ndarray, border: float, dtype: type) -> np.ndarray:
    """Adds a border, as `np.pad` does. That takes longer than the work on so small a grid."""
    framed: np.ndarray = np.full((values.shape[0] + 2, values.shape[1] + 2), border, dtype)
    framed[1:-1, 1:-1] = values
    return framed


@compiled
def _fill_regions(chosen: np.ndarray, stack: np.ndarray, labels: np.ndarray) -> int:
    (height, width), count = chosen.shape, 0
    for row in range(height):
        for column in range(width):
            if not chosen[row, column] or labels[row, column]:
                continue
            count += 1
            labels[row, column], stack[0, 0], stack[0, 1], depth = count, row, column, 1
            while depth:
                depth -= 1
                at_y, at_x = stack[depth, 0], stack[depth, 1]
                for side in range(len(SIDES)):
                    y, x = at_y + SIDES[side, 0], at_x + SIDES[side, 1]
                    if 0 <= y < height and 0 <= x < width and chosen[y, x] and not labels[y, x]:
                        labels[y, x], stack[depth, 0], stack[depth, 1] = count, y, x
                        depth += 1
    return count


@compiled
def _raise_to_highest(labels: np.ndarray, values: np.ndarray, highest: np.ndarray) -> None:
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            if labels[y, x] and values[y, x] > highest[labels[y, x]]:
                highest[labels[y, x]] = values[y, x]


@compiled
def _sweep_both_ways(reach: np.ndarray) -> None:
    height, width = reach.shape
    for step in (1, -1):
        for row in range(1, height - 1):
            y = row if step > 0 else height - 1 - row
            own, before = reach[y], reach[y - step]
            for x in range(1, width - 1):
                diagonal = at_least(before[x - 1], before[x + 1]) - 2**0.5
                own[x] = at_least(own[x], at_least(before[x] - 1, diagonal))
            carried = -np.inf
            for column in range(1, width - 1):
                x = column if step > 0 else width - 1 - column
                own[x] = carried = at_least(own[x], carried - 1)
