"""Finding what holds for all of an image's sources: its PSF, its saturation and how even its sky is."""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.statistics import median_of
from gpuchisel.backends.protocol import Labels
from gpuchisel.stages.noise.saturation import find_saturation
from gpuchisel.stages.sources.psf import Stated, find_psf
from gpuchisel.stages.sources.seeds import Seeds
from gpuchisel.stages.sources.state import FitContext
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

USUAL_UNEVENNESS = 0.01  # sigma a pixel: of a sky whose error is unknown; a known one stays within three times this


def context_for(
    job: Job, subtracted: Subtracted, seeds: Seeds, blobs: Seeds, detections: Labels, stated: Stated
) -> FitContext:
    """Makes the context, whose noise is white until it is calibrated."""
    highest = float(np.fmax.reduce(job.backend.reduce(detections, subtracted.image, "max"), initial=0))
    saturation = find_saturation(job, subtracted, highest)
    psf = find_psf(job, subtracted, blobs, saturation, stated)
    return FitContext(
        job.backend, subtracted.image, psf, saturation, job.variance_a_count, _unevenness(subtracted, job, seeds)
    )


def _unevenness(subtracted: Subtracted, job: Job, seeds: Seeds) -> float:
    """Gives the sky's error in sigma a pixel, with half as much again for what its statistics leave out."""
    if subtracted.sky_error is None or not len(seeds.x):
        return USUAL_UNEVENNESS
    typical = median_of(job.backend.values_at(subtracted.sky_error, seeds.x, seeds.y) / seeds.noise)
    return float(np.clip(1.5 * typical, USUAL_UNEVENNESS / 3, 3 * USUAL_UNEVENNESS))
