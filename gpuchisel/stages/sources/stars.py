"""Telling stars from galaxies, and one step of the fit for those that are stars.

A source is a star if it is hardly wider than the PSF. Where noise hides that, the image's own odds of a star decide.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.scalars import limited
from gpuchisel.common.compilation import compiled
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.geometry.rings import rings_to
from gpuchisel.stages.sources.psf.shape import Psf
from gpuchisel.stages.sources.psf_fit import BORDER, RESOLVED_SIGMAS, PsfFit
from gpuchisel.stages.sources.state import Figures, Fit, FitContext, has_halo, move, with_psf

FAINT_ERROR = 0.08  # in excess: with less, the odds hardly move the border
ODDS_ROUNDS = 20  # of expectation and maximisation, which is slow where the two kinds overlap
BLENDS = 0.4  # in excess and in misfit: in a crowd of stars, what is no wider than this is likelier two of them
CLEAR_ODDS = 1.5  # as a log: from four stars to a galaxy on, the whole of that is allowed
CROWD_SIDE = 20.0  # FWHMs: of the squares in which neighbours are counted
FEW_BLENDS = 0.05  # neighbours within 1.5 FWHMs of a source, on average: an image with fewer is no crowd
STICKING = 0.3  # errors beyond the border at which a star becomes a galaxy, so that it does not go back and forth
SHARPEST = 0.4  # in excess below a star's: what is narrower still is a hit or a warm pixel
MOST_MISFIT = 0.25  # the RMS misfit of a star's core over its RMS light, with saturated ones in mind
FAINTEST_LIGHT = 0.03  # sigma a pixel: a star is not drawn where it is fainter than the sky is well known
LONGEST_STEP = 1 / 3  # FWHMs: the PSF's slopes predict no longer a move


def odds_of_a_star(found: PsfFit) -> float:
    """Estimates the log of the odds that one of this image's faint, compact sources is a star and not a galaxy."""
    faint = (found.excess_error > FAINT_ERROR) & (np.abs(found.excess) < 2 * BORDER + 2 * found.excess_error)
    evidence, odds = 2 * BORDER * (BORDER - found.excess[faint]) / found.excess_error[faint] ** 2, 0.0
    for _ in range(ODDS_ROUNDS):
        stars = np.sum(1 + np.tanh((odds + evidence) / 2)) / 2
        odds = np.log((stars + 1) / (len(evidence) - stars + 1))
    return float(odds)


def crowding(context: FitContext, fit: Fit) -> float:
    """Says, from 0 to 1, how often chance puts a neighbour into a typical source's core."""
    side = CROWD_SIDE * context.psf.fwhm
    squares = np.floor(fit.centre.real / side) + 1j * np.floor(fit.centre.imag / side)
    _, square, counts = np.unique(squares, return_inverse=True, return_counts=True)
    neighbours = np.pi * (1.5 / CROWD_SIDE) ** 2 * (np.median(counts[square]) - 1) if len(fit) else 0
    return float(np.interp(neighbours, [FEW_BLENDS, 2 * FEW_BLENDS], [0, 1]))


def are_stars(context: FitContext, fit: Fit, found: PsfFit) -> np.ndarray:
    """Says which sources are likelier stars than galaxies. One that is a star already stays so until it is clearly not.

    The border lies halfway to a small galaxy's excess. The less the data say, the more the image's own odds move it.
    """
    border = BORDER + np.minimum(context.star_odds * found.excess_error**2 / (2 * BORDER), 2 * found.excess_error)
    border += (allowance := BLENDS * context.crowding * np.clip(context.star_odds / CLEAR_ODDS, 0, 1))
    narrow = (found.excess < border + STICKING * found.excess_error * fit.is_star) | (found.lost > 0.2)
    too_sharp = found.excess < -SHARPEST - RESOLVED_SIGMAS * found.excess_error
    return (
        narrow
        & ~(too_sharp & (found.lost < 0.2))
        & (found.misfit < MOST_MISFIT + allowance)
        & np.isfinite(found.flux_error)
    )


def star_step(context: FitContext, fit: Fit, found: PsfFit) -> Fit:
    """Makes these sources stars, and steps their fluxes and places at their pace. A new star takes the whole step."""
    psf, keeps_halo = context.psf, fit.is_star & has_halo(fit, context.figures)
    stepped = fit.changed(ring_flux=fit.ring_flux * keeps_halo)
    _step_stars(stepped.rows, found.rows, context.figures)
    rings = fit.profiles.resized(np.where(keeps_halo, fit.profiles.counts, 2))
    rings = stepped.placed(rings.with_values(rings.values * keeps_halo[rings.owners]))
    reach = star_reach(psf, stepped.star_flux, fit.sky_noise)
    return stepped.with_profiles(with_psf(rings, psf, stepped.star_flux, reach), psf)


@compiled
def _step_stars(sources: np.ndarray, results: np.ndarray, figures: Figures) -> None:
    for n in range(len(sources)):
        source, found = sources[n], results[n]
        source.flux_step = found.flux - (source.star_flux if source.is_star else source.flux)
        source.star_flux += (source.pace if source.is_star else 1.0) * (found.flux - source.star_flux)
        move(source, limited(found.step, LONGEST_STEP * figures.seeing), figures)
        source.shear, source.window, source.cut_short = 0j, figures.point_window, False
        source.noise, source.sn, source.flux_error = found.noise, found.sn, found.flux_error
        source.place_variance, source.place_stretch = found.place_variance, found.place_stretch
        source.blank_share = found.blank


def star_reach(psf: Psf, flux: np.ndarray, sky_noise: np.ndarray) -> np.ndarray:
    """Gives the radius out to which each star's light matters."""
    return psf.reach_above(FAINTEST_LIGHT * sky_noise / np.maximum(np.abs(flux), 1e-30))


def as_rings(context: FitContext, fit: Fit) -> Fit:
    """Turns stars back into round profiles, which the next rounds are free to widen."""
    reach = np.full(len(fit), 2 * context.psf.fit_radius) + 3 * fit.lost_core
    rings = Profiles.empty(
        fit.profiles.shape, fit.profiles.spacing, fit.profiles.ellipses, rings_to(reach, fit.profiles.spacing)
    )
    light = np.maximum(context.psf.at(rings.radii) - context.psf.at(reach)[rings.owners], 0)
    rings = with_psf(rings.with_values(light * np.maximum(fit.star_flux, 0)[rings.owners]), context.psf)
    ringed = fit.changed(ring_flux=rings.ring_totals(), search=1.5 * reach, flux_step=fit.star_flux)
    return ringed.with_profiles(rings, context.psf)
