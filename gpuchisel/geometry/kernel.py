"""Convolution kernels, in the one form that backends apply: a sum of separable terms."""

from __future__ import annotations

import math
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuchisel.common.errors import UsageError

WIDEST = 255  # what one block's shared memory holds on the GPU
MEASURED = ("noisechisel", "segment")
FWHM_IN_SIGMAS = math.sqrt(8 * math.log(2))


class Kernel(NamedTuple):
    """Term t weighs the pixel at offset (i, j) from the kernel's corner by down[t, i] * across[t, j]."""

    down: np.ndarray
    across: np.ndarray

    @classmethod
    @lru_cache(maxsize=64)
    def gaussian(cls, fwhm: float, reach: float = 2.5) -> Kernel:
        """Returns a Gaussian integrated over each pixel, out to `reach` times its FWHM. A FWHM of 0 does not smooth."""
        half = math.ceil(reach * fwhm)
        width = math.sqrt(2) * fwhm / FWHM_IN_SIGMAS or 1.0
        weights = np.diff([math.erf((edge - 0.5) / width) for edge in range(-half, half + 2)])
        profile = (weights / weights.sum()).astype(np.float32)[None]
        return cls(profile, profile)

    @classmethod
    def measured(cls, program: str) -> Kernel:
        """Loads one of Gnuastro's Gaussians. They are off by up to 0.5%, enough to change which tiles it takes."""
        return cls.from_array(np.loadtxt(Path(__file__).with_name("data") / f"{program}.txt"))

    @classmethod
    def from_array(cls, weights: np.ndarray) -> Kernel:
        """Takes any kernel with odd sides, and scales it to sum to 1. Blank weights count as 0."""
        if weights.ndim != 2 or not all(side % 2 and side <= WIDEST for side in weights.shape):
            raise UsageError(f"A kernel must be 2-D with odd sides up to {WIDEST}, not of shape {weights.shape}.")
        weights = np.where(np.isfinite(weights), weights, 0).astype(np.float64)
        if not weights.sum() > 1e-6 * np.abs(weights).sum():
            raise UsageError("A kernel's weights must have a positive sum.")
        weights = weights[::-1, ::-1] / weights.sum()
        weights[np.abs(weights) < 1e-15] = 0  # a GPU flushes denormal products, and a CPU does not
        rows = np.flatnonzero(weights.any(axis=1))
        return cls(np.eye(len(weights), dtype=np.float32)[rows], np.ascontiguousarray(weights[rows], np.float32))
