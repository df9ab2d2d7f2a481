"""Telling whether an array is on a GPU, and bringing it to the host."""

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
