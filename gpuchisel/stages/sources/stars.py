"""Each source against the PSF: its flux and place if it is a star, and how likely that is.

One linear fit has five terms: the PSF, its change with a move along each axis, a constant, and its change as it
widens. The first four give a star's flux and place. The last one's amplitude, over the flux, is the source's `excess`:
about the log of its area over a star's.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import Image, StarProbes
from gpuchisel.geometry.profiles import Profiles, rings_to
from gpuchisel.geometry.stars import ALONG_X, ALONG_Y, LIGHT, PATTERNS, WIDENING
from gpuchisel.stages.sources.psf.shape import Psf
from gpuchisel.stages.sources.ring_step import limited, next_centre
from gpuchisel.stages.sources.state import Fit, FitContext, with_psf

CONSTANT, DATA = range(PATTERNS, PATTERNS + 2)
"""The terms of `StarSums.products` that follow the PSF's patterns."""

FLOOR_SHARE = 0.1  # of the neighbours' light: the prior's sigma for a level that their models miss
OWN_WINGS = 0.7  # sigma a pixel: a floor up to this, at the end of a clump or a profile, is the source's own light
HIDDEN_LUMPS = 0.1  # a power: detections hide the highest lumps of correlated noise, so a factor of 4 reads 15% low
BORDER = 0.14  # in excess, which is 7% in width: few galaxies are that small, and few stars seem larger
BORDER_ERRORS = 0.3  # the border moves out by so many errors, since faint blends widen stars
FAINT_ERROR = 0.08  # in excess: with less, the odds hardly move the border
ODDS_ROUNDS = 20  # of expectation and maximisation, which is slow where the two kinds overlap
BLENDS = 0.4  # in excess and in misfit: in a crowd of stars, what is no wider than this is likelier two of them
CLEAR_ODDS = 1.5  # as a log: from four stars to a galaxy on, the whole of that is allowed
CROWD_SIDE = 20.0  # FWHMs: of the squares in which neighbours are counted
FEW_BLENDS = 0.05  # neighbours within 1.5 FWHMs of a source, on average: an image with fewer is no crowd
STICKING = 0.3  # errors beyond the border at which a star becomes a galaxy, so that it does not go back and forth
EXCESS_ERROR = 3.0  # over the PSF's error: a misfit of 1% is a change in area of about 3%
LEAST_EXCESS_ERROR = 0.02  # stars' colours change their widths by about 1%
UNDECIDED_ERROR = 0.18  # with a larger error in its excess, a source gets no score, unless it is clearly resolved
RESOLVED_SIGMAS = 3.0  # errors in its excess, beyond which a source is clearly resolved
SHARPEST = 0.4  # in excess below a star's: what is narrower still is a hit or a warm pixel
MOST_MISFIT = 0.25  # the RMS misfit of a star's core over its RMS light, with saturated ones in mind
FAINTEST_LIGHT = 0.03  # sigma a pixel: a star is not drawn where it is fainter than the sky is well known
HALO_SHARE = 0.7  # of the PSF's reach, beyond which it is forced towards 0
HALO_LIGHT = 0.5  # sigma a pixel: a star that is so bright there has wings beyond the PSF, and gets a halo too


class PsfFit(NamedTuple):
    flux: np.ndarray
    flux_error: np.ndarray
    sn: np.ndarray
    """Against the noise without the source's own, as for any other source."""
    step: np.ndarray
    """Complex: from where it stands to where it fits best."""
    place_variance: np.ndarray
    floor: np.ndarray
    noise: np.ndarray
    excess: np.ndarray
    excess_error: np.ndarray
    misfit: np.ndarray
    """The RMS residual that noise cannot account for, over the RMS light."""
    blank: np.ndarray
    lost: np.ndarray
    """The share of the PSF on blank or saturated pixels."""

    def taken(self, chosen: np.ndarray) -> PsfFit:
        return PsfFit(*(each[chosen] for each in self))

    @property
    def beyond_the_border(self) -> np.ndarray:
        """In errors: negative for a star."""
        return (self.excess - BORDER) / self.excess_error - BORDER_ERRORS

    @property
    @np.errstate(over="ignore")
    def score(self) -> np.ndarray:
        """About the chance that it is a star; NaN if the data cannot tell."""
        decided = (self.excess_error < UNDECIDED_ERROR) | (self.excess > RESOLVED_SIGMAS * self.excess_error)
        return np.where(decided, 1 / (1 + np.exp(1.7 * self.beyond_the_border)), np.nan)


@np.errstate(divide="ignore", invalid="ignore")
def fit_psf(context: FitContext, model: Image | None, fit: Fit) -> PsfFit:
    """Fits the PSF to what the model's other sources leave at each source."""
    psf, centre, radius = context.psf, fit.centre, fit_radius(context, fit)
    # The PSF's error is taken to grow as photon noise does. A bright star's flux is then a plain sum of its pixels.
    brightness = np.clip(fit.peak(psf) / psf.peak, 0, None)
    highest = np.minimum(psf.peak * brightness, ceilings := context.saturation.ceilings(centre.real, centre.imag))
    per_star = brightness * (context.per_count + psf.error**2 * highest)
    correlation = context.correlation.within(np.sqrt(psf.effective_area / np.pi))
    variance = (fit.sky_noise * correlation) ** 2
    probes = StarProbes(radius, variance, per_star, np.full(len(fit), context.per_count), ceilings)
    sums = context.backend.compare_stars(context.image, model, fit.profiles, probes)

    others = np.nan_to_num(np.maximum(sums.others, 0) / sums.products[LIGHT, CONSTANT], posinf=0).clip(0)
    noise, matrix = context.noise_under(others, fit.sky_noise), sums.products.copy()
    for term in (LIGHT,) if context.forced else (LIGHT, ALONG_X, ALONG_Y):
        _solve_for(matrix, term)
    # A free constant would let a galaxy's core pass for a star, so it is held to what there is reason to expect.
    pedestal = np.maximum(np.abs(fit.floor) - OWN_WINGS * fit.sky_noise, 0)
    floor, floor_variance = _take_floor(matrix, context.unevenness * noise + FLOOR_SHARE * others + pedestal)

    flux, flux_variance = matrix[LIGHT, DATA], matrix[LIGHT, CONSTANT] ** 2 * floor_variance - matrix[LIGHT, LIGHT]
    lit, lost = np.where(flux > 0, flux, np.nan), sums.blank + sums.clipped
    excess_error = np.hypot(matrix[WIDENING, WIDENING] ** -0.5 / lit, max(EXCESS_ERROR * psf.error, LEAST_EXCESS_ERROR))
    pixels = np.pi * radius**2 / correlation**2
    misfit = (matrix[DATA, DATA] - pixels - 4 * np.sqrt(2 * pixels) * correlation) / sums.products[LIGHT, LIGHT]
    faint_sn = flux / (noise * correlation * np.sqrt(psf.effective_area))
    kept = np.maximum(1 - lost, 0.01) / (flux_variance * sums.products[LIGHT, LIGHT])  # of a lone star's information
    return PsfFit(
        flux=flux,
        flux_error=np.sqrt(flux_variance) * correlation**HIDDEN_LUMPS,
        sn=np.nan_to_num(faint_sn * np.sqrt(np.clip(kept, 0, 1))),
        step=np.nan_to_num((matrix[ALONG_X, DATA] + 1j * matrix[ALONG_Y, DATA]) / lit),
        place_variance=-matrix[[ALONG_X, ALONG_Y, ALONG_X], [ALONG_X, ALONG_Y, ALONG_Y]].T / lit[:, None] ** 2,
        floor=floor,
        noise=noise,
        excess=matrix[WIDENING, DATA] / matrix[WIDENING, WIDENING] / lit,
        excess_error=excess_error,
        misfit=np.sqrt(np.maximum(misfit, 0)) / lit,
        blank=sums.blank,
        lost=lost,
    )


def fit_radius(context: FitContext, fit: Fit) -> np.ndarray:
    """Gives the radius within which the PSF is fitted: further out if the core is lost, to see as much again."""
    return context.psf.fit_radius + 1.5 * fit.lost_core


def _take_floor(matrix: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fits a constant of about `most` at most, and takes it out of the data in place. Returns it and its variance."""
    variance = 1 / (matrix[CONSTANT, CONSTANT] + most**-2)
    floor = np.clip(np.nan_to_num(matrix[CONSTANT, DATA] * variance), -most, most)
    matrix[DATA] -= floor * matrix[CONSTANT]
    matrix[:, DATA] -= floor * matrix[:, CONSTANT]
    return floor, variance


def _solve_for(matrix: np.ndarray, term: int) -> None:
    """Adds one term to each source's least-squares fit, in place, by the sweep operator (Goodnight 1979).

    Among the terms solved for, the matrix then holds minus the covariance, and their rows hold their coefficients.
    The rest of it holds the products of what they leave of the other terms.
    """
    pivot, row = matrix[term, term].copy(), matrix[term].copy()
    matrix -= row[:, None] * (row / pivot)
    matrix[term] = matrix[:, term] = row / pivot
    matrix[term, term] = -1 / pivot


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
    psf, pace = context.psf, np.where(fit.is_star, fit.pace, 1)
    flux = fit.star_flux + pace * (found.flux - fit.star_flux)
    reach = star_reach(psf, flux, fit.sky_noise)
    keeps_halo = fit.is_star & has_halo(context, fit)
    rings = fit.profiles.with_values(fit.profiles.values * keeps_halo[fit.profiles.owners])
    rings = rings.taken(np.arange(len(fit)), np.where(keeps_halo, rings.counts, 2))
    step = limited(found.step, psf.fwhm / 3) * (not context.forced)
    moved = replace(fit, profiles=rings).moved_to(next_centre(fit, step), 0 * fit.shear)
    return replace(
        moved,
        profiles=with_psf(moved.profiles, psf, flux, reach),
        ring_flux=fit.ring_flux * keeps_halo,
        floor=fit.floor,
        window=np.full(len(fit), context.point_window),
        noise=found.noise,
        sn=found.sn,
        flux_error=found.flux_error,
        place_variance=found.place_variance,
        blank_share=found.blank,
        cut_short=np.zeros(len(fit), bool),
        flux_step=found.flux - np.where(fit.is_star, fit.star_flux, fit.ring_flux),
        place_step=step,
    )


def star_reach(psf: Psf, flux: np.ndarray, sky_noise: np.ndarray) -> np.ndarray:
    """Gives the radius out to which each star's light matters."""
    return psf.reach_above(FAINTEST_LIGHT * sky_noise / np.maximum(np.abs(flux), 1e-30))


def has_halo(context: FitContext, fit: Fit) -> np.ndarray:
    """Says which stars are so bright that their light may go on beyond the PSF's end."""
    return fit.star_flux * context.psf.at(HALO_SHARE * context.psf.reach) > HALO_LIGHT * fit.sky_noise


def as_rings(context: FitContext, fit: Fit) -> Fit:
    """Turns stars back into round profiles, which the next rounds are free to widen."""
    reach = np.full(len(fit), 2 * context.psf.fit_radius) + 3 * fit.lost_core
    rings = Profiles.empty(
        fit.profiles.shape, fit.profiles.spacing, fit.profiles.ellipses, rings_to(reach, fit.profiles.spacing)
    )
    light = np.maximum(context.psf.at(rings.radii) - context.psf.at(reach)[rings.owners], 0)
    rings = with_psf(rings.with_values(light * np.maximum(fit.star_flux, 0)[rings.owners]), context.psf)
    return replace(fit, profiles=rings, ring_flux=rings.ring_totals(), search=1.5 * reach, flux_step=fit.star_flux)
