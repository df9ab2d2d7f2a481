"""Finding what holds for all of an image's sources: its PSF, its saturation and how even its sky is."""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.statistics import median_of
from gpuchisel.backends.protocol import Labels
from gpuchisel.stages.noise.saturation import Saturation, find_saturation
from gpuchisel.stages.sources.model import SourceModel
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
    saturation = _saturation(job, subtracted, detections)
    psf = find_psf(job, subtracted, blobs, saturation, stated)
    return FitContext(
        job.backend, subtracted.image, psf, saturation, job.variance_a_count, _unevenness(subtracted, job, seeds)
    )


def context_of(job: Job, subtracted: Subtracted, detections: Labels, model: SourceModel) -> FitContext:
    """Makes the context again, for an image whose sources have been measured."""
    saturation, unevenness = _saturation(job, subtracted, detections), _unevenness(subtracted, job, model)
    return FitContext(
        job.backend, subtracted.image, model.psf, saturation, job.variance_a_count, unevenness, model.correlation
    )


def _saturation(job: Job, subtracted: Subtracted, detections: Labels) -> Saturation:
    highest = float(np.fmax.reduce(job.backend.reduce(detections, subtracted.image, "max"), initial=0))
    return find_saturation(job, subtracted, highest)


def _unevenness(subtracted: Subtracted, job: Job, seeds: Seeds | SourceModel) -> float:
    """Gives the sky's error in sigma a pixel, with half as much again for what its statistics leave out."""
    if subtracted.sky_error is None or not len(seeds.x):
        return USUAL_UNEVENNESS
    typical = median_of(job.backend.values_at(subtracted.sky_error, seeds.x, seeds.y) / seeds.noise)
    return float(np.clip(1.5 * typical, USUAL_UNEVENNESS / 3, 3 * USUAL_UNEVENNESS))
