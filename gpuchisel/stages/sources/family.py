"""How sources stand to each other: which repeat another, which lie on another, and which are parts of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.stages.sources.fit import Fit, Setting, half_widths

NEAREST_PAIR = 0.65  # in FWHMs, of the seeing or of the narrower of two wide sources
GLOW_WIDTH, GLOW_SHARE = 8.0, 0.5
LEAST_SUPPORT = 0.2  # sigma a pixel
PART_FLUX, EMBEDDED_SIGMAS, EMBEDDED_SHARE = 0.5, 1.0, 0.25
DISC_CONCENTRATION = 2.7  # the radius with 90% of the light over that with half: 2.3 for a disc, 3.5 for an elliptical
NOT_A_STAR, RESOLVED, WIDE = 1.2, 1.5, 3.5  # half-light radii, over a star's
KNOT_SIGMAS, KNOT_SHARE, KNOT_FLUX, RESOLVED_KNOT_FLUX = 0.7, 0.05, 0.07, 0.02
DISC_RADIUS, LIKE_FLUX, CROWDING = 2.5, 0.7, 2.0
STREAK_PEAK = 200.0  # sigma; a fainter source shows no spikes
STREAK_DEGREES, STREAK_HEIGHT, STREAK_SHEAR = 25, 0.3, 0.1
TRAIL_PEAK, TRAIL_LENGTH = 30.0, 5.0  # in sigma, and in FWHMs
ALONG_A_SPIKE, ALONG_A_TRAIL = np.linspace(0.5, 0.8, 7), np.linspace(0.1, 0.95, 18)


class OwnLight(NamedTuple):
    """Of each source, without its parts."""

    flux: np.ndarray
    half_light: np.ndarray
    concentration: np.ndarray
    detection: np.ndarray


class Family(NamedTuple):
    parent: np.ndarray
    """An index, or -1."""
    is_part: np.ndarray

    def with_parts(self, values: np.ndarray) -> np.ndarray:
        """Each value, plus those of its parts and of theirs. A parent is brighter, so there are no circles."""
        totals, giving = values.copy(), np.flatnonzero(self.is_part & np.isfinite(values))
        taking = self.parent[giving]
        while len(giving):
            totals += np.bincount(taking, values[giving], len(values))
            giving, taking = giving[self.is_part[taking]], self.parent[taking[self.is_part[taking]]]
        return totals


def repeated(fit: Fit, seeing: float) -> np.ndarray:
    """Of two sources that have come to the same place, the less significant."""
    lit, lighting, light = fit.profiles.overlaps()
    widths = np.maximum(2 * half_widths(fit.profiles), seeing)
    close = np.abs(fit.centre[lit] - fit.centre[lighting]) < NEAREST_PAIR * np.minimum(widths[lit], widths[lighting])
    # Noise moves the first guesses at one faint glow far apart.
    close |= (np.minimum(widths[lit], widths[lighting]) > GLOW_WIDTH * seeing) & (light > GLOW_SHARE * fit.peak[lit])
    weaker = (fit.sn[lit] < fit.sn[lighting]) | ((fit.sn[lit] == fit.sn[lighting]) & (lit > lighting))
    return np.bincount(lit[close & weaker], minlength=len(fit)) > 0


def family(setting: Setting, fit: Fit, own: OwnLight, star_radius: float) -> Family:
    """A source's parent is the brighter one that gives the most light at its centre."""
    flux, size = own.flux, own.half_light / star_radius
    lit, lighting, light = fit.profiles.overlaps()
    brighter = flux[lighting] > flux[lit]
    lit, lighting, light = lit[brighter], lighting[brighter], light[brighter]
    order = np.argsort(light, kind="stable")
    parent, support = np.full(len(fit), -1), np.zeros(len(fit))
    parent[lit[order]], support[lit[order]] = lighting[order], light[order]

    share = np.where(parent >= 0, flux / flux[parent], np.inf)
    on_a_disc = (size[parent] > RESOLVED) & (own.concentration[parent] < DISC_CONCENTRATION)
    # A sharp source that stands far above a disc may be a star in front of it. A resolved one is its own knot.
    knotlike = (support > KNOT_SHARE * fit.peak) | (size > NOT_A_STAR) & (share < RESOLVED_KNOT_FLUX)
    knots = np.flatnonzero(
        on_a_disc & knotlike & (support > KNOT_SIGMAS * fit.noise) & (share < KNOT_FLUX) & (flux > 0)
    )
    embedded = (support > EMBEDDED_SIGMAS * fit.noise) & (support > EMBEDDED_SHARE * fit.peak)
    is_part = embedded & (size > WIDE) & (share < PART_FLUX)
    is_part[knots] |= _outnumber_the_field(fit, own, parent, knots)

    suspects = np.flatnonzero((share < PART_FLUX) & ~is_part & (fit.peak[parent] > STREAK_PEAK * fit.noise))
    is_part[suspects] = _on_a_spike(setting, fit, suspects, parent[suspects])
    # A bleed trail runs on beyond the light of its star.
    chief = _brightest_in_group(own.detection, flux)
    suspects = np.flatnonzero(~is_part & (flux < PART_FLUX * flux[chief]) & (fit.peak > TRAIL_PEAK * fit.noise))
    trailing = suspects[_on_a_trail(setting, fit, suspects, chief[suspects])]
    is_part[trailing], parent[trailing] = True, chief[trailing]
    return Family(np.where(is_part | (support > LEAST_SUPPORT * fit.noise), parent, -1), is_part)


def _outnumber_the_field(fit: Fit, own: OwnLight, parent: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Whether more as bright as each lie on its disc than chance would put in front of it and behind it."""
    ordered, field = np.sort(own.flux[knots]), np.sort(np.nan_to_num(own.flux[parent < 0]))
    like, discs = LIKE_FLUX * own.flux[knots], parent[knots]
    keys = np.sort(discs * len(knots) + np.searchsorted(ordered, own.flux[knots]))
    first, last = discs * len(knots) + np.searchsorted(ordered, like), (discs + 1) * len(knots)
    radius = np.maximum(DISC_RADIUS * own.half_light[discs], np.abs(fit.centre[knots] - fit.centre[discs]))
    by_chance = (len(field) - np.searchsorted(field, like)) * np.minimum(
        np.pi * radius**2 / np.prod(fit.profiles.shape), 1
    )
    return np.searchsorted(keys, last) - np.searchsorted(keys, first) > CROWDING * by_chance


def _brightest_in_group(groups: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """For each source, the index of its group's brightest. In group 0, each is alone."""
    order, brightest = np.argsort(np.nan_to_num(flux), kind="stable"), np.zeros(groups.max(initial=0) + 1, int)
    brightest[groups[order]] = order
    return np.where(groups > 0, brightest[groups], np.arange(len(groups)))


def _on_the_way(fit: Fit, sources: np.ndarray, stars: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Complex places from each star towards its source, and to either side; of shape (3, sources, shares)."""
    start, way = fit.centre[stars, None], (fit.centre[sources] - fit.centre[stars])[:, None]
    return start + way * shares * np.exp(1j * np.radians([0, -STREAK_DEGREES, STREAK_DEGREES]))[:, None, None]


def _seen_at(setting: Setting, places: np.ndarray) -> np.ndarray:
    return setting.backend.values_at(setting.image, places.real.ravel(), places.imag.ravel()).reshape(places.shape)


def _on_a_spike(setting: Setting, fit: Fit, sources: np.ndarray, stars: np.ndarray) -> np.ndarray:
    """Whether a ridge of light runs from each source towards its star, and it is drawn out along that."""
    places, way = _on_the_way(fit, sources, stars, ALONG_A_SPIKE), fit.centre[sources] - fit.centre[stars]
    which = np.broadcast_to(stars[:, None], places.shape).ravel()
    expected = fit.profiles.light_of(which, places.real.ravel(), places.imag.ravel()).reshape(places.shape)
    # A blank on the way itself is most likely the masked trail.
    ridge, left, right = np.nan_to_num(_seen_at(setting, places) - expected, nan=1e30)
    height = np.quantile(ridge - np.minimum(left, right), 0.25, axis=1)
    beside = np.median(ridge - np.maximum(left, right), axis=1)
    clear = np.abs(way) * (1 - ALONG_A_SPIKE.mean()) > setting.seeing
    along = (fit.shear[sources] * np.exp(-2j * np.angle(way))).real > STREAK_SHEAR
    least = np.maximum(STREAK_HEIGHT * fit.peak[sources], fit.noise[sources])
    return clear & along & (np.minimum(height, beside) > least)


def _on_a_trail(setting: Setting, fit: Fit, sources: np.ndarray, stars: np.ndarray) -> np.ndarray:
    """Whether a line as bright as each source runs the whole way from its star, through far darker ground."""
    line, left, right = _seen_at(setting, _on_the_way(fit, sources, stars, ALONG_A_TRAIL))
    lowest, far = line.min(axis=1), np.abs(fit.centre[sources] - fit.centre[stars]) > TRAIL_LENGTH * setting.seeing
    return far & (lowest > fit.peak[sources] / 2) & (np.median(np.fmax(left, right), axis=1) < lowest / 4)
