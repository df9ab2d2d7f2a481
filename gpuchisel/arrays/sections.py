"""Images that are too large to hold, and are read or computed a few rows at a time."""

from __future__ import annotations

import math
import mmap
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from gpuchisel.arrays.devices import on_host
from gpuchisel.arrays.types import Shape
from gpuchisel.common.errors import ChiselError

Reader = Callable[[], np.ndarray]
"""It can be pickled, so that another process can do the reading."""

PIXELS_AT_ONCE = 1 << 20  # a few megabytes: little memory, and few reads


class Sections(NDArrayOperatorsMixin):
    """A read-only image. Indexing reads only the rows that it needs; anything else reads it whole."""

    ndim = 2

    def __init__(
        self, shape: Shape, dtype: DTypeLike, reader: Callable[[int, int], Reader], at_once: int = PIXELS_AT_ONCE
    ):
        """Makes an image from a `reader`, which takes the first row and the one after the last."""
        self.shape, self.dtype, self.reader, self.at_once = shape, np.dtype(dtype), reader, at_once

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        rows: Any
        columns: Any
        rows, columns = (
            (*index, slice(None))[:2] if isinstance(index, tuple) and len(index) < 3 else (index, slice(None))
        )
        if (
            rows is None
            or rows is Ellipsis
            or columns is None
            or (np.ndim(rows) == 2 and np.asarray(rows).dtype == bool)
        ):
            return np.asarray(self)[index]
        wanted = np.arange(self.shape[0])[np.asarray(rows) if isinstance(rows, Sections) else rows]
        by_pixel = not isinstance(rows, slice) and not isinstance(columns, slice) and columns is not Ellipsis
        if by_pixel:
            wanted, columns = np.broadcast_arrays(wanted, np.arange(self.shape[1])[columns])
        out = np.empty(wanted.shape + (() if by_pixel else np.empty(self.shape[1], bool)[columns].shape), self.dtype)
        band = wanted // rows_at_once(self)
        for each in np.unique(band):
            here = band == each
            top = int(np.min(wanted[here]))
            strip = self.reader(top, int(np.max(wanted[here])) + 1)()
            out[here] = strip[wanted[here] - top, columns[here]] if by_pixel else strip[:, columns][wanted[here] - top]
        return out[()]

    def __setitem__(self, index: Any, value: object) -> None:
        raise ChiselError("A mosaic's images are not held in memory, so they cannot be edited; give a mask instead.")

    def __array__(self, dtype: DTypeLike | None = None, copy: Any = None) -> np.ndarray:
        whole = np.empty(self.shape, dtype or self.dtype)
        for top, strip in strips(self):
            whole[top : top + len(strip)] = strip
        return whole

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, Sections) for each in options.get("out", ())):
            self[...] = None
        return getattr(ufunc, method)(*(np.asarray(x) if isinstance(x, Sections) else x for x in inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name) or name in ("device", "data", "fill", "put", "sort"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __repr__(self) -> str:
        return f"<image of {self.shape[0]} x {self.shape[1]} {self.dtype}, read by sections>"


AnyImage: TypeAlias = np.ndarray | Sections
"""An image that is held whole, or read by sections. CuPy's and Dask's arrays serve as NumPy's do."""


def rows_at_once(image: Sections) -> int:
    return max(image.at_once // image.shape[1], 1)


def strips(image: AnyImage, rows: int | None = None) -> Iterator[tuple[int, np.ndarray]]:
    """Yields each strip's first row, and its pixels. An ordinary array is one strip, unless `rows` is given."""
    rows = rows or (rows_at_once(image) if isinstance(image, Sections) else len(image))
    for top in range(0, len(image), rows):
        yield top, as_sections(image).reader(top, min(top + rows, len(image)))()


def highest(image: AnyImage) -> int:
    return max(int(strip.max()) for _, strip in strips(image))


def distinct_labels(image: AnyImage) -> np.ndarray:
    return np.unique(np.concatenate([np.unique(strip[strip > 0]) for _, strip in strips(image)]))


def as_sections(array: AnyImage, at_once: int = PIXELS_AT_ONCE) -> Sections:
    """Wraps any kind of array, so that it is read a few rows at a time.

    One that maps a file gives its pages back after each section, so that none stays in memory.
    """
    if isinstance(array, Sections):
        return array
    if isinstance(array, np.memmap) and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        return Sections(array.shape, array.dtype, lambda top, bottom: _MappedRows(array[top:bottom]), at_once)
    return Sections(array.shape, array.dtype, lambda top, bottom: partial(_computed, array[top:bottom]), at_once)


def sectionwise(function: Callable[..., Any], *arrays: Any) -> Any:
    """Applies a function of each pixel alone. If any of the arrays is read by sections, so is the result."""
    if not (lazy := [each for each in arrays if isinstance(each, Sections)]):
        return function(*arrays)
    images = [as_sections(each) for each in arrays]
    dtype = function(*(np.zeros((1, 1), each.dtype) for each in images)).dtype

    def reader(top: int, bottom: int) -> Reader:
        return partial(_applied, function, [each.reader(top, bottom) for each in images])

    return Sections(lazy[0].shape, dtype, reader, min(each.at_once for each in lazy))


def mapped_rows(
    path: Any, dtype: DTypeLike, width: int, offset: int, top: int, bottom: int, mode: Any = "r"
) -> np.ndarray:
    start = offset + top * width * np.dtype(dtype).itemsize
    return np.asarray(np.memmap(path, dtype, mode, start, (bottom - top, width)))


class _MappedRows:
    """Reads rows through the caller's own map. By now, the file's name may stand for another file, or for none."""

    def __init__(self, rows: Any) -> None:
        self.rows = rows

    def __call__(self) -> np.ndarray:
        copy = np.array(self.rows, subok=False)
        if (pages := getattr(self.rows, "_mmap", None)) is not None:  # a copy of a map has none
            pages.madvise(mmap.MADV_DONTNEED)
        return copy

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (np.asarray, self())


def is_dask(array: object) -> bool:
    return hasattr(type(array), "__dask_graph__") and hasattr(array, "map_blocks") and hasattr(array, "_meta")


def _computed(strip: Any) -> np.ndarray:
    return np.asarray(on_host(strip.compute(scheduler="synchronous") if is_dask(strip) else strip))


def _applied(function: Callable[..., np.ndarray], readers: list[Reader]) -> np.ndarray:
    return function(*(read() for read in readers))
