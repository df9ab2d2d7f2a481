"""Reusing the memory of dead images during a run: the system takes as long to clear a new one as we do to fill it."""

from __future__ import annotations

import ctypes
import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from threading import Lock, get_ident

import numpy as np
from numpy.typing import DTypeLike

CACHE_LINE = 64  # bytes, on the usual processors; a vector that straddles two costs two loads
LEAST_RECYCLED_BYTES = 1 << 20  # the allocator reuses smaller blocks by itself
LEAST_ALIGNED_BYTES = 1 << 17  # a smaller image stays in the cache, and aligning it costs more than that saves
MOST_KEPT_BYTES = 1 << 19  # of a work array that a thread keeps; a larger one's work dwarfs its allocation
SLACK = 0.05  # a mosaic's strips differ a little; pages that are never touched cost nothing


class _Block:
    """Memory that is lent from its start on, and is whole again when every loan is back."""

    def __init__(self, size: int) -> None:
        self.bytes, self.used = _aligned((size,), np.uint8, size), 0
        self.loans: list[weakref.ref[np.ndarray]] = []

    def room(self) -> int:
        if all(loan() is None for loan in self.loans):
            self.loans, self.used = [], 0
        return self.bytes.size - self.used

    def lend(self, size: int) -> np.ndarray:
        loan = np.frombuffer(self.bytes.data, np.uint8, size, self.used)  # views keep this alive, unlike a slice
        self.loans.append(weakref.ref(loan))
        self.used += -(-size // CACHE_LINE) * CACHE_LINE
        return loan


class _Pool:
    """Small images share a large one's block. Free blocks are released before a new one is made."""

    def __init__(self) -> None:
        self.blocks: list[_Block] = []
        self.lock = Lock()

    def lend(self, size: int) -> np.ndarray:
        with self.lock:
            if roomy := [each for each in self.blocks if size <= each.room()]:
                return min(roomy, key=_Block.room).lend(size)
            self.blocks = [each for each in self.blocks if each.loans]
            self.blocks.append(_Block(round(size * (1 + SLACK))))
            return self.blocks[-1].lend(size)


_POOL: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    token = _POOL.set(_POOL.get() or _Pool())
    try:
        yield
    finally:
        _POOL.reset(token)


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """Allocates an array. Unless it is small, it begins on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size >= LEAST_RECYCLED_BYTES and (pool := _POOL.get()) is not None:
        return pool.lend(size).view(dtype).reshape(shape)
    return np.empty(shape, dtype) if size < LEAST_ALIGNED_BYTES else _aligned(shape, dtype, size)


def work_space(purpose: str, shape: tuple[int, ...], dtype: type[np.generic] = np.float32) -> np.ndarray:
    """Lends an array that begins on a cache line, until this thread next asks for one with the same purpose."""
    kept = _kept(get_ident(), purpose, shape, dtype)  # type: ignore[arg-type]  # a type is hashable
    return empty(shape, dtype) if kept is None else kept


@lru_cache(maxsize=64)
def _kept(thread: int, purpose: str, shape: tuple[int, ...], dtype: type[np.generic]) -> np.ndarray | None:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return _aligned(shape, dtype, size) if size <= MOST_KEPT_BYTES else None


def _aligned(shape: tuple[int, ...], dtype: DTypeLike, size: int) -> np.ndarray:
    block = np.empty(size + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, block, -ctypes.addressof(ctypes.c_char.from_buffer(block.data)) % CACHE_LINE)
