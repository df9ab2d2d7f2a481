"""The pixels that reached the detector's limit."""

from __future__ import annotations

from gpuchisel.backends.protocol import ABOVE_EVERYTHING, Mask
from gpuchisel.stages.job import Job
from gpuchisel.stages.subtracted import Subtracted

ROUNDING = 1e-4  # of its height above the sky: a pixel that was clipped at the level must count
LEAST_SIGMAS = 10.0


def saturated_pixels(job: Job, subtracted: Subtracted) -> Mask | None:
    """None if there are none, or if no level is known."""
    if job.params.saturation is None:
        return None
    level = min((job.params.saturation - job.units.offset) / job.units.scale, ABOVE_EVERYTHING)
    if level < LEAST_SIGMAS * subtracted.std_range.median:
        job.log.warn(
            f"The saturation level, {job.params.saturation:g}, is not above the sky's noise, so nothing is flagged as"
            " saturated; give saturation in the image's units."
        )
        return None
    with_sky = job.backend.standardize(subtracted.image, subtracted.sky, times=-1.0)
    saturated = job.backend.above(with_sky, level * (1 - ROUNDING))
    return saturated if job.count(saturated) else None
