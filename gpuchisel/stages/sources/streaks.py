"""Sources that are only a stretch of a bright star's diffraction spike or bleed trail."""

from __future__ import annotations

import numpy as np

from gpuchisel.host.profiles import ring_at
from gpuchisel.stages.sources.fit import Fit, Setting

SPIKY_PEAK, TRAIL_PEAK = 200.0, 30.0  # in sigma: of a star that shows spikes, and of a stretch of a trail
SPIKE_LENGTH, ROOT_LENGTH, TRAIL_LENGTH = 50.0, 5.0, 5.0  # in FWHMs: the first two at most, the last at least
SPIKE_SHEAR, ROOT_SHEAR, SPIKE_HEIGHT = 0.1, 0.35, 0.3
ROOT_AIM, ROOT_PEAK = 0.95, 0.02  # the cosine of twice the angle by which it misses; and over the star's peak
MOST_FLUX = 0.5  # over the star's
ASIDE_DEGREES = 25
ALONG_A_SPIKE, ALONG_A_TRAIL = np.linspace(0.5, 0.8, 7), np.linspace(0.1, 0.95, 18)


def spikes(
    setting: Setting, fit: Fit, flux: np.ndarray, sharp: np.ndarray, embedded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sources that point at a bright star, and lie close to it or on a ridge from it; and those stars."""
    spiky = sharp & (fit.peak > SPIKY_PEAK * fit.noise)
    rings = np.where(spiky, int(ring_at(SPIKE_LENGTH * setting.seeing, fit.profiles.spacing)), 2)
    wings = fit.profiles.taken(np.arange(len(fit)), rings)
    wings = wings.with_values((spiky * fit.peak)[wings.owners] / (1 + wings.radii) ** 3)
    star = wings.brightest_other(flux)[0]
    way = fit.centre - fit.centre[star]
    outwards = (fit.shear * np.exp(-2j * np.angle(way))).real
    suspects = np.flatnonzero((star >= 0) & (flux < MOST_FLUX * flux[star]) & (outwards > SPIKE_SHEAR))
    aimed = (outwards > ROOT_AIM * np.abs(fit.shear)) & (fit.peak < ROOT_PEAK * fit.peak[star])
    root = (aimed | embedded & (outwards > ROOT_SHEAR)) & (np.abs(way) < ROOT_LENGTH * setting.seeing)
    marks = suspects[root[suspects] | _on_a_ridge(setting, fit, suspects, star[suspects])]
    return marks, star[marks]


def bleed_trails(setting: Setting, fit: Fit, flux: np.ndarray, detections: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sources that a line as bright as they joins to their detection's brightest; and those stars."""
    star = _brightest_in_group(detections, flux)
    far = np.abs(fit.centre - fit.centre[star]) > TRAIL_LENGTH * setting.seeing
    suspects = np.flatnonzero(far & (flux < MOST_FLUX * flux[star]) & (fit.peak > TRAIL_PEAK * fit.noise))
    line, left, right = _seen_at(setting, _on_the_way(fit, suspects, star[suspects], ALONG_A_TRAIL))
    lowest = line.min(axis=1)
    marks = suspects[(lowest > fit.peak[suspects] / 2) & (np.median(np.fmax(left, right), axis=1) < lowest / 4)]
    return marks, star[marks]


def _brightest_in_group(groups: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """For each source, the index of its group's brightest. In group 0, each is alone."""
    order, brightest = np.argsort(np.nan_to_num(flux), kind="stable"), np.zeros(groups.max(initial=0) + 1, int)
    brightest[groups[order]] = order
    return np.where(groups > 0, brightest[groups], np.arange(len(groups)))


def _on_the_way(fit: Fit, sources: np.ndarray, stars: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Complex places from each star towards its source, and to either side; of shape (3, sources, shares)."""
    start, way = fit.centre[stars, None], (fit.centre[sources] - fit.centre[stars])[:, None]
    return start + way * shares * np.exp(1j * np.radians([0, -ASIDE_DEGREES, ASIDE_DEGREES]))[:, None, None]


def _seen_at(setting: Setting, places: np.ndarray) -> np.ndarray:
    return setting.backend.values_at(setting.image, places.real.ravel(), places.imag.ravel()).reshape(places.shape)


def _on_a_ridge(setting: Setting, fit: Fit, sources: np.ndarray, stars: np.ndarray) -> np.ndarray:
    """Whether a ridge of light runs from each source towards its star."""
    places, way = _on_the_way(fit, sources, stars, ALONG_A_SPIKE), fit.centre[sources] - fit.centre[stars]
    which = np.broadcast_to(stars[:, None], places.shape).ravel()
    expected = fit.profiles.light_of(which, places.real.ravel(), places.imag.ravel()).reshape(places.shape)
    # A blank on the way itself is most likely the masked trail.
    ridge, left, right = np.nan_to_num(_seen_at(setting, places) - expected, nan=1e30)
    height = np.quantile(ridge - np.minimum(left, right), 0.25, axis=1)
    beside = np.median(ridge - np.maximum(left, right), axis=1)
    clear = np.abs(way) * (1 - ALONG_A_SPIKE.mean()) > setting.seeing
    least = np.maximum(SPIKE_HEIGHT * fit.peak[sources], fit.noise[sources])
    return clear & (np.minimum(height, beside) > least)
