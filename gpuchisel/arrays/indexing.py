"""Numbering, ranking and grouping the items of small arrays."""

from __future__ import annotations

import numpy as np

from gpuchisel.common.compilation import compiled, helper

GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread most evenly between 0 and 1


def linked_groups(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Numbers the groups that links join among labels 1 to `count`, from 1, in the order of their lowest labels.

    SciPy has this too, but takes half a run's time to import.
    """
    roots = np.arange(count + 1)
    while (roots[first] != roots[second]).any():
        ends = roots[first], roots[second]
        np.minimum.at(roots, np.maximum(*ends), np.minimum(*ends))
        while (roots != roots[roots]).any():
            roots = roots[roots]
    is_root = roots == np.arange(count + 1)  # 0 is one too, and takes the number 0
    return is_root.cumsum()[roots[1:]] - 1


def nearest_pixels(shape: tuple[int, ...], x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns, within the image."""
    return np.divmod(nearest_indices(shape, x, y), shape[1])


def nearest_indices(shape: tuple[int, ...], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Gives the same pixels as flat indices."""
    x, y = np.ascontiguousarray(x, np.float64), np.ascontiguousarray(y, np.float64)
    indices = np.empty(x.shape, np.int64)
    _round_within(x.reshape(-1), y.reshape(-1), int(shape[0]), int(shape[1]), indices.reshape(-1))
    return indices


@compiled
def _round_within(x: np.ndarray, y: np.ndarray, height: int, width: int, indices: np.ndarray) -> None:
    for n in range(len(indices)):
        indices[n] = nearest_pixel(y[n], height) * width + nearest_pixel(x[n], width)


@helper
def nearest_pixel(place: float, side: int) -> int:
    """Rounds a place to a pixel along one axis of the image. NaN gives 0."""
    last = side - 1.0
    return int(np.rint((place if place < last else last) if place > 0 else 0.0))


def starts_of(counts: np.ndarray) -> np.ndarray:
    """Says where groups of those sizes begin when they lie end to end, and where the last one ends."""
    starts = np.empty(len(counts) + 1, np.int64)
    _add_up(np.ascontiguousarray(counts, np.int64), starts)
    return starts


def with_rows(table: np.ndarray, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Copies a table of 32-bit numbers, with other rows at those indices. NumPy's indexing takes five times as long."""
    new = table.copy()
    _put_rows(np.asarray(which, np.int64), np.ascontiguousarray(rows, new.dtype).view(np.int32), new.view(np.int32))
    return new


@compiled
def _put_rows(which: np.ndarray, rows: np.ndarray, table: np.ndarray) -> None:
    for n in range(len(which)):
        for column in range(table.shape[1]):
            table[which[n], column] = rows[n, column]


@compiled
def _add_up(counts: np.ndarray, starts: np.ndarray) -> None:
    total = starts[0] = 0
    for n in range(len(counts)):
        total += counts[n]
        starts[n + 1] = total


def numbering(chosen: np.ndarray) -> np.ndarray:
    """Returns a table that numbers the chosen labels from 1, and sends the rest to 0."""
    return np.add.accumulate(chosen, dtype=np.int32) * chosen


def rank_within(groups: np.ndarray) -> np.ndarray:
    """Returns each item's number, from 1, among the items of the same group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), np.int32)
    ranks[order] = np.arange(1, len(groups) + 1) - np.searchsorted(groups[order], groups[order])
    return ranks
