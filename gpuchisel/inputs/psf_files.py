"""A user's own PSF, from an array, a FITS image or PSFEx's .psf file."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpuchisel.common.errors import ChiselError, UsageError
from gpuchisel.common.text import printable
from gpuchisel.inputs.fitsfile import Address, open_fits
from gpuchisel.inputs.planes import read_plane
from gpuchisel.settings.checks import UNSAVED_ARRAY, Pixels

LEAST_SIDE = 3  # pixels: a star must have a pixel on each side of its peak
MOST_SIDE = 513  # pixels that are kept, about the middle: a table of that side takes 4 MB
MOST_OFF_CENTRE = 0.25  # of its side: a PSF whose light lies further from its middle is some other image


class SampledPsf(NamedTuple):
    terms: np.ndarray
    """Images of what a whole pixel receives, with the star at their middles."""
    spacing: float
    """Of their samples, in pixels."""
    degree: int = 0
    """Of the polynomials that weigh the terms; the rest is as in `Variation`."""
    middle: complex = 0j
    half_span: complex = 1 + 1j
    coefficients: np.ndarray = np.ones((1, 1))


def read_psf(spec: str | Pixels, oversample: float) -> SampledPsf:
    """Reads a PSF. An oversampled image holds the light on each of its samples, and is summed over a pixel."""
    if spec == UNSAVED_ARRAY:
        raise ChiselError("The psf was an array, which this file does not hold; give psf again.")
    if isinstance(spec, Pixels):
        return _from_image(np.frombuffer(spec.data).reshape(spec.shape), oversample, "The psf")
    address = Address.parse(spec)
    with open_fits(address.path) as hdus:
        models = [hdu for hdu in hdus if hdu.name == "PSF_DATA"]
        if models:
            return _from_psfex(_chosen_model(hdus, models, address), oversample, printable(address.path))
    plane = read_plane(spec, "The psf")
    return _from_image(np.array(plane.values, float), oversample, plane.name)


def _from_image(image: np.ndarray, oversample: float, name: str) -> SampledPsf:
    image = _checked(image, oversample, name)
    down, across = (_over_a_pixel(side, oversample) for side in image.shape)
    return SampledPsf((down @ image @ across.T)[None], 1 / oversample)


def _over_a_pixel(side: int, oversample: float) -> np.ndarray:
    """Makes the matrix that sums the samples within a pixel about each one, each by the share of it that is inside."""
    apart = np.abs(np.arange(side) - np.arange(side)[:, None])
    return np.clip((oversample + 1) / 2 - apart, 0, 1)


def _checked(image: np.ndarray, oversample: float, name: str) -> np.ndarray:
    """Refuses what cannot be a PSF. Blanks count as 0, and a very large image is cut down."""
    if min(image.shape) < LEAST_SIDE * oversample:
        raise ChiselError(f"{name} must span at least {LEAST_SIDE} pixels, and has {min(image.shape) / oversample:g}.")
    image = np.where(np.isfinite(image), image, 0)
    if not image.sum() > 0 or image.max() < -image.min():
        raise ChiselError(f"{name} is not a PSF: its light must be positive.")
    bright = np.maximum(image - image.max() / 2, 0)
    centre = np.array([np.sum(bright * each) for each in np.indices(image.shape)]) / bright.sum()
    if (np.abs((centre + 0.5) / image.shape - 0.5) > MOST_OFF_CENTRE).any():
        raise ChiselError(f"{name} is not a PSF: its light must be centred on its middle.")
    spare = [max(side - round(MOST_SIDE * oversample), 0) // 2 for side in image.shape]
    return image[spare[0] : image.shape[0] - spare[0], spare[1] : image.shape[1] - spare[1]] / image.max()


def _chosen_model(hdus: Any, models: list[Any], address: Address) -> Any:
    if isinstance(address.hdu, int) and 0 <= address.hdu < len(hdus) and hdus[address.hdu] in models:
        return hdus[address.hdu]
    if len(models) > 1 or address.hdu not in (None, "PSF_DATA"):
        name = printable(address.path)
        raise ChiselError(f"{name} holds {len(models)} PSFs, one a chip; name this image's by number, as in {name}[1].")
    return models[0]


def _from_psfex(hdu: Any, oversample: float, name: str) -> SampledPsf:
    """Reads PSFEx's model, whose terms are the coefficients of a polynomial in the place."""
    if oversample != 1:
        raise UsageError(f"{name} states its own sampling; leave psf_oversample out.")
    header = hdu.header
    try:
        terms = np.array(hdu.data["PSF_MASK"][0], float).reshape(-1, header["PSFAXIS2"], header["PSFAXIS1"])
        spacing, axes = float(header["PSF_SAMP"]), range(1, header["POLNAXIS"] + 1)
        variables = [header[f"POLNAME{axis}"].replace("WIN_", "_").replace("PSF_", "_") for axis in axes]
        zero, scale = ([header[f"{stem}{axis}"] for axis in axes] for stem in ("POLZERO", "POLSCAL"))
        degree = header["POLDEG1"] if variables else 0
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ChiselError(f"{name} is not a whole PSFEx model ({error}).") from None
    if not (np.isfinite(terms).all() and spacing > 0):
        raise ChiselError(f"{name} holds no usable PSF; PSFEx may have found no stars.")
    _checked(terms[0], 1 / spacing, name)
    if len(terms) == 1:
        return SampledPsf(terms, spacing)
    if variables != ["X_IMAGE", "Y_IMAGE"] or len(terms) != (degree + 1) * (degree + 2) // 2:
        raise ChiselError(f"{name} varies with {', '.join(variables)}; only one polynomial in x and y can be used.")
    middle = complex(*zero) - (1 + 1j)  # its places count from 1
    return SampledPsf(terms, spacing, degree, middle, complex(*scale), np.eye(len(terms)))
