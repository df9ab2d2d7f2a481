"""Sources of known flux, to be added to a real image."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.common.lazy import cached_property
from gpuchisel.stages.sources.psf.resampling import middle_of, offsets
from gpuchisel.stages.sources.psf.shape import Psf

KINDS = ("stars", "galaxies")
SPACING = {"stars": 10.0, "galaxies": 16.0}  # in FWHMs: they must not crowd each other, or raise the sky
GALAXY_REACH = 6.0  # FWHMs, which hold all but 0.1% of such a disc
FLATTEST = 0.4  # axis ratio: the seeing leaves few small galaxies flatter
SCALE_LENGTHS = 1.678  # in an exponential disc's half-light radius


@dataclass(frozen=True)
class Fakes:
    psf: Psf
    kind: str

    @cached_property
    def reach(self) -> int:
        return max(self.psf.reach, math.ceil(GALAXY_REACH * self.psf.fwhm))

    @property
    def matched_response(self) -> float:
        """The S/N of one of unit flux in white noise of 1."""
        return float(np.linalg.norm(self._stamp(self.psf.variation.middle, 1.0, 0.0)))

    def places(self, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Rows of (x, y), on a grid that is shifted at random: any pixel with data is as likely as any other."""
        step = SPACING[self.kind] * self.psf.fwhm
        while True:
            axes = (np.arange(-rng.uniform(0, step), side + step, step) for side in known.shape[::-1])
            places = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
            places += rng.uniform(-step / 8, step / 8, places.shape)
            pixels = np.rint(places).astype(int)
            inside = ((pixels >= 0) & (pixels < known.shape[::-1])).all(axis=1)
            places = places[inside][known[tuple(pixels[inside].T[::-1])]]
            if len(places):
                return rng.permutation(places)

    def drawn(
        self, shape: Shape, places: np.ndarray, fluxes: np.ndarray, rng: np.random.Generator, gain: float | None
    ) -> np.ndarray:
        """Draws the added sources, with their photon noise if there is a gain."""
        side = 2 * self.reach + 1
        light = np.zeros((shape[0] + side, shape[1] + side), np.float32)
        for (x, y), flux in zip(places, fluxes, strict=True):
            row, column = round(y), round(x)
            stamp = flux * self._stamp(complex(x, y), rng.uniform(FLATTEST, 1), rng.uniform(0, np.pi))
            if gain:
                stamp = rng.normal(stamp, np.sqrt(stamp.clip(0) / gain))
            light[row : row + side, column : column + side] += stamp
        return light[self.reach :, self.reach :][: shape[0], : shape[1]]

    def _stamp(self, place: complex, axis_ratio: float, angle: float) -> np.ndarray:
        """Draws one of unit flux, about the pixel nearest to that place."""
        along, offset = offsets(self.reach), place - complex(round(place.real), round(place.imag))
        grid = along + 1j * along[:, None]
        stamp = middle_of(self.psf.image_at(place, offset), self.reach)
        if self.kind == "galaxies":
            from scipy.signal import fftconvolve

            turned = grid * np.exp(-1j * angle) / self.psf.fwhm
            radius = np.sqrt(turned.real**2 * axis_ratio + turned.imag**2 / axis_ratio + 0.1 / self.psf.fwhm**2)
            stamp = fftconvolve(stamp, np.exp(-SCALE_LENGTHS * radius), "same")
        return stamp / stamp.sum()
