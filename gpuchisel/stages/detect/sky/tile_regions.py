"""Connected regions of tiles, and margins around them."""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.scalars import at_least, at_most
from gpuchisel.common.compilation import compiled, helper


def label_tiles(chosen: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns the 4-connected regions, numbered from 1, and their number."""
    labels, stack = np.zeros(chosen.shape, np.intp), np.empty((2 * chosen.size + 1, 2), np.int32)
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
    """Floods each region a run at a time. The stack holds a tile of each run that touches one which is filled."""
    count = 0
    for row in range(chosen.shape[0]):
        for column in range(chosen.shape[1]):
            if chosen[row, column] and not labels[row, column]:
                count, stack[0, 0], stack[0, 1], depth = count + 1, row, column, 1
                while depth:
                    depth = _fill_run(chosen, count, stack, depth - 1, labels)
    return count


@helper
def _fill_run(chosen: np.ndarray, label: int, stack: np.ndarray, depth: int, labels: np.ndarray) -> int:
    """Fills the run at that depth of the stack, puts its neighbours in its place, and returns the stack's length."""
    y, left, right = np.int64(stack[depth, 0]), np.int64(stack[depth, 1]), np.int64(stack[depth, 1])
    if labels[y, left]:
        return depth
    while left and chosen[y, left - 1]:
        left -= 1
    while right < chosen.shape[1] and chosen[y, right]:
        right += 1
    for x in range(left, right):
        labels[y, x] = label
    for beside in range(y - 1 if y else 1, at_most(int(y) + 2, len(chosen)), 2):
        in_a_run = False
        for x in range(left, right):
            if chosen[beside, x] and not in_a_run and not labels[beside, x]:
                stack[depth, 0], stack[depth, 1], depth = beside, x, depth + 1
            in_a_run = chosen[beside, x]
    return depth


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
