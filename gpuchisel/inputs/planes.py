"""One 2-D array, with what came with it, from a file, an HDU or any kind of array."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable
from gpuchisel.host.arrays import is_on_device
from gpuchisel.inputs.fitsfile import Address, HduKey, card, describe, ends_early, find_image, is_image, open_fits
from gpuchisel.inputs.header import Cards, cards_of, with_inherited
from gpuchisel.inputs.limits import check_size
from gpuchisel.inputs.stored import asinh_scale, could_be_asinh, linear, pixels_of
from gpuchisel.inputs.structure import is_cube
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


class _Wanted(NamedTuple):
    hdu: HduKey
    plane: int | None
    beside: Plane | None


def read_plane(
    source: Any, what: str, hdu: HduKey = None, plane: int | None = None, beside: Plane | None = None
) -> Plane:
    """`what` names an array in errors. A mask or weight lies `beside` its image: "[DQ]" means in the same file."""
    if isinstance(source, str | os.PathLike):
        path, hdu = Address.parse(source, hdu)
        if beside is not None and path == Path() and hdu is not None:
            if beside.path is None:
                raise ChiselError(f"{what} {printable(source)} names no file, and the image did not come from one.")
            path = beside.path
        with open_fits(path) as hdus:
            return replace(_from_hdus(hdus, printable(path), _Wanted(hdu, plane, beside), raw=True), path=path)
    wanted = _Wanted(hdu, plane, beside)
    if isinstance(source, fits.HDUList):
        found = _from_hdus(source, printable(source.filename() or what), wanted, raw=False)
        return replace(found, path=Path(source.filename()) if source.filename() else None)
    if hdu is not None:
        raise ChiselError(f"hdu={hdu!r} was given, but {what.lower()} is not a file.")
    if hasattr(source, "header") and hasattr(source, "is_image"):
        if not is_image(source):
            raise ChiselError(f"{what} is an HDU that holds no 2-D image.")
        return _from_hdu(source, what, wanted, None, raw=False)
    return _from_array(source, what, plane)


def _from_hdus(hdus: fits.HDUList, name: str, wanted: _Wanted, raw: bool) -> Plane:
    index = find_image(hdus, name, wanted.hdu, wanted.plane is not None, getattr(wanted.beside, "version", None))
    found = _from_hdu(hdus[index], name, wanted, hdus, raw)
    if wanted.hdu is None and sum(map(is_image, hdus)) > 1:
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
    check_size(name, shape)
    header = cards_of(hdu.header)
    if hdus is not None and hdu is not hdus[0]:
        header = with_inherited(header, cards_of(hdus[0].header))
    if is_cube(hdu.shape):  # its colours are in separate planes
        header = {keyword: value for keyword, value in header.items() if keyword not in ("BAYERPAT", "COLORTYP")}
    astrometry = from_header(header, axes, shape, name, hdus) if wanted.beside is None else Astrometry()
    pixels = pixels_of(hdu, name, index, raw)
    values, masked, notes = np.asarray(pixels), np.ma.getmask(pixels), []
    if scale := asinh_scale(header):
        stored = could_be_asinh(np.where(masked, 0, values))
        values = linear(np.where(masked, 0, values), *scale) if stored else values
        done = "were made linear" if stored else "are too large to be on that scale, and were taken as linear"
        notes.append(f"{name} has an asinh scale (BSOFTEN and BOFFSET); its pixels {done}.")
    version = card(hdu.header, "EXTVER", 1)
    return Plane(
        values,
        name,
        np.asarray(masked) if masked.any() else None,
        None,
        None,
        header,
        astrometry,
        None,
        version,
        tuple(notes),
    )


def array_and_mask(source: Any, name: str = "An input") -> tuple[Any, Any]:
    """Of any kind of array, or of a container such as NDData. The mask may be None."""
    is_a_container = hasattr(source, "uncertainty") or (hasattr(source, "wcs") and hasattr(source, "data"))
    values = source.data if is_a_container else source
    masks = (getattr(each, "mask", None) for each in (source, values))
    masked = next((each for each in masks if not callable(each) and np.any(each)), None)
    try:
        return values if is_on_device(values) else np.asarray(getattr(values, "unmasked", values)), masked
    except (ValueError, TypeError):
        raise ChiselError(f"{name} is not a rectangular array of numbers.") from None


def _from_array(source: Any, name: str, plane: int | None) -> Plane:
    values, masked = array_and_mask(source, name)
    unit = getattr(
        source.data if hasattr(source, "origin_original") else source, "unit", None
    )  # a Cutout2D's is its data's
    if values.dtype.kind not in "biuf":
        raise ChiselError(
            f"{name} must be an array of real numbers or a FITS file, not {type(source).__name__} of {values.dtype}."
        )
    index, _ = _plane_index(values.shape, name, plane)
    masked = None if masked is None else np.broadcast_to(masked, values.shape)[index] != 0
    values = values if values.ndim == 2 else values[index]
    check_size(name, values.shape, on_host=not is_on_device(values), resident=True)
    wcs, header = getattr(source, "wcs", None), cards_of(getattr(source, "meta", None))
    astrometry = Astrometry() if wcs is None else from_object(wcs, values.shape, name)
    return Plane(values, name, masked, getattr(source, "uncertainty", None), unit, header, astrometry)


def _plane_index(shape: tuple[int, ...], name: str, plane: int | None) -> tuple[tuple[Any, ...], tuple[int, int]]:
    """The index that leaves two axes, and those axes as FITS counts them."""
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
            raise ChiselError(f"{name} is a cube ({size}); pick a plane from 0 to {depth - 1} with --plane or plane=.")
        index[long_axes.pop(0)] = plane
    kept = sorted([*long_axes, *(axis for axis in reversed(range(len(shape))) if shape[axis] == 1)][:2])
    for axis in kept:
        index[axis] = slice(None)
    return tuple(index), (len(shape) - kept[1], len(shape) - kept[0])
