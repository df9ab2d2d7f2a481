"""One 2-D array, with what came with it, from a file, an HDU or any kind of array."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from gpuchisel.arrays.devices import is_on_device
from gpuchisel.arrays.sections import Sections, as_sections, is_dask, sectionwise, strips
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable
from gpuchisel.inputs.fitsfile import (
    Address,
    HduKey,
    card,
    describe,
    ends_early,
    find_image,
    is_image,
    open_fits,
    science_images,
)
from gpuchisel.inputs.gpu_arrays import is_foreign_gpu_array, viewed_by_cupy
from gpuchisel.inputs.header import Cards, cards_of, with_inherited
from gpuchisel.inputs.limits import BUDGETED_BYTES, check_sides, fits_in_memory
from gpuchisel.inputs.stored import asinh_scale, could_be_asinh, linear, pixels_of, sections_of
from gpuchisel.inputs.structure import is_cube, is_packed
from gpuchisel.inputs.wcs import Astrometry, from_header, from_object


@dataclass(frozen=True)
class Plane:
    values: Any
    name: str
    masked: np.ndarray | None = None
    uncertainty: Any = None
    unit: Any = None
    header: Cards = field(default_factory=dict)
    astrometry: Astrometry = field(default_factory=Astrometry)
    path: Path | None = None
    version: int | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    chip: tuple[int, int] = 0, 1
    """Its place among its file's science images, and their number."""


class _Wanted(NamedTuple):
    hdu: HduKey
    plane: int | None
    beside: Plane | None
    budget: int | None
    threads: int | None
    path: Path | None = None

    def in_strips(self, name: str, shape: tuple[int, ...], resident: bool = False) -> bool:
        if self.beside is not None:
            return isinstance(self.beside.values, Sections)
        if fits_in_memory(shape, self.budget, resident):
            return False
        check_sides(name, shape)
        return True

    def sections(self, values: Any) -> Sections:
        """Wraps the values in sections that are each small enough for the budget."""
        whole = as_sections(values)
        at_once = whole.at_once if self.budget is None else min(whole.at_once, self.budget // BUDGETED_BYTES)
        return Sections(whole.shape, whole.dtype, whole.reader, at_once)


def read_plane(
    source: Any,
    what: str,
    hdu: HduKey = None,
    plane: int | None = None,
    beside: Plane | None = None,
    budget: int | None = None,
    threads: int | None = None,
) -> Plane:
    """Reads one 2-D plane from a file, an HDU or an array.

    `what` names an array in errors. A mask or weight lies `beside` its image: "[DQ]" means in the same file.

    An image that does not fit in memory, or in the `budget`, comes as `Sections`.
    """
    if isinstance(source, str | os.PathLike):
        path, hdu = Address.parse(source, hdu)
        if beside is not None and path == Path() and hdu is not None:
            if beside.path is None:
                raise ChiselError(f"{what} {printable(source)} names no file, and the image did not come from one.")
            path = beside.path
        with open_fits(path) as hdus:
            return replace(
                _from_hdus(hdus, printable(path), _Wanted(hdu, plane, beside, budget, threads, path), raw=True),
                path=path,
            )
    wanted = _Wanted(hdu, plane, beside, budget, threads)
    if isinstance(source, fits.HDUList):
        found = _from_hdus(source, printable(source.filename() or what), wanted, raw=False)
        return replace(found, path=Path(source.filename()) if source.filename() else None)
    if hdu is not None:
        raise ChiselError(f"hdu={hdu!r} was given, but {what.lower()} is not a file.")
    if hasattr(source, "header") and hasattr(source, "is_image"):
        if not is_image(source):
            raise ChiselError(f"{what} is an HDU that holds no 2-D image.")
        return _from_hdu(source, what, wanted, None, raw=False)
    return _from_array(source, what, wanted)


def _from_hdus(hdus: fits.HDUList, name: str, wanted: _Wanted, raw: bool) -> Plane:
    index = find_image(hdus, name, wanted.hdu, wanted.plane is not None, getattr(wanted.beside, "version", None))
    chips = science_images(hdus, wanted.plane is not None)
    paired = wanted.hdu is None and wanted.beside is not None and wanted.beside.chip[1] == len(chips) > 1
    if paired and wanted.beside is not None:  # a mosaic camera's weights and masks have an HDU for each chip
        index = chips[wanted.beside.chip[0]]
    found = _from_hdu(hdus[index], name, wanted, hdus, raw)
    found = replace(found, chip=(chips.index(index), len(chips))) if index in chips else found
    if wanted.hdu is None and not paired and sum(map(is_image, hdus)) > 1:
        note = f"{name} holds several images, and HDU {describe(hdus, index)} was taken; hdu chooses another."
        found = replace(found, notes=(note, *found.notes))
    announced = card(hdus[0].header, "NEXTEND")
    if raw and ends_early(hdus):
        found = replace(found, warnings=(*found.warnings, f"{name} is truncated after HDU {index}, which is whole."))
    elif raw and isinstance(announced, int) and 0 < len(hdus) - 1 < announced:
        note = (
            f"{name} has {len(hdus) - 1} of the {announced} extensions that its NEXTEND states, and may be truncated."
        )
        found = replace(found, notes=(*found.notes, note))
    return found


def _from_hdu(hdu: Any, name: str, wanted: _Wanted, hdus: fits.HDUList | None, raw: bool) -> Plane:
    index, axes = _plane_index(hdu.shape, name, wanted.plane)
    shape = hdu.shape[-axes[1]], hdu.shape[-axes[0]]
    in_strips = wanted.in_strips(name, shape)
    header = cards_of(hdu.header)
    if hdus is not None and hdu is not hdus[0]:
        header = with_inherited(header, cards_of(hdus[0].header))
    if is_cube(hdu.shape):  # its colours are in separate planes
        header = {keyword: value for keyword, value in header.items() if keyword not in ("BAYERPAT", "COLORTYP")}
    astrometry = from_header(header, axes, shape, name, hdus) if wanted.beside is None else Astrometry()
    values: Any
    notes, warnings = [], []
    if in_strips and wanted.path and hdus and not is_packed(wanted.path):
        values, masked = sections_of(wanted.path, hdus.index(hdu), hdu, name, index, shape)
    else:
        pixels = pixels_of(hdu, name, index, raw, wanted.threads)
        values, masked = np.asarray(pixels), np.ma.getmaskarray(pixels) if np.ma.is_masked(pixels) else None
        if in_strips and wanted.path:
            warnings.append(f"{name} is compressed as a whole, so all of it is held in memory, beyond max_memory.")
    values = wanted.sections(values) if in_strips else values
    if scale := asinh_scale(header):
        values = values if masked is None else sectionwise(lambda blank, rest: np.where(blank, 0, rest), masked, values)
        stored = all(could_be_asinh(strip) for _, strip in strips(values))
        values = sectionwise(partial(linear, softening=scale[0], offset=scale[1]), values) if stored else values
        done = "were made linear" if stored else "are too large to be on that scale, and were taken as linear"
        notes.append(f"{name} has an asinh scale (BSOFTEN and BOFFSET); its pixels {done}.")
    version = card(hdu.header, "EXTVER", 1)
    return Plane(values, name, masked, None, None, header, astrometry, None, version, tuple(notes), tuple(warnings))


def array_and_mask(source: Any, name: str = "An input") -> tuple[Any, Any]:
    """Splits any kind of array, or a container such as NDData, into its values and its mask, which may be None."""
    is_a_container = hasattr(source, "uncertainty") or (hasattr(source, "wcs") and hasattr(source, "data"))
    values = source.data if is_a_container else source
    if is_foreign_gpu_array(values):
        values = viewed_by_cupy(values, name)
    values = values.data if hasattr(values, "dims") and is_dask(getattr(values, "data", None)) else values  # xarray's
    if is_dask(values) and _has_masked_blocks(values):
        lazy = import_module("dask.array").ma
        values, own, other = lazy.getdata(values), lazy.getmaskarray(values), getattr(source, "mask", None)
        return values, own if other is None else own | other
    masks = (getattr(each, "mask", None) for each in (source, values) if not isinstance(each, Sections))
    masked = next((each for each in masks if not callable(each) and np.any(each)), None)
    try:
        is_special = is_on_device(values) or is_dask(values) or isinstance(values, np.memmap | Sections)
        return values if is_special else np.asarray(getattr(values, "unmasked", values)), masked
    except (ValueError, TypeError):
        raise ChiselError(f"{name} is not a rectangular array of numbers.") from None


def _has_masked_blocks(array: Any) -> bool:
    """Says whether a Dask array is masked. It may not know that itself, so a pixel is computed."""
    corner = array[(slice(1),) * array.ndim]
    return np.ma.isMaskedArray(array._meta) or np.ma.isMaskedArray(corner.compute(scheduler="synchronous"))


def _from_array(source: Any, name: str, wanted: _Wanted) -> Plane:
    values, masked = array_and_mask(source, name)
    unit = getattr(
        source.data if hasattr(source, "origin_original") else source, "unit", None
    )  # a Cutout2D's is its data's
    if values.dtype.kind not in "biuf":
        raise ChiselError(
            f"{name} must be an array of real numbers or a FITS file, not {type(source).__name__} of {values.dtype}."
        )
    index, _ = _plane_index(values.shape, name, wanted.plane)
    masked = None if masked is None else np.broadcast_to(masked, values.shape)[index].astype(bool, copy=False)
    values = values if values.ndim == 2 else values[index]
    is_lazy = is_dask(values) or isinstance(values, np.memmap | Sections)
    if wanted.in_strips(name, values.shape, resident=not is_lazy) and not (
        is_on_device(values) and wanted.budget is None
    ):
        values, masked = wanted.sections(values), wanted.sections(masked) if is_dask(masked) else masked
    elif is_lazy:
        values = np.asarray(values)
    masked = np.asarray(masked) if is_dask(masked) else masked
    wcs, header = getattr(source, "wcs", None), cards_of(getattr(source, "meta", None))
    astrometry = Astrometry() if wcs is None else from_object(wcs, values.shape, name)
    return Plane(values, name, masked, getattr(source, "uncertainty", None), unit, header, astrometry)


def _plane_index(shape: tuple[int, ...], name: str, plane: int | None) -> tuple[tuple[Any, ...], tuple[int, int]]:
    """Returns the index that leaves two axes, and those axes as FITS counts them."""
    size = " x ".join(map(str, shape)) or "a single value"
    if len(shape) < 2 or not all(shape):
        raise ChiselError(f"{name} is not a 2-D image: its shape is {size}.")
    long_axes = [axis for axis, side in enumerate(shape) if side > 1]
    index: list[Any] = [0] * len(shape)
    if is_cube(shape):
        depth = shape[long_axes[0]]
        if len(long_axes) > 3:
            raise ChiselError(f"{name} has {len(long_axes)} dimensions ({size}); pass one 2-D slice of it as an array.")
        if plane is None or not 0 <= plane < depth:
            raise ChiselError(
                f"{name} is a cube ({size}); pick a plane from 0 to {depth - 1} with --plane or plane=, or search all"
                " of it with `gpuchisel lines` or gpuchisel.lines."
            )
        index[long_axes.pop(0)] = plane
    kept = sorted([*long_axes, *(axis for axis in reversed(range(len(shape))) if shape[axis] == 1)][:2])
    for axis in kept:
        index[axis] = slice(None)
    return tuple(index), (len(shape) - kept[1], len(shape) - kept[0])
