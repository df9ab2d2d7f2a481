"""The light of a star, as a function of radius."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

RADII = np.linspace(0, 4, 33)  # in FWHMs
_MOFFAT_SCALE = 4 * (2 ** (1 / 3) - 1)  # for beta 3


class Psf(NamedTuple):
    fwhm: float
    growth: np.ndarray
    """The share of a star's light within each of RADII."""
    profile: np.ndarray
    """Its share a square FWHM, at each of RADII."""
    origin: str
    """It is "stars" if they were measured. Otherwise it is a Moffat profile, whose width is "given" or "guessed"."""

    @classmethod
    def usual(cls, fwhm: float, origin: str) -> Psf:
        base = 1 + _MOFFAT_SCALE * RADII**2
        return cls(fwhm, 1 - base**-2, 2 * _MOFFAT_SCALE / np.pi * base**-3, origin)

    @property
    def half_light(self) -> float:
        return float(np.interp(0.5, self.growth, RADII)) * self.fwhm

    def at(self, radius: np.ndarray | float) -> np.ndarray:
        """The share a pixel."""
        return np.interp(np.asarray(radius) / self.fwhm, RADII, self.profile, right=0) / self.fwhm**2

    def enclosed(self, radius: np.ndarray, half_light: np.ndarray) -> np.ndarray:
        """Of a source of that size. It loses at least as much beyond a radius as a star does, and more if larger."""
        return np.interp(radius / self.fwhm * np.sqrt(np.fmin(self.half_light / half_light, 1)), RADII, self.growth)
