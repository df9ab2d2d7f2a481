"""The pixels that reached the detector's limit, whether that is stated or only seen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import ABOVE_EVERYTHING, Backend, Level, Mask
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

STATED_ROUNDING = 1e-4  # of its height above the sky: a pixel that was clipped at the stated level must count
SEEN_ROUNDING = 1e-6  # of the same: clipped pixels differ only by float32's rounding
LEAST_SIGMAS = 10.0  # a level nearer to the sky than this is a mistake
NEAR_THE_TOP = 0.8  # of the highest pixel: the sky under two clipped stars differs by less than the rest
LEAST_CLIPPED = 5  # pixels: a round star has up to four equal ones at its peak
PLATEAU_SIGMAS = 6.0  # below its highest pixel: a dark frame or a resampling may have roughened a plateau so much,
PLATEAU_SHARE = 0.005  # but by no more than this share of its height
LEAST_PLATEAU = 12  # pixels: only a star with a FWHM of 45 is as flat
STEEP_SHOULDER = 0.25  # a plateau's area, over that above NEAR_THE_TOP: a rounded top has 0.02
LINEAR_SHARE = 0.98  # of the way to the ceiling: a margin for the sky's slope across a star


class Saturation(NamedTuple):
    backend: Backend
    sky: Level
    level: float = np.inf
    """In working units, with the sky."""
    pixels: Mask | None = None
    """None if there are none."""

    def ceilings(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Gives the sky-subtracted value, at each place, from which a pixel is not to be trusted."""
        if self.pixels is None:
            return np.full(len(x), np.inf)
        return LINEAR_SHARE * (self.level - self.backend.values_at(self.sky, x, y))


def find_saturation(job: Job, subtracted: Subtracted, highest: float | None) -> Saturation:
    """Takes the stated level. Without one, it looks for a ceiling at the `highest` sky-subtracted value, if given."""
    backend, least = job.backend, LEAST_SIGMAS * subtracted.std_range.median
    none = Saturation(backend, subtracted.sky)
    if job.params.saturation is None:
        return none if highest is None or not highest > least else _seen_ceiling(job, subtracted, highest) or none
    level = min((job.params.saturation - job.units.offset) / job.units.scale, ABOVE_EVERYTHING)
    if level < least:
        job.log.warn(
            f"The saturation level, {job.params.saturation:g}, is not above the sky's noise, so nothing is flagged as"
            " saturated; give saturation in the image's units."
        )
        return none
    with_sky = backend.standardize(subtracted.image, subtracted.sky, times=-1.0)
    saturated = backend.above(with_sky, level * (1 - STATED_ROUNDING))
    if job.count(saturated):
        return Saturation(backend, subtracted.sky, level, saturated)
    return none if highest is None or not highest > least else _seen_ceiling(job, subtracted, highest) or none


def _seen_ceiling(job: Job, subtracted: Subtracted, highest: float) -> Saturation | None:
    """Finds the image's highest value. It is a ceiling if several pixels share it, or if it is a plateau's."""
    backend = job.backend
    near = backend.above(subtracted.image, NEAR_THE_TOP * highest)
    with_sky = backend.standardize(subtracted.image, subtracted.sky, times=-1.0, within=near)
    regions = backend.label(near, 8)
    level = float(backend.reduce(regions, with_sky, "max").max())
    blur = min(PLATEAU_SIGMAS * subtracted.std_range.median, PLATEAU_SHARE * highest)
    exact, blurred = (
        backend.above(with_sky, level - each, within=near) for each in (SEEN_ROUNDING * max(abs(level), highest), blur)
    )
    with backend.together():
        tops, equal, plateaus = map(backend.areas, (regions, backend.label(exact, 8), backend.label(blurred, 8)))
    if equal.sum() >= LEAST_CLIPPED and equal.max() > 1:
        clipped = exact
    elif plateaus.max(initial=0) >= max(LEAST_PLATEAU, STEEP_SHOULDER * tops.max()):
        clipped = blurred
    else:
        return None
    ceiling = level * job.units.scale + job.units.offset
    job.log.note(f"The brightest pixels are clipped at {ceiling:.6g}, so they are flagged as saturated.")
    return Saturation(backend, subtracted.sky, level, clipped)
