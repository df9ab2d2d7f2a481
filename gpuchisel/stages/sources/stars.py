"""Each source against the PSF: its flux if it is a star, and how likely that is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.host.statistics import robust_deviation
from gpuchisel.stages.sources.photometer import Flux, Photometer

FLUX_REACH, SIZE_REACH = 2.0, 1.3  # in FWHMs; the second is short, to miss neighbours that have no row
WIDER = 1.2
CLEAR_ERROR, LOCUS_WIDTH, LEAST_STARS, STARS_A_TERM = 0.05, 0.15, 5, 12
ROUNDS = 8
PROFILE_ERROR = 0.005  # of a flux: no star has quite the typical profile
LEAST_SCATTER, UNKNOWN_SCATTER = 0.02, 0.08
BORDER, BORDER_ERRORS = 0.2, 0.3  # few galaxies have a smaller excess, and few stars are given more by faint blends
UNDECIDED_ERROR, RESOLVED_SIGMAS = 0.25, 3.0


class Stellarity(NamedTuple):
    flux: Flux
    score: np.ndarray
    """From 0 for a galaxy to 1 for a star; NaN if the data cannot tell."""


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def against_the_psf(meter: Photometer, sound: np.ndarray) -> Stellarity:
    """A least-squares fit of the PSF, and of its change with size. Only `sound` sources have their true shape.

    The second's amplitude over the first's is the excess: about the log of the source's area over a star's.
    """
    model, psf = meter.model, meter.model.psf
    far, radii = (np.linspace(0, reach * psf.fwhm, 33) for reach in (FLUX_REACH, SIZE_REACH))
    star = psf.at(radii)
    change = (psf.at(radii / WIDER) / WIDER**2 - star) / np.log(WIDER**2)
    change -= star * np.sum(change * star * radii) / np.sum(star * star * radii)

    def amplitude(reach: float, pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = meter.sums(reach, taper=pattern)
        return (sums.residual + sums.own) / sums.squared, meter.error(sums) / sums.squared

    (flux, flux_error), (wider, wider_error) = amplitude(far[-1], psf.at(far)), amplitude(radii[-1], change)
    excess, error = wider / flux, np.where(flux > 0, wider_error / flux, np.nan)
    locus, scatter = _locus(model.x, model.y, excess, sound & (error < CLEAR_ERROR) & (psf.origin == "stars"))
    known = np.where(psf.origin == "guessed", np.nan, 1.0)
    return Stellarity(
        Flux(flux, np.hypot(flux_error, PROFILE_ERROR * flux), np.zeros(len(flux), int)).over(known / (1 + locus / 2)),
        np.where(sound, known * _score(excess - locus, np.hypot(error, scatter)), np.nan),
    )


def _locus(x: np.ndarray, y: np.ndarray, excess: np.ndarray, clear: np.ndarray) -> tuple[np.ndarray, float]:
    """The stars' own excess at each source, which follows the PSF's width over the image; and their scatter."""
    stars, locus = clear & (np.abs(excess) < LOCUS_WIDTH), np.zeros(len(x))
    if np.count_nonzero(stars) < LEAST_STARS:
        return locus, UNKNOWN_SCATTER
    for _ in range(ROUNDS):
        # Beyond the stars, it is held level.
        u, v = ((each.clip(each[stars].min(), each[stars].max()) - each.mean()) / (np.ptp(each) + 1) for each in (x, y))
        terms = np.column_stack([np.ones(len(x)), u, v, u * u, u * v, v * v])
        count = next(n for n in (6, 3, 1) if n == 1 or n * STARS_A_TERM <= np.count_nonzero(stars))
        locus = terms[:, :count] @ np.linalg.lstsq(terms[stars, :count], excess[stars])[0]
        scatter = max(robust_deviation((excess - locus)[stars]), LEAST_SCATTER)
        near = clear & (np.abs(excess - locus) < min(4 * scatter, LOCUS_WIDTH))
        stars = near if np.count_nonzero(near) >= LEAST_STARS else stars
    return locus, scatter


def _score(excess: np.ndarray, error: np.ndarray) -> np.ndarray:
    """About the chance that the true excess lies below the border."""
    score = 1 / (1 + np.exp(1.7 * (excess - BORDER - BORDER_ERRORS * error) / error))
    return np.where((error < UNDECIDED_ERROR) | (excess > RESOLVED_SIGMAS * error), score, np.nan)
