"""Device arrays."""

from __future__ import annotations

from typing import Any, TypeAlias

import cupy

Array: TypeAlias = Any


def empty(shape: int | tuple[int, ...], dtype: str) -> Array:
    return cupy.empty(shape, dtype)


def zeros(shape: int | tuple[int, ...], dtype: str) -> Array:
    return cupy.zeros(shape, dtype)
