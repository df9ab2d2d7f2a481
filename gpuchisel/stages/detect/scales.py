"""Confirming initial detections at several scales, against noise that is measured at each."""

from __future__ import annotations

import math

from gpuchisel.backends.protocol import BELOW_EVERYTHING, Image, Labels, Mask
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.tiles import Grid
from gpuchisel.stages.morphology import without
from gpuchisel.stages.noise.wide import REACH, dark_side, is_too_wide, smoothed_at
from gpuchisel.stages.state.job import Job

MARGIN = 2  # pixels around what is accepted, which hold its first wings
PEAK_BINNING = 2  # pixels a side that are averaged, so that one pixel of noise is no peak
SURROUNDINGS_FWHM = 8.0  # pixels: wider than a star, and narrower than a dark lane
EASING_AN_OCTAVE = 0.15  # sigmas: twice the width has a quarter as many places for noise to peak in


def confirmed_at_scales(job: Job, standardized: Image, initial: Labels, accepted: Mask, diffuse: Mask | None) -> Mask:
    """Accepts, as well, each initial detection that holds a significant pixel once the image is smoothed.

    `standardized` is (image - sky) / sigma. What is accepted already is left out of each wider scale, so that a
    bright source does not confirm the noise around it.
    """
    backend = job.backend
    for fwhm in sorted(job.params.scales):
        if is_too_wide(fwhm, job.shape):
            break
        rest = job.valid - backend.dilate(accepted, MARGIN, 8)
        significant = _significant_at_scale(job, standardized, rest, fwhm, diffuse)
        if significant is None:
            break
        accepted = accepted | backend.select_touching(initial, significant)
    return accepted


def sharp_peaks(job: Job, standardized: Image, sigmas: float) -> Mask | None:
    """Peaks far above their own surroundings, which are real even where the sky is wrong, as in a dark lane."""
    backend = job.backend
    binned = backend.shrink(standardized, job.valid, PEAK_BINNING)
    kernel, whole = Kernel.gaussian(SURROUNDINGS_FWHM / PEAK_BINNING, REACH), Grid.cut(binned.shape, binned.shape)
    contrast = backend.standardize(binned, backend.convolve(binned, kernel, whole))
    level = _significant_level(job, contrast, 1.0, sigmas)
    if level is None or level <= 0:
        return None
    # Again without what is as far below its surroundings, or the rim of a dead column would stand out too.
    surroundings = backend.convolve(binned, kernel, whole, keep=backend.above(contrast, -level / 2))
    peaks = backend.above(contrast, level)
    peaks = backend.above(backend.standardize(binned, surroundings, within=peaks), level, within=peaks)
    return job.off_blanks(backend.dilate(backend.enlarge(peaks, PEAK_BINNING, job.shape), MARGIN, 4))


def _significant_at_scale(
    job: Job, standardized: Image, pixels: Mask, fwhm: float, diffuse: Mask | None
) -> Mask | None:
    backend = job.backend
    smoothed, factor, _ = smoothed_at(backend, standardized, pixels, fwhm)
    if factor == 1:
        sky = without(pixels, diffuse)
    else:
        outside = smoothed if diffuse is None else backend.shrink(standardized, pixels - diffuse, factor)
        sky = backend.above(outside, BELOW_EVERYTHING)
        sky = sky if diffuse is None else sky & backend.above(smoothed, BELOW_EVERYTHING)
    level = _significant_level(job, smoothed, fwhm / factor, _sigmas(job, fwhm), sky)
    if level is None:
        return None
    significant = backend.above(smoothed, level)
    return significant if factor == 1 else backend.enlarge(significant, factor, job.shape)


def _sigmas(job: Job, fwhm: float) -> float:
    """Gives the significance that a peak needs at one scale.

    A wider scale has fewer independent places for noise to peak in, so it can accept a lower peak.
    """
    return job.params.scalesigma - EASING_AN_OCTAVE * math.log2(fwhm / min(job.params.scales))


def _significant_level(
    job: Job, smoothed: Image, fwhm: float, sigmas: float, known: Mask | None = None
) -> float | None:
    noise = dark_side(job.backend, smoothed, fwhm, known)
    return None if noise is None else float(noise[0] + sigmas * noise[1])
