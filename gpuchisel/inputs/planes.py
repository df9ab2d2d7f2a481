"""One 2-D array, with what came with it, from a file, an HDU or any kind of array."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable
from gpuchisel.host.arrays import is_on_device
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.inputs.fitsfile import (
    Address,
    HduKey,
    card,
    describe,
    find_image,
    is_cube,
    is_image,
    open_fits,
    pixels_of,
)
from gpuchisel.inputs.header import calibration_of, observation_of, read_calibration, saturation_of
from gpuchisel.inputs.limits import check_size


@dataclass(frozen=True)
class Plane:
    values: Any
    name: str
    masked: np.ndarray | None = None
    uncertainty: Any = None
    calibration: Calibration = field(default_factory=Calibration)
    saturation: float | None = None
    path: Path | None = None
    version: int | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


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
            return replace(_from_hdus(hdus, printable(path), hdu, plane, beside), path=path)
    if isinstance(source, fits.HDUList):
        found = _from_hdus(source, printable(source.filename() or what), hdu, plane, beside)
        return replace(found, path=Path(source.filename()) if source.filename() else None)
    if hdu is not None:
        raise ChiselError(f"hdu={hdu!r} was given, but {what.lower()} is not a file.")
    if hasattr(source, "header") and hasattr(source, "is_image"):
        if not is_image(source):
            raise ChiselError(f"{what} is an HDU that holds no 2-D image.")
        return _from_hdu(source, what, plane, None, calibrated=beside is None)
    return _from_array(source, what, plane)


def _from_hdus(hdus: fits.HDUList, name: str, hdu: HduKey, plane: int | None, beside: Plane | None) -> Plane:
    index = find_image(hdus, name, hdu, plane is not None, beside.version if beside else None)
    found = _from_hdu(hdus[index], name, plane, hdus, calibrated=beside is None)
    if hdu is None and sum(map(is_image, hdus)) > 1:
        note = f"{name} holds several images, and HDU {describe(hdus, index)} was taken; hdu chooses another."
        found = replace(found, notes=(note,))
    return found


def _from_hdu(hdu: Any, name: str, plane: int | None, hdus: fits.HDUList | None, calibrated: bool) -> Plane:
    index, axes = _plane_index(hdu.shape, name, plane)
    check_size(name, tuple(hdu.shape[-axis] for axis in reversed(axes)))
    calibration, problem = read_calibration(hdu.header, axes, hdus) if calibrated else (Calibration(), None)
    headers = hdu.header, *([hdus[0].header] if hdus else [])
    found = _from_array(pixels_of(hdu, name)[index], name, None)
    return replace(
        found,
        calibration=replace(calibration, observation=observation_of(*headers)),
        saturation=saturation_of(*headers),
        version=card(hdu.header, "EXTVER", 1),
        warnings=(f"{name} has a broken WCS ({problem}), so ra and dec are NaN.",) if problem else (),
    )


def _from_array(source: Any, name: str, plane: int | None) -> Plane:
    masked: Any = getattr(source, "mask", None)
    unit = getattr(source, "unit", None)
    calibration = Calibration()
    if unit is not None or hasattr(source, "wcs"):
        calibration = calibration_of(getattr(source, "wcs", None), unit, getattr(source, "meta", None))
    values = source.data if hasattr(source, "uncertainty") else getattr(source, "unmasked", source)
    try:
        values = values if is_on_device(values) else np.asarray(values)
    except (ValueError, TypeError):
        raise ChiselError(f"{name} is not a rectangular array of numbers.") from None
    if values.dtype.kind not in "biuf":
        raise ChiselError(
            f"{name} must be an array of real numbers or a FITS file, not {type(source).__name__} of {values.dtype}."
        )
    index, _ = _plane_index(values.shape, name, plane)
    masked = np.broadcast_to(masked, values.shape)[index] != 0 if not callable(masked) and np.any(masked) else None
    values = values if values.ndim == 2 else values[index]
    check_size(name, values.shape, on_host=not is_on_device(values))
    saturation = saturation_of(getattr(source, "meta", None) or {})
    return Plane(values, name, masked, getattr(source, "uncertainty", None), calibration, saturation)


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
