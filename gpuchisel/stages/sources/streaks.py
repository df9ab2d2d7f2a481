"""Sources that are only a stretch of a bright star's diffraction spike or bleed trail."""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.scalars import TINY
from gpuchisel.geometry.rings import ring_at
from gpuchisel.stages.sources.state import Fit, FitContext, with_psf

SPIKY_PEAK = 200.0  # sigma: a fainter star's spikes are lost in the noise
SPIKY_SIZE = 1.5  # half-light radii, over a star's: a saturated star may seem so much larger
SPIKE_LENGTH = 50.0  # FWHMs, at most
SPIKE_SHEAR = 0.1  # towards the star: the least that a stretch of a spike is drawn out
SPIKE_HEIGHT = 0.3  # of a row's peak: the ridge from the star must keep this much, between its beads
ROOT_LENGTH = 5.0  # FWHMs: so near the star there is no room to see a ridge, and a row's shape must tell
ROOT_SHEAR = 0.35  # an axis ratio of a half, for a root that is deep in the star's light
ROOT_AIM = 0.95  # the cosine of twice the angle by which a root may miss the star, which is 9 degrees
ROOT_PEAK = 0.02  # over the star's peak, for a root that is known by its aim
TRAIL_PEAK = 30.0  # sigma: a bleed trail is saturated, so it is at least this bright
TRAIL_LENGTH = 5.0  # FWHMs, at least: a nearer row is a piece of the saturated core
MOST_FLUX = 0.5  # over the star's: what is brighter is a source of its own
ASIDE_DEGREES = 25  # from the line, where there must be no ridge: between two of up to eight spikes
ALONG_A_SPIKE = np.linspace(0.5, 0.8, 7)  # shares of the way from the star, clear of its core and of the row
ALONG_A_TRAIL = np.linspace(0.1, 0.95, 18)  # a trail is level, so nearly the whole way counts
NONE = np.zeros(0, int)


def spikes(
    context: FitContext, fit: Fit, flux: np.ndarray, size: np.ndarray, support: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Finds the rows that point at a bright star, and lie close to it or on a ridge from it; and those stars.

    The PSF has already explained what spikes it knows. These are a saturated star's, which reach further.
    """
    peak = fit.peak
    spiky = (size < SPIKY_SIZE) & (peak > SPIKY_PEAK * fit.sky_noise)
    if not np.count_nonzero(spiky):
        return NONE, NONE
    embedded = support > np.maximum(fit.sky_noise, peak / 4)
    rings = np.where(spiky, int(ring_at(SPIKE_LENGTH * context.psf.fwhm, fit.profiles.spacing)), 2)
    wings = fit.profiles.resized(rings)
    falls = (1 + wings.ring_radii) ** 3
    wings = with_psf(wings, context.psf).with_values((spiky * peak)[wings.owners] / falls[wings.rings])
    star = wings.brightest_other(flux)[0]
    way = fit.centre - fit.centre[star]
    # The part of the shear that lies along the way from the star.
    outwards = (fit.shear * way.conj() ** 2).real / np.maximum((way * way.conj()).real, TINY)
    suspects = np.flatnonzero((star >= 0) & (flux < MOST_FLUX * flux[star]) & (outwards > SPIKE_SHEAR) & ~fit.is_star)
    aimed = (outwards > ROOT_AIM * np.abs(fit.shear)) & (peak < ROOT_PEAK * peak[star])
    root = (aimed | embedded & (outwards > ROOT_SHEAR)) & (np.abs(way) < ROOT_LENGTH * context.psf.fwhm)
    marks = suspects[root[suspects] | _on_a_ridge(context, fit, suspects, star[suspects])]
    return marks, star[marks]


def bleed_trails(
    context: FitContext, fit: Fit, flux: np.ndarray, detections: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the sources that a line as bright as they joins to their detection's brightest; and those stars."""
    peak = fit.peak
    bright = peak > TRAIL_PEAK * fit.sky_noise
    if not np.count_nonzero(bright) or not np.count_nonzero(np.bincount(detections)[detections[bright]] > 1):
        return NONE, NONE
    star = _brightest_in_group(detections, flux)
    far = np.abs(fit.centre - fit.centre[star]) > TRAIL_LENGTH * context.psf.fwhm
    suspects = np.flatnonzero(far & (flux < MOST_FLUX * flux[star]) & bright)
    if not len(suspects):
        return NONE, NONE
    line, left, right = _seen_at(context, _on_the_way(fit, suspects, star[suspects], ALONG_A_TRAIL))
    lowest = line.min(axis=1)
    marks = suspects[(lowest > peak[suspects] / 2) & (np.median(np.fmax(left, right), axis=1) < lowest / 4)]
    return marks, star[marks]


def _brightest_in_group(groups: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Gives the index of the brightest in each source's group. In group 0, each is alone."""
    flux, count = np.nan_to_num(flux), groups.max(initial=0) + 1
    most, brightest = np.full(count, -np.inf), np.zeros(count, int)
    np.maximum.at(most, groups, flux)
    leaders = np.flatnonzero(flux == most[groups])
    brightest[groups[leaders]] = leaders
    return np.where(groups > 0, brightest[groups], np.arange(len(groups)))


def _on_the_way(fit: Fit, sources: np.ndarray, stars: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Complex places from each star towards its source, and to either side; of shape (3, sources, shares)."""
    start, way = fit.centre[stars, None], (fit.centre[sources] - fit.centre[stars])[:, None]
    return start + way * shares * np.exp(1j * np.radians([0, -ASIDE_DEGREES, ASIDE_DEGREES]))[:, None, None]


def _seen_at(context: FitContext, places: np.ndarray) -> np.ndarray:
    return context.backend.values_at(context.image, places.real.ravel(), places.imag.ravel()).reshape(places.shape)


def _on_a_ridge(context: FitContext, fit: Fit, sources: np.ndarray, stars: np.ndarray) -> np.ndarray:
    """Says whether a ridge of light runs from each source towards its star."""
    if not len(sources):
        return np.zeros(0, bool)
    places, way = _on_the_way(fit, sources, stars, ALONG_A_SPIKE), fit.centre[sources] - fit.centre[stars]
    which = np.broadcast_to(stars[:, None], places.shape).ravel()
    expected = fit.profiles.light_of(which, places.real.ravel(), places.imag.ravel()).reshape(places.shape)
    # A blank on the way itself is most likely the masked trail.
    ridge, left, right = np.nan_to_num(_seen_at(context, places) - expected, nan=1e30)
    height = np.quantile(ridge - np.minimum(left, right), 0.25, axis=1)
    beside = np.median(ridge - np.maximum(left, right), axis=1)
    clear = np.abs(way) * (1 - ALONG_A_SPIKE.mean()) > context.psf.fwhm
    least = np.maximum(SPIKE_HEIGHT * fit.peak[sources], fit.sky_noise[sources])
    return clear & (np.minimum(height, beside) > least)
