"""The PSF's width and its profile, from the image's own stars."""

from __future__ import annotations

import numpy as np

from gpuchisel.host.profiles import Profiles
from gpuchisel.stages.job import Job
from gpuchisel.stages.saturation import saturated_pixels
from gpuchisel.stages.sources.artefacts import sharpness
from gpuchisel.stages.sources.fit import Setting, first_fit, refit
from gpuchisel.stages.sources.noise import Correlation
from gpuchisel.stages.sources.psf import RADII, Psf
from gpuchisel.stages.sources.seeds import Seeds
from gpuchisel.stages.subtracted import Subtracted

USUAL_SEEING, USUAL_UNEVENNESS = 3.0, 0.01
WIDEST_GUESS = 10.0  # a few sources that are wider are likelier galaxies or saturated than a sign of the seeing
LEAST_HEIGHTS = (20.0, 8.0)  # of a star's peak, in sigma; the second if the first gives too few
MOST_STARS, LEAST_STARS = 1000, 5
LEAST_FWHM = 1.15  # what is sharper is a cosmic ray or a hot pixel
SHARPEST_STAR = 0.15  # the pixels beside its peak, over the peak; 0.2 for the least FWHM
LOCUS_WIDTH, LOCUS_SHARE = 0.05, 0.4
ROUNDS, FINE_STEPS = 4, 8


def setting_for(job: Job, subtracted: Subtracted, seeds: Seeds) -> tuple[Setting, Psf]:
    """Its noise is white until it is calibrated."""
    unevenness = _sky_unevenness(job, subtracted, seeds)
    setting = Setting(job.backend, subtracted.image, USUAL_SEEING, Correlation(), job.variance_a_count, unevenness)
    psf = _measure_psf(job, subtracted, setting, seeds)
    return setting._replace(seeing=psf.fwhm), psf


def _sky_unevenness(job: Job, subtracted: Subtracted, seeds: Seeds) -> float:
    """In sigma a pixel."""
    if subtracted.sky_error is None or not len(seeds.x):
        return USUAL_UNEVENNESS
    typical = np.median(job.backend.values_at(subtracted.sky_error, seeds.x, seeds.y) / seeds.noise)
    return float(np.clip(1.5 * typical, USUAL_UNEVENNESS / 3, 3 * USUAL_UNEVENNESS))


def _measure_psf(job: Job, subtracted: Subtracted, setting: Setting, seeds: Seeds) -> Psf:
    """Stars are the sharpest sources, and are all alike, so their widths crowd together at the low end."""
    given = job.params.seeing
    seeds = seeds.taken((seeds.height > min(LEAST_HEIGHTS) * seeds.noise) & (seeds.floor < seeds.height / 10))
    peak, beside = sharpness(job, subtracted, seeds.x, seeds.y)
    sound = ~(beside < SHARPEST_STAR * peak)
    if (saturated := saturated_pixels(job, subtracted)) is not None:
        spoilt = job.backend.label(job.backend.dilate(saturated, 2, 8), 8)
        sound &= job.backend.labels_at(spoilt, seeds.x, seeds.y) == 0
    for least in LEAST_HEIGHTS:
        bright = np.flatnonzero(sound & (seeds.height > least * seeds.noise))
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
    widths = 2 * fit.profiles.half_widths()
    usable = (widths >= LEAST_FWHM) & (evidence.sums.blank < 0.01 * evidence.sums.window)
    if not usable.any():
        return _without_stars(job)
    stars = usable & (np.abs(np.log(np.maximum(widths, 1e-9) / (given or _locus(widths[usable])))) < 1.5 * LOCUS_WIDTH)
    if np.count_nonzero(stars) < LEAST_STARS:
        return _without_stars(job, float(np.quantile(widths[usable], 0.1)))
    fwhm = given or float(np.median(widths[stars]))
    return _typical(fit.profiles.taken(np.flatnonzero(stars)), fwhm)


def _locus(widths: np.ndarray) -> float:
    """The lowest crowd of widths that is not much thinner than the densest."""
    logs = np.sort(np.log(widths))
    alike = np.searchsorted(logs, logs + LOCUS_WIDTH, side="right") - np.searchsorted(logs, logs - LOCUS_WIDTH)
    middle = logs[np.argmax(alike >= LOCUS_SHARE * alike.max())]
    for _ in range(3):
        middle = np.median(logs[np.abs(logs - middle) <= 1.5 * LOCUS_WIDTH])
    return float(np.exp(middle))


def _typical(stars: Profiles, fwhm: float) -> Psf:
    """From the brightest third, whose profiles reach furthest."""
    chosen = np.argsort(-stars.values[stars.starts[:-1]], kind="stable")[: max(len(stars) // 3, LEAST_STARS)]
    step = RADII[1] / FINE_STEPS
    radii = np.arange(step / 2, RADII[-1], step)
    light = stars.along_radius(chosen, radii * fwhm) * 2 * np.pi * radii * step
    enclosed = np.pad(light.cumsum(axis=1), ((0, 0), (1, 0)))[:, ::FINE_STEPS]
    in_core = np.maximum(enclosed[:, RADII == 1], 1e-30)
    growth, profile = (
        np.median(each / in_core, axis=0) for each in (enclosed, stars.along_radius(chosen, RADII * fwhm))
    )
    return Psf(fwhm, growth / growth[-1], profile / growth[-1], "stars")


def _without_stars(job: Job, sharpest: float = np.inf) -> Psf:
    guess = sharpest if sharpest <= WIDEST_GUESS else USUAL_SEEING
    if job.params.seeing is None:
        job.log.note(
            f"Seeing: fewer than {LEAST_STARS} sources look like stars, so a FWHM of {guess:.1f} pixels was assumed; "
            "give seeing."
        )
    return Psf.usual(job.params.seeing or guess, "given" if job.params.seeing else "guessed")
