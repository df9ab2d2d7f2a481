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
END_SIGMAS = 1.5  # the wings end at the first two rings that are not so far above the sky
MOST_DEPARTURE = 10.0  # over its ring's level: JWST's spikes reach about 6
CLEAR_WING = 5.0  # sigma a pixel: a star's wing must be this bright to show its misfit
LEAST_CLEAR = 100  # such pixels, from which to read the misfit
MOST_ERROR = 0.3  # of the light: three times this would hide any companion that a star outshines


class Wings(NamedTuple):
    light: np.ndarray
    """A square with a sample for each pixel, in the units in which the stars' fluxes are 1."""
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

    rings, (stack, variance) = Rings(len(radii)), _stacked(stars, known, deviation)
    first = rings.means(stack)
    departure = significant(stack - rings.drawn(first), variance)
    levels, errors = _round_profile(np.where(known, stars, stack) - departure, deviation, rings, first)

    beyond = rings.radii > core_reach
    lost = (levels < END_SIGMAS * errors) & beyond
    last = np.argmax(np.append(lost[:-1] & lost[1:], True))
    # Scattered light falls at least as the inverse square. What does not is the light of a crowd or a galaxy.
    slowest = np.max((levels * rings.radii**2)[~beyond & (rings.radii > core_reach / 2)], initial=0)
    levels = np.where(beyond, np.minimum(levels, slowest / np.maximum(rings.radii, 1) ** 2), levels)
    round_part = rings.drawn(levels.clip(0) * (np.arange(len(levels)) < last)) * (radii < len(radii) // 2)
    light = round_part + np.where(
        radii > fit_radius, departure.clip(-round_part, MOST_DEPARTURE * round_part), departure
    )
    expected = np.sqrt(stamps.variance(light * flux, 0.0)) / flux
    error = _misfit(stars - light, known & (radii > fit_radius), expected, envelope(light))
    return Wings(light, error, min(float(rings.radii[last]), len(radii) // 2))


def _stacked(stars: np.ndarray, known: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives the mean of the stars that agree with the brightest ones' median; and its variance, from their scatter."""
    deviation = np.maximum(deviation, np.sort(deviation, axis=None)[:VOTERS][-1])
    voters = np.sort(np.where(known, stars, np.inf)[: 2 * VOTERS - 1], axis=0)
    count = known[: len(voters)].sum(axis=0, keepdims=True)
    median = np.where(count, np.take_along_axis(voters, np.maximum(count - 1, 0) // 2, axis=0), 0)[0]
    variance = deviation**2 + (STAR_TO_STAR * envelope(median)) ** 2
    weight = (known & ((stars - median) ** 2 < OUTLIER_SIGMAS**2 * variance)) / variance
    weight /= weight.sum(axis=0) + 1e-30
    stack = np.sum(weight * stars, axis=0)
    scatter = np.sum((weight * (stars - stack)) ** 2, axis=0)
    return stack, scatter / np.maximum(1 - np.sum(weight**2, axis=0), 1e-6) + (count[0] < LEAST_STARS) * stack**2


def _round_profile(
    stars: np.ndarray, deviation: np.ndarray, rings: Rings, first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gives each ring's level and its error. A ring's median ignores neighbours, so the brightest star may lead."""
    medians = rings.medians(stars)
    variance = deviation[:, 0] ** 2 * (np.pi / 2 / rings.sizes + SKY_ERROR**2) + (STAR_TO_STAR * first) ** 2
    levels = np.median(medians[:VOTERS], axis=0)
    for _ in range(3):
        weights = 1 / (variance + (medians - levels) ** 2 / OUTLIER_SIGMAS)
        levels = np.sum(weights * medians, axis=0) / weights.sum(axis=0)
    scatter = np.sum((weights * (medians - levels)) ** 2, axis=0) / weights.sum(axis=0) ** 2
    return levels, np.sqrt(np.maximum(scatter, 1 / weights.sum(axis=0)))


def _misfit(residual: np.ndarray, known: np.ndarray, deviation: np.ndarray, light: np.ndarray) -> float:
    """Gives the stars' scatter about the wings beyond their noise, as a share of the light."""
    clear = known & (light > CLEAR_WING * deviation)
    if np.count_nonzero(clear) < LEAST_CLEAR:
        return UNKNOWN_ERROR
    shares, noise = (np.broadcast_to(each / (light + 1e-30), clear.shape)[clear] for each in (residual, deviation))
    # It is read two sigma out on the dark side, since the misfit has long tails and neighbours only add light.
    variance = (np.quantile(shares, 0.025) / 2) ** 2 - np.mean(noise**2)
    return float(np.clip(np.sqrt(max(variance, 0)), UNKNOWN_ERROR / 2, MOST_ERROR))
