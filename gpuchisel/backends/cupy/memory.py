"""Device arrays."""

from __future__ import annotations

from typing import Any, TypeAlias

import cupy
from numpy.typing import DTypeLike

Array: TypeAlias = Any

ALIGNMENT = 16  # bytes: the widest load that a kernel makes


def empty(shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
    return cupy.ndarray(shape, dtype)


def zeros(shape: int | tuple[int, ...], dtype: str) -> Array:
    return cupy.zeros(shape, dtype)
