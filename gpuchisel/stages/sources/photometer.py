"""Fluxes in apertures, each with its neighbours' light taken away and its own parts' kept."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import NEIGHBOUR_ERROR, Image
from gpuchisel.common.lazy import cached_property
from gpuchisel.geometry.apertures import SHARP, Apertures, ApertureSums
from gpuchisel.geometry.boxes import boxes_around, cross_the_edge
from gpuchisel.geometry.profiles import ROUND
from gpuchisel.stages.sources import flags
from gpuchisel.stages.sources.flags import Flags
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

LEAST_RADIUS = 1e-3  # pixels: stands in for a radius that is unknown, whose flux is then NaN
LEVEL = np.ones(2)
"""The taper that counts each pixel whose centre is inside, which is far quicker than exact shares."""


class Flux(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    flags: np.ndarray

    def over(self, share: np.ndarray | float) -> Flux:
        return Flux(self.value / share, self.error / share, self.flags)


@dataclass(frozen=True)
class Photometer:
    """All in working units. A `shape` is an ellipse's (a, b, c): one for all sources, or a row for each."""

    job: Job
    subtracted: Subtracted
    model: SourceModel
    drawn: Image
    """The model's light."""
    centres: np.ndarray | None = None
    """Rows of (x, y), one for each aperture, where those are not to be its source's own centre."""

    @cached_property
    def sky_error(self) -> np.ndarray:
        level, model = self.subtracted.sky_error, self.model
        return np.zeros(len(model)) if level is None else self.job.backend.values_at(level, model.x, model.y)

    def sums(
        self,
        radius: np.ndarray | float,
        shape: np.ndarray | tuple[float, ...] = ROUND,
        taper: np.ndarray = SHARP,
        which: np.ndarray | None = None,
    ) -> ApertureSums:
        """Sums over the apertures of `which` sources, or of all."""
        model, which = self.model, self._chosen(which)
        ellipses, radii = self._ellipses(shape, which), np.full(len(which), np.fmax(radius, LEAST_RADIUS))
        rows = np.column_stack([ellipses, radii, model.local_background[which]]).astype(np.float32)
        boxes = boxes_around(ellipses, radii, self.job.shape, margin=0.5)
        apertures = Apertures(which, rows, boxes, taper.astype(np.float32))
        if not model.is_part.any():
            return self._summed(apertures)

        # A part's light is found by laying the same aperture on it, as far as it reaches.
        places, parts = model.family.parts_of(which)
        shared = model.profiles.boxes[parts].clip(boxes[places][:, [0, 0, 2, 2]], boxes[places][:, [1, 1, 3, 3]])
        laid = np.append(which, parts), np.vstack([rows, rows[places]]), np.vstack([boxes, shared])
        found = self._summed(Apertures(*laid, apertures.taper))
        sums = ApertureSums(*(each[: len(which)] for each in found))
        kin = ApertureSums(*(np.bincount(places, each[len(which) :], len(which)) for each in found))
        return sums._replace(
            own=sums.own + kin.own,
            hidden=sums.hidden + kin.hidden,
            own_squared=sums.own_squared + kin.own_squared,
            others=sums.others - kin.own,
        )

    @np.errstate(divide="ignore", invalid="ignore")
    def flux(
        self,
        radius: np.ndarray | float,
        shape: np.ndarray | tuple[float, ...] = ROUND,
        taper: np.ndarray = SHARP,
        which: np.ndarray | None = None,
    ) -> Flux:
        """Blanks take the light of the source's profile, which was fitted to the rest."""
        sums, which = self.sums(radius, shape, taper, which), self._chosen(which)
        value = np.where(radius > 0, sums.flux, np.nan)
        error = self.error(sums, which) * (sums.known + sums.blank) / sums.known
        raised = {
            Flags.EDGE: cross_the_edge(self._ellipses(shape, which), np.asarray(radius), self.job.shape),
            Flags.BLANKS: sums.blank > 0,
            Flags.BLENDED: sums.others > flags.BLENDED_SHARE * (sums.others + np.maximum(value, 0)),
            Flags.NOT_POSITIVE: ~(value > 0),
        }
        return Flux(value, np.where(np.isnan(value), np.nan, error), flags.combined(raised))

    @np.errstate(divide="ignore", invalid="ignore")
    def error(self, sums: ApertureSums, which: np.ndarray | None = None) -> np.ndarray:
        """Gives the error of the weighted sum over the pixels that are not blank."""
        which, per_count = self._chosen(which), self.job.variance_a_count
        radius = np.fmax(np.abs(sums.known) / np.sqrt(np.pi * sums.squared), self.model.psf.fwhm / 2)
        variance = sums.squared * (self.model.noise[which] * self.model.correlation.within(radius)) ** 2
        variance += per_count * sums.own_squared + (self.sky_error[which] * sums.known) ** 2
        return np.sqrt(variance + (NEIGHBOUR_ERROR * sums.others) ** 2)

    def _summed(self, apertures: Apertures) -> ApertureSums:
        return self.job.backend.aperture_sums(self.subtracted.image, self.drawn, self.model.profiles, apertures)

    def _chosen(self, which: np.ndarray | None) -> np.ndarray:
        return np.arange(len(self.model)) if which is None else which

    def _ellipses(self, shape: np.ndarray | tuple[float, ...], which: np.ndarray) -> np.ndarray:
        ellipses = self.model.profiles.ellipses.copy()
        ellipses[:, 2:] = shape
        ellipses = ellipses.take(which, axis=0)
        if self.centres is not None:
            ellipses[:, :2] = self.centres
        return ellipses
