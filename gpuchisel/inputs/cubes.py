"""A spectral cube in any form, with its mask, its noise and its calibration."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.io import fits

from gpuchisel.arrays.statistics import median_of
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable
from gpuchisel.inputs.calibration import calibrated
from gpuchisel.inputs.cube_calibration import CubeCalibration
from gpuchisel.inputs.cube_voxels import Layout, Slabs, check_size, layout_of, read_voxels
from gpuchisel.inputs.fitsfile import Address, HduKey, find_image, hdu_name, is_image, open_fits
from gpuchisel.inputs.header import Cards, cards_of, positive, with_inherited
from gpuchisel.inputs.opening import UNCERTAINTY_KINDS
from gpuchisel.inputs.planes import array_and_mask
from gpuchisel.inputs.spectral_axis import read_spectral_axis
from gpuchisel.inputs.stored import pixels_of
from gpuchisel.inputs.structure import is_packed
from gpuchisel.inputs.wcs import from_header
from gpuchisel.settings.line_options import LineOptions
from gpuchisel.settings.options import NOISE_KINDS

UNNAMED_CUBE = "The cube"
NOISE_HDUS = dict.fromkeys(("STAT", "VAR", "VARIANCE"), "variance") | dict.fromkeys(("ERR", "ERROR", "SIGMA"), "rms")
NOISE_HDUS["IVAR"] = "weight"
"""The extensions in which instruments' pipelines keep a cube's noise."""
SAMPLED_VOXELS = 10_000  # that tell the size of a cube's values


@dataclass
class CubeInput:
    name: str
    values: np.ndarray
    """A copy of our own, in units of `scale`."""
    scale: float
    """A power of two, which keeps the arithmetic far from float32's limits."""
    noise: np.ndarray | None
    """Proportional to the deviation of each voxel, and in the same units unless it came from weights."""
    is_absolute: bool
    """Whether that is meant as the deviation itself."""
    calibration: CubeCalibration
    files: tuple[Path, ...]
    notes: list[str]
    warnings: list[str]


class _Stored(NamedTuple):
    """An array that has not been read yet."""

    name: str
    shape: tuple[int, ...]
    slabs: Slabs
    header: Cards
    hdus: Any = ()
    """The others in its file."""
    path: Path | None = None

    def read(self, layout: Layout) -> np.ndarray:
        return read_voxels(self.slabs, layout, at_once=self.path is not None and is_packed(self.path))


def open_cube(source: Any, options: LineOptions) -> CubeInput:
    notes: list[str] = []
    with _stored(source, UNNAMED_CUBE, options.hdu) as cube:
        layout = layout_of(cube.shape, cube.header, cube.name, notes)
        kind, given = _noise_source(source, cube, options, notes)
        check_size(cube.name, layout.shape, more_bytes=4 * (kind is not None or options.mask is not None))
        calibration, warnings = _calibration(cube, layout, getattr(source, "unit", None), options, notes)
        values, files, noise = cube.read(layout), [cube.path], None
        if options.mask is not None:
            values[_companion(options.mask, "The mask", cube, layout, files) != 0] = np.nan
        if kind is not None:
            noise = _companion(given, f"The {kind} cube", cube, layout, files)
    scale = _power_of_two(values)
    values *= np.float32(1 / scale)
    if noise is not None and kind is not None:
        noise[~(noise > 0)] = np.nan
        noise **= np.float32(NOISE_KINDS[kind])
        noise *= np.float32(1 / scale if kind != "weight" else 1 / _power_of_two(noise))
    paths = tuple(path.absolute() for path in files if path)
    return CubeInput(cube.name, values, scale, noise, kind != "weight", calibration, paths, notes, warnings)


@contextmanager
def _stored(source: Any, name: str, hdu: HduKey, beside: _Stored | None = None) -> Iterator[_Stored]:
    """Opens a file, an HDU or an array. "[STAT]" names an HDU `beside` the cube's own."""
    if isinstance(source, str | os.PathLike):
        path, hdu = Address.parse(source, hdu)
        if path == Path() and beside is not None and beside.hdus:
            yield _of_hdus(beside.hdus, beside.name, hdu, beside.path)
        else:
            with open_fits(path, mapped=False) as hdus:
                yield _of_hdus(hdus, printable(path), hdu, path)
    elif isinstance(source, fits.HDUList):
        yield _of_hdus(source, printable(source.filename() or name), hdu, None)
    elif hdu is not None:
        raise ChiselError(f"hdu={hdu!r} was given, but {name.lower()} is not a file.")
    elif hasattr(source, "header") and hasattr(source, "is_image"):
        yield _Stored(
            name, getattr(source, "shape", ()), partial(pixels_of, source, name, raw=False), cards_of(source.header)
        )
    else:
        yield _of_an_array(source, name)


def _of_hdus(hdus: fits.HDUList, name: str, hdu: HduKey, path: Path | None) -> _Stored:
    found = hdus[find_image(hdus, name, hdu, cubes=True)]
    header = cards_of(found.header)
    header = header if found is hdus[0] else with_inherited(header, cards_of(hdus[0].header))
    return _Stored(name, found.shape, partial(pixels_of, found, name, raw=path is not None), header, hdus, path)


def _of_an_array(source: Any, name: str) -> _Stored:
    values, masked = array_and_mask(source, name)
    if values.dtype.kind not in "biuf":
        raise ChiselError(f"{name} must be an array of real numbers or a FITS file, not {type(source).__name__}.")
    wcs, header = getattr(source, "wcs", None), cards_of(getattr(source, "meta", None))
    header |= cards_of(wcs.to_header()) if wcs is not None and hasattr(wcs, "to_header") else {}

    def slabs(index: tuple[Any, ...]) -> Any:
        if masked is None:
            return values[index]
        return np.ma.masked_array(np.asarray(values[index]), np.asarray(np.broadcast_to(masked, values.shape)[index]))

    return _Stored(name, values.shape, slabs, header)


def _noise_source(source: Any, cube: _Stored, options: LineOptions, notes: list[str]) -> tuple[str | None, Any]:
    for kind in NOISE_KINDS:
        if getattr(options, kind) is not None:
            return kind, getattr(options, kind)
    for hdu in cube.hdus:
        if hdu_name(hdu) in NOISE_HDUS and is_image(hdu) and hdu.shape == cube.shape:
            notes.append(f"The noise is from the extension {hdu_name(hdu)}.")
            return NOISE_HDUS[hdu_name(hdu)], f"[{hdu_name(hdu)}]"
    uncertainty: Any = getattr(source, "uncertainty", None)
    own = UNCERTAINTY_KINDS.get(getattr(uncertainty, "uncertainty_type", ""))
    return own, own and uncertainty.array


def _companion(given: Any, what: str, cube: _Stored, layout: Layout, files: list[Path | None]) -> np.ndarray:
    """Reads a mask or a noise: for each voxel, each place or each channel, or one value. It adds to the files."""
    with _stored(given, what, None, cube) as other:
        files.append(other.path)
        if other.shape in (cube.shape, layout.shape):
            return other.read(layout if other.shape == cube.shape else Layout(other.shape, (0, 1, 2), (0, 0, 0)))
        sides = tuple(side for side in other.shape if side > 1)
        if sides not in ((), layout.shape[:1], layout.shape[1:]):
            mine, theirs = (" x ".join(map(str, shape)) for shape in (other.shape, cube.shape))
            raise ChiselError(f"{what} has the shape {mine}, but the cube has {theirs}.")
        values = np.ma.filled(other.slabs((slice(None),) * len(other.shape)).astype(np.float32), np.nan)
    return np.array(np.broadcast_to(values.reshape(sides if len(sides) == 2 else (-1, 1, 1)), layout.shape))


def _power_of_two(values: np.ndarray) -> float:
    sample = np.abs(values.ravel()[:: max(values.size // SAMPLED_VOXELS, 1) | 1])
    typical = median_of(sample[sample > 0])
    return 2.0 ** min(max(round(math.log2(typical)), -120), 120) if typical > 0 else 1.0


def _calibration(
    cube: _Stored, layout: Layout, unit: Any, options: LineOptions, notes: list[str]
) -> tuple[CubeCalibration, list[str]]:
    """Reads the axes, the unit and the beam. It adds to the notes, and returns any warnings."""
    (spectral, rows, columns), (depth, height, width) = layout.in_fits, layout.shape
    astrometry = from_header(cube.header, (columns, rows), (height, width), cube.name)
    sky, _, warnings = calibrated(cube.header, astrometry, (height, width), unit, None)
    notes += astrometry.notes if sky.pixel_area else ["The cube has no WCS for the sky, so ra and dec are NaN."]
    axis = read_spectral_axis(cube.header, spectral, options.rest, notes)
    beams = _beams(cube, layout, options.beam, sky.pixel_area, notes)
    if sky.unit is None:
        notes.append("The cube's unit is not known, so fluxes are plain sums of voxels.")
    elif beams is None and units.beam in sky.unit.bases:
        notes.append("The beam's size is not known, so fluxes are still sums of pixels; beam gives its FWHM.")
    return CubeCalibration(depth, sky, axis, beams), list(warnings)


def _beams(
    cube: _Stored, layout: Layout, given: float | str | None, pixel_area: float | None, notes: list[str]
) -> np.ndarray | None:
    """Gives each channel's beam in pixels: the user's, or else from CASA's table, or else from the header."""
    channels = np.arange(layout.shape[0])
    if isinstance(given, float):
        return np.full(len(channels), given)
    if not pixel_area:
        if given is not None:
            raise ChiselError(f"{cube.name} has no WCS, so the beam of {given} has no size; give pixels.")
        return None
    major, minor = (positive(cube.header, keyword) for keyword in ("BMAJ", "BMIN"))
    arcseconds: Any = major and 3600 * math.sqrt(major * (minor or major))
    table = next((hdu for hdu in cube.hdus if hdu_name(hdu) == "BEAMS" and hasattr(hdu, "columns")), None)
    if given is not None:
        arcseconds = float(given.removesuffix("arcsec"))
    elif table is not None and {"BMAJ", "BMIN"} <= {*table.columns.names}:
        rows = table.data[table.data["POL"] == max(layout.planes)] if "POL" in table.columns.names else table.data
        sizes = rows["BMAJ"].astype(float) * rows["BMIN"]
        listed = rows["CHAN"] if "CHAN" in table.columns.names else np.arange(len(rows))
        known = np.flatnonzero(sizes > 1e-12)[np.argsort(listed[sizes > 1e-12])]  # a blank channel has none
        if len(known):
            factor = units.Unit((table.columns["BMAJ"].unit or "arcsec").lower()).to(units.arcsec)
            arcseconds = factor * np.interp(channels, listed[known], np.sqrt(sizes[known]))
            notes.append("Each channel's beam is from the table BEAMS.")
    return None if arcseconds is None else np.broadcast_to(arcseconds, len(channels)) / math.sqrt(pixel_area)
