"""Numbering, ranking and grouping the items of small arrays."""

from __future__ import annotations

import numpy as np

from gpuchisel.common.compilation import compiled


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
    return np.unique(roots, return_inverse=True)[1][1:]


def nearest_pixels(shape: tuple[int, ...], x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns, within the image."""
    return _nearest(y, shape[0]), _nearest(x, shape[1])


def _nearest(places: np.ndarray, side: int) -> np.ndarray:
    pixels = np.empty(np.shape(places), np.int64)
    _round_within(np.array(places, np.float64).reshape(-1), int(side) - 1, pixels.reshape(-1))
    return pixels


@compiled
def _round_within(places: np.ndarray, last: int, pixels: np.ndarray) -> None:
    for n in range(len(places)):
        pixels[n] = (int(np.rint(places[n])) if places[n] < last else last) if places[n] > 0 else 0


def numbering(chosen: np.ndarray) -> np.ndarray:
    """Returns a table that numbers the chosen labels from 1, and sends the rest to 0."""
    return np.cumsum(chosen, dtype=np.int32) * chosen


def rank_within(groups: np.ndarray) -> np.ndarray:
    """Returns each item's number, from 1, among the items of the same group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), np.int32)
    ranks[order] = np.arange(1, len(groups) + 1) - np.searchsorted(groups[order], groups[order])
    return ranks
