"""One image's sources, measured on another band of the same pixels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuchisel.backends.protocol import Labels
from gpuchisel.stages.job import Job
from gpuchisel.stages.source_noise import for_models
from gpuchisel.stages.sources import flags
from gpuchisel.stages.sources.columns import window_flags
from gpuchisel.stages.sources.fit import CLIP, fit_from, recentred, refit
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometer import Flux, Photometer
from gpuchisel.stages.sources.photometry import Circle, Columns, flux_columns, photometry
from gpuchisel.stages.sources.search import calibrated
from gpuchisel.stages.sources.seeds import clump_seeds
from gpuchisel.stages.sources.seeing import setting_for
from gpuchisel.stages.subtracted import Subtracted

CLIPS = (np.inf, np.inf, np.inf, 2 * CLIP, CLIP, 2 * CLIP)
BRIGHTEST = 50


@np.errstate(divide="ignore", invalid="ignore")  # a bad source gets NaN and a flag
def forced_sources(
    job: Job, subtracted: Subtracted, detections: Labels, clumps: Labels, reference: SourceModel, circles: list[Circle]
) -> tuple[SourceModel, Columns]:
    """The band's own detections and clumps give its noise and its PSF.

    Profiles are fitted anew, but only to take neighbours away. A flux is a plain sum in the reference's aperture,
    so the band's noise chooses nothing, and a source that is absent averages to zero.
    """
    job, subtracted = for_models(job, subtracted, detections)
    setting, psf = setting_for(job, subtracted, clump_seeds(job, subtracted, detections, clumps))
    if psf.origin == "guessed":
        job.log.forget("Seeing", timings=())
        job.log.warn(
            "Seeing: the band has too few stars, so the reference's PSF was assumed, and fluxes and colours are not"
            " corrected for a difference; give seeing."
        )
        psf = reference.psf._replace(origin="guessed")
        setting = setting._replace(seeing=psf.fwhm)

    noise = job.backend.values_at(subtracted.std, reference.x, reference.y).astype(np.float64)
    noise = np.where(noise > 0, noise, subtracted.std_range.median)
    profiles = reference.profiles.with_values(reference.profiles.values * _brightening(job, subtracted, reference))
    fit = fit_from(profiles, noise, np.maximum(reference.window, setting.point_window), reference.central)
    for done, clip in enumerate(CLIPS):
        if done == 1:
            setting = calibrated(job, subtracted, setting, fit, detections)
        fit = recentred(refit(setting, fit, clip)[0])

    blur = psf.half_light**2 - reference.psf.half_light**2
    half_light = np.sqrt(np.fmax(reference.half_light**2 + blur, reference.half_light**2 / 4))
    aperture = reference.aperture * np.fmax(half_light / reference.half_light, 1)
    # Where a source is faint its profile ends early, and its floor would be its own wings.
    beyond, evidence = refit(setting, fit, 2 * CLIP, move=False, reach=aperture)
    model = replace(
        reference,
        profiles=fit.profiles,
        psf=psf,
        correlation=setting.correlation,
        floor=beyond.floor,
        noise=evidence.noise,
        half_light=half_light,
        aperture=aperture,
    )
    meter = Photometer(job, subtracted, model)
    own = meter.flux(model.aperture, reference.profiles.ellipses[:, 2:], alone=True)
    own = own.over(psf.enclosed(model.aperture, half_light))
    total = Flux(model.family.with_parts(own.value), np.sqrt(model.family.with_parts(own.error**2)), own.flags)
    raised = {flags.EDGE: own.flags & flags.EDGE > 0, flags.NOT_POSITIVE: ~(total.value > 0), flags.PART: model.is_part}
    columns = photometry(meter, reference, circles, flags.combined(raised | window_flags(evidence)))
    columns |= flux_columns(meter, "flux", total)
    limit = job.params.upnsigma * columns["flux_err"]
    return model, columns | {"background": model.floor * job.units.scale, "upper_limit": limit}


def _brightening(job: Job, subtracted: Subtracted, reference: SourceModel) -> float:
    """A first guess at the band over the reference, from the brightest centres."""
    peaks = reference.profiles.light_of(np.arange(len(reference)), reference.x, reference.y)
    bright = np.argsort(-peaks, kind="stable")[:BRIGHTEST]
    ratios = job.backend.values_at(subtracted.image, reference.x[bright], reference.y[bright]) / peaks[bright]
    return max(float(np.median(ratios[np.isfinite(ratios)])), 0.0) if np.isfinite(ratios).any() else 0.0
