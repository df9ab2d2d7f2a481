"""Which rows are sources of their own, and which are parts of another.

The image decides. Two resolved sources need a real dip in the light between them; without one, the fainter is what an
ellipse left of a lopsided or clumpy galaxy. But a galaxy's light also hides the dips of all that lies behind it, so a
row stays a source where the field alone would put so many like it there. A star needs no dip, and is a part only as a
galaxy's nucleus, or as one of more knots on a disc than chance allows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.indexing import rank_within, starts_of
from gpuchisel.backends.protocol import Image
from gpuchisel.common.lazy import cached_property
from gpuchisel.geometry.profiles import Profiles, ellipses_of
from gpuchisel.geometry.rings import rings_to
from gpuchisel.stages.sources.state import Fit, FitContext
from gpuchisel.stages.sources.streaks import bleed_trails, spikes

LEAST_SUPPORT = 0.2  # sigma a pixel: a source stands on another that gives it more light
NEIGHBOURLY = 4.0  # half-light radii of the larger: further apart, two sources always have a dip between them
WAY_SAMPLES = 17  # along the line between two sources
RESOLVED = 1.4  # half-light radii, over a star's: what is smaller is judged as a star is
SMALL_DIP = 0.85  # the share of its summit that the light between must fall to, for a source the size of a star;
LARGE_DIP = 0.4  # and for a large one, whose own lumps can be that deep
NO_DIP = 0.95  # a row whose light falls by less on the way to a brighter one has no summit at all
MISFIT_SHARE = 0.5  # of its peak: a sharp row with no summit, on so much of a galaxy's light, is that one's misfit
LARGE = 3.0  # half-light radii, over a star's
DIP_DOUBT = 0.15  # in that share: a pair so near the limit could as well have gone the other way
NUCLEUS = 0.25  # half-light radii from a galaxy's centre: 6% of the field's stars within one lie so close
DISC_CONCENTRATION = 2.7  # the radius with 90% of the light over that with half: 2.3 for a disc, 3.5 for an elliptical
KNOT_SHARE = 0.05  # of its peak: a sharp source on less of a disc's light is a star in front of it
KNOT_SIGMAS = 0.7  # a pixel: fainter outskirts form too few stars to matter
LEAST_KNOTS = 3  # alike on one disc: one or two stars that outshine it there are no evidence that they belong to it
KNOT_FLUX = 0.07  # of the disc's: no single star-forming region is brighter
DISC_RADIUS = 1.8  # half-light radii, within which a disc has 80% of its light and of its knots
LIKE_FLUX = 0.7  # of a row's flux: others from there up count as like it
CROWDING = 3.0  # times the field's density: three of four such rows then belong to the galaxy


class OwnLight(NamedTuple):
    """Of each source, without its parts."""

    flux: np.ndarray
    half_light: np.ndarray
    concentration: np.ndarray
    detection: np.ndarray
    object: np.ndarray


@dataclass(frozen=True, eq=False)
class Family:
    parent: np.ndarray
    """An index, or -1."""
    is_part: np.ndarray

    @cached_property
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
        """Lists each part of each of those sources: the source's place among them, and the part."""
        wholes, parts = self.wholes_and_parts
        starts = starts_of(np.bincount(wholes, minlength=len(self.parent)))
        first, last = starts[which], starts[which + 1]
        places = np.repeat(np.arange(len(which)), last - first)
        return places, parts[first[places] + rank_within(places) - 1]

    def with_parts(self, values: np.ndarray) -> np.ndarray:
        """Adds to each source's value those of its parts."""
        wholes, parts = self.wholes_and_parts
        return values + (np.bincount(wholes, np.nan_to_num(values[parts]), len(values)) if len(parts) else 0.0)


class JudgedFamily(NamedTuple):
    family: Family
    variance: np.ndarray
    """Of each flux, from the rows that might as well have been its parts, or have been left out."""


@np.errstate(divide="ignore", invalid="ignore")
def find_family(context: FitContext, model: Image, fit: Fit, own: OwnLight, apart: np.ndarray) -> JudgedFamily:
    """Gives each row its parent, and says whether it is a part of it. The rows `apart` belong to no family."""
    size, peak = own.half_light / context.psf.half_light, fit.peak
    flux, resolved = np.where(apart, -np.inf, own.flux), ~fit.is_star & (size > RESOLVED)
    under, support = fit.profiles.brightest_other(flux)
    host, saddle = _highest_saddle(context, model, fit, own, flux)

    # The paper's objects have already told apart what only a faint river joins.
    needed = np.interp(np.log(np.minimum(size, size[host])), np.log([RESOLVED, LARGE]), [SMALL_DIP, LARGE_DIP])
    needed = np.where(resolved & resolved[host] & (own.object == own.object[host]), needed, NO_DIP)
    judged = (host >= 0) & (flux > 0) & (resolved | (support > MISFIT_SHARE * peak))
    pieces = judged & (saddle > needed)
    on_a_disc = (under >= 0) & resolved[under] & (own.concentration[under] < DISC_CONCENTRATION) & (flux > 0)
    knots = on_a_disc & (support > np.maximum(KNOT_SHARE * peak, KNOT_SIGMAS * fit.sky_noise))
    knots &= flux < KNOT_FLUX * flux[under]

    parent, is_part = np.where(pieces, host, under), pieces | knots
    if is_part.any():
        alike, by_chance = _alike_on_parent(fit, own, parent, is_part)
        needs_no_others = (pieces | resolved | (support > peak))[is_part]
        is_part[is_part] = (alike > CROWDING * by_chance) & (needs_no_others | (alike >= LEAST_KNOTS))
    concentric = np.abs(fit.centre - fit.centre[under]) < NUCLEUS * np.fmax(own.half_light, own.half_light[under])
    concentric &= (under >= 0) & ~apart & (resolved | resolved[under]) & (saddle > NO_DIP)
    is_part[concentric], parent[concentric] = True, under[concentric]
    for marks, stars in spikes(context, fit, flux, size, support), bleed_trails(context, fit, flux, own.detection):
        is_part[marks], parent[marks] = ~apart[marks], stars

    chance = judged * (1 + np.tanh((saddle - np.nan_to_num(needed)) / DIP_DOUBT)) / 2
    variance = np.bincount(host + 1, chance * (1 - chance) * own.flux**2, len(fit) + 1)[1:]
    return JudgedFamily(
        Family(np.where(is_part | (support > LEAST_SUPPORT * fit.sky_noise), parent, -1), is_part), variance
    )


def _highest_saddle(
    context: FitContext, model: Image, fit: Fit, own: OwnLight, flux: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Finds the brighter galaxy that each row is best joined to, or -1; and the saddle between them.

    The saddle is the lowest light on the way, over that at the lower end. The model stands for the image without noise.
    """
    reach = NEIGHBOURLY * np.fmax(own.half_light, 0) * ~fit.is_star
    spacing = fit.profiles.spacing
    discs = Profiles.empty(fit.profiles.shape, spacing, ellipses_of(fit.centre, fit.shear), rings_to(reach, spacing))
    inside, around, _ = discs.with_values(np.ones(len(discs.values))).overlaps
    row, other = np.append(inside, around), np.append(around, inside)
    row, other = (each[(flux[other] > flux[row]) & ~fit.is_star[other]] for each in (row, other))
    host, saddle = np.full(len(fit), -1), np.zeros(len(fit))
    if not len(row):
        return host, saddle
    way = fit.centre[row, None] + (fit.centre[other] - fit.centre[row])[:, None] * np.linspace(0, 1, WAY_SAMPLES)
    light = context.backend.values_at(model, way.real.ravel(), way.imag.ravel()).reshape(way.shape)
    ratio = np.nan_to_num(light.min(axis=1, initial=np.inf) / np.minimum(light[:, 0], light[:, -1]), posinf=0)
    order = np.lexsort((flux[other], ratio))
    host[row[order]], saddle[row[order]] = other[order], ratio[order]
    return host, saddle


def _alike_on_parent(
    fit: Fit, own: OwnLight, parent: np.ndarray, suspects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Counts the rows on each suspect's parent that are about as bright or more, and the field's share of them."""
    rows = np.flatnonzero(suspects)
    ordered, field = np.sort(own.flux[rows]), np.sort(np.nan_to_num(own.flux[~suspects]))
    like, hosts = LIKE_FLUX * own.flux[rows], parent[rows]
    # One sorted list holds them by parent, and then by their rank in flux.
    keys = np.sort(hosts * len(rows) + np.searchsorted(ordered, own.flux[rows]))
    first, last = hosts * len(rows) + np.searchsorted(ordered, like), (hosts + 1) * len(rows)
    radius = np.maximum(DISC_RADIUS * own.half_light[hosts], np.abs(fit.centre[rows] - fit.centre[hosts]))
    in_the_field = np.searchsorted(field, own.flux[hosts]) - np.searchsorted(field, like)
    by_chance = in_the_field * np.minimum(np.pi * radius**2 / np.prod(fit.profiles.shape), 1)
    return np.searchsorted(keys, last) - np.searchsorted(keys, first), by_chance
