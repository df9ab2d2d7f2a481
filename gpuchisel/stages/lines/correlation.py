"""How the noise of nearby voxels is correlated, and the error of a sum in such noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from gpuchisel.backends.cube_protocol import Cube, CubeOperations

PATCH_SIDE = 128  # pixels: several times the widest beam that is usual
PATCH_VOXELS = 500_000  # in all the patches: a flux's error is then known to about 3%
SPECTRA, SPECTRUM_LENGTH = 1000, 128  # that are sampled, and the channels in each
MOST_CHANNELS = 8  # between which a correlation is looked for: Hanning smoothing reaches two
CLIP_SIGMAS = 4.0  # so that what emission or absorption is left counts for little
REACH_IN_WIDTHS = 2.0  # of the correlation's FWHM: that holds a beam and its first, negative ring
LEAST_REACH = 3  # pixels: enough for what resampling does to white noise
NEGLIGIBLE = 0.02  # a correlation between channels that is below this is chance


class Correlation(NamedTuple):
    """The noise's correlation at a lag is the product of these two, in a cube of unit noise."""

    spatial: np.ndarray
    """A square of lags, with 1 at its centre."""
    spectral: np.ndarray
    """At lags of 0, 1, 2 ... channels."""

    @property
    def shared_voxels(self) -> float:
        """The factor by which the variance of a large sum exceeds that in white noise; 1 at the least."""
        return max(float(self.spatial.sum() * (2 * self.spectral.sum() - 1)), 1.0)

    def error_of_sum(self, noise: np.ndarray) -> float:
        """Returns the deviation of the sum over a box, whose voxels have that noise. It is 0 for those left out."""
        size = [fft.next_fast_len(side + len(self.spatial), real=True) for side in noise.shape[1:]]
        power = np.roll(_padded(self.spatial, size), -(len(self.spatial) // 2), (0, 1))
        power = fft.rfft2(power).real * np.where(2 * np.arange(size[1] // 2 + 1) % size[1] == 0, 1, 2)
        variance, earlier = 0.0, []  # type: ignore[var-annotated]
        for plane in noise:  # one at a time, since a source may fill the cube
            earlier = [fft.rfft2(plane, size), *earlier[: len(self.spectral) - 1]]
            for lag, other in enumerate(earlier):
                variance += (2 if lag else 1) * self.spectral[lag] * np.vdot(other, power * earlier[0]).real
        return math.sqrt(max(variance / math.prod(size), 0.0))


def correlation_width(backend: CubeOperations, cube: Cube) -> float:
    """Measures the FWHM, in pixels, of the noise's correlation. It uses the dark side, so emission may be there."""
    dark = np.minimum(_patches(backend, cube), 0).clip(-CLIP_SIGMAS)
    at_half = (math.sqrt(0.75) + math.pi / 3 - 1) / (math.pi - 1)  # what a correlation of 0.5 becomes on one side
    means = np.array([_mean_of_known(patch) for patch in dark])
    lags = _autocorrelation(dark - means[:, None, None], PATCH_SIDE // 4)
    return 2 * math.sqrt((np.count_nonzero(lags > at_half) - 1) / math.pi)


def measured_correlation(backend: CubeOperations, cube: Cube, width: float) -> Correlation:
    """Measures the correlation on a cube whose sources have been blanked."""
    reach = max(math.ceil(REACH_IN_WIDTHS * width), LEAST_REACH)
    spatial = _autocorrelation(_patches(backend, cube).clip(-CLIP_SIGMAS, CLIP_SIGMAS), reach)
    rng, (depth, height, across) = np.random.default_rng(0), cube.shape
    length = min(depth, SPECTRUM_LENGTH)
    channels = rng.integers(depth - length + 1, size=(SPECTRA, 1)) + np.arange(length)
    places = rng.integers(height * across, size=(SPECTRA, 1))
    spectra = backend.voxels_at(cube, channels * (height * across) + places).clip(-CLIP_SIGMAS, CLIP_SIGMAS)
    lags = np.array(
        [_mean_of_known(spectra[:, lag:] * spectra[:, : length - lag]) for lag in range(min(MOST_CHANNELS, length))]
    )
    lags = lags / lags[0] if lags[0] > 0 else np.ones(1)
    return Correlation(spatial, lags[np.logical_and.accumulate(np.abs(lags) > NEGLIGIBLE)])


def _patches(backend: CubeOperations, cube: Cube) -> np.ndarray:
    """Cuts squares from channels that are spread over the cube."""
    rng, (depth, height, width) = np.random.default_rng(0), cube.shape
    rows, columns = np.arange(min(height, PATCH_SIDE))[:, None], np.arange(min(width, PATCH_SIDE))
    count = min(PATCH_VOXELS // (len(rows) * len(columns)), depth)
    channels = np.linspace(0, depth - 1, count).astype(np.int64)
    tops, lefts = rng.integers(height - len(rows) + 1, size=count), rng.integers(width - len(columns) + 1, size=count)
    corners = (channels * height + tops) * width + lefts
    return backend.voxels_at(cube, corners[:, None, None] + rows * width + columns)


def _autocorrelation(patches: np.ndarray, reach: int) -> np.ndarray:
    """Correlates each patch with itself, leaving out blanks. Without data, the noise is taken to be white."""
    reach = min(reach, min(patches.shape[1:]) // 2)
    size = [fft.next_fast_len(side + reach, real=True) for side in patches.shape[1:]]

    def summed(planes: np.ndarray) -> np.ndarray:
        lags = fft.irfft2(np.sum(np.abs(fft.rfft2(planes.astype(np.float32), size)) ** 2, axis=0), size)
        return np.roll(lags, reach, (0, 1))[: 2 * reach + 1, : 2 * reach + 1].astype(float)

    products = summed(np.nan_to_num(patches)) / np.maximum(summed(np.isfinite(patches)), 1)
    return products / products[reach, reach] if products[reach, reach] > 0 else np.ones((1, 1))


def _mean_of_known(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else 0.0


def _padded(square: np.ndarray, size: list[int]) -> np.ndarray:
    return np.pad(square, [(0, side - len(square)) for side in size])
