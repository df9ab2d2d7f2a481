"""Small cubes whose sources are known."""

import numpy as np
from astropy.io import fits
from scipy import ndimage

import gpuchisel
from bench.yardsticks.cubes import FWHM, HEADERS

SHAPE, BEAM = (64, 60, 70), 4.0
BEAM_AREA = np.pi * BEAM**2 / (4 * np.log(2))


def noise(shape=SHAPE, seed=0, beam=0.0):
    values = np.random.default_rng(seed).standard_normal(shape)
    values = ndimage.gaussian_filter(values, (0, beam / FWHM / 2**0.5, beam / FWHM / 2**0.5), mode="wrap")
    return (values / values.std()).astype(np.float32)


def blob(peak, z=30.3, y=28.6, x=40.2, channels=8.0, fwhm=BEAM, shape=SHAPE):
    """A Gaussian line on a Gaussian spot."""
    along = [
        np.exp(-0.5 * ((np.arange(n) - at) * FWHM / width) ** 2)
        for n, at, width in zip(shape, (z, y, x), (channels, fwhm, fwhm), strict=True)
    ]
    return (peak * np.einsum("i,j,k", *along)).astype(np.float32)


def with_header(cube, kind="hi", **changes):
    cards = {key: value for key, value in (HEADERS[kind] | changes).items() if value is not None}
    return fits.PrimaryHDU(cube, fits.Header(cards))


def lines(cube, **options):
    return gpuchisel.lines(cube, **{"backend": "numpy", "progress": False} | options)
