"""Fluxes whose ratios are colours: each band's is of the same part of the source, whatever its seeing.

A band is weighted so that its weight, blurred by its own PSF, is the same Gaussian blurred by the worst PSF. The sums
are linear in the pixels, so they hold at the faint end. Kuijken (2008) does the same for Gaussian PSFs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.geometry.kernel import FWHM_IN_SIGMAS
from gpuchisel.stages.sources.flags import Flags
from gpuchisel.stages.sources.photometer import Flux, Photometer
from gpuchisel.stages.sources.photometry import Columns, flux_columns
from gpuchisel.stages.sources.psf.resampling import distances
from gpuchisel.stages.sources.psf.shape import Psf

LEAST_WIDTH = 1.2  # of the Gaussian, in sigmas of the worst PSF
WIDTH_STEP = 2**0.5  # between the weights' widths: a source between two loses under 2% of its S/N
MOST_STEPS = 12  # which reach a source 64 times as wide as a star
REACH = 4.0  # sigmas, at which a Gaussian weight has fallen to 0.03%
SAMPLES = 65  # of a weight along its radius, which is sixteen to a sigma
WIDE_RADII = (3.5, 5.0)  # of that circle and of the annulus around it, in FWHMs of the worst PSF
MOST_STARS = 300  # the brightest, which fix a band's scale to under 0.1%
STAR_SCATTER = 0.01  # of a star's ratio, beyond its noise, so that the brightest does not decide alone
USUAL_LOSS = 0.04  # the prior's sigma for that scale, which holds it near 1 when the stars are few
ROUNDS = 8  # of reweighting the stars against outliers
PSF_REACH = 4.0  # FWHMs: light further out is much the same under any of the weights
LEAST_RESPONSE = 0.02  # a PSF is not undone at frequencies where it passes less
SIZES_TRIED = 6  # between which the effect of a varying PSF is interpolated


class Worst(NamedTuple):
    """The widest of the bands' PSFs, as one band's pixels see it."""

    psf: Psf
    scale: float
    """This band's pixels along a side of one of that PSF's."""

    @property
    def fwhm(self) -> float:
        return self.psf.fwhm * self.scale


def matched_fluxes(meter: Photometer, sizes: np.ndarray, worst: Worst, stars: np.ndarray) -> Columns:
    """Scaled so that a star's is its total.

    `sizes` are the half-light radii before any seeing, in FWHMs of the worst PSF. `stars` are sound in every band.
    """
    least, model = LEAST_WIDTH / FWHM_IN_SIGMAS, meter.model
    steps = np.rint(np.log(np.fmax(sizes / least, 1)) / np.log(WIDTH_STEP)).clip(0, MOST_STEPS)
    value, error, flags = np.empty(len(steps)), np.empty(len(steps)), np.zeros(len(steps), int)
    for step in np.unique(steps):
        which = np.flatnonzero(steps == step)
        weight = _weight(least * worst.fwhm * WIDTH_STEP**step, model.psf, worst)
        gain = _local_gain(weight, model.psf, model.x[which] + 1j * model.y[which], sizes[which] * worst.fwhm)
        value[which], error[which], flags[which] = meter.flux(weight.radii[-1], taper=weight.taper, which=which).over(
            gain
        )
    return flux_columns(meter, "flux_matched", Flux(value, error, flags).over(_share(meter, value, worst, stars)))


def _share(meter: Photometer, matched: np.ndarray, worst: Worst, stars: np.ndarray) -> float:
    """Measures the share of a star's light that lies within one wide circle, the same for all bands.

    Each PSF's own model ends at a different radius.
    """
    stars = stars[np.argsort(-matched[stars], kind="stable")[:MOST_STARS]]
    inner, outer = (meter.flux(each * worst.fwhm, which=stars) for each in WIDE_RADII)
    background = (outer.value - inner.value) / ((WIDE_RADII[1] / WIDE_RADII[0]) ** 2 - 1)
    usable = (outer.flags & (Flags.EDGE | Flags.BLENDED | Flags.NOT_POSITIVE) == 0) & (matched[stars] > 0)
    ratios, errors = ((each / matched[stars])[usable] for each in (inner.value - background, outer.error))
    ratio, weights = 1.0, 1 / (errors**2 + STAR_SCATTER**2)
    for _ in range(ROUNDS):  # a mean that outliers hardly move, and that stays near 1 if the stars say little
        trusted = weights / (1 + weights * (ratios - ratio) ** 2 / 4)
        ratio = (trusted @ ratios + USUAL_LOSS**-2) / (trusted.sum() + USUAL_LOSS**-2)
    return 1 / ratio


class Weight(NamedTuple):
    radii: np.ndarray
    taper: np.ndarray
    frequencies: np.ndarray
    spectrum: np.ndarray
    """The taper's Hankel transform, times the frequency."""


def _weight(width: float, own: Psf, worst: Worst) -> Weight:
    """Works out one band's weight, for its mean PSF."""
    from scipy.special import j0

    radii = np.linspace(0, REACH * np.hypot(width, worst.fwhm / 2), SAMPLES)
    frequencies = (np.arange(4 * SAMPLES) + 0.5) * 5 / width / (4 * SAMPLES)

    def response(psf: Psf, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        middles = np.linspace(0, min(PSF_REACH * psf.fwhm, psf.reach), 2 * 128 + 1)[1::2]
        light = psf.at(middles) * middles / np.sum(psf.at(middles) * middles)
        return j0(np.outer(frequencies, scale * middles)) @ light, middles, light

    (mine, middles, light), (theirs, *_) = response(own, 1.0), response(*worst)
    ratio = (mine * theirs + LEAST_RESPONSE**2) / (mine**2 + LEAST_RESPONSE**2)
    spectrum = np.exp(-((frequencies * width) ** 2) / 2) * ratio * frequencies
    taper = j0(np.outer(radii, frequencies)) @ spectrum
    return Weight(radii, taper / (np.interp(middles, radii, taper, right=0) @ light), frequencies, spectrum)


def _local_gain(weight: Weight, psf: Psf, places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Gives each source's weighted sum under the PSF of its place, over that under the mean PSF.

    The source is taken for a Gaussian of its size, which blurs the weight as the PSF does.
    """
    from scipy.special import j0

    if len(psf.core) == 1:
        return np.ones(len(places))
    tried = np.linspace(0, max(sizes.max(), 1e-3), SIZES_TRIED)
    blurs = np.exp(-(np.outer(weight.frequencies, 2 * tried / FWHM_IN_SIGMAS) ** 2) / 2)
    tapers = j0(np.outer(weight.radii, weight.frequencies)) @ (weight.spectrum[:, None] * blurs)
    radii, terms = distances(psf.core.shape[1]).ravel() / psf.samples_a_pixel, psf.core.reshape(len(psf.core), -1)
    sums = terms @ np.column_stack([np.interp(radii, weight.radii, taper, right=0) for taper in tapers.T])
    by_term = np.column_stack([np.interp(sizes, tried, each) for each in sums / sums[0]])
    return np.sum(by_term * psf.variation.weights(places), axis=1)
