"""Small helpers for arrays, wherever they live."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuchisel.common.cards import on_card


def is_on_device(array: Any) -> bool:
    return hasattr(type(array), "__cuda_array_interface__") and hasattr(array, "get")


def on_host(array: Any) -> np.ndarray:
    if not is_on_device(array):
        return array
    with on_card(array.device.id):
        return array.get()


def card_of(array: Any) -> int | None:
    return array.device.id if is_on_device(array) else None


def nearest_pixels(shape: tuple[int, ...], x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns, within the image."""
    return np.rint(y).clip(0, shape[0] - 1).astype(np.int64), np.rint(x).clip(0, shape[1] - 1).astype(np.int64)


def numbering(chosen: np.ndarray) -> np.ndarray:
    """A table that numbers the chosen labels from 1, and sends the rest to 0."""
    return np.cumsum(chosen, dtype=np.int32) * chosen


def rank_within(groups: np.ndarray) -> np.ndarray:
    """Each item's number, from 1, among the items of the same group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), np.int32)
    ranks[order] = np.arange(1, len(groups) + 1) - np.searchsorted(groups[order], groups[order])
    return ranks
