"""Matched filters on what the sources leave: they find the rest, and measure the noise at each width."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.protocol import Image, Labels, Mask
from gpuchisel.host.kernel import FWHM_IN_SIGMAS
from gpuchisel.stages.job import Job
from gpuchisel.stages.sources.fit import Fit, Setting
from gpuchisel.stages.sources.seeds import Seeds, peaks_of
from gpuchisel.stages.subtracted import Subtracted
from gpuchisel.stages.wide_noise import Smoothed, dark_side, smoothed_at

WIDE_FILTERS = (2.5, 6.0, 15.0)  # over the width for a point
MODEL_DOUBT = 0.08  # a new source must stand above this share of the light that it lies on
FAINT = 1.5  # sigma a pixel
SEED_MARGIN = 0.35  # sigmas; a seed is then fitted, which finds its true peak between the pixels
MOST_CORRELATION = 30.0


def unexplained(job: Job, subtracted: Subtracted, fit: Fit, wide: bool = False) -> tuple[Image, Mask]:
    """In sigma a pixel; and where a filter may trust that. A `wide` one needs the sources to be faint."""
    backend = job.backend
    model = backend.draw_profiles(fit.profiles)
    left = backend.standardize(subtracted.image, model, subtracted.std, times=1 + MODEL_DOUBT)
    return left, job.valid - backend.above(model, subtracted.std, FAINT) if wide else job.valid


def calibrated(job: Job, subtracted: Subtracted, setting: Setting, fit: Fit, detections: Labels) -> Setting:
    """With the noise under each filter, where there is enough sky to measure it."""
    backend, correlation = job.backend, setting.correlation
    left, sky = unexplained(job, subtracted, fit)[0], job.valid - backend.select(detections)
    for width in (each * setting.point_window for each in (1, *WIDE_FILTERS)):
        smoothed = smoothed_at(backend, left, sky, FWHM_IN_SIGMAS * width)
        if (noise := dark_side(backend, smoothed.image, FWHM_IN_SIGMAS * width / smoothed.factor)) is not None:
            factor = float(np.clip(noise[1] / _white_noise(smoothed), 1, MOST_CORRELATION))
            correlation = correlation.with_width(width, factor)
    return setting._replace(correlation=correlation)


def matched_seeds(
    job: Job, subtracted: Subtracted, setting: Setting, left: Image, pixels: Mask, width: float, sigmas: float
) -> Seeds:
    backend = job.backend
    smoothed = smoothed_at(backend, left, pixels, FWHM_IN_SIGMAS * width)
    level = (sigmas - SEED_MARGIN) * _white_noise(smoothed) * float(setting.correlation.under_gaussian(width))
    regions = backend.label(backend.above(smoothed.image, level), 8)
    seeds = peaks_of(job, regions, smoothed.image, np.zeros(regions.count))
    x, y = ((each + 0.5) * smoothed.factor - 0.5 for each in (seeds.x, seeds.y))
    x, y = np.minimum(x, job.shape[1] - 1), np.minimum(y, job.shape[0] - 1)
    noise, half_width = backend.values_at(subtracted.std, x, y), np.full(len(x), FWHM_IN_SIGMAS * width / 2)
    # Under its matched filter, a Gaussian keeps half its height.
    seeds = Seeds(
        x, y, 2 * seeds.height / smoothed.factor * noise, half_width, 3 * half_width, seeds.floor, noise, seeds.central
    )
    return seeds.taken(np.flatnonzero(np.isfinite(seeds).all(axis=0)))


def _white_noise(smoothed: Smoothed) -> float:
    return float(np.sum(smoothed.kernel.down**2))
