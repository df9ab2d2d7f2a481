"""Measuring the PSF's core from the stars' pixels.

Each star samples the PSF at its own offset from the pixel grid, so together they fix it more finely than the pixels
do (Anderson & King 2000). The PSF is kept on a grid of knots. In turn, each star's flux and place are fitted to it, and
the stars' misfits are averaged onto the knots. What is left is regressed on the stars' places, with a polynomial whose
degree is the one that best predicts each star from the others.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import median_of
from gpuchisel.geometry.kernel import FWHM_IN_SIGMAS
from gpuchisel.stages.sources.psf.resampling import distances, interpolation, offsets, resampled, shifted
from gpuchisel.stages.sources.psf.selection import LEAST_STARS
from gpuchisel.stages.sources.psf.shape import finest_sigma
from gpuchisel.stages.sources.psf.variation import Variation

KNOTS_A_SIGMA = 1.4  # Lanczos's kernel then follows a Gaussian to 0.2% of its peak
CLOSEST_KNOTS = 0.3  # pixels, which is enough for a FWHM of one
MOST_ROUNDS = 8  # each leaves about a third of the error; stars that are undersampled need the most
SETTLED = 0.9  # a round that leaves more of the misfit than this is the last
FIRST_ERROR = 0.15  # of a star's light in a pixel, before that is measured
LEAST_ERROR = 0.003  # the same at best: interpolating the PSF errs by about as much
OUTLIER_SIGMAS = 4.0  # a pixel that is further off holds a neighbour or a hit
HOPELESS = 1.0  # a misfit as large as the light itself, which no round would mend
ODD_STAR = 3.0  # times the median misfit: such a star is a double or a galaxy
SHARPENING_STEPS = 4  # in a round: each averages what the last has left, and so restores finer detail
SHARPENING = 3.0  # the variance of a knot, over that of the smoother mean from which the rounds sharpen it
MOST_DEGREE = 4  # follows a FWHM that grows by half into the corners, to 1%
STARS_A_TERM = 4  # the fewest for each term of the polynomial
LEAST_GAIN = 0.9  # a higher degree must bring the misfit of unseen stars down to this share
MOST_LEVERAGE = 4.0  # at a corner: the polynomial's variance there, over one star's
MOST_TERMS = 6  # the variation's strongest components; each costs time in every pixel of every star
LEAST_TERM = 1e-3  # of the PSF's norm: a weaker component changes no flux


class NotAlike(Exception):
    """The sources that were taken for stars have no shape in common."""


class Stamps(NamedTuple):
    """Squares of pixels about stars, with NaN where there is no measurement."""

    pixels: np.ndarray
    centre: np.ndarray
    """Complex, in the image."""
    phase: np.ndarray
    """Complex: each star's offset from its square's middle pixel."""
    noise: np.ndarray
    per_count: float

    def taken(self, chosen: np.ndarray) -> Stamps:
        return Stamps(self.pixels[chosen], self.centre[chosen], self.phase[chosen], self.noise[chosen], self.per_count)

    def variance(self, light: np.ndarray, error: float) -> np.ndarray:
        """Gives each pixel's, if it holds that light and the PSF is off by that share."""
        of_the_pixels = self.noise[:, None, None] ** 2 + self.per_count * np.maximum(light, 0)
        return of_the_pixels + (error * light) ** 2 if error else of_the_pixels


class Core(NamedTuple):
    terms: np.ndarray
    """On the knots. The first is the mean, whose light is about 1 and whose edge is at about 0."""
    spacing: float
    variation: Variation
    error: float
    variance: np.ndarray
    """Of the mean at each knot, from the stars' scatter."""

    def patterns(self, centres: np.ndarray, across: np.ndarray, down: np.ndarray) -> np.ndarray:
        """Draws for each star a unit flux, its change for a move of a pixel along x and along y, and a background."""
        local = np.tensordot(self.variation.weights(centres).astype(np.float32), self.terms, 1)
        # The spacing is negative since a star's move shifts the PSF's argument the other way.
        along_y, along_x = np.gradient(local, -self.spacing, axis=(1, 2))
        drawn = np.ones((len(local), 4, down.shape[1], across.shape[1]), local.dtype)
        for place, each in enumerate((local, along_x, along_y)):
            np.matmul(down @ each, across.mT, out=drawn[:, place])
        return drawn


class StarFit(NamedTuple):
    flux: np.ndarray
    step: np.ndarray
    """Complex: how far each star should move."""
    light: np.ndarray
    slopes: np.ndarray
    """Its change for a move of a pixel along x, and along y."""
    residual: np.ndarray
    """0 where there is no measurement."""
    weight: np.ndarray
    """Each pixel's inverse variance; 0 where it is an outlier."""
    misfit: np.ndarray
    """The RMS residual beyond the noise, over the RMS light."""
    chi: np.ndarray
    """The RMS of the residual over its expected deviation, weighted by the light."""
    across: np.ndarray
    down: np.ndarray
    """The matrices that read the knots at its columns, and at its rows."""


def measure_core(stamps: Stamps, fwhms: np.ndarray) -> tuple[Core, Stamps, np.ndarray]:
    """Returns the core, the stars that it fits with their places refined, and their fluxes.

    `fwhms` are their rough widths."""
    core, first_phase = _first_core(stamps, fwhms), stamps.phase
    misfit = np.inf
    for done in range(MOST_ROUNDS):
        fit = fit_stars(core, stamps)
        usual = fit.misfit < HOPELESS
        if done > 1:  # by now the variation is known, so the corners' stars are not taken for odd ones
            usual &= fit.chi <= ODD_STAR * median_of(fit.chi)
        if np.count_nonzero(usual) < LEAST_STARS:
            raise NotAlike
        if not usual.all():
            stamps, first_phase, fit = stamps.taken(usual), first_phase[usual], StarFit(*(each[usual] for each in fit))
        misfit, before = _typical_misfit(fit), misfit
        if done > 2 and (misfit > SETTLED * before or misfit <= 2 * LEAST_ERROR or done + 1 == MOST_ROUNDS):
            break
        phase = first_phase + _own_shifts(core, stamps, stamps.phase + fit.step - first_phase)
        core = _improved(core, stamps, _anchored(fit, phase - stamps.phase))
        stamps = stamps._replace(phase=phase)
    return core._replace(error=misfit), stamps, fit.flux


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # what is no star gets a misfit that says so
def fit_stars(core: Core, stamps: Stamps) -> StarFit:
    """Fits each star's flux, place and background, with less weight on the pixels that a first fit misses by far."""
    known, count = np.isfinite(stamps.pixels), len(stamps.pixels)
    across, down = _onto_pixels(stamps, core.spacing, core.terms.shape[-1])
    pixels, patterns = np.where(known, stamps.pixels, 0), core.patterns(stamps.centre, across, down)
    unit, terms = patterns[:, 0], patterns.reshape(count, 4, -1)
    flux = np.sum(pixels * unit, axis=(1, 2)) / np.maximum(np.sum(known * unit**2, axis=(1, 2)), 1e-30)
    light = flux[:, None, None] * unit
    residual, peak = pixels - light, np.maximum(light.max(axis=(1, 2), keepdims=True), 0)
    # An error that grows as photon noise does makes a bright star's flux a plain sum, whatever its shape.
    variance = stamps.variance(light, 0.0) + core.error**2 * peak * np.abs(light)
    for _ in range(2):
        weight = (known / (variance + residual**2 / OUTLIER_SIGMAS**2)).reshape(count, 1, -1)
        weighted = terms * weight
        normal = (weighted @ terms.mT).astype(float)
        normal += (1e-6 * normal + 1e-30) * np.eye(4)
        solution = np.linalg.solve(normal, weighted @ pixels.reshape(count, -1, 1)).astype(np.float32)
        residual = known * (pixels - (solution.mT @ terms).reshape(pixels.shape))

    flux = np.maximum(solution[:, 0, 0], 1e-30)
    step = (solution[:, 1, 0] + 1j * solution[:, 2, 0]) / flux
    light, lit = flux[:, None, None] * unit, known * np.maximum(unit, 0)
    excess = np.sum(lit * (residual**2 - stamps.variance(light, 0.0)), axis=(1, 2))
    misfit = np.sqrt(np.maximum(excess, 0) / np.sum(lit * light**2, axis=(1, 2)))
    misfit[~(solution[:, 0, 0] > stamps.noise)] = np.inf
    chi = np.sqrt(np.sum(lit * residual**2 / variance, axis=(1, 2)) / np.maximum(lit.sum(axis=(1, 2)), 1e-30))
    weight = known * (residual**2 < OUTLIER_SIGMAS**2 * variance) / stamps.variance(light, core.error)
    step = step / np.maximum(2 * np.abs(step), 1)  # half a pixel at most
    slopes = flux[:, None, None, None] * patterns[:, 1:3]
    return StarFit(flux, step, light, slopes, residual, weight, misfit, chi, across, down)


def _own_shifts(core: Core, stamps: Stamps, shifts: np.ndarray) -> np.ndarray:
    """Takes out of the stars' shifts from their centroids what a change in the PSF could equally have made.

    That is a shift of them all, and one that follows their places within their pixels.
    """
    terms, angles = (
        core.variation.monomials(stamps.centre),
        2 * np.pi * np.array([stamps.phase.real, stamps.phase.imag]),
    )
    terms = np.column_stack([terms, *np.sin(angles), *np.cos(angles)])
    return shifts - terms @ np.linalg.lstsq(terms, shifts)[0]


def _anchored(fit: StarFit, step: np.ndarray) -> StarFit:
    """Puts back into the residuals what the stars' fits took that is the PSF's to explain.

    That is their shifts beyond `step`, and any change of a star's total light with its place in its pixel.
    """
    refused, totals = (fit.step - step)[:, None, None], fit.light.sum(axis=(1, 2)) / fit.flux
    lost_light = fit.light * (1 - totals / totals.mean())[:, None, None]
    moved = refused.real * fit.slopes[:, 0] + refused.imag * fit.slopes[:, 1]
    return fit._replace(residual=fit.residual + (lost_light + moved) * (fit.residual != 0))


def _typical_misfit(fit: StarFit) -> float:
    """Gives the median over the brighter half of the stars, whose noise hides least."""
    return max(float(median_of(fit.misfit[fit.flux >= median_of(fit.flux)])), LEAST_ERROR)


def _first_core(stamps: Stamps, fwhms: np.ndarray) -> Core:
    """Takes the median of the brighter stars, each moved onto its pixel's centre."""
    count, side = max(len(stamps.pixels) // 3, min(len(stamps.pixels), 9)), stamps.pixels.shape[-1]
    pixels, radii = np.nan_to_num(stamps.pixels[:count]), distances(side)
    pixels = pixels - np.median(pixels[:, radii > side // 2 - 1], axis=1)[:, None, None]
    centred = shifted(pixels, -stamps.phase[:count])
    sums = centred[:, radii < 1.5 * fwhms.max()].sum(axis=1)
    if not (bright := sums > stamps.noise[:count]).any():
        raise NotAlike
    stack = np.median(centred[bright] / sums[bright, None, None], axis=0)
    # The shift has blurred an undersampled star, and a pixel's steps understate its slope.
    sigma = min(math.sqrt(max(finest_sigma(stack) ** 2 - 0.5, 0)), float(median_of(fwhms)) / FWHM_IN_SIGMAS)
    spacing = max(sigma / KNOTS_A_SIGMA, CLOSEST_KNOTS)
    knots = resampled(stack, offsets(math.ceil(side // 2 / spacing)) * spacing)
    return Core(knots[None], spacing, Variation(), FIRST_ERROR, np.zeros_like(knots))


def _onto_pixels(stamps: Stamps, spacing: float, knots: int, linear: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Makes the matrices that read the knots at each star's columns and at its rows."""
    along = offsets(stamps.pixels.shape[-1] // 2)
    across, down = (along - each[:, None] for each in (stamps.phase.real, stamps.phase.imag))
    return interpolation(across / spacing, knots, linear), interpolation(down / spacing, knots, linear)


def _improved(core: Core, stamps: Stamps, fit: StarFit) -> Core:
    """Adds the stars' mean residual to the mean PSF, and fits its variation anew."""
    flux, knots = fit.flux[:, None, None], core.terms.shape[-1]
    residual, weight = (fit.residual / flux).astype(np.float32), (fit.weight * flux**2).astype(np.float32)
    near_across, near_down = _onto_pixels(stamps, core.spacing, knots, linear=True)
    weights = np.sum(near_down.mT @ weight @ near_across, axis=0) + 1e-30
    mean = core.terms[0]
    for _ in range(SHARPENING_STEPS):
        step = np.sum(near_down.mT @ (weight * residual) @ near_across, axis=0) / weights
        mean, residual = mean + step, residual - fit.down @ step @ fit.across.mT

    variance = np.sum((near_down.mT @ (weight * residual) @ near_across / weights) ** 2, axis=0)
    variance = np.maximum(SHARPENING * variance, 1 / weights)
    error = float(np.clip(_typical_misfit(fit), core.error / 4, FIRST_ERROR))
    if len(residual) < 3 * STARS_A_TERM:  # too few for even a plane
        return Core(mean[None], core.spacing, Variation(), error, variance)
    deviation = np.sqrt(stamps.variance(fit.light, 4 * core.error)) / flux
    residual = np.clip(residual, -OUTLIER_SIGMAS * deviation, OUTLIER_SIGMAS * deviation) * np.isfinite(stamps.pixels)
    departures = shifted(residual, -stamps.phase)
    on_pixels = resampled(core.terms, offsets(stamps.pixels.shape[-1] // 2) / core.spacing)
    departures += np.tensordot(core.variation.weights(stamps.centre)[:, 1:], on_pixels[1:], 1).astype(np.float32)
    star_weight = 1 / np.sum(stamps.variance(fit.light, error) / flux**2 * _focus(on_pixels[0]), axis=(1, 2))
    terms, variation = _fitted_variation(stamps.centre, departures, star_weight, on_pixels[0])
    terms = resampled(terms, offsets(knots // 2) * core.spacing)
    terms[0] += mean
    return Core(terms, core.spacing, variation, error, variance)


def _focus(mean: np.ndarray) -> np.ndarray:
    """Weights the pixels of a square by how much they bear on a star's flux."""
    return np.maximum(mean, 0) / np.maximum(mean, 0).sum()


def _fitted_variation(
    places: np.ndarray, departures: np.ndarray, weights: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, Variation]:
    """Regresses the stars' departures from the mean on their places. The first term returned corrects the mean."""
    shape, root = departures.shape[1:], np.sqrt(weights / weights.mean())[:, None]
    # A star's light within the core is its flux, wherever it lies.
    departures = departures - departures.sum(axis=(1, 2), keepdims=True) * _focus(mean)
    values, focus = departures.reshape(len(places), -1) * root, _focus(mean).ravel()
    best, least_misfit = None, np.inf
    for degree in range(MOST_DEGREE + 1):
        variation = Variation.over(places, degree)
        terms = variation.monomials(places) * root
        if degree and STARS_A_TERM * terms.shape[1] > len(places):
            break
        inverse = np.linalg.pinv(terms)
        if degree and np.sum((variation.monomials(variation.corners) @ inverse) ** 2, axis=1).max() > MOST_LEVERAGE:
            break
        coefficients, leverage = inverse @ values, np.einsum("ij,ji->i", terms, inverse)
        unseen = np.mean(np.sqrt((values - terms @ coefficients) ** 2 @ focus) / np.maximum(1 - leverage, 1e-3)) ** 2
        if unseen < LEAST_GAIN * least_misfit:
            best, least_misfit = (variation, coefficients, terms), unseen
    if best is None or best[0].degree == 0:
        return np.zeros((1, *shape)), Variation()

    variation, coefficients, terms = best
    monomials = variation.monomials(places)
    typical = weights @ monomials / weights.sum()  # so that the other terms' weights average to 0
    fitted = (monomials - typical) @ coefficients * root
    # Each ring keeps the share of its variation that noise does not account for.
    rings = np.rint(distances(shape[0])).astype(int).ravel()
    noise = np.sum((values - terms @ coefficients) ** 2, axis=0) * terms.shape[1] / (len(places) - terms.shape[1])
    kept = np.clip(1 - 1.5 * np.bincount(rings, noise) / (np.bincount(rings, np.sum(fitted**2, axis=0)) + 1e-60), 0, 1)
    fitted, coefficients = fitted * kept[rings], coefficients * kept[rings]

    power, mixtures = np.linalg.eigh((basis := np.linalg.qr(terms)[0].T @ fitted) @ basis.T)
    strong = np.flatnonzero(power > len(places) * (LEAST_TERM * np.linalg.norm(mean)) ** 2)[::-1][: MOST_TERMS - 1]
    components = mixtures[:, strong].T @ basis / np.sqrt(power[strong])[:, None]
    loadings = coefficients @ components.T
    loadings[0] -= typical @ loadings
    all_terms = np.vstack([typical @ coefficients, components]).reshape(-1, *shape)
    return all_terms, variation._replace(coefficients=np.column_stack([np.eye(len(loadings))[0], loadings]))
