"""How sources stand to each other: which repeat another, which lie on another, and which are parts of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.host.arrays import rank_within
from gpuchisel.stages.sources.fit import AMPLE_SN, Fit, Setting
from gpuchisel.stages.sources.streaks import bleed_trails, spikes

NEAREST_PAIR = 0.65  # in FWHMs, of the seeing or of the narrower of two wide sources
GLOW_WINDOW, GLOW_SHARE = 3.0, 0.5
LEAST_SUPPORT = 0.2  # sigma a pixel
PART_FLUX, EMBEDDED_SIGMAS, EMBEDDED_SHARE = 0.5, 1.0, 0.25
DISC_CONCENTRATION = 2.7  # the radius with 90% of the light over that with half: 2.3 for a disc, 3.5 for an elliptical
NOT_A_STAR, RESOLVED, WIDE = 1.2, 1.5, 3.5  # half-light radii, over a star's
KNOT_SIGMAS, KNOT_SHARE, KNOT_FLUX, RESOLVED_KNOT_FLUX = 0.7, 0.05, 0.07, 0.02
OVER_A_CORE, CORE_FLUX = 1.5, 0.15  # in half-light radii, and over the parent's
DISC_RADIUS, LIKE_FLUX, CROWDING = 2.5, 0.7, 3.0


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

    def wholes_and_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each source beside each of its parts, and of theirs. A parent is brighter, so there are no circles."""
        parts = [np.flatnonzero(self.is_part)]
        wholes = [self.parent[parts[0]]]
        while len(parts[-1]):
            further = self.is_part[wholes[-1]]
            parts.append(parts[-1][further])
            wholes.append(self.parent[wholes[-1][further]])
        order = np.argsort(np.concatenate(wholes), kind="stable")
        return np.concatenate(wholes)[order], np.concatenate(parts)[order]

    def parts_of(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each part of each of those sources: the source's place among them, and the part."""
        wholes, parts = self.wholes_and_parts()
        first, last = (np.searchsorted(wholes, which, side) for side in ("left", "right"))
        places = np.repeat(np.arange(len(which)), last - first)
        return places, parts[first[places] + rank_within(places) - 1]

    def with_parts(self, values: np.ndarray) -> np.ndarray:
        """Each value, plus those of its parts."""
        wholes, parts = self.wholes_and_parts()
        return values + np.bincount(wholes, np.nan_to_num(values[parts]), len(values))


def repeated(fit: Fit, seeing: float) -> np.ndarray:
    """Of two sources that have come to the same place, the less significant."""
    lit, lighting, light = fit.profiles.overlaps
    widths = np.maximum(2 * fit.profiles.half_widths(), seeing)
    close = np.abs(fit.centre[lit] - fit.centre[lighting]) < NEAREST_PAIR * np.minimum(widths[lit], widths[lighting])
    # Noise moves the first guesses at one faint glow far apart.
    glow = (fit.window > GLOW_WINDOW * seeing) & (fit.sn < AMPLE_SN)
    own = fit.profiles.light_of(lit, fit.centre.real[lit] + fit.window[lit] / 2, fit.centre.imag[lit])
    close |= glow[lit] & glow[lighting] & (light > GLOW_SHARE * own)
    weaker = (fit.sn[lit] < fit.sn[lighting]) | ((fit.sn[lit] == fit.sn[lighting]) & (lit > lighting))
    return np.bincount(lit[close & weaker], minlength=len(fit)) > 0


def family(setting: Setting, fit: Fit, own: OwnLight, star_radius: float) -> Family:
    """A source's parent is the brighter one that gives the most light at its centre."""
    flux, size = own.flux, own.half_light / star_radius
    parent, support = fit.profiles.brightest_other(flux)
    share = np.where(parent >= 0, flux / flux[parent], np.inf)
    on_a_disc = (size[parent] > RESOLVED) & (own.concentration[parent] < DISC_CONCENTRATION)
    # A sharp source that stands far above a disc may be a star in front of it. A resolved one is its own knot.
    knotlike = (support > KNOT_SHARE * fit.peak) | (size > NOT_A_STAR) & (share < RESOLVED_KNOT_FLUX)
    knots = np.flatnonzero(
        on_a_disc & knotlike & (support > KNOT_SIGMAS * fit.noise) & (share < KNOT_FLUX) & (flux > 0)
    )
    embedded = (support > EMBEDDED_SIGMAS * fit.noise) & (support > EMBEDDED_SHARE * fit.peak)
    # What one ellipse leaves of a twisted or lopsided core lies over that core.
    over_the_core = (np.abs(fit.centre - fit.centre[parent]) < OVER_A_CORE * own.half_light) & (share < CORE_FLUX)
    is_part = embedded & ((size > WIDE) & (share < PART_FLUX) | over_the_core)
    is_part[knots] |= _outnumber_the_field(fit, own, parent, knots)

    for marks, stars in (
        spikes(setting, fit, flux, size < RESOLVED, embedded),
        bleed_trails(setting, fit, flux, own.detection),
    ):
        is_part[marks], parent[marks] = True, stars
    return Family(np.where(is_part | (support > LEAST_SUPPORT * fit.noise), parent, -1), is_part)


def _outnumber_the_field(fit: Fit, own: OwnLight, parent: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Whether more as bright as each lie on its disc than chance would put in front of it and behind it."""
    ordered, field = np.sort(own.flux[knots]), np.sort(np.nan_to_num(own.flux[parent < 0]))
    like, discs = LIKE_FLUX * own.flux[knots], parent[knots]
    keys = np.sort(discs * len(knots) + np.searchsorted(ordered, own.flux[knots]))
    first, last = discs * len(knots) + np.searchsorted(ordered, like), (discs + 1) * len(knots)
    radius = np.maximum(DISC_RADIUS * own.half_light[discs], np.abs(fit.centre[knots] - fit.centre[discs]))
    by_chance = (np.searchsorted(field, KNOT_FLUX * own.flux[discs]) - np.searchsorted(field, like)) * np.minimum(
        np.pi * radius**2 / np.prod(fit.profiles.shape), 1
    )
    return np.searchsorted(keys, last) - np.searchsorted(keys, first) > CROWDING * by_chance
