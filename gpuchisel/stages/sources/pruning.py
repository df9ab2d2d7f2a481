"""Rows that the fit does not need: those that repeat another, and those that a star's own light explains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuchisel.arrays.records import Row
from gpuchisel.arrays.scalars import at_least, at_most, length
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.stages.sources.ring_step import AMPLE_SN
from gpuchisel.stages.sources.search import MODEL_DOUBT
from gpuchisel.stages.sources.state import Fit, FitContext

NEAREST_PAIR = 0.65  # FWHMs of the narrower of two sources: two that are closer make one peak
GLOW_WINDOW = 3.0  # FWHMs: a faint source with a wider window is a glow, whose centre is poorly known
LEAST_CROWD = 10  # sources on a glow: fewer may lie in front of a dwarf galaxy
GLOW_SHARE = 0.5  # of its own light: two glows are one if the other gives it more than this

MEMBERS, THEIR_FLUX, BRIGHTEST = range(3)
"""What is gathered of the sources that lie on each row."""


def needless(context: FitContext, fit: Fit, least_sn: float) -> np.ndarray:
    """Marks the rows that are too faint, or whose light others account for. A pinned row is always needed."""
    (lit, lighting, light), marked = fit.profiles.overlaps, np.zeros(len(fit), bool)
    places = (fit.centre + fit.window / 2)[lit]
    own = fit.profiles.light_of(lit, places.real, places.imag) if len(lit) else light
    seeing = float(context.psf.fwhm if context.psf.has_one_peak else context.psf.fwhm / 2)  # edges tell such apart
    limits = starlight_on(context, fit)[1], float(least_sn), seeing
    _mark(fit.rows, lit, lighting, light, own, *limits, np.zeros((len(fit), 3)), marked)
    return marked


@compiled
def _mark(
    sources: np.ndarray,
    lit: np.ndarray,
    lighting: np.ndarray,
    light: np.ndarray,
    own: np.ndarray,
    starlight_doubt: np.ndarray,
    least_sn: float,
    seeing: float,
    crowds: np.ndarray,
    marked: np.ndarray,
) -> None:
    """Marks the less significant of two rows that are one source, and each glow that is only a crowd's wings.

    `own` is the light of the one that is lit, a little way from its centre.
    """
    for pair in range(len(lit)):
        n, under = lit[pair], lighting[pair]
        source, other = sources[n], sources[under]
        one_glow = _is_glow(source, seeing) and _is_glow(other, seeing) and light[pair] > GLOW_SHARE * own[pair]
        if one_glow or _in_one_place(source, other, seeing):
            marked[n] |= other.pinned or source.sn < other.sn or (source.sn == other.sn and n > under)
        if source.peak > other.peak and light[pair] > GLOW_SHARE / 2 * other.peak:
            crowds[under, MEMBERS] += 1
            crowds[under, THEIR_FLUX] += source.flux
            crowds[under, BRIGHTEST] = at_least(crowds[under, BRIGHTEST], source.flux)
    for n in range(len(sources)):
        others = crowds[n, THEIR_FLUX] - crowds[n, BRIGHTEST]  # one bright star may lie on any dwarf
        source, is_wings = sources[n], crowds[n, MEMBERS] >= LEAST_CROWD and others > sources[n].flux
        too_faint = not source.sn > least_sn or source.peak < starlight_doubt[n]
        marked[n] = (marked[n] or is_wings or too_faint) and not source.pinned


@helper
def _is_glow(source: Row, seeing: float) -> bool:
    return source.window > GLOW_WINDOW * seeing and source.sn < AMPLE_SN


@helper
def _in_one_place(source: Row, other: Row, seeing: float) -> bool:
    first = seeing if source.is_star else at_least(2 * source.half_width, seeing)
    second = seeing if other.is_star else at_least(2 * other.half_width, seeing)
    narrower, wider = at_most(first, second), at_least(first, second)
    alike = source.is_star == other.is_star or wider < 2 * narrower  # a galaxy may have a nucleus
    return alike and length(source.centre - other.centre) < NEAREST_PAIR * narrower


def starlight_on(context: FitContext, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Gives the light of brighter stars at each source's centre, and by how much more it may be."""
    if not np.count_nonzero(fit.is_star):
        return np.zeros(len(fit)), np.zeros(len(fit))
    (lit, lighting, light), peak = fit.profiles.overlaps, fit.peak
    lit, lighting, light = (
        each[fit.is_star[lighting] & (peak[lighting] > peak[lit])] for each in (lit, lighting, light)
    )
    raised = replace(fit.profiles, psf=context.psf.raised_tables)
    most = (1 + MODEL_DOUBT) * raised.light_of(lighting, fit.centre.real[lit], fit.centre.imag[lit])
    return np.bincount(lit, light, len(fit)), np.bincount(lit, most - light, len(fit)).astype(float)
