"""Fitting all the sources at once, until they settle.

A round draws every source, and then fits each one that is still moving to what the others leave: as a star if the PSF
describes it, and otherwise as an ellipse with a free profile. Neighbours that step at the same time can overshoot
together, so a source halves its pace whenever it turns back. It has settled when a step changes its flux and its centre
by less than half their errors, and it moves again only if a neighbour's change would move it by as much.
"""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.arrays.records import Row
from gpuchisel.arrays.scalars import TINY, at_least, at_most, length
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.boxes import set_box, share_a_cell
from gpuchisel.geometry.profiles import BOX_MARGIN
from gpuchisel.geometry.rings import ring_radius
from gpuchisel.stages.sources.psf_fit import PsfFit, fit_psf
from gpuchisel.stages.sources.ring_step import BOUNDS, LEAST, ROOM, WIDEST, ring_step, rings_to_probe
from gpuchisel.stages.sources.seeds import WINDOW_RADIUS
from gpuchisel.stages.sources.stars import are_stars, as_rings, star_step
from gpuchisel.stages.sources.state import Figures, Fit, FitContext, fit_radius, has_halo

CLIP = 4.0  # sigmas at which residuals are clipped, once the model is close: a knot must not lift its whole ring
SETTLED_ERRORS = 0.5  # a smaller step adds an eighth to a measurement's scatter at most
SETTLED_SHARE = 0.003  # of a flux, for bright sources: no model is truer than this
SETTLED_SHIFT = 0.02  # of the window's sigma, likewise
QUICKENING = 1.5  # of the pace of a source that goes on the same way; under 2, so that any cycle slows down
TURNING = 0.5  # of the last step: one that takes back more has turned
FLOOR_LEAVES = 0.25  # of a change in the smooth light under a source, whose floor takes up the rest
LOST_CORE = 0.1  # of the PSF's light: a star that has lost more to blanks or saturation is fitted further out
SHARE_OF_THE_WAY = 0.8  # to a source that outshines it, at which a profile must end
RIVAL_SHARE = 0.1  # of that one's flux: a source so bright has a halo that can be told from the other's
EMBEDDED_SIGMAS = 3.0  # a pixel: a source is deep in another's light if that is so bright at its centre,
EMBEDDED_SHARE = 0.25  # and is also this share of its own peak
EMBEDDED_WINDOW = 2.0  # over a point's: the widest window of such a source, which then holds a knot and not an arm


def refit(context: FitContext, fit: Fit, clip: float = CLIP, least_reach: np.ndarray | None = None) -> Fit:
    """Does one round for the sources that are moving. Profiles end no sooner than `least_reach`, if they have room."""
    which = fit.moving.nonzero()[0]
    if not len(which):
        return fit
    before, (bounds, looked_at) = fit.taken(which), _plan(context, fit, which, least_reach)
    _confine(context, fit, bounds)
    bounds, model = bounds.take(which, 0), context.backend.draw_profiles(fit.profiles, looked_at)
    if context.psf.draws_stars or np.count_nonzero(before.is_star):
        now = with_stars(context, before, fit_psf(context, model, before))
        ringed = np.flatnonzero((now.is_star == before.is_star) & (~now.is_star | has_halo(before, context.figures)))
        now = now.updated(ringed, ring_step(context, model, now.taken(ringed), clip, bounds[ringed]))
    else:
        now = ring_step(context, model, before, clip, bounds)
    change = np.zeros(len(fit))
    _judge(before.rows, now.rows, which, change)
    fit = fit.updated(which, now)
    wake_neighbours(fit, change)
    return fit


def around_the_moving(context: FitContext, fit: Fit) -> np.ndarray:
    """Lists the sources that a round needs: those that are moving, and all that may light their pixels."""
    which = fit.moving.nonzero()[0]
    if 2 * len(which) > len(fit):
        return np.arange(len(fit))
    boxes = fit.profiles.boxes
    changing = np.concatenate([_plan(context, fit, which, None)[1], boxes.take(which, 0)])
    return (fit.moving | share_a_cell(boxes, changing, fit.profiles.shape)).nonzero()[0]


def with_stars(context: FitContext, fit: Fit, found: PsfFit) -> Fit:
    """Steps the sources that the PSF describes as stars, and gives rings to any former star that it does not."""
    is_star = np.where(fit.pinned, fit.is_star & np.isfinite(found.flux), are_stars(context, fit, found))
    fit = with_lost_cores(context, fit, found)
    stars, former = is_star.nonzero()[0], (fit.is_star & ~is_star).nonzero()[0]
    stepped = fit.updated(stars, star_step(context, fit.taken(stars), found.taken(stars))) if len(stars) else fit
    return stepped.updated(former, as_rings(context, fit.taken(former))) if len(former) else stepped


def with_lost_cores(context: FitContext, fit: Fit, found: PsfFit) -> Fit:
    """Notes how much of each source's core is blank or saturated, so that its next fit reaches further out."""
    lost_core = np.where(found.lost > LOST_CORE, np.interp(found.lost, *context.psf.growth[::-1]), 0)
    return fit.changed(lost_core=np.minimum(lost_core, fit_radius(fit, context.figures)))


def wake_neighbours(fit: Fit, change: np.ndarray) -> None:
    """Sets moving, in place, each source that would feel these changes in its neighbours' fluxes."""
    _wake(fit.rows, *fit.profiles.overlaps, change, np.zeros(len(change)))


def _plan(
    context: FitContext, fit: Fit, which: np.ndarray, least_reach: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Gives a row of bounds a source, set only for `which`; and boxes that hold all that a round reads for those."""
    profiles, least = fit.profiles, np.zeros(len(fit)) if least_reach is None else np.array(least_reach, float)
    bounds, boxes = np.empty((len(fit), BOUNDS)), np.empty((len(which), 4), np.int32)
    rings = profiles.ellipses, profiles.starts, float(profiles.spacing)
    _fill_plan(fit.rows, *rings, which, least, context.figures, bounds, boxes)
    return bounds, boxes


@compiled
def _fill_plan(
    sources: np.ndarray,
    ellipses: np.ndarray,
    starts: np.ndarray,
    spacing: float,
    which: np.ndarray,
    least_reach: np.ndarray,
    figures: Figures,
    bounds: np.ndarray,
    boxes: np.ndarray,
) -> None:
    for place, n in enumerate(which):
        source = sources[n]
        # A star's halo goes on at least as far as the PSF.
        bounds[n, LEAST] = figures.psf_reach if has_halo(source, figures) else least_reach[n]
        bounds[n, ROOM] = bounds[n, WIDEST] = np.inf
        last = rings_to_probe(source, starts[n + 1] - starts[n], bounds[n, LEAST], spacing) - 1
        radius = at_least(fit_radius(source, figures), ring_radius(last, spacing) * math.exp(length(source.shear)))
        radius = radius + figures.seeing + BOX_MARGIN  # a star may step before its rings are read
        set_box(boxes[place], ellipses[n], radius, radius, (figures.height, figures.width))


def _confine(context: FitContext, fit: Fit, bounds: np.ndarray) -> None:
    """Narrows each source's `ROOM` and its `WIDEST` window, in place.

    A source ends before the centre of a far brighter one that outshines it at their distance, or it would take that
    one's halo. If it is deep in another's light it stays small, or it would spread along a spiral arm.
    """
    lit, lighting, light = fit.profiles.overlaps
    if len(lit):
        centre = fit.centre[lighting]
        light_back = fit.profiles.light_of(lit, centre.real, centre.imag)
        _narrow_bounds(fit.rows, lit, lighting, light, light_back, EMBEDDED_WINDOW * context.point_window, bounds)


@compiled
def _narrow_bounds(
    sources: np.ndarray,
    lit: np.ndarray,
    lighting: np.ndarray,
    light: np.ndarray,
    light_back: np.ndarray,
    embedded_window: float,
    bounds: np.ndarray,
) -> None:
    for pair in range(len(lit)):
        n, source, other = lit[pair], sources[lit[pair]], sources[lighting[pair]]
        if source.central or not (other.central or light[pair] > light_back[pair]):
            continue
        embedded = light[pair] > at_least(EMBEDDED_SIGMAS * source.sky_noise, EMBEDDED_SHARE * source.peak)
        if embedded or source.flux < RIVAL_SHARE * other.flux:
            bounds[n, ROOM] = at_most(bounds[n, ROOM], SHARE_OF_THE_WAY * length(source.centre - other.centre))
        if embedded:
            bounds[n, WIDEST] = embedded_window
            bounds[n, ROOM] = at_most(bounds[n, ROOM], 2 * WINDOW_RADIUS * embedded_window)


@helper
def _flux_tolerance(source: Row) -> float:
    return SETTLED_ERRORS * source.flux_error + SETTLED_SHARE * abs(source.flux)


@compiled
def _judge(earlier: np.ndarray, sources: np.ndarray, which: np.ndarray, change: np.ndarray) -> None:
    """Says which sources are still moving, slows those that have turned back, and notes each flux's `change`."""
    for n in range(len(sources)):
        before, now = earlier[n], sources[n]
        change[which[n]] = now.flux - before.flux
        place_tolerance = SETTLED_ERRORS * math.sqrt(2 * now.place_variance) + SETTLED_SHIFT * now.window
        flux_moves = before.pace * abs(now.flux_step) > _flux_tolerance(now)
        place_moves = length(now.centre - before.centre) > place_tolerance
        still_growing = now.cut_short and now.search > before.search
        from_a_guess = before.sn == np.inf
        now.moving = flux_moves | place_moves | still_growing | from_a_guess | (now.is_star != before.is_star)

        flux_goes_on = now.flux_step * before.flux_step
        place_goes_on = now.place_step.real * before.place_step.real + now.place_step.imag * before.place_step.imag
        flux_turned = flux_moves and flux_goes_on < -TURNING * before.flux_step**2
        if flux_turned or (place_moves and place_goes_on < -TURNING * length(before.place_step) ** 2):
            now.pace = before.pace / 2
        elif flux_moves and flux_goes_on > 0:
            now.pace = at_most(before.pace * QUICKENING, 1.0)


@compiled
def _wake(
    sources: np.ndarray, lit: np.ndarray, lighting: np.ndarray, light: np.ndarray, change: np.ndarray, felt: np.ndarray
) -> None:
    for pair in range(len(lit)):
        above, under = lit[pair], lighting[pair]
        change_under = light[pair] * abs(change[under]) / at_least(abs(sources[under].flux), TINY)
        felt[above] += FLOOR_LEAVES * change_under * 4 * np.pi * sources[above].window ** 2
        felt[under] += abs(change[above]) * light[pair] / (light[pair] + at_least(sources[above].peak, 0.0))
    for n in range(len(sources)):
        sources[n].moving |= sources[n].pace * felt[n] > _flux_tolerance(sources[n])
