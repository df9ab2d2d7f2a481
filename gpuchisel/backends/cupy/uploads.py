"""Copies to the device. None waits for the stream."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import cupy
import numpy as np

from gpuchisel.arrays.devices import card_of, on_host
from gpuchisel.backends.cupy.downloads import MOST_PINNED, keep_until_done, pinned
from gpuchisel.backends.cupy.memory import ALIGNMENT, Array, empty

GAP = 16  # bytes after each of several tables, so that a checker sees an overrun before it reaches the next
MOST_PAGEABLE = 1 << 16  # bytes: the driver stages so much itself, but may wait for the stream before it takes more
MOST_KEPT = 64  # tables that are remembered on the card, which bounds their memory

Table = tuple[Any, str]
"""Values, and the dtype that they are to have."""


def upload(table: Any, dtype: str) -> Array:
    """Copies a small array to the card."""
    staged = _staging(np.shape(table), dtype)
    staged[...] = table
    return _sent(staged)


def upload_all(*tables: Table) -> list[Array]:
    """Copies several arrays to the card at once, and returns them flat."""
    placed, end = [], 0
    for table in tables:
        placed.append((values := np.asarray(*table), end))
        end += -(-values.nbytes // ALIGNMENT) * ALIGNMENT + GAP
    packed = _staging((end,), "u1")
    for values, start in placed:
        np.ndarray(values.shape, values.dtype, packed, start)[...] = values
    memory = _sent(packed).data
    return [cupy.ndarray(values.size, values.dtype, memory + start) for values, start in placed]


def _staging(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Allocates the host's side of a copy, pinned if that spares a wait."""
    worth_pinning = MOST_PAGEABLE < math.prod(shape) * np.dtype(dtype).itemsize <= MOST_PINNED
    return pinned(shape, dtype) if worth_pinning else np.empty(shape, dtype)


def _sent(staged: np.ndarray) -> Array:
    on_device = empty(staged.shape, staged.dtype)
    on_device.data.copy_from_host_async(staged.ctypes.data, staged.nbytes)  # `set` would take twice as long
    keep_until_done(staged)
    return on_device


def upload_image(array: Any) -> Array:
    if card_of(array) == cupy.cuda.runtime.getDevice():
        return array.astype(array.dtype, order="C", copy=False)
    array = staged = on_host(array)
    if array.nbytes > MOST_PINNED:
        staged = np.ascontiguousarray(array)
    elif not (isinstance(array.base, cupy.cuda.PinnedMemoryPointer) and array.flags.c_contiguous):
        staged = pinned(array.shape, array.dtype)
        staged[...] = array
    return _sent(staged)


class Uploads:
    """Device copies of the small tables that a run uses again and again."""

    def __init__(self) -> None:
        self._by_original: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
        self._by_content: list[tuple[tuple[bytes, str], Array]] = []  # comparing is quicker than hashing

    def of(self, original: Any, tables: Callable[[], tuple[Table, ...]]) -> list[Array]:
        """Kept for as long as the original lives."""
        if original not in self._by_original:
            self._by_original[original] = self.alike(*tables())
        return self._by_original[original]

    def alike(self, *tables: Table) -> list[Array]:
        """Returns the arrays on the card, uploading only those whose values have not gone up lately."""
        keys = [(np.asarray(*table).tobytes(), table[1]) for table in tables]
        known = self._by_content if len(self._by_content) < MOST_KEPT else []
        found = [next((array for old, array in known if old == key), None) for key in keys]
        if missing := [place for place, array in enumerate(found) if array is None]:
            for place, array in zip(missing, upload_all(*(tables[place] for place in missing)), strict=True):
                found[place] = array
            self._by_content = known + [(keys[place], found[place]) for place in missing]
        return found
