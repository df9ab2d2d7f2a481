"""Matched filters on what the sources leave: they find the rest, and measure the noise at each width."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuchisel.backends.protocol import Image, Labels
from gpuchisel.geometry.kernel import FWHM_IN_SIGMAS
from gpuchisel.stages.noise.wide import Smoothed, dark_side, is_too_wide, smoothed_at
from gpuchisel.stages.sources.seeds import Seeds, peaks_of
from gpuchisel.stages.sources.state import Fit, FitContext
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

WIDE_FILTERS = (2.5, 6.0, 15.0)  # over the width for a point: a source between two loses under 10% of its S/N
MODEL_DOUBT = 0.08  # a new source must stand above this share of the light that it lies on
FAINT = 1.5  # sigma a pixel: under brighter light, a model's small errors would swamp a wide filter
SEED_MARGIN = 0.35  # sigmas; a seed is then fitted, which finds its true peak between the pixels
MOST_CORRELATION = 30.0  # over white noise: more is structure, and not noise
SIDE_LOBE = 0.7  # of a peak under the PSF's filter: a lower one counts only if the light between dips to this


def unexplained(job: Job, subtracted: Subtracted, context: FitContext, fit: Fit) -> tuple[Image, Image]:
    """Gives what is left, in sigma a pixel, by the brightest model that the fit allows; and that model."""
    profiles = replace(fit.profiles, psf=context.psf.raised_tables) if fit.is_star.any() else fit.profiles
    model = job.backend.draw_profiles(profiles)
    return job.backend.standardize(subtracted.image, model, subtracted.std, times=1 + MODEL_DOUBT), model


def calibrated(job: Job, subtracted: Subtracted, context: FitContext, detections: Labels) -> FitContext:
    """Measures the noise under each filter, where there is enough sky to do so."""
    backend, correlation = job.backend, context.correlation
    left, sky = backend.standardize(subtracted.image, 0.0, subtracted.std), job.valid - backend.select(detections)
    for width in (each * context.point_window for each in (1, *WIDE_FILTERS)):
        if is_too_wide(FWHM_IN_SIGMAS * width, job.shape):
            continue
        smoothed = smoothed_at(backend, left, sky, FWHM_IN_SIGMAS * width, sampled=True)
        if (noise := dark_side(backend, smoothed.image, FWHM_IN_SIGMAS * width / smoothed.factor)) is not None:
            factor = float(min(max(noise[1] / _white_noise(smoothed), 1), MOST_CORRELATION))
            correlation = correlation.with_width(width, factor)
    return replace(context, correlation=correlation)


def point_seeds(job: Job, subtracted: Subtracted, context: FitContext, left: Image, sigmas: float) -> Seeds:
    """Finds what may be stars. A PSF with a hole or a trail is its own filter, so that each star gives one peak."""
    backend, psf = job.backend, context.psf
    if psf.has_one_peak:
        smoothed = smoothed_at(backend, left, job.valid, FWHM_IN_SIGMAS * context.point_window)
        del left  # so that the next work image takes its memory
        return _matched_seeds(job, subtracted, context, smoothed, context.point_window, sigmas)
    kernel = psf.matched_kernel
    matched = backend.convolve(left, kernel, job.whole, keep_noise=True)
    white = float(np.linalg.norm(kernel.down.T @ kernel.across))
    level = (sigmas - SEED_MARGIN) * white * float(context.correlation.under_gaussian(context.point_window))
    tops = backend.summits(matched, backend.standardize(matched, 0.0, 1 / SIDE_LOBE), backend.above(matched, level))
    regions = backend.label(tops, 8)
    seeds = peaks_of(job, regions, matched, SIDE_LOBE * backend.reduce(regions, matched, "max"))
    noise, half_width = backend.values_at(subtracted.std, seeds.x, seeds.y), np.full(regions.count, psf.fwhm / 2)
    height = (seeds.height + seeds.floor) * noise * psf.peak * psf.effective_area
    return Seeds.lone(seeds.x, seeds.y, height, half_width, noise)


def wide_seeds(
    job: Job, subtracted: Subtracted, context: FitContext, fit: Fit, filters: tuple[float, ...], sigmas: float
) -> Seeds:
    """Finds what the fit leaves where its model is faint, under filters that are so many times wider than a point.

    What a narrower filter has found is not taken again from a wider one.
    """
    left, model = unexplained(job, subtracted, context, fit)
    trusted = job.valid - job.backend.above(model, subtracted.std, FAINT)
    seeds = Seeds.none()
    for times in filters:
        width = times * context.point_window
        smoothed = smoothed_at(job.backend, left, trusted, FWHM_IN_SIGMAS * width)
        more = _matched_seeds(job, subtracted, context, smoothed, width, sigmas)
        if len(more.x):
            seeds = seeds.joined(more.taken(~_hold_a_centre(more, seeds)))
    return seeds


def _hold_a_centre(wide: Seeds, narrow: Seeds) -> np.ndarray:
    """Says which of the wide seeds have a narrow one within their half width."""
    if not len(narrow.x):
        return np.zeros(len(wide.x), bool)
    apart = [np.hypot(narrow.x - x, narrow.y - y).min() for x, y in zip(wide.x, wide.y, strict=True)]
    return np.array(apart) < wide.half_width


def _matched_seeds(
    job: Job, subtracted: Subtracted, context: FitContext, smoothed: Smoothed, width: float, sigmas: float
) -> Seeds:
    """Gives a seed to each patch that stands so many sigmas high under a Gaussian whose sigma is `width`."""
    backend = job.backend
    level = (sigmas - SEED_MARGIN) * _white_noise(smoothed) * float(context.correlation.under_gaussian(width))
    regions = backend.label(backend.above(smoothed.image, level), 8)
    if not regions.count:
        return Seeds.none()
    seeds = peaks_of(job, regions, smoothed.image, np.zeros(regions.count))
    x, y = ((each + 0.5) * smoothed.factor - 0.5 for each in (seeds.x, seeds.y))
    x, y = np.minimum(x, job.shape[1] - 1), np.minimum(y, job.shape[0] - 1)
    noise = backend.values_at(subtracted.std, x, y)
    height = 2 * seeds.height / smoothed.factor * noise  # under its matched filter, a Gaussian keeps half its height
    return Seeds.lone(x, y, height, np.full(len(x), FWHM_IN_SIGMAS * width / 2), noise)


def _white_noise(smoothed: Smoothed) -> float:
    return float((smoothed.kernel.down**2).sum())
