"""An image, its mask and its weights, in any form, become an `Exposure`."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gpuchisel.arrays.devices import is_on_device, on_host
from gpuchisel.arrays.sections import Sections, sectionwise
from gpuchisel.common.cards import on_card
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable
from gpuchisel.inputs.calibration import calibrated
from gpuchisel.inputs.exposure import UNNAMED, Exposure, NoiseMap
from gpuchisel.inputs.fitsfile import Address, find_image, open_fits
from gpuchisel.inputs.gain import header_gain
from gpuchisel.inputs.gpu_arrays import is_foreign_gpu_array
from gpuchisel.inputs.header import saturation_of
from gpuchisel.inputs.kernels import kernel_files
from gpuchisel.inputs.limits import fits_in_memory
from gpuchisel.inputs.planes import Plane, read_plane
from gpuchisel.inputs.structure import is_cube
from gpuchisel.inputs.units import parse_unit
from gpuchisel.inputs.wcs import from_user
from gpuchisel.settings.options import NOISE_KINDS, Options

Allocator = Callable[[Any, Any], np.ndarray]
"""Takes a shape and a dtype."""

UNCERTAINTY_KINDS = {"ivar": "weight", "var": "variance", "std": "rms"}


def open_exposure(source: Any, options: Options, name: str = UNNAMED, allocate: Allocator = np.empty) -> Exposure:
    """Opens any kind of image, with its mask, noise map and calibration.

    `allocate` gives the memory that the pixels are converted into, as a file's always are.
    """
    if isinstance(source, Exposure):
        return source
    image = read_plane(source, name, options.hdu, options.plane, budget=options.max_memory, threads=options.threads)
    pixels, pedestal = _as_floats(image.values, allocate)
    planes, bad, noise = [image], image.masked, None

    def companion(given: Any, what: str) -> Plane:
        plane = read_plane(given, f"The {what}", plane=options.plane, beside=image, threads=options.threads)
        if plane.values.shape != pixels.shape:
            mine, theirs = ("{} x {}".format(*array.shape) for array in (plane.values, pixels))
            named = f"The {what}" if plane.path is None else f"The {what} {plane.name}"
            raise ChiselError(
                f"{named} has the shape {mine}, but {image.name if image.path else 'the image'} has {theirs}."
            )
        planes.append(plane)
        return plane

    if options.mask is not None:
        bad = _either(bad, _bad_pixels(companion(options.mask, "mask"), options.mask_bits))
    kind, given = _noise_source(image, options)
    if kind is not None:
        plane = companion(given, f"{kind} map")
        values, removed = _as_floats(plane.values, allocate)
        noise, bad = (
            NoiseMap(values + removed if removed else values, NOISE_KINDS[kind]),
            _either(bad, plane.masked),
        )

    sky = options.sky
    if hasattr(sky, "unit") and np.ndim(sky) == 0 and not hasattr(sky, "uncertainty"):
        sky = _in_the_images_unit(sky, image)
    if isinstance(sky, float):
        sky -= pedestal
    elif sky is not None:
        plane = companion(sky, "sky")
        (sky, removed), bad = _as_floats(plane.values, allocate), _either(bad, plane.masked)
        sky = sky + (removed - pedestal) if removed != pedestal else sky

    astrometry = image.astrometry if options.wcs is None else from_user(options.wcs, pixels.shape, image.name)
    calibration, notes, warnings = calibrated(image.header, astrometry, pixels.shape, image.unit, options.zeropoint)
    paths = [plane.path for plane in planes if plane.path]
    paths += [Address.parse(options.wcs).path] if isinstance(options.wcs, str | os.PathLike) else []
    files = (*(path.absolute() for path in paths), *kernel_files(options.params))
    notes = (*(note for plane in planes for note in plane.notes), *notes)
    warnings = (*(warning for plane in planes for warning in plane.warnings), *warnings)
    saturation, gain = saturation_of(image.header), header_gain(image.header, image.unit)
    return Exposure(
        pixels,
        image.name,
        bad,
        noise,
        pedestal,
        calibration,
        saturation,
        files,
        notes,
        warnings,
        gain,
        is_foreign_gpu_array(source),
        sky,
    )


def _in_the_images_unit(level: Any, image: Plane) -> float:
    try:
        return float(level.to_value(image.unit or parse_unit(image.header.get("BUNIT"))))
    except (TypeError, ValueError):
        raise ChiselError(f"The sky of {level} is not in the unit of {image.name}; give a plain number.") from None


def stated_shape(path: Path, options: Options) -> tuple[int, ...]:
    """Reads the shape of a file's image from its header. A file that cannot be read has no pixels."""
    try:
        with open_fits(path) as hdus:
            shape = hdus[find_image(hdus, printable(path), options.hdu, options.plane is not None)].shape
    except ChiselError:
        return 0, 0  # it fails again in its turn, and is listed with its cause
    return shape[-2:] if is_cube(shape) else shape


def is_a_mosaic(path: Path, options: Options) -> bool:
    """Says whether a file's image would be done in strips, by its header."""
    return not fits_in_memory(stated_shape(path, options), options.max_memory)


def _as_floats(values: Any, allocate: Allocator) -> tuple[Any, float]:
    """Returns the narrower float type that holds every value, and what had to be subtracted for one to do so."""
    dtype = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
    if isinstance(values, Sections):
        return sectionwise(lambda strip: np.require(strip, dtype, ["C", "A"]), values), 0.0
    if is_on_device(values):
        with on_card(values.device.id):
            return values.astype(dtype, order="C", copy=False), 0.0
    if values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        sample = np.sort(values.flat[:: max(values.size // 999, 1)])
        pedestal = int(sample[len(sample) // 2])
        if abs(pedestal) >= 2**53:  # subtract the high and low halves apart, so that nothing wraps or rounds
            high, low = (values >> 32).astype(np.float64), (values & 0xFFFFFFFF).astype(np.float64)
            return np.ascontiguousarray((high - (pedestal >> 32)) * 2.0**32 + (low - (pedestal & 0xFFFFFFFF))), float(
                pedestal
            )
    if values.dtype == dtype and values.flags.c_contiguous and values.flags.aligned:
        return values, 0.0
    converted = allocate(values.shape, dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        converted[...] = values
    return converted, 0.0


def _bad_pixels(mask: Plane, bits: int | None) -> Any:
    values = on_host(mask.values)
    if bits is not None:
        if values.dtype.kind not in "iu":
            raise ChiselError(f"{mask.name} must hold integers for mask_bits to apply, not {values.dtype}.")
        width = 8 * values.dtype.itemsize
        values = sectionwise(lambda strip: strip.astype(f"u{width // 8}") & bits % 2**width, values)
    return _either(sectionwise(lambda strip: strip != 0, values), mask.masked)


def _either(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return sectionwise(np.logical_or, on_host(first), on_host(second))


def _noise_source(image: Plane, options: Options) -> tuple[str | None, Any]:
    for kind in NOISE_KINDS:
        if getattr(options, kind) is not None:
            return kind, getattr(options, kind)
    kind_of_own = UNCERTAINTY_KINDS.get(getattr(image.uncertainty, "uncertainty_type", ""))
    if kind_of_own is None or np.size(image.uncertainty.array) == 1:
        return None, None
    return kind_of_own, image.uncertainty.array
