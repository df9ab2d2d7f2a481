"""Device arrays, and every transfer to and from them. Each download waits for the stream."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import cupy
import cupyx
import numpy as np

from gpuchisel.backends.cupy.launch import WARP, launch
from gpuchisel.host.arrays import card_of, on_host
from gpuchisel.host.tiles import Shape

Array: TypeAlias = Any
AND, OR, AND_NOT, NOT = range(4)


def empty(shape: int | tuple[int, ...], dtype: str) -> Array:
    return cupy.empty(shape, dtype)


def zeros(shape: int | tuple[int, ...], dtype: str) -> Array:
    return cupy.zeros(shape, dtype)


def full(shape: int | tuple[int, ...], value: int) -> Array:
    array = empty(shape, "i4")
    launch("lookup.fill", array.size, array.view("u4"), array.size, value % 2**32)
    return array


def upload(table: Any, dtype: str) -> Array:
    """For small arrays. The driver stages them itself, so this needs no pinned memory and does not wait."""
    on_device = empty(np.shape(table), dtype)
    on_device.set(np.asarray(table, dtype, order="C"))
    return on_device


def upload_image(array: Any) -> Array:
    if card_of(array) == cupy.cuda.runtime.getDevice():
        return array.astype(array.dtype, order="C", copy=False)
    array = on_host(array)
    try:
        staged = cupyx.empty_pinned(array.shape, array.dtype)
    except (MemoryError, cupy.cuda.runtime.CUDARuntimeError):  # pinned memory is scarce, and only saves time
        return upload(array, array.dtype.str)
    staged[...] = array
    on_device = empty(array.shape, array.dtype.str)
    on_device.set(staged)
    cupy.cuda.get_current_stream().synchronize()  # before the pinned buffer returns to its pool
    return on_device


def download(array: Array) -> np.ndarray:
    return array.get()


class Uploads:
    """Device copies of grids and tile maps, kept for as long as the originals live."""

    def __init__(self) -> None:
        self._copies: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def of(self, original: Any, make: Callable[[], Any]) -> Any:
        if original not in self._copies:
            self._copies[original] = make()
        return self._copies[original]


@dataclass(frozen=True, eq=False)
class DeviceMask:
    words: Array
    shape: Shape

    @classmethod
    def blank(cls, shape: Shape) -> DeviceMask:
        """Not initialised: for a kernel to fill."""
        return cls(empty((shape[0], -(-shape[1] // WARP)), "u4"), shape)

    def _combined(self, other: DeviceMask, operation: int) -> DeviceMask:
        out = DeviceMask.blank(self.shape)
        launch("masks.combine", self.words.size, self.words, other.words, operation, *self.shape, out.words)
        return out

    def __and__(self, other: DeviceMask) -> DeviceMask:
        return self._combined(other, AND)

    def __or__(self, other: DeviceMask) -> DeviceMask:
        return self._combined(other, OR)

    def __sub__(self, other: DeviceMask) -> DeviceMask:
        return self._combined(other, AND_NOT)

    def __invert__(self) -> DeviceMask:
        return self._combined(self, NOT)


@dataclass(frozen=True, eq=False)
class DeviceLabels:
    pixels: Array
    count: int

    @property
    def shape(self) -> Shape:
        return self.pixels.shape
