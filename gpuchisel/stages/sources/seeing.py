"""The PSF's width and its curve of growth, from the image's own stars."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.host.profiles import Profiles
from gpuchisel.stages.job import Job
from gpuchisel.stages.sources.fit import Setting, first_fit, half_widths, refit
from gpuchisel.stages.sources.seeds import Seeds

USUAL_SEEING = 3.0
WIDEST_GUESS = 10.0  # a few sources that are wider are likelier galaxies or saturated than a sign of the seeing
LEAST_HEIGHTS = (20.0, 8.0)  # of a star's peak, in sigma; the second if the first gives too few
MOST_STARS, LEAST_STARS = 1000, 5
LEAST_FWHM = 1.15  # what is sharper is a cosmic ray or a hot pixel
LOCUS_WIDTH, LOCUS_SHARE = 0.05, 0.4
ROUNDS = 4
GROWTH_RADII = np.linspace(0, 4, 33)  # in FWHMs
USUAL_GROWTH = 1 - (1 + 4 * (2 ** (1 / 3) - 1) * GROWTH_RADII**2) ** -2  # a Moffat profile with beta 3


class Psf(NamedTuple):
    fwhm: float
    growth: np.ndarray
    """The share of a star's light within each of GROWTH_RADII."""
    measured: bool


def measure_psf(job: Job, setting: Setting, seeds: Seeds) -> Psf:
    """Stars are the sharpest sources, and are all alike, so their widths crowd together at the low end."""
    given = job.params.seeing
    for least in LEAST_HEIGHTS:
        bright = np.flatnonzero((seeds.height > least * seeds.noise) & (seeds.floor < seeds.height / 10))
        if len(bright) >= 4 * LEAST_STARS:
            break
    if not len(bright):
        return _without_stars(job)
    bright = bright[np.argsort(-seeds.height[bright], kind="stable")[:MOST_STARS]]
    rough = float(np.quantile(2 * seeds.half_width[bright], 0.2))
    bright = bright[seeds.half_width[bright] <= max(rough, given or 0, 2.0)]

    setting = setting._replace(seeing=min(rough, given or rough))
    fit = first_fit(seeds.taken(bright), job.shape, setting)
    for _ in range(ROUNDS):
        fit, evidence = refit(setting, fit, clip=np.inf, alone=True)
    widths = 2 * half_widths(fit.profiles)
    usable = (widths >= LEAST_FWHM) & (evidence.sums.blank < 0.01 * evidence.sums.window)
    if not usable.any():
        return _without_stars(job)
    stars = usable & (np.abs(np.log(np.maximum(widths, 1e-9) / (given or _locus(widths[usable])))) < 1.5 * LOCUS_WIDTH)
    if np.count_nonzero(stars) < LEAST_STARS:
        return _without_stars(job, float(np.quantile(widths[usable], 0.1)))
    fwhm = given or float(np.median(widths[stars]))
    return Psf(fwhm, _growth(fit.profiles.taken(np.flatnonzero(stars)), fwhm), True)


def _locus(widths: np.ndarray) -> float:
    """The lowest crowd of widths that is not much thinner than the densest."""
    logs = np.sort(np.log(widths))
    alike = np.searchsorted(logs, logs + LOCUS_WIDTH, side="right") - np.searchsorted(logs, logs - LOCUS_WIDTH)
    middle = logs[np.argmax(alike >= LOCUS_SHARE * alike.max())]
    for _ in range(3):
        middle = np.median(logs[np.abs(logs - middle) <= 1.5 * LOCUS_WIDTH])
    return float(np.exp(middle))


def _growth(stars: Profiles, fwhm: float) -> np.ndarray:
    """From the brightest third, whose profiles reach furthest."""
    chosen = np.argsort(-stars.values[stars.starts[:-1]], kind="stable")[: max(len(stars) // 3, LEAST_STARS)]
    stars = stars.taken(chosen)
    edges = np.linspace(0, GROWTH_RADII[-1], 8 * (len(GROWTH_RADII) - 1) + 1) * fwhm
    radii, which = np.tile((edges[1:] + edges[:-1]) / 2, len(stars)), np.repeat(np.arange(len(stars)), len(edges) - 1)
    x, y, a, b, _ = stars.ellipses[which].T
    light = (stars.light_of(which, x + radii / np.hypot(a, b), y) * radii).reshape(len(stars), -1)
    enclosed = np.pad(light.cumsum(axis=1), ((0, 0), (1, 0)))[:, ::8]
    typical = np.median(enclosed / np.maximum(enclosed[:, 8:9], 1e-30), axis=0)
    return typical / typical[-1]


def _without_stars(job: Job, sharpest: float = np.inf) -> Psf:
    guess = sharpest if sharpest <= WIDEST_GUESS else USUAL_SEEING
    if job.params.seeing is None:
        job.log.note(
            f"Seeing: fewer than {LEAST_STARS} sources look like stars, so a FWHM of {guess:.1f} pixels was assumed; "
            "give seeing."
        )
    return Psf(job.params.seeing or guess, USUAL_GROWTH, False)
