"""Device arrays."""

from __future__ import annotations

from operator import attrgetter
from typing import Any, TypeAlias

import cupy
from numpy.typing import DTypeLike

Array: TypeAlias = Any

ALIGNMENT = 16  # bytes: the widest load that a kernel makes

is_contiguous = attrgetter("_c_contiguous" if hasattr(cupy.ndarray, "_c_contiguous") else "flags.c_contiguous")
"""Says whether a device array is in C order. `flags` makes an object each time, which slows every launch."""


def empty(shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
    return cupy.ndarray(shape, dtype)


def zeros(shape: int | tuple[int, ...], dtype: str) -> Array:
    return cupy.zeros(shape, dtype)
