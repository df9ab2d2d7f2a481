"""Sources: a row for each star or galaxy, with its own share of the light where it overlaps others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuchisel.backends.protocol import Labels, Mask
from gpuchisel.stages.job import Job
from gpuchisel.stages.source_noise import for_models
from gpuchisel.stages.sources import flags
from gpuchisel.stages.sources.columns import described
from gpuchisel.stages.sources.family import repeated
from gpuchisel.stages.sources.fit import CLIP, Fit, first_fit, refit
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometry import Circle, Columns
from gpuchisel.stages.sources.search import WIDE_FILTERS, calibrated, matched_seeds, unexplained
from gpuchisel.stages.sources.seeds import clump_seeds
from gpuchisel.stages.sources.seeing import setting_for
from gpuchisel.stages.subtracted import Subtracted

DIFFUSE_FILTER = 40.0  # over the width for a point
WIDE_EXTRA_SIGMAS = 0.7
CONFIRMING = 0.3  # a row that was fitted needs this much less than `sourcesigma`


def find_sources(
    job: Job,
    subtracted: Subtracted,
    detections: Labels,
    objects: Labels,
    clumps: Labels,
    circles: list[Circle],
    erased: Mask | None,
) -> tuple[SourceModel, Columns]:
    """Pixels that were `erased` from the labels count as blank, and no source has its centre on them."""
    if erased is not None:
        job = replace(job, valid=job.valid - erased)
        subtracted = subtracted._replace(image=job.backend.only(subtracted.image, job.valid))
    job, subtracted = for_models(job, subtracted, detections)
    backend, params = job.backend, job.params
    seeds = clump_seeds(job, subtracted, detections, clumps)
    setting, psf = setting_for(job, subtracted, seeds)

    def with_new(fit: Fit, width: float, sigmas: float) -> Fit:
        left, trusted = unexplained(job, subtracted, fit, wide=width > 1)
        found = matched_seeds(job, subtracted, setting, left, trusted, width * setting.point_window, sigmas)
        return fit.joined(first_fit(found, job.shape, setting))

    def refined(fit: Fit, clip: float, least_sn: float) -> Fit:
        fit = refit(setting, fit, clip)[0]
        return fit.taken((fit.sn > least_sn) & ~repeated(fit, psf.fwhm))

    fit = first_fit(seeds, job.shape, setting)
    setting = calibrated(job, subtracted, setting, fit, detections)
    fit = refined(refined(fit, np.inf, -np.inf), np.inf, 1.0)

    fit = refined(with_new(fit, 1, params.sourcesigma), 2 * CLIP, 2.0)
    wide_sigmas = params.sourcesigma + WIDE_EXTRA_SIGMAS
    for width in WIDE_FILTERS:
        fit = refined(with_new(fit, width, wide_sigmas), CLIP, 3.0)
    if subtracted.diffuse is not None and len(more := with_new(fit, DIFFUSE_FILTER, wide_sigmas)) > len(fit):
        fit = refined(more, CLIP, 3.0)
    fit = refined(fit, CLIP, params.sourcesigma - CONFIRMING)

    if erased is not None:
        fit = fit.taken(backend.labels_at(backend.label(erased, 8), fit.centre.real, fit.centre.imag) == 0)
    fit = fit.taken(np.lexsort((fit.centre.real, np.rint(fit.centre.imag))))
    fit, evidence = refit(setting, fit, 2 * CLIP, move=False)
    in_detection, in_object = (
        backend.labels_at(each, fit.centre.real, fit.centre.imag) for each in (detections, objects)
    )
    model, columns = described(job, subtracted, setting, psf, fit, evidence, in_detection, circles)
    if (inexact := backend.inexact()) is not None:
        columns["flags"] |= flags.INEXACT * np.append(False, backend.touching(objects, inexact))[in_object]
    return model, columns | {"object_id": in_object}
