"""A cube's voxels, from a file or an array, as float32 along (channel, y, x)."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuchisel.arrays.devices import on_host
from gpuchisel.common.errors import ChiselError
from gpuchisel.inputs.header import Cards, number, text
from gpuchisel.inputs.limits import free_memory
from gpuchisel.inputs.spectral_axis import is_spectral

MOST_VOXELS = 2**32  # 2048 x 2048 x 1024; labels count in int32, and a search of more would take hours on a CPU
LEAST_SIDE = 4  # voxels along each axis: fewer cannot be smoothed or give a noise
BYTES_A_VOXEL = 11  # that a search needs: the cube, one smoothed copy, a mask, and the lists of bright voxels
SLAB_VOXELS = 1 << 21  # that are read at once, which bounds the copies that reading makes

Slabs = Callable[[tuple[Any, ...]], Any]
"""Reads the voxels at an index."""


class Layout(NamedTuple):
    """Where a cube lies in an array that may have more axes, in any order."""

    stored: tuple[int, ...]
    """The array's shape."""
    axes: tuple[int, int, int]
    """The array's axes that are the channels, y and x."""
    planes: tuple[int, ...]
    """The place that is taken along each of its axes that is none of those."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.stored[self.axes[0]], self.stored[self.axes[1]], self.stored[self.axes[2]]

    @property
    def in_fits(self) -> tuple[int, ...]:
        """The same three axes, as FITS counts them."""
        return tuple(len(self.stored) - axis for axis in self.axes)


def layout_of(shape: tuple[int, ...], header: Cards, name: str, notes: list[str]) -> Layout:
    """Finds the spectral axis and the sky's. Without a header, the channels come first. It adds to the notes."""
    types = [text(header, f"CTYPE{len(shape) - axis}") for axis in range(len(shape))]
    axes = [axis for axis, side in enumerate(shape) if side > 1 and types[axis] != "STOKES"]
    size = " x ".join(map(str, shape)) or "a single value"
    if len(axes) < 3:
        raise ChiselError(f"{name} is not a spectral cube: its shape is {size}. For an image, use run.")
    if len(axes) > 3:
        raise ChiselError(f"{name} has {len(axes)} dimensions ({size}); pass one cube of it as an array.")
    others = [axis for axis in axes if not re.match(r"RA\b|DEC\b|.LON|.LAT", types[axis])] or axes
    spectral = next((axis for axis in others if is_spectral(types[axis])), others[0])
    if spectral != axes[0]:
        notes.append("The spectral axis was put first, so labels and noise lie along (channel, y, x).")
    planes = [0] * len(shape)
    for axis in (axis for axis, side in enumerate(shape) if side > 1 and axis not in axes):
        start, step, pixel = (number(header, f"{stem}{len(shape) - axis}") or 1 for stem in ("CRVAL", "CDELT", "CRPIX"))
        intensity = np.flatnonzero(start + step * (np.arange(shape[axis]) + 1 - pixel) == 1)
        planes[axis] = int(intensity[0]) if len(intensity) else 0
        notes.append(f"Of {shape[axis]} polarisations, {'Stokes I' if len(intensity) else 'the first'} was taken.")
    rows, columns = (axis for axis in axes if axis != spectral)
    return Layout(shape, (spectral, rows, columns), tuple(planes))


def check_size(name: str, shape: tuple[int, ...], more_bytes: int) -> None:
    """Refuses a cube that is too small, too large, or too large for the memory, before it is read."""
    voxels, size = math.prod(shape), " x ".join(map(str, shape))
    if min(shape) < LEAST_SIDE:
        raise ChiselError(f"{name} is too small: it has {size} voxels, and needs {LEAST_SIDE} along each axis.")
    if voxels > MOST_VOXELS:
        raise ChiselError(f"{name} is too large: it has {size} voxels, and the limit is 2^32; search it in pieces.")
    if (needed := voxels * (BYTES_A_VOXEL + more_bytes)) > (free := free_memory()):
        raise ChiselError(
            f"{name} is too large for the memory at hand: {size} voxels need {needed / 1e9:.3g} GB, and"
            f" {free / 1e9:.3g} GB are free; search it in pieces."
        )


def read_voxels(slabs: Slabs, layout: Layout, at_once: bool = False) -> np.ndarray:
    """Makes a new array, with NaN for whatever is masked or not finite."""
    cube = np.empty(layout.shape, np.float32)
    as_stored, first = cube.transpose(np.argsort(layout.axes)), min(layout.axes)
    step = len(as_stored) if at_once else max(SLAB_VOXELS // as_stored[0].size, 1)
    index: list[Any] = [slice(None) if axis in layout.axes else place for axis, place in enumerate(layout.planes)]
    for start in range(0, len(as_stored), step):
        index[first], slab = slice(start, start + step), as_stored[start : start + step]
        values = slabs(tuple(index))
        values = on_host(values.compute() if hasattr(values, "compute") else values).reshape(slab.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            slab[...] = np.ma.getdata(values)
        slab[np.isinf(slab) | np.ma.getmask(values)] = np.nan
    return cube
