"""Each source against the PSF: its flux and place if it is a star, and how likely that is.

One linear fit has five terms: the PSF, its change with a move along each axis, a constant, and its change as it
widens. The first four give a star's flux and place. The last one's amplitude, over the flux, is the source's `excess`:
about the log of its area over a star's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.least_squares import solve_for
from gpuchisel.arrays.records import Field, Records, Row
from gpuchisel.arrays.scalars import at_least, between, known_or, length
from gpuchisel.backends.protocol import STAR_TERMS, Image, StarProbes
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.stars import ALONG_X, ALONG_Y, LIGHT, PATTERNS, WIDENING
from gpuchisel.stages.sources.state import Figures, Fit, FitContext, fit_radius, noise_under

CONSTANT, DATA = range(PATTERNS, PATTERNS + 2)
"""The terms of `StarSums.products` that follow the PSF's patterns."""

FLOOR_SHARE = 0.1  # of the neighbours' light: the prior's sigma for a level that their models miss
OWN_WINGS = 0.7  # sigma a pixel: a floor up to this, at the end of a clump or a profile, is the source's own light
HIDDEN_LUMPS = 0.1  # a power: detections hide the highest lumps of correlated noise, so a factor of 4 reads 15% low
BORDER = 0.14  # in excess, which is 7% in width: few galaxies are that small, and few stars seem larger
BORDER_ERRORS = 0.3  # the border moves out by so many errors, since faint blends widen stars
EXCESS_ERROR = 3.0  # over the PSF's error: a misfit of 1% is a change in area of about 3%
LEAST_EXCESS_ERROR = 0.02  # stars' colours change their widths by about 1%
UNDECIDED_ERROR = 0.18  # with a larger error in its excess, a source gets no score, unless it is clearly resolved
RESOLVED_SIGMAS = 3.0  # errors in its excess, beyond which a source is clearly resolved
MISFIT_SIGMAS = 4.0  # of chi squared, which noise may add before any of it counts as misfit
LEAST_SEEN = 0.01  # of the PSF: a star that has lost more counts as having this much left


class PsfFit(Records):
    flux = Field()
    flux_error = Field()
    sn = Field()
    """Against the noise without the source's own, as for any other source."""
    step = Field(complex)
    """From where it stands to where it fits best."""
    place_variance = Field()
    place_stretch = Field(complex)
    """These two are as in `Fit`."""
    floor = Field()
    noise = Field()
    others = Field()
    """The mean light of its neighbours, under the PSF."""
    excess = Field()
    excess_error = Field()
    misfit = Field()
    """The RMS residual that noise cannot account for, over the RMS light."""
    blank = Field()
    lost = Field()
    """The share of the PSF on blank or saturated pixels."""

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


class _Star(NamedTuple):
    """What holds for every star of an image."""

    correlation: float
    """The factor by which the noise under it exceeds white noise."""
    effective_area: float
    least_excess_error: float


def fit_psf(context: FitContext, model: Image | None, fit: Fit, places: np.ndarray | None = None) -> PsfFit:
    """Fits the PSF to what the model's other sources leave at each source, or at a complex place near each."""
    psf, radius = context.psf, fit_radius(fit, context.figures)
    # The PSF's error is taken to grow as photon noise does. A bright star's flux is then a plain sum of its pixels.
    peak, ceilings = np.maximum(fit.peak, 0), context.saturation.ceilings(fit.centre.real, fit.centre.imag)
    per_star = peak / psf.peak * (context.per_count + psf.error**2 * np.minimum(peak, ceilings))
    correlation = float(context.correlation.within(math.sqrt(psf.effective_area / math.pi)))
    variance = (fit.sky_noise * correlation) ** 2
    shift = np.zeros(len(fit), complex) if places is None else places - fit.centre
    per_count = np.full(len(fit), context.per_count)
    probes = StarProbes(radius, variance, per_star, per_count, ceilings, shift.real, shift.imag)
    sums = context.backend.compare_stars(context.image, model, fit.profiles, probes)

    found = PsfFit(len(fit)).changed(blank=sums.blank, lost=sums.blank + sums.clipped)
    star = _Star(correlation, psf.effective_area, max(EXCESS_ERROR * float(psf.error), LEAST_EXCESS_ERROR))
    products = np.ascontiguousarray(sums.products.transpose(2, 0, 1))
    _solve(fit.rows, products, np.array(sums.others), radius, star, context.figures, found.rows)
    return found


@compiled
def _solve(
    sources: np.ndarray,
    products: np.ndarray,
    others_under: np.ndarray,
    radii: np.ndarray,
    star: _Star,
    figures: Figures,
    results: np.ndarray,
) -> None:
    for n in range(len(sources)):
        source, matrix, found = sources[n], products[n], results[n]
        others = at_least(known_or(at_least(others_under[n], 0.0) / matrix[LIGHT, CONSTANT], 0.0), 0.0)
        found.others, found.noise = others, noise_under(others, source, figures)
        information = matrix[LIGHT, LIGHT]
        for term in range(LIGHT + 1 if source.pinned else ALONG_Y + 1):
            solve_for(matrix, term)
        # A free constant would let a galaxy's core pass for a star, so it is held to what there is reason to expect.
        pedestal = at_least(abs(source.floor) - OWN_WINGS * source.sky_noise, 0.0)
        floor_variance = _take_floor(matrix, figures.unevenness * found.noise + FLOOR_SHARE * others + pedestal, found)

        variance = matrix[LIGHT, CONSTANT] ** 2 * floor_variance - matrix[LIGHT, LIGHT]
        found.flux, found.flux_error = matrix[LIGHT, DATA], math.sqrt(variance) * star.correlation**HIDDEN_LUMPS
        kept = between(at_least(1 - found.lost, LEAST_SEEN) / (variance * information), 0.0, 1.0)  # of a lone star's
        faint_noise = found.noise * star.correlation * math.sqrt(star.effective_area)
        found.sn = known_or(found.flux / faint_noise * math.sqrt(kept), 0.0)

        per_flux = 1 / found.flux if found.flux > 0 else np.nan
        _read_place(matrix, per_flux, found)
        found.excess = matrix[WIDENING, DATA] / matrix[WIDENING, WIDENING] * per_flux
        found.excess_error = length(complex(per_flux / math.sqrt(matrix[WIDENING, WIDENING]), star.least_excess_error))
        pixels = np.pi * (radii[n] / star.correlation) ** 2
        beyond_noise = matrix[DATA, DATA] - pixels - MISFIT_SIGMAS * math.sqrt(2 * pixels) * star.correlation
        found.misfit = math.sqrt(at_least(beyond_noise / information, 0.0)) * per_flux


@helper
def _take_floor(matrix: np.ndarray, most: float, found: Row) -> float:
    """Fits a constant of about `most` at most, and takes it out of the data in place. Returns its variance."""
    variance = 1 / (matrix[CONSTANT, CONSTANT] + 1 / most**2)
    found.floor = between(known_or(matrix[CONSTANT, DATA] * variance, 0.0), -most, most)
    for other in range(STAR_TERMS):
        matrix[DATA, other] -= found.floor * matrix[CONSTANT, other]
    for other in range(STAR_TERMS):
        matrix[other, DATA] -= found.floor * matrix[other, CONSTANT]
    return variance


@helper
def _read_place(matrix: np.ndarray, per_flux: float, found: Row) -> None:
    step_x, step_y = matrix[ALONG_X, DATA] * per_flux, matrix[ALONG_Y, DATA] * per_flux
    found.step = complex(known_or(step_x, 0.0), known_or(step_y, 0.0))
    along_x, along_y = -matrix[ALONG_X, ALONG_X] * per_flux**2, -matrix[ALONG_Y, ALONG_Y] * per_flux**2
    found.place_variance = (along_x + along_y) / 2
    found.place_stretch = complex((along_x - along_y) / 2, -matrix[ALONG_X, ALONG_Y] * per_flux**2)
