"""Fitting all the sources at once, until they settle.

A round draws every source, and then fits each one that is still moving to what the others leave: as a star if the PSF
describes it, and otherwise as an ellipse with a free profile. Neighbours that step at the same time can overshoot
together, so a source halves its pace whenever it turns back. It has settled when a step changes its flux and its centre
by less than half their errors, and it moves again only if a neighbour's change would move it by as much.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuchisel.geometry.profiles import ring_radius
from gpuchisel.stages.sources.ring_step import ring_step, rings_to_probe
from gpuchisel.stages.sources.seeds import WINDOW_RADIUS
from gpuchisel.stages.sources.stars import PsfFit, are_stars, as_rings, fit_psf, fit_radius, has_halo, star_step
from gpuchisel.stages.sources.state import Fit, FitContext

CLIP = 4.0  # sigmas at which residuals are clipped, once the model is close: a knot must not lift its whole ring
SETTLED_ERRORS = 0.5  # a smaller step adds an eighth to a measurement's scatter at most
SETTLED_SHARE = 0.003  # of a flux, for bright sources: no model is truer than this
SETTLED_SHIFT = 0.02  # of the window's sigma, likewise
QUICKENING = 1.5  # of the pace of a source that goes on the same way; under 2, so that any cycle slows down
SHARE_OF_THE_WAY = 0.8  # to a source that outshines it, at which a profile must end
RIVAL_SHARE = 0.1  # of that one's flux: a source so bright has a halo that can be told from the other's
EMBEDDED_SIGMAS = 3.0  # a pixel: a source is deep in another's light if that is so bright at its centre,
EMBEDDED_SHARE = 0.25  # and is also this share of its own peak
EMBEDDED_WINDOW = 2.0  # over a point's: the widest window of such a source, which then holds a knot and not an arm


def refit(context: FitContext, fit: Fit, clip: float = CLIP, least_reach: np.ndarray | None = None) -> Fit:
    """Does one round for the sources that are moving. Profiles end no sooner than `least_reach`, if they have room."""
    which = np.flatnonzero(fit.moving)
    if not len(which):
        return fit
    before = now = fit.taken(which)
    least = _least_reach(context, before, 0.0 if least_reach is None else least_reach[which])
    model = context.backend.draw_profiles(fit.profiles, _looked_at(context, before, least))
    ringed = np.arange(len(which))
    if context.psf.draws_stars or before.is_star.any():
        now = with_stars(context, before, fit_psf(context, model, before))
        ringed = np.flatnonzero((now.is_star == before.is_star) & (~now.is_star | has_halo(context, before)))

    room, widest = (each[which[ringed]] for each in _room(context, fit))
    now = now.updated(ringed, ring_step(context, model, now.taken(ringed), clip, room, widest, least[ringed]))
    change = np.zeros(len(fit))
    change[which] = now.flux - before.flux
    return with_neighbours_woken(context, fit.updated(which, _judged(before, now)), change)


def around_the_moving(context: FitContext, fit: Fit) -> np.ndarray:
    """Lists the sources that a round needs: those that are moving, and all that may light their pixels."""
    if 2 * np.count_nonzero(fit.moving) > len(fit):
        return np.arange(len(fit))
    moving = fit.taken(np.flatnonzero(fit.moving))
    boxes = _looked_at(context, moving, _least_reach(context, moving, 0.0))
    return np.flatnonzero(fit.moving | fit.profiles.reaching_into(np.vstack([boxes, moving.profiles.boxes])))


def _least_reach(context: FitContext, fit: Fit, of_galaxies: np.ndarray | float) -> np.ndarray:
    """Gives the radius before which no profile ends. A star's halo goes on at least as far as the PSF."""
    return np.where(has_halo(context, fit), context.psf.reach, of_galaxies)


def _looked_at(context: FitContext, fit: Fit, least: np.ndarray) -> np.ndarray:
    """Gives boxes that hold every pixel which a round reads for these sources, even after a star has stepped."""
    of_rings = ring_radius(rings_to_probe(fit, least) - 1, fit.profiles.spacing) * np.exp(np.abs(fit.shear))
    return fit.profiles.boxes_of_circles(np.maximum(of_rings, fit_radius(context, fit)) + context.psf.fwhm)


def with_stars(context: FitContext, fit: Fit, found: PsfFit) -> Fit:
    """Steps the sources that the PSF describes as stars, and gives rings to any former star that it does not."""
    is_star = fit.is_star & np.isfinite(found.flux) if context.forced else are_stars(context, fit, found)
    lost_core = np.where(found.lost > 0.1, np.interp(found.lost, *context.psf.growth[::-1]), 0)
    fit = replace(fit, lost_core=np.minimum(lost_core, fit_radius(context, fit)))
    stars, former = np.flatnonzero(is_star), np.flatnonzero(fit.is_star & ~is_star)
    stepped = fit.updated(stars, star_step(context, fit.taken(stars), found.taken(stars)))
    return stepped.updated(former, as_rings(context, fit.taken(former))) if len(former) else stepped


def _flux_tolerance(fit: Fit) -> np.ndarray:
    return SETTLED_ERRORS * fit.flux_error + SETTLED_SHARE * np.abs(fit.flux)


def _judged(before: Fit, now: Fit) -> Fit:
    """Says which sources are still moving, and slows those that have turned back."""
    place_error = np.sqrt(np.nan_to_num(now.place_variance[:, :2].sum(axis=1), nan=np.inf))
    flux_moves = before.pace * np.abs(now.flux_step) > _flux_tolerance(now)
    place_moves = np.abs(now.centre - before.centre) > SETTLED_ERRORS * place_error + SETTLED_SHIFT * now.window
    changed_kind = now.is_star != before.is_star
    turned = flux_moves & (now.flux_step * before.flux_step < -0.5 * before.flux_step**2)
    turned |= place_moves & ((now.place_step * before.place_step.conj()).real < -0.5 * np.abs(before.place_step) ** 2)
    unmeasured = np.isinf(before.sn)  # its first step was from a guess
    moving = flux_moves | place_moves | changed_kind | unmeasured | now.cut_short & (now.search > before.search)
    went_on = flux_moves & (now.flux_step * before.flux_step > 0)
    pace = np.where(turned, before.pace / 2, np.minimum(before.pace * np.where(went_on, QUICKENING, 1), 1))
    return replace(now, moving=moving, pace=pace)


def with_neighbours_woken(context: FitContext, fit: Fit, change: np.ndarray) -> Fit:
    """Sets moving each source that would feel these changes in its neighbours' fluxes."""
    lit, lighting, light = fit.profiles.overlaps
    peak, flux = fit.peak(context.psf), np.maximum(np.abs(fit.flux), 1e-30)
    # A source's floor takes up most of a change in the smooth light that it stands on.
    from_under = 0.25 * light * np.abs(change / flux)[lighting] * 4 * np.pi * fit.window[lit] ** 2
    from_on_top = np.abs(change[lit]) * light / (light + np.maximum(peak[lit], 0))
    felt = np.bincount(lit, from_under, len(fit)) + np.bincount(lighting, from_on_top, len(fit))
    return replace(fit, moving=fit.moving | (fit.pace * felt > _flux_tolerance(fit)))


def _room(context: FitContext, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Gives the greatest radius and the widest window of each source.

    A source ends before the centre of a far brighter one that outshines it at their distance, or it would take that
    one's halo. If it is deep in another's light it stays small, or it would spread along a spiral arm.
    """
    lit, lighting, light = fit.profiles.overlaps
    centre, flux, (room, widest) = fit.centre, fit.flux, np.full((2, len(fit)), np.inf)
    outshone = light > fit.profiles.light_of(lit, centre.real[lighting], centre.imag[lighting])
    outshone = (outshone | fit.central[lighting]) & ~fit.central[lit]
    deep = outshone & (light > EMBEDDED_SIGMAS * fit.sky_noise[lit])
    deep &= light > EMBEDDED_SHARE * fit.peak(context.psf)[lit]
    stopped = deep | outshone & (flux[lit] < RIVAL_SHARE * flux[lighting])
    np.minimum.at(room, lit[stopped], SHARE_OF_THE_WAY * np.abs(centre[lit] - centre[lighting])[stopped])
    widest[lit[deep]] = EMBEDDED_WINDOW * context.point_window
    return np.minimum(room, 2 * WINDOW_RADIUS * widest), widest
