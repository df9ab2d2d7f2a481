"""Reusing the memory of dead images during a run: the system takes as long to clear a new one as we do to fill it."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import DTypeLike

CACHE_LINE = 64
LEAST_RECYCLED_BYTES = 1 << 20
SLACK = 0.05  # a mosaic's strips differ a little; pages that are never touched cost nothing


class _Pool:
    """Free blocks are released before a new one is made, so the images never hold more than they once did together."""

    def __init__(self) -> None:
        self.free: list[np.ndarray] = []

    def lend(self, size: int) -> np.ndarray:
        block = self._take(size)
        loan = np.frombuffer(block.data, np.uint8, size)  # views keep this alive, where they would see through a slice
        weakref.finalize(loan, _give_back, weakref.ref(self), block)
        return loan

    def _take(self, size: int) -> np.ndarray:
        for index, block in enumerate(self.free):
            if size <= block.size <= size * (1 + 2 * SLACK):
                return self.free.pop(index)
        released = 0
        while self.free and released < size:
            released += self.free.pop().size
        return _aligned(round(size * (1 + SLACK)))


_POOL: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    token = _POOL.set(_POOL.get() or _Pool())
    try:
        yield
    finally:
        _POOL.reset(token)


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """An array that begins on a cache line."""
    size, pool = math.prod(shape) * np.dtype(dtype).itemsize, _POOL.get()
    block = _aligned(size) if pool is None or size < LEAST_RECYCLED_BYTES else pool.lend(size)
    return block.view(dtype).reshape(shape)


def _aligned(size: int) -> np.ndarray:
    block = np.empty(size + CACHE_LINE, np.uint8)
    return block[-block.ctypes.data % CACHE_LINE :][:size]


def _give_back(reference: weakref.ref[_Pool], block: np.ndarray) -> None:
    if pool := reference():
        pool.free.append(block)
