"""Each row's total flux without its parts, and the variance of that.

A star's total is that of the PSF which fits it. A galaxy's is the light of its rings, with its share of what the model
left, raised for the wings that lie beyond its aperture.
"""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.arrays.records import Row
from gpuchisel.arrays.scalars import at_least, at_most, interpolated, known_and_at_least
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.stages.sources.noise import factor_under_gaussian
from gpuchisel.stages.sources.psf_fit import PsfFit
from gpuchisel.stages.sources.sharing import Shares
from gpuchisel.stages.sources.state import Figures, Fit, FitContext

APERTURE_NOISE = 1.15  # over a fixed aperture's, since a profile's own end follows the noise
HOST_SHARE = 0.1  # of a star's flux: a halo with more is no wing of the PSF but a galaxy around it, and counts
WHOLE_CORE = 0.1  # of the PSF's light: a star that has lost more to blanks or saturation shows no true width
SOLE_CLAIM = 0.7  # of a detection's residual: no other source has a claim to set against a larger one


def own_fluxes(
    context: FitContext,
    fit: Fit,
    as_stars: PsfFit,
    aperture: np.ndarray,
    half_light: np.ndarray,
    shares: Shares,
    sky_error: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Gives each row's total flux without its parts, and its variance."""
    flux, variance = np.empty(len(fit)), np.empty(len(fit))
    sizes = aperture, context.psf.scale_of(half_light), *context.psf.growth
    _fill(fit.rows, as_stars.rows, shares.rows, *sizes, np.array(sky_error, float), context.figures, flux, variance)
    return flux, variance


@compiled
def _fill(
    sources: np.ndarray,
    as_stars: np.ndarray,
    shares: np.ndarray,
    apertures: np.ndarray,
    scales: np.ndarray,
    psf_radii: np.ndarray,
    psf_light: np.ndarray,
    sky_error: np.ndarray,
    figures: Figures,
    fluxes: np.ndarray,
    variances: np.ndarray,
) -> None:
    for n in range(len(sources)):
        source = sources[n]
        if source.is_star:
            fluxes[n], variances[n] = _of_a_star(source, as_stars[n], shares[n], figures)
            continue
        area = at_least(shares[n].area, np.pi * apertures[n] ** 2)
        radius = math.sqrt(area / np.pi)
        enclosed = interpolated(radius * scales[n], psf_radii, psf_light)
        fluxes[n] = (source.ring_flux + shares[n].light) / enclosed
        variance = area * (APERTURE_NOISE * source.noise * factor_under_gaussian(figures.correlation, radius / 2)) ** 2
        variance += figures.per_count * at_least(fluxes[n], 0.0) + (area * sky_error[n]) ** 2
        variance += (
            source.flux_step * (1 - source.pace) / 2
        ) ** 2  # of a profile that could end at either of two radii
        variances[n] = variance / enclosed**2


@helper
def _of_a_star(source: Row, as_star: Row, share: Row, figures: Figures) -> tuple[float, float]:
    host = source.ring_flux * (source.ring_flux > HOST_SHARE * source.star_flux)
    # A faint row that passes for a star may be a small galaxy, of which the PSF's flux misses half its excess.
    unresolved = as_star.flux * at_most(known_and_at_least(as_star.excess, 0.0), 1.0) / 2
    chance = (as_star.lost < WHOLE_CORE) / (1 + math.exp(figures.star_odds))
    variance = as_star.flux_error**2 + chance * unresolved**2 + (host / 2) ** 2
    # Much light around a star, that no other source can claim, may be its own after all.
    if share.fraction * share.counted > SOLE_CLAIM and share.light > HOST_SHARE * source.star_flux:
        variance += share.light**2
    return as_star.flux + host, variance
