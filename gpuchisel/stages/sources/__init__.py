"""Sources: a row for each star or galaxy, with its own share of the light where it overlaps others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import Labels
from gpuchisel.host.profiles import Profiles
from gpuchisel.stages.job import Job
from gpuchisel.stages.sources.columns import source_columns
from gpuchisel.stages.sources.family import repeated
from gpuchisel.stages.sources.fit import Fit, Setting, first_fit, refit
from gpuchisel.stages.sources.noise import Correlation
from gpuchisel.stages.sources.search import calibrated, matched_seeds, unexplained
from gpuchisel.stages.sources.seeds import Seeds, clump_seeds
from gpuchisel.stages.sources.seeing import USUAL_SEEING, measure_psf
from gpuchisel.stages.subtracted import Subtracted

CLIP = 4.0
USUAL_UNEVENNESS = 0.01
WIDE_FILTERS, DIFFUSE_FILTERS = (2.5, 6.0, 15.0), (40.0,)  # over the width for a point
WIDE_EXTRA_SIGMAS = 0.7
CONFIRMING = 0.3  # a row that was fitted needs this much less than `sourcesigma`


class Sources(NamedTuple):
    columns: dict[str, np.ndarray]
    profiles: Profiles
    """In working units."""
    seeing: float


def find_sources(job: Job, subtracted: Subtracted, detections: Labels, objects: Labels, clumps: Labels) -> Sources:
    backend, params = job.backend, job.params
    seeds = clump_seeds(job, subtracted, detections, clumps)
    per_count = 1 / (params.gain * job.units.scale) if params.gain else 0.0
    unevenness = _sky_unevenness(job, subtracted, seeds)
    setting = Setting(backend, subtracted.image, USUAL_SEEING, Correlation(), per_count, unevenness)
    psf = measure_psf(job, setting, seeds)
    setting = setting._replace(seeing=psf.fwhm)
    sky = job.valid - backend.select(detections)

    def with_new(fit: Fit, seeds: Seeds) -> Fit:
        return fit.joined(first_fit(seeds, job.shape, setting))

    def refined(fit: Fit, clip: float, least_sn: float) -> Fit:
        fit = refit(setting, fit, clip)[0]
        return fit.taken((fit.sn > least_sn) & ~repeated(fit, psf.fwhm))

    fit = first_fit(seeds, job.shape, setting)
    left, _ = unexplained(job, subtracted, fit)
    for width in 1, *WIDE_FILTERS:
        setting = calibrated(job, setting, left, sky, width * setting.point_window)
    fit = refined(refined(fit, np.inf, -np.inf), np.inf, 1.0)

    left, _ = unexplained(job, subtracted, fit)
    fit = with_new(
        fit, matched_seeds(job, subtracted, setting, left, job.valid, setting.point_window, params.sourcesigma)
    )
    fit = refined(fit, 2 * CLIP, 2.0)
    for width in WIDE_FILTERS + (() if subtracted.diffuse is None else DIFFUSE_FILTERS):
        (left, faint), sigmas = unexplained(job, subtracted, fit), params.sourcesigma + WIDE_EXTRA_SIGMAS
        fit = with_new(fit, matched_seeds(job, subtracted, setting, left, faint, width * setting.point_window, sigmas))
        fit = refined(fit, CLIP, 3.0)
    fit = refined(fit, CLIP, params.sourcesigma - CONFIRMING)

    fit = fit.taken(np.lexsort((fit.centre.real, np.rint(fit.centre.imag))))
    fit, evidence = refit(setting, fit, 2 * CLIP, move=False)
    in_detection, in_object = (
        backend.labels_at(each, fit.centre.real, fit.centre.imag) for each in (detections, objects)
    )
    columns = source_columns(job, subtracted, setting, psf, fit, evidence, in_detection)
    return Sources(columns | {"object_id": in_object}, fit.profiles, psf.fwhm)


def _sky_unevenness(job: Job, subtracted: Subtracted, seeds: Seeds) -> float:
    """In sigma a pixel."""
    if subtracted.sky_error is None or not len(seeds.x):
        return USUAL_UNEVENNESS
    typical = np.median(job.backend.values_at(subtracted.sky_error, seeds.x, seeds.y) / seeds.noise)
    return float(np.clip(1.5 * typical, USUAL_UNEVENNESS / 3, 3 * USUAL_UNEVENNESS))
