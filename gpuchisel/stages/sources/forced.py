"""One image's sources, measured on another band of the same pixels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuchisel.backends.protocol import Labels
from gpuchisel.common.errors import collected_warnings, warn
from gpuchisel.geometry.stars import FLUX
from gpuchisel.stages.noise.error_maps import for_models
from gpuchisel.stages.sources import flags
from gpuchisel.stages.sources.columns import blending, core_flags
from gpuchisel.stages.sources.context import context_for
from gpuchisel.stages.sources.fit import CLIP, refit
from gpuchisel.stages.sources.flags import Flags
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometer import Flux, Photometer
from gpuchisel.stages.sources.photometry import Circle, Columns, artefact_flags, flux_columns, photometry
from gpuchisel.stages.sources.psf import Stated
from gpuchisel.stages.sources.psf_fit import fit_psf
from gpuchisel.stages.sources.search import calibrated
from gpuchisel.stages.sources.seeds import clump_seeds
from gpuchisel.stages.sources.stars import star_reach
from gpuchisel.stages.sources.state import Fit, FitContext, with_psf
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

CLIPS = (np.inf, np.inf, np.inf, 2 * CLIP, CLIP, 2 * CLIP)
"""Of each round: a band's first residuals are as large as its colours differ."""
BRIGHTEST = 50  # sources whose median gives the first guess at a band's brightness


@np.errstate(divide="ignore", invalid="ignore")  # a bad source gets NaN and a flag
def forced_sources(
    job: Job,
    subtracted: Subtracted,
    detections: Labels,
    clumps: Labels,
    reference: SourceModel,
    circles: list[Circle],
    stated: Stated,
) -> tuple[SourceModel, Columns]:
    """Measures the reference's sources on a band, whose own detections and clumps give its noise and its PSF.

    Profiles are fitted anew, but only to take neighbours away. A star's flux is the PSF's at its place, and a galaxy's
    a plain sum in the reference's aperture. So the band's noise chooses nothing, and what is absent averages to zero.
    """
    job, subtracted = for_models(job, subtracted, detections)
    context = calibrated(
        job, subtracted, _band_context(job, subtracted, detections, clumps, reference, stated), detections
    )
    psf, fit = context.psf, _start(job, subtracted, context, reference)
    for clip in CLIPS:
        fit = refit(context, fit, clip)

    blur = psf.half_light**2 - reference.psf.half_light**2
    half_light = np.sqrt(np.fmax(reference.half_light**2 + blur, reference.half_light**2 / 4))
    aperture = reference.aperture * np.fmax(half_light / reference.half_light, 1)
    # Where a source is faint its profile ends early, and its floor would be its own wings.
    beyond = refit(context, fit.changed(moving=~fit.is_star, pace=1.0), 2 * CLIP, least_reach=aperture)
    model = replace(
        reference,
        profiles=fit.profiles,
        psf=psf,
        correlation=context.correlation,
        floor=beyond.floor,
        noise=beyond.noise,
        half_light=half_light,
        aperture=aperture,
    )
    meter, shapes = (
        Photometer(job, subtracted, model, job.backend.draw_profiles(fit.profiles)),
        reference.profiles.ellipses[:, 2:],
    )
    as_stars = fit_psf(context, meter.drawn, fit)
    summed = meter.flux(aperture, shapes, alone=True).over(psf.enclosed(aperture, half_light))
    value = np.where(fit.is_star, as_stars.flux, summed.value)
    variance = np.where(fit.is_star, as_stars.flux_error, summed.error) ** 2
    total = Flux(model.family.with_parts(value), np.sqrt(model.family.with_parts(variance)), summed.flags)
    raised = core_flags(beyond.blank_share, blending(meter, shapes)[1])
    raised |= {
        Flags.EDGE: summed.flags & Flags.EDGE > 0,
        Flags.NOT_POSITIVE: ~(total.value > 0),
        Flags.PART: model.is_part,
    }
    all_flags = flags.combined(raised) | artefact_flags(meter, context.saturation.pixels)
    columns = photometry(meter, reference, circles, as_stars, all_flags) | flux_columns(meter, "flux", total)
    limit = job.params.upnsigma * columns["flux_err"]
    return model, columns | {"background": model.floor * job.units.scale, "upper_limit": limit}


def _band_context(
    job: Job, subtracted: Subtracted, detections: Labels, clumps: Labels, reference: SourceModel, stated: Stated
) -> FitContext:
    """Measures the band's PSF, or borrows the reference's if it has no stars."""
    with collected_warnings() as warnings:
        context = context_for(job, subtracted, *clump_seeds(job, subtracted, detections, clumps), detections, stated)
    if context.psf.origin != "guessed":
        for sentence in warnings:
            warn(sentence)
        return replace(context, forced=True)
    job.log.forget("Seeing", timings=())
    job.log.warn(
        "Seeing: the band has too few stars, so the reference's PSF was assumed, and fluxes and colours are not"
        " corrected for a difference; give psf or seeing."
    )
    return replace(context, psf=replace(reference.psf, origin="guessed"), forced=True)


def _start(job: Job, subtracted: Subtracted, context: FitContext, reference: SourceModel) -> Fit:
    """Starts from the reference's model, scaled to the band and with the band's PSF."""
    noise = job.backend.values_at(subtracted.std, reference.x, reference.y).astype(np.float64)
    noise = np.where(noise > 0, noise, subtracted.std_range.median)
    factor, profiles = _brightening(job, subtracted, reference), reference.profiles
    flux = factor * profiles.stars[:, FLUX]
    reach = star_reach(context.psf, flux, noise) * reference.is_star
    profiles = with_psf(profiles.with_values(profiles.values * factor), context.psf, flux, reach)
    window = np.maximum(reference.window, context.point_window)
    return Fit.starting(profiles, context.psf, noise, window, reference.central, np.zeros(len(noise)))


def _brightening(job: Job, subtracted: Subtracted, reference: SourceModel) -> float:
    """Makes a first guess at the band over the reference, from the brightest centres."""
    peaks = reference.profiles.light_of(np.arange(len(reference)), reference.x, reference.y)
    bright = np.argsort(-peaks, kind="stable")[:BRIGHTEST]
    ratios = job.backend.values_at(subtracted.image, reference.x[bright], reference.y[bright]) / peaks[bright]
    return max(float(np.median(ratios[np.isfinite(ratios)])), 0.0) if np.isfinite(ratios).any() else 0.0
