"""Fluxes in apertures, each with its neighbours' light taken away and its own parts' kept."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.scalars import at_least, known_and_at_least
from gpuchisel.arrays.types import Shape
from gpuchisel.backends.protocol import NEIGHBOUR_ERROR, Image
from gpuchisel.common.compilation import compiled
from gpuchisel.common.lazy import cached_property
from gpuchisel.geometry.apertures import APERTURE_COLUMNS, FLOOR, LEAST_AREA, RADIUS, SHARP, Apertures, ApertureSums
from gpuchisel.geometry.boxes import crosses_the_edge, half_sides, set_box
from gpuchisel.geometry.profiles import ROUND
from gpuchisel.stages.sources.flags import BLENDED_SHARE, Flags
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.noise import factor_under_gaussian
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
        return self._summed(self._laid(radius, shape, taper, which)[0])

    def flux(
        self,
        radius: np.ndarray | float,
        shape: np.ndarray | tuple[float, ...] = ROUND,
        taper: np.ndarray = SHARP,
        which: np.ndarray | None = None,
    ) -> Flux:
        """Blanks take the light of the source's profile, which was fitted to the rest."""
        (apertures, radii), model = self._laid(radius, shape, taper, which), self.model
        sums, count = self._summed(apertures).rows, len(radii)
        found = Flux(np.empty(count), np.empty(count), np.empty(count, np.int64))
        sky_error, noise = np.array(self.sky_error, float), np.array(model.noise, float)
        noises = noise, sky_error, model.correlation.table, float(self.job.variance_a_count), float(model.psf.fwhm)
        _fill_fluxes(sums, apertures.sources, apertures.rows, radii, self._image_shape, *noises, *found)
        return found

    @property
    def _image_shape(self) -> Shape:
        return int(self.job.shape[0]), int(self.job.shape[1])

    def _laid(
        self,
        radius: np.ndarray | float,
        shape: np.ndarray | tuple[float, ...],
        taper: np.ndarray,
        which: np.ndarray | None,
    ) -> tuple[Apertures, np.ndarray]:
        """Lays the apertures on the sources. Also gives each one's radius as it was asked for, which may be NaN."""
        model = self.model
        which = np.arange(len(model)) if which is None else np.array(which, np.int64)
        ellipses, radii = model.profiles.ellipses.copy(), np.empty(len(which))
        ellipses[:, 2:], radii[:] = shape, radius
        ellipses = ellipses.take(which, 0)
        if self.centres is not None:
            ellipses[:, :2] = self.centres
        rows, boxes = np.empty((len(which), APERTURE_COLUMNS), np.float32), np.empty((len(which), 4), np.int32)
        _fill_apertures(ellipses, radii, model.local_background[which], self._image_shape, rows, boxes)
        return Apertures(which, rows, boxes, taper.astype(np.float32)), radii

    def _summed(self, apertures: Apertures) -> ApertureSums:
        """Sums over the apertures, counting the light of each source's parts as its own."""
        model, (which, rows, boxes, taper) = self.model, apertures
        summed = partial(self.job.backend.aperture_sums, self.subtracted.image, self.drawn, model.profiles)
        if not np.count_nonzero(model.is_part):
            return summed(apertures)
        # A part's light is found by laying the same aperture on it, as far as it reaches.
        places, parts = model.family.parts_of(which)
        shared = model.profiles.boxes[parts].clip(boxes[places][:, [0, 0, 2, 2]], boxes[places][:, [1, 1, 3, 3]])
        laid = np.append(which, parts), np.vstack([rows, rows[places]]), np.vstack([boxes, shared])
        found = summed(Apertures(*laid, taper))
        sums, of_parts = ApertureSums.of(found.matrix[: len(which)]), ApertureSums.of(found.matrix[len(which) :])
        for name in "own", "hidden", "own_squared":
            np.add.at(sums.rows[name], places, of_parts.rows[name])
        np.subtract.at(sums.others, places, of_parts.own)
        return sums


@compiled
def _fill_apertures(
    ellipses: np.ndarray, radii: np.ndarray, floors: np.ndarray, shape: Shape, rows: np.ndarray, boxes: np.ndarray
) -> None:
    for n in range(len(rows)):
        radius = known_and_at_least(radii[n], LEAST_RADIUS)
        for column in range(RADIUS):
            rows[n, column] = ellipses[n, column]
        rows[n, RADIUS], rows[n, FLOOR] = radius, floors[n]
        tall, wide = half_sides(ellipses[n], radius)
        set_box(boxes[n], ellipses[n], tall + 0.5, wide + 0.5, shape)  # with each pixel that it touches


@compiled
def _fill_fluxes(
    all_sums: np.ndarray,
    sources: np.ndarray,
    ellipses: np.ndarray,
    radii: np.ndarray,
    shape: Shape,
    noise: np.ndarray,
    sky_error: np.ndarray,
    correlation: np.ndarray,
    per_count: float,
    seeing: float,
    values: np.ndarray,
    errors: np.ndarray,
    raised: np.ndarray,
) -> None:
    for n, source in enumerate(sources):
        sums = all_sums[n]
        value = sums.residual + sums.own + sums.hidden if sums.known > LEAST_AREA and radii[n] > 0 else np.nan
        # The noise is that of a plain circle which averages over as many pixels as the weights do.
        radius = known_and_at_least(abs(sums.known) / math.sqrt(np.pi * sums.squared), seeing / 2)
        variance = sums.squared * (noise[source] * factor_under_gaussian(correlation, radius / 2)) ** 2
        variance += per_count * sums.own_squared + (sky_error[source] * sums.known) ** 2
        error = math.sqrt(variance + (NEIGHBOUR_ERROR * sums.others) ** 2) * (sums.known + sums.blank) / sums.known
        values[n], errors[n] = value, np.nan if np.isnan(value) else error
        raised[n] = (
            Flags.EDGE.value * crosses_the_edge(ellipses[n], radii[n], shape)
            + Flags.BLANKS.value * (sums.blank > LEAST_AREA)
            + Flags.BLENDED.value * (sums.others > BLENDED_SHARE * (sums.others + at_least(value, 0.0)))
            + Flags.NOT_POSITIVE.value * (not value > 0)
        )
