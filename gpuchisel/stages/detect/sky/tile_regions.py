"""Connected regions of tiles, and margins around them."""

from __future__ import annotations

import numpy as np

from gpuchisel.common.compilation import compiled


def label_tiles(chosen: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns the 4-connected regions, numbered from 1, and their number."""
    labels = -_framed(chosen, 0, np.int32)
    count = _fill_regions(labels.reshape(-1), labels.shape[1], np.empty(chosen.size + 1, np.int64))
    return labels[1:-1, 1:-1], count


def highest_in(labels: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Returns the highest value in each label. Label 0 is included, and gets -inf."""
    highest, inside = np.full(count + 1, -np.inf), labels > 0
    np.maximum.at(highest, labels[inside], values[inside])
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
def _fill_regions(labels: np.ndarray, width: int, stack: np.ndarray) -> int:
    """Tiles that wait for a label are -1, and none lies on the border."""
    count = 0
    for first in range(len(labels)):
        if labels[first] >= 0:
            continue
        count += 1
        labels[first], stack[0], depth = count, first, 1
        while depth:
            depth -= 1
            tile = stack[depth]
            for neighbour in (tile - width, tile - 1, tile + 1, tile + width):
                if labels[neighbour] < 0:
                    labels[neighbour], stack[depth] = count, neighbour
                    depth += 1
    return count


@compiled
def _sweep_both_ways(reach: np.ndarray) -> None:
    height, width = reach.shape
    for step in (1, -1):
        for row in range(1, height - 1):
            y = row if step > 0 else height - 1 - row
            for column in range(1, width - 1):
                x = column if step > 0 else width - 1 - column
                beside = max(reach[y, x - step], reach[y - step, x]) - 1
                diagonal = max(reach[y - step, x - 1], reach[y - step, x + 1]) - 2**0.5
                reach[y, x] = max(reach[y, x], max(beside, diagonal))
