"""Sources: a row for each star or galaxy, with its own share of the light where it overlaps others.

The clumps are the first seeds, and the bright ones give the PSF. All are then fitted at once. Between rounds, filters
of growing width look for what the model leaves, and rows that prove to be noise or a star's own light are dropped.
The model only shares out the light: which rows are sources, and which are parts of one, is then read from the image.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from gpuchisel.backends.protocol import Labels, Mask
from gpuchisel.stages.noise.error_maps import for_models
from gpuchisel.stages.sources.columns import measured_sources
from gpuchisel.stages.sources.context import context_for
from gpuchisel.stages.sources.fit import CLIP, with_stars
from gpuchisel.stages.sources.flags import Flags
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometry import Circle, Columns
from gpuchisel.stages.sources.pruning import starlight_on
from gpuchisel.stages.sources.psf import Stated
from gpuchisel.stages.sources.psf_fit import fit_psf
from gpuchisel.stages.sources.rounds import CONFIRMING, LAST_ROUNDS, refined
from gpuchisel.stages.sources.search import WIDE_FILTERS, calibrated, point_seeds, unexplained, wide_seeds
from gpuchisel.stages.sources.seeds import Seeds, clump_seeds
from gpuchisel.stages.sources.stars import crowding, odds_of_a_star
from gpuchisel.stages.sources.state import Fit, FitContext, first_fit
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

DIFFUSE_FILTER = 40.0  # over the width for a point: about a tile of the sky, which takes what is wider
WIDE_EXTRA_SIGMAS = 0.7  # for a wide filter, under which the sky's own errors have longer tails than noise
MARGINAL = 1.0  # sigmas above `sourcesigma`: small changes in its neighbours add up to no more


def find_sources(
    job: Job,
    subtracted: Subtracted,
    detections: Labels,
    objects: Labels,
    clumps: Labels,
    erased: Mask | None,
    circles: list[Circle],
    stated: Stated,
) -> tuple[SourceModel, Columns]:
    """Finds and measures the sources. Pixels that were `erased` from the labels count as blank, and hold no centre."""
    if erased is not None:
        job = replace(job, valid=job.valid - erased)
        subtracted = subtracted._replace(image=job.backend.only(subtracted.image, job.valid))
    job, subtracted = for_models(job, subtracted, detections)
    backend, (seeds, blobs) = job.backend, clump_seeds(job, subtracted, detections, clumps)
    context = context_for(job, subtracted, seeds, blobs, detections, stated)
    context, fit = _seeded(job, subtracted, calibrated(job, subtracted, context, detections), seeds)
    fit = _searched(job, subtracted, context, fit)

    if erased is not None:
        fit = fit.kept(backend.labels_at(backend.label(erased, 8), fit.centre.real, fit.centre.imag) == 0)
    # Complex numbers sort by one part and then the other. Most rows are in order, which `lexsort` would not notice.
    fit = fit.reordered(np.argsort(np.rint(fit.centre.imag) + 1j * fit.centre.real, kind="stable"))
    model, columns = measured_sources(job, subtracted, context, fit, detections, objects, circles)
    if (inexact := backend.inexact()) is not None:
        columns["flags"] |= Flags.INEXACT * np.append(False, backend.touching(objects, inexact))[columns["object_id"]]
    return model, columns


def _seeded(job: Job, subtracted: Subtracted, context: FitContext, seeds: Seeds) -> tuple[FitContext, Fit]:
    """Starts a fit from the seeds. Its stars are drawn at once, so that their rings and spikes seed nothing."""
    if not context.psf.has_one_peak:
        in_sigmas = job.backend.standardize(subtracted.image, 0.0, subtracted.std)
        seeds = point_seeds(job, subtracted, context, in_sigmas, job.params.sourcesigma)
    fit = first_fit(seeds, job.shape, context)
    if not context.psf.draws_stars:
        return context, fit
    found = fit_psf(context, None, fit)
    context = replace(context, star_odds=odds_of_a_star(found), crowding=crowding(context, fit))
    fit = with_stars(context, fit, found)
    if fit.lost_core.any():  # saturated stars are fitted again, further out
        fit = with_stars(context, fit, fit_psf(context, None, fit))
    starlight, doubt = starlight_on(context, fit)
    return context, fit.kept(seeds.height + seeds.floor > 2 * (starlight + doubt))


def _searched(job: Job, subtracted: Subtracted, context: FitContext, fit: Fit) -> Fit:
    """Fits the seeds, adds what each filter finds in turn, and goes on until the sources have settled."""
    sigmas = job.params.sourcesigma

    def with_new(fit: Fit, seeds: Seeds) -> Fit:
        return fit.joined(first_fit(seeds, job.shape, context)) if len(seeds.x) else fit

    refine = partial(refined, context)

    # The bar rises as the model improves, so that a poor first guess costs no source its row.
    fit = refine(fit, least_sn=-np.inf, clip=np.inf)
    fit = refine(fit, least_sn=1.0, clip=np.inf)
    points = point_seeds(job, subtracted, context, unexplained(job, subtracted, context, fit)[0], sigmas)
    fit = refine(with_new(fit, points), least_sn=2.0, clip=2 * CLIP)
    widest = WIDE_FILTERS[1:] if subtracted.diffuse is None else (*WIDE_FILTERS[1:], DIFFUSE_FILTER)
    for filters in WIDE_FILTERS[:1], widest:  # the first finds many, whose sum would stand out under the others
        wide = wide_seeds(job, subtracted, context, fit, filters, sigmas + WIDE_EXTRA_SIGMAS)
        fit = refine(with_new(fit, wide), least_sn=3.0)
    fit = refine(fit, least_sn=3.0)
    # A change in its neighbours that is too small to move a faint row may yet decide whether it is there.
    lit = np.bincount(fit.profiles.overlaps[0], minlength=len(fit)) > 0
    fit = fit.changed(moving=fit.moving | lit & (fit.sn < sigmas + MARGINAL))
    for _ in range(LAST_ROUNDS):
        fit, before = refine(fit, least_sn=sigmas - CONFIRMING), fit
        if fit is before:
            break
    return fit
