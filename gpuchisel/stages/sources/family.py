"""Which rows are sources of their own, and which are parts of another.

The image decides. Two resolved sources need a real dip in the light between them; without one, the fainter is what an
ellipse left of a lopsided or clumpy galaxy. But a galaxy's light also hides the dips of all that lies behind it, so a
row stays a source where the field alone would put so many like it there. A star needs no dip, and is a part only as a
galaxy's nucleus, or as one of more knots on a disc than chance allows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.indexing import rank_within, starts_of
from gpuchisel.arrays.records import Field, Records, Row
from gpuchisel.arrays.scalars import at_least, at_most, known_and_at_least, length
from gpuchisel.backends.protocol import Image
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.common.lazy import cached_property
from gpuchisel.geometry.profiles import Profiles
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
        parts = [self.is_part.nonzero()[0]]
        if not len(parts[0]):
            return parts[0], parts[0]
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


class _Ties(Records):
    """What joins each row to others. Indices are -1 where there is none."""

    flux = Field()
    """Its own; minus infinity if it belongs to no family."""
    size = Field()
    """Its half-light radius, over a star's."""
    concentration = Field()
    object = Field(int)
    under = Field(int)
    """The brighter row that lights its centre most."""
    support = Field()
    """That light."""
    host = Field(int)
    """The brighter galaxy that it is best joined to."""
    saddle = Field()
    """The lowest light on the way there, over that at the lower end."""

    # What those suggest.
    parent = Field(int)
    is_suspect = Field(bool)
    """Of being a part, if its parent has more like it than chance would put there."""
    needs_no_others = Field(bool)
    is_concentric = Field(bool)
    """With the row under it."""
    variance = Field()


@np.errstate(divide="ignore", invalid="ignore")
def find_family(context: FitContext, model: Image, fit: Fit, own: OwnLight, apart: np.ndarray) -> JudgedFamily:
    """Gives each row its parent, and says whether it is a part of it. The rows `apart` belong to no family."""
    flux, size = np.where(apart, -np.inf, own.flux), own.half_light / context.psf.half_light
    under, support = fit.profiles.brightest_other(flux)
    ties = _Ties(len(fit)).changed(
        flux=flux, size=size, concentration=own.concentration, object=own.object, under=under, support=support, host=-1
    )
    _find_saddles(context, model, fit, own.half_light, ties)
    _judge_ties(fit.rows, own.half_light, ties.rows)
    parent, is_part = ties.parent.copy(), ties.is_suspect.copy()
    if np.count_nonzero(is_part):
        alike, by_chance = _alike_on_parent(fit, own, parent, is_part)
        is_part[is_part] = (alike > CROWDING * by_chance) & (ties.needs_no_others[is_part] | (alike >= LEAST_KNOTS))
    if np.count_nonzero(concentric := ties.is_concentric & ~apart):
        is_part[concentric], parent[concentric] = True, under[concentric]
    for marks, stars in spikes(context, fit, flux, size, support), bleed_trails(context, fit, flux, own.detection):
        if len(marks):
            is_part[marks], parent[marks] = ~apart[marks], stars
    parent[~(is_part | (support > LEAST_SUPPORT * fit.sky_noise))] = -1
    return JudgedFamily(Family(parent, is_part), ties.variance)


@compiled
def _judge_ties(sources: np.ndarray, half_light: np.ndarray, all_ties: np.ndarray) -> None:
    """Says what each row's ties suggest: that it is a piece of its host, a knot on a disc, or a nucleus."""
    for n in range(len(sources)):
        source, ties = sources[n], all_ties[n]
        resolved, is_piece, is_knot = _is_resolved(source, ties), False, False
        if ties.host >= 0 and ties.flux > 0 and (resolved or ties.support > MISFIT_SHARE * source.peak):
            host, needed = all_ties[ties.host], NO_DIP
            # The paper's objects have already told apart what only a faint river joins.
            if resolved and _is_resolved(sources[ties.host], host) and ties.object == host.object:
                largeness = math.log(at_most(ties.size, host.size) / RESOLVED) / math.log(LARGE / RESOLVED)
                needed = SMALL_DIP + (LARGE_DIP - SMALL_DIP) * at_most(largeness, 1.0)
            is_piece, chance = ties.saddle > needed, (1 + math.tanh((ties.saddle - needed) / DIP_DOUBT)) / 2
            host.variance += chance * (1 - chance) * ties.flux**2
        if ties.under >= 0:
            below = all_ties[ties.under]
            on_a_galaxy = _is_resolved(sources[ties.under], below)
            on_a_disc = on_a_galaxy and below.concentration < DISC_CONCENTRATION
            is_embedded = ties.support > at_least(KNOT_SHARE * source.peak, KNOT_SIGMAS * source.sky_noise)
            is_knot = on_a_disc and is_embedded and 0 < ties.flux < KNOT_FLUX * below.flux
            larger = known_and_at_least(half_light[n], known_and_at_least(half_light[ties.under], 0.0))
            is_central = length(source.centre - sources[ties.under].centre) < NUCLEUS * larger
            ties.is_concentric = is_central and (resolved or on_a_galaxy) and ties.saddle > NO_DIP
        ties.parent, ties.is_suspect = ties.host if is_piece else ties.under, is_piece or is_knot
        ties.needs_no_others = is_piece or resolved or ties.support > source.peak


@helper
def _is_resolved(source: Row, ties: Row) -> bool:
    return not source.is_star and ties.size > RESOLVED


def _find_saddles(context: FitContext, model: Image, fit: Fit, half_light: np.ndarray, ties: _Ties) -> None:
    """Sets each row's host, and the saddle between them. The model stands for the image without noise."""
    reach = NEIGHBOURLY * np.fmax(half_light, 0) * ~fit.is_star
    discs = Profiles.reaching(fit.profiles.shape, fit.profiles.spacing, fit.centre, fit.shear, reach)
    inside, around, _ = discs.with_values(discs.values + 1).overlaps
    pairs, places = np.empty((len(inside), 2), np.int64), np.empty((2, len(inside), WAY_SAMPLES))
    if count := _list_ways(fit.rows, ties.rows, inside, around, pairs, places):
        light = context.backend.values_at(model, places[0, :count].ravel(), places[1, :count].ravel())
        _keep_highest_saddles(pairs, light.reshape(count, WAY_SAMPLES), ties.rows)


@compiled
def _list_ways(
    sources: np.ndarray, ties: np.ndarray, inside: np.ndarray, around: np.ndarray, pairs: np.ndarray, places: np.ndarray
) -> int:
    """Lists and counts the pairs of a row and a brighter galaxy, with the x and y of places on the way between."""
    count = 0
    for pair in range(len(inside)):
        first, second = inside[pair], around[pair]
        row, other = (first, second) if ties[second].flux > ties[first].flux else (second, first)
        if ties[other].flux > ties[row].flux and not sources[other].is_star:
            pairs[count, 0], pairs[count, 1] = row, other
            for step in range(WAY_SAMPLES):
                place = sources[row].centre + (sources[other].centre - sources[row].centre) * (step / (WAY_SAMPLES - 1))
                places[0, count, step], places[1, count, step] = place.real, place.imag
            count += 1
    return count


@compiled
def _keep_highest_saddles(pairs: np.ndarray, light: np.ndarray, all_ties: np.ndarray) -> None:
    """Of two hosts with equal saddles, the brighter is kept."""
    for pair in range(len(light)):
        ties, other, lowest = all_ties[pairs[pair, 0]], pairs[pair, 1], light[pair, 0]
        for value in light[pair]:
            lowest = at_most(lowest, value)
        saddle = lowest / at_most(light[pair, 0], light[pair, -1])
        saddle = saddle if saddle < np.inf else 0.0
        is_better = saddle > ties.saddle or (saddle == ties.saddle and all_ties[other].flux >= all_ties[ties.host].flux)
        if ties.host < 0 or is_better:
            ties.host, ties.saddle = other, saddle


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
