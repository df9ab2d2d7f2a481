"""Measuring the PSF's wings from the brightest stars, saturated ones included.

The wings are a round profile, which averages over long rings and so reaches far, plus those departures from it that
several stars show above the noise: spikes, and the beads of diffraction rings. A neighbour of one star is outvoted.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.stages.sources.psf.core import OUTLIER_SIGMAS, Stamps
from gpuchisel.stages.sources.psf.resampling import distances, envelope, shifted
from gpuchisel.stages.sources.psf.rings import Rings, significant
from gpuchisel.stages.sources.psf.selection import LEAST_STARS
from gpuchisel.stages.sources.psf.shape import UNKNOWN_ERROR

VOTERS = 5  # no star weighs more than the fifth brightest, so that none outvotes the rest
STAR_TO_STAR = 0.1  # the share by which stars' wings are expected to differ
BACKGROUND_RING = 0.85  # of a square's reach: the light beyond is taken for that star's own sky
SKY_ERROR = 0.02  # sigma a pixel: of that sky, which no number of pixels in a ring averages away
NEIGHBOURS_GLOW = 0.2  # sigma a pixel that a brighter star's halo may add to one, so that the brightest lead
END_SIGMAS = 2.0  # the wings end at the first two rings that are not so far above the sky
MOST_DEFICIT = 0.04  # of a star's light that such a mending of its sky may add; a deeper dip is noise
UNSEEN_SLOPE = 5.0  # the power by which they are taken to fall from there, as a usual Moffat profile's do
NEIGHBOUR_CONTRAST = 3.0  # over the other stars' light at that offset: no star's own spike differs so much
BRIGHTEST_WING = 0.003  # of the peak: more, even if most stars have it, is a neighbour on a regular grid
NEIGHBOUR_MARGIN = 4  # pixels around a neighbour's core, which hold its first rings
CLEAR_WING = 5.0  # sigma a pixel: a star's wing must be this bright to show its misfit
LEAST_CLEAR = 100  # such pixels, from which to read the misfit
MOST_ERROR = 0.3  # of the light: three times this would hide any companion that a star outshines


class Wings(NamedTuple):
    light: np.ndarray
    """A square with a sample for each pixel, in the units in which the stars' fluxes are 1."""
    stack: np.ndarray
    """The same, before it was denoised."""
    error: float
    end: float
    """The radius at which they were lost in the noise."""


def measure_wings(stamps: Stamps, flux: np.ndarray, core_reach: int, fit_radius: float) -> Wings:
    """Stacks the wings of stars that are given from the brightest down."""
    radii, flux = distances(stamps.pixels.shape[-1]), flux[:, None, None]
    known, outer = np.isfinite(stamps.pixels), radii > BACKGROUND_RING * (len(radii) // 2)
    sky = [
        np.median(each[seen]) if seen.any() else 0.0 for each, seen in zip(stamps.pixels, known & outer, strict=True)
    ]
    stars = shifted(np.where(known, stamps.pixels - np.array(sky)[:, None, None], 0) / flux, -stamps.phase)
    known = shifted(known, -stamps.phase, linear=True) > 0.99
    deviation = (stamps.noise[:, None, None] / flux).astype(np.float32)

    rings = Rings(len(radii))
    median = _median_of_the_brightest(stars, known)
    usual = np.where(radii > core_reach, np.minimum(median, BRIGHTEST_WING * median.max()), median)
    known &= ~_neighbours(stars, usual, deviation) | (radii < 2 * fit_radius)
    stack, variance = _stacked(stars, known, deviation)
    first = rings.means(stack)
    # Neighbours only add light, so the wings cannot be far brighter than any one star shows them.
    at_most = np.where(known, NEIGHBOUR_CONTRAST * envelope(stars) + 2 * OUTLIER_SIGMAS * deviation, np.inf).min(axis=0)
    departure = significant(stack - rings.drawn(first), variance) * (stack < at_most)
    levels, errors = _round_profile(np.where(known, stars, stack) - departure, deviation, rings, first)

    # Neighbours may have raised the stars' skies, but no ring of the PSF is below zero.
    lowest = np.argmin(np.where(rings.radii > fit_radius, levels + errors, np.inf))
    deficit = np.clip(-(levels + errors)[lowest], 0, MOST_DEFICIT / (np.pi * rings.radii[lowest] ** 2))
    stack, first, levels = stack + deficit, first + deficit, levels + deficit * (rings.radii <= rings.radii[lowest])

    lost = (levels + rings.means(departure.clip(0)) < END_SIGMAS * errors) & (rings.radii > fit_radius)
    last, beyond = int(np.argmax(np.append(lost[:-1] & lost[1:], True))), rings.radii > core_reach
    # Scattered light falls at least as the inverse square. What does not is the light of a crowd or a galaxy.
    slowest = np.max((first * rings.radii**2)[~beyond & (rings.radii > core_reach / 2)], initial=0)
    levels = np.where(beyond, np.minimum(levels, slowest / np.maximum(rings.radii, 1) ** 2), levels)
    levels[last:] = levels[last - 1] * (rings.radii[last:] / rings.radii[last - 1]) ** -UNSEEN_SLOPE
    seen = float(rings.radii[min(last + 1, len(levels) - 1)])  # a spike may show further out than its ring's mean
    end = min(max(seen, core_reach), len(radii) // 2)
    light = np.maximum(rings.drawn(levels) + departure * (radii < seen), 0) * (radii < end)
    expected = np.sqrt(stamps.variance(light * flux, 0.0)) / flux
    error = _misfit(stars - light, known & (radii > fit_radius), expected, envelope(light))
    return Wings(light, stack, error, end)


def _median_of_the_brightest(stars: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Gives each pixel's lower median over the stars in which it is known, since neighbours only add light."""
    voters = np.sort(np.where(known, stars, np.inf)[: 2 * VOTERS - 1], axis=0)
    count = known[: len(voters)].sum(axis=0, keepdims=True)
    return np.where(count, np.take_along_axis(voters, np.maximum(count - 1, 0) // 2, axis=0), 0)[0]


def _neighbours(stars: np.ndarray, median: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Marks what is far brighter in one star's square than in most, and the pixels around that."""
    marks = stars > NEIGHBOUR_CONTRAST * envelope(median) + 2 * OUTLIER_SIGMAS * deviation
    for _ in range(NEIGHBOUR_MARGIN):
        marks = envelope(marks)
    return marks


def _stacked(stars: np.ndarray, known: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives the mean of the stars that agree with the brightest ones' median; and its variance, from their scatter."""
    deviation = np.maximum(deviation, np.sort(deviation, axis=None)[:VOTERS][-1])
    median = _median_of_the_brightest(stars, known)
    variance = deviation**2 + (STAR_TO_STAR * envelope(median)) ** 2
    weight = (known & ((stars - median) ** 2 < OUTLIER_SIGMAS**2 * variance)) / variance
    weight /= weight.sum(axis=0) + 1e-30
    stack = np.sum(weight * stars, axis=0)
    scatter = np.sum((weight * (stars - stack)) ** 2, axis=0)
    return stack, scatter / np.maximum(1 - np.sum(weight**2, axis=0), 1e-6) + (
        known.sum(axis=0) < LEAST_STARS
    ) * stack**2


def _round_profile(
    stars: np.ndarray, deviation: np.ndarray, rings: Rings, first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gives each ring's level and its error. A ring's median ignores neighbours, so the brightest star may lead."""
    medians = rings.medians(stars)
    variance = deviation[:, 0] ** 2 * (np.pi / 2 / rings.sizes + SKY_ERROR**2) + (STAR_TO_STAR * first) ** 2
    levels, with_glows = np.median(medians[:VOTERS], axis=0), variance + (NEIGHBOURS_GLOW * deviation[:, 0]) ** 2
    for _ in range(3):
        weights = 1 / (with_glows + (medians - levels) ** 2 / OUTLIER_SIGMAS)
        levels = np.sum(weights * medians, axis=0) / weights.sum(axis=0)
    scatter = np.sum((weights * (medians - levels)) ** 2, axis=0) / weights.sum(axis=0) ** 2
    return levels, np.sqrt(np.maximum(scatter, np.sum(weights**2 * variance, axis=0) / weights.sum(axis=0) ** 2))


def _misfit(residual: np.ndarray, known: np.ndarray, deviation: np.ndarray, light: np.ndarray) -> float:
    """Gives the stars' scatter about the wings beyond their noise, as a share of the light."""
    clear = known & (light > CLEAR_WING * deviation)
    if np.count_nonzero(clear) < LEAST_CLEAR:
        return UNKNOWN_ERROR
    shares, noise = (np.broadcast_to(each / (light + 1e-30), clear.shape)[clear] for each in (residual, deviation))
    # It is read two sigma out on the dark side, since the misfit has long tails and neighbours only add light.
    variance = (np.quantile(shares, 0.025) / 2) ** 2 - np.mean(noise**2)
    return float(np.clip(np.sqrt(max(variance, 0)), UNKNOWN_ERROR / 2, MOST_ERROR))
