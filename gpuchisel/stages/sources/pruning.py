"""Rows that the fit does not need: those that repeat another, and those that a star's own light explains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuchisel.stages.sources.ring_step import AMPLE_SN
from gpuchisel.stages.sources.search import MODEL_DOUBT
from gpuchisel.stages.sources.state import Fit, FitContext

NEAREST_PAIR = 0.65  # FWHMs of the narrower of two sources: two that are closer make one peak
GLOW_WINDOW = 3.0  # FWHMs: a faint source with a wider window is a glow, whose centre is poorly known
LEAST_CROWD = 10  # sources on a glow: fewer may lie in front of a dwarf galaxy
GLOW_SHARE = 0.5  # of its own light: two glows are one if the other gives it more than this


def needless(context: FitContext, fit: Fit) -> np.ndarray:
    """Marks the rows whose light others account for."""
    within_a_stars_doubt = fit.peak(context.psf) < starlight_on(context, fit)[1]
    return within_a_stars_doubt | _repeated(context, fit) | _crowds_own_glow(context, fit)


def _repeated(context: FitContext, fit: Fit) -> np.ndarray:
    """Marks the less significant of each two sources that have come to the same place."""
    (lit, lighting, light), seeing = fit.profiles.overlaps, context.psf.fwhm
    if not context.psf.has_one_peak:  # such stars can be told apart by their edges
        seeing /= 2
    widths = np.where(fit.is_star, seeing, np.maximum(2 * fit.profiles.half_widths(), seeing))
    narrower, wider = (each(widths[lit], widths[lighting]) for each in (np.minimum, np.maximum))
    close = np.abs(fit.centre[lit] - fit.centre[lighting]) < NEAREST_PAIR * narrower
    close &= (fit.is_star[lit] == fit.is_star[lighting]) | (wider < 2 * narrower)  # a galaxy may have a nucleus
    glow = (fit.window > GLOW_WINDOW * seeing) & (fit.sn < AMPLE_SN)
    own = fit.profiles.light_of(lit, fit.centre.real[lit] + fit.window[lit] / 2, fit.centre.imag[lit])
    close |= glow[lit] & glow[lighting] & (light > GLOW_SHARE * own)
    weaker = (fit.sn[lit] < fit.sn[lighting]) | ((fit.sn[lit] == fit.sn[lighting]) & (lit > lighting))
    return np.bincount(lit[close & weaker], minlength=len(fit)) > 0


def _crowds_own_glow(context: FitContext, fit: Fit) -> np.ndarray:
    """Marks the glows that hold less light than the many sources on them, and so are those sources' wings."""
    (lit, lighting, light), flux, peak = fit.profiles.overlaps, fit.flux, fit.peak(context.psf)
    on_it = (peak[lit] > peak[lighting]) & (light > GLOW_SHARE / 2 * peak[lighting])
    lit, lighting, brightest = lit[on_it], lighting[on_it], np.zeros(len(fit))
    np.maximum.at(brightest, lighting, flux[lit])
    others = np.bincount(lighting, flux[lit], len(fit)) - brightest  # one bright star may lie on any dwarf
    return (np.bincount(lighting, minlength=len(fit)) >= LEAST_CROWD) & (others > flux)


def starlight_on(context: FitContext, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Gives the light of brighter stars at each source's centre, and by how much more it may be."""
    if not fit.is_star.any():
        return np.zeros(len(fit)), np.zeros(len(fit))
    (lit, lighting, light), peak = fit.profiles.overlaps, fit.peak(context.psf)
    lit, lighting, light = (
        each[fit.is_star[lighting] & (peak[lighting] > peak[lit])] for each in (lit, lighting, light)
    )
    raised = replace(fit.profiles, psf=context.psf.raised_tables)
    most = (1 + MODEL_DOUBT) * raised.light_of(lighting, fit.centre.real[lit], fit.centre.imag[lit])
    return np.bincount(lit, light, len(fit)), np.bincount(lit, most - light, len(fit))
