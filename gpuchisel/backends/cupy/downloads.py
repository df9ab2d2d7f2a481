"""Copies to the host. A wait leaves the card idle, so all the copies that have been asked for share one."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import accumulate
from typing import Any
from weakref import WeakMethod

import cupy
import numpy as np

from gpuchisel.backends.cupy.memory import ALIGNMENT, Array, is_contiguous
from gpuchisel.common.cards import wait_for

LARGEST_STAGED = 1 << 24  # bytes; more is not worth pinning for one copy
MOST_PINNED = 1 << 29  # bytes: pinned memory cannot be paged out, so a larger image is copied without it


class _Errands(threading.local):
    """What this thread's next wait sees to."""

    def __init__(self) -> None:
        self.together = self.brief = False
        self._block: tuple[np.ndarray, int] | None = None
        self.forget()

    def forget(self) -> None:
        self.first: list[WeakMethod[Callable[[], object]]] = []
        self.copies: list[tuple[Array, Callable[[np.ndarray], object]]] = []
        self.kept: list[object] = []

    def staging(self, size: int) -> tuple[np.ndarray, int]:
        """Gives pinned memory and its address. Each wait empties it, so it is kept for the next until `finishing`."""
        if self._block is None or self._block[0].size < size:
            block = pinned((size,), np.uint8)
            self._block = block, block.ctypes.data
        return self._block

    def finish(self) -> None:
        self.forget()
        self._block = None


_ERRANDS = _Errands()


def pinned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Pinned memory is scarce, and only saves time, so ordinary memory stands in for it."""
    try:
        return np.ndarray(shape, dtype, cupy.cuda.alloc_pinned_memory(math.prod(shape) * np.dtype(dtype).itemsize))
    except (MemoryError, cupy.cuda.runtime.CUDARuntimeError):
        return np.empty(shape, dtype)


def before_next_wait(method: Callable[[], object]) -> None:
    """Calls a method before the next wait for the card, if its object is still alive by then."""
    _ERRANDS.first.append(WeakMethod(method))


def with_next_wait(array: Array, receive: Callable[[np.ndarray], object]) -> None:
    """Downloads an array when the card is next waited for.

    `receive` must copy what it wants to keep.
    """
    _ERRANDS.copies.append((array, receive))


def keep_until_done(buffer: object) -> None:
    _ERRANDS.kept.append(buffer)


def wait() -> None:
    while _ERRANDS.first:
        if method := _ERRANDS.first.pop()():
            method()
    copies, kept = _ERRANDS.copies, _ERRANDS.kept
    _ERRANDS.forget()
    stream = cupy.cuda.get_current_stream()
    staged = _on_their_way([array for array, _ in copies], stream) if copies else []
    wait_for(stream)
    for (_, receive), array in zip(copies, staged, strict=True):
        receive(array)
    kept.clear()


def _on_their_way(arrays: list[Array], stream: Any) -> list[np.ndarray]:
    """Starts to copy contiguous arrays into one pinned block. `get` would spend longer on its checks than on that."""
    *starts, end = accumulate((-(-each.nbytes // ALIGNMENT) * ALIGNMENT for each in arrays), initial=0)
    block, address = _ERRANDS.staging(end)
    for start, each in zip(starts, arrays, strict=True):
        assert is_contiguous(each)
        each.data.copy_to_host_async(address + start, each.nbytes, stream)
    return [np.ndarray(each.shape, each.dtype, block, start) for start, each in zip(starts, arrays, strict=True)]


def fetched(array: Array, out: np.ndarray | None = None, made: Callable[[np.ndarray], Any] = np.asarray) -> np.ndarray:
    """Fills `out` with made(the array): at once, or by the end of a `together` block."""
    filled = np.empty(array.shape, array.dtype) if out is None else out
    if array.size:
        with_next_wait(array, lambda values: filled.__setitem__(..., made(values)))
        if not _ERRANDS.together:
            wait()
    return filled


def borrowed(array: Array) -> np.ndarray:
    """Brings a contiguous array to the host at once.

    It stays in pinned memory, which spares a copy, so the caller is soon to drop it.
    """
    if not 0 < array.nbytes <= LARGEST_STAGED:
        return array.get()
    on_host = pinned(array.shape, array.dtype)
    array.data.copy_to_host_async(on_host.ctypes.data, array.nbytes)
    keep_until_done(on_host)
    wait()
    return on_host


def download(array: Array) -> np.ndarray:
    """Brings an array to the host at once."""
    if _ERRANDS.brief and array.nbytes <= MOST_PINNED:
        return _lent(array)
    if array.nbytes > LARGEST_STAGED:
        return array.get()
    with together():
        return fetched(array)


def _lent(array: Array) -> np.ndarray:
    """Brings an array into the pool's pinned memory, on a stream of its own so that no other thread's kernel waits."""
    stream = _copying_stream(array.device.id)
    stream.wait_event(cupy.cuda.get_current_stream().record())
    on_host = array.get(stream, out=pinned(array.shape, array.dtype), blocking=False)
    wait_for(stream)
    return on_host


@cache
def _copying_stream(device: int) -> Any:
    return cupy.cuda.Stream(non_blocking=True)


@contextmanager
def briefly() -> Iterator[None]:
    """Downloads in this block are soon dropped, so they may stay in pinned memory, which the next one reuses."""
    before, _ERRANDS.brief = _ERRANDS.brief, True
    try:
        yield
    finally:
        _ERRANDS.brief = before


@contextmanager
def together() -> Iterator[None]:
    before, _ERRANDS.together = _ERRANDS.together, True
    try:
        yield
    finally:
        _ERRANDS.together = before
    if _ERRANDS.copies:
        wait()


@contextmanager
def finishing() -> Iterator[None]:
    """Leaves nothing undone; or after a failure, nothing that later work could trip over."""
    try:
        yield
        wait()
    finally:
        _ERRANDS.finish()
