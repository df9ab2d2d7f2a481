"""One image's sources, measured on another band, where that one's own pixels lie.

The band gives its own noise and PSF. The reference's sources are carried onto it, pinned there and fitted anew, with
any neighbours that only the band shows. That model serves only to take neighbours away. A star's flux is the PSF's at
its place, and a galaxy's a plain sum in the reference's aperture, each raised to a total as the reference's was. So
the band's noise chooses nothing, and what is absent averages to zero.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import median_of
from gpuchisel.backends.protocol import Labels
from gpuchisel.common.errors import collected_warnings, warn
from gpuchisel.geometry.boxes import lie_on
from gpuchisel.geometry.matching import nearest_of
from gpuchisel.geometry.stars import FLUX
from gpuchisel.stages.noise.error_maps import for_models
from gpuchisel.stages.sources import flags
from gpuchisel.stages.sources.alignment import MOST_MARKS, alignment, marks_of
from gpuchisel.stages.sources.carrying import Carrier, Mapping
from gpuchisel.stages.sources.columns import blending, core_flags
from gpuchisel.stages.sources.context import context_for
from gpuchisel.stages.sources.family import KNOT_SHARE, KNOT_SIGMAS
from gpuchisel.stages.sources.fit import CLIP, refit
from gpuchisel.stages.sources.flags import Flags
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometer import LEVEL, Flux, Photometer
from gpuchisel.stages.sources.photometry import Circle, Columns, artefact_flags, flux_columns, photometry
from gpuchisel.stages.sources.psf import Stated
from gpuchisel.stages.sources.psf.shape import Psf
from gpuchisel.stages.sources.psf_fit import fit_psf
from gpuchisel.stages.sources.rounds import CONFIRMING, LAST_ROUNDS, refined
from gpuchisel.stages.sources.search import calibrated, point_seeds, unexplained
from gpuchisel.stages.sources.seeds import BRIGHT_HEIGHT, Seeds, clump_seeds
from gpuchisel.stages.sources.stars import star_reach
from gpuchisel.stages.sources.state import Fit, FitContext, first_fit, ring_spacing, with_psf
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

FIRST_ROUNDS = 3  # in which no residual is clipped, since they are as large as the colours differ
CHANGE_ERRORS = 2.0  # of its flux: a smaller change in a profile hardly matters to its neighbours
CHANGE_SHARE = 0.02  # of its flux as well, for bright ones, whose models are no truer
BRIGHTEST = 50  # sources whose median gives the first guess at a band's brightness
EXTRA_SIGMAS = 1.0  # for a neighbour, so that what the reference only just rejected is not taken up again
LEAST_APART = 1.0  # FWHMs: light that is nearer to one of the reference's sources is that one's own
SHORT = 0.7  # of its aperture: a profile that ends sooner in the band would take its own wings for its floor
SQUARE = 0.05  # the most that the band's pixels may be stretched against the reference's, for a round weight to serve


class Band(NamedTuple):
    """An image whose own detections and clumps are known."""

    job: Job
    subtracted: Subtracted
    detections: Labels
    clumps: Labels
    stated: Stated


class Forced(NamedTuple):
    model: SourceModel
    """On the band's pixels: the reference's sources, and then the band's own neighbours."""
    columns: Columns
    scale: float
    """The band's pixels along a side of one of the reference's."""


@np.errstate(divide="ignore", invalid="ignore")  # a bad source gets NaN and a flag
def forced_sources(band: Band, reference: SourceModel, mapping: Mapping | None, circles: list[Circle]) -> Forced:
    """Measures the reference's sources on a band. Without a `mapping`, the two have the same pixels."""
    job, subtracted = for_models(band.job, band.subtracted, band.detections)
    band, carrier = band._replace(job=job, subtracted=subtracted), Carrier.of(reference, mapping)
    seeds, blobs = clump_seeds(job, subtracted, band.detections, band.clumps)
    context = _context(band, seeds, blobs, reference.psf, carrier.typical_scale if mapping else None)
    carrier = _aligned(band, context, reference, carrier, seeds)
    carried = carrier.model(reference, job.shape, ring_spacing(context.psf))

    fit = _fitted(band, context, _start(band, context, carried))
    model = _model(context, fit, carried, reference.psf.half_light * carrier.scale)
    meter = Photometer(job, subtracted, model, job.backend.draw_profiles(fit.profiles))
    everyone, own = Carrier(*(_padded(each, len(model)) for each in carrier)), slice(len(reference))
    shapes = np.vstack([carried.profiles.ellipses[:, 2:], fit.profiles.ellipses[len(carried) :, 2:]])
    columns = _columns(meter, context, fit, shapes, [everyone.circle(circle) for circle in circles])
    return Forced(model, {name: column[own] for name, column in columns.items()}, carrier.typical_scale)


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    return np.append(values, np.resize(values if len(values) else 1, length - len(values)))


def _context(band: Band, seeds: Seeds, blobs: Seeds, reference: Psf, scale: float | None) -> FitContext:
    """Measures the band's PSF and noise. If it has no stars, it borrows the reference's PSF, on that `scale`."""
    with collected_warnings() as warnings:
        context = context_for(band.job, band.subtracted, seeds, blobs, band.detections, band.stated)
    if context.psf.origin == "guessed":
        band.job.log.forget("Seeing", timings=())
        band.job.log.warn(
            "Seeing: the band has too few stars, so the reference's PSF was assumed, and fluxes and colours are not"
            " corrected for a difference; give psf or seeing."
        )
        borrowed = (
            replace(reference, origin="guessed") if scale is None else Psf.moffat(reference.fwhm * scale, "guessed")
        )
        context = replace(context, psf=borrowed)
    else:
        for sentence in warnings:
            warn(sentence)
    return calibrated(band.job, band.subtracted, context, band.detections)


def _aligned(band: Band, context: FitContext, reference: SourceModel, carrier: Carrier, seeds: Seeds) -> Carrier:
    """Moves the sources to where the band's own peaks show them to be."""
    job, psf, inside = band.job, context.psf, carrier.on_image(band.job.shape)
    carried = carrier.model(reference, job.shape, ring_spacing(psf))
    if len(reference) and not inside.any():
        job.log.warn("Alignment: none of the reference's sources lies on the band, by their WCSs.")
    if len(reference) and np.median(np.abs(carrier.shapes((1.0, 0.0, 1.0)) - (1, 0, 1))[:, ::2]) > SQUARE / 2:
        job.log.warn("The band's pixels are stretched against the reference's, so galaxies' colours are less exact.")
    marks, heights = marks_of(reference, inside), seeds.height / seeds.noise
    bright = np.argsort(-heights, kind="stable")[: min(np.count_nonzero(heights > BRIGHT_HEIGHT), 2 * MOST_MARKS)]

    def best_places(chosen: np.ndarray, places: np.ndarray) -> np.ndarray:
        """A peak's centroid is not where a lopsided PSF is centred."""
        stars = _start(band, context, carried).reordered(marks[chosen]).changed(centre=places, pinned=False)
        return places + fit_psf(context, None, stars.with_profiles(stars.placed(stars.profiles), psf)).step

    fwhm = max(psf.fwhm, reference.psf.fwhm * carrier.typical_scale)
    shift = alignment(job.log, carrier.centre[marks], (seeds.x + 1j * seeds.y)[bright], fwhm, best_places)
    return carrier._replace(centre=carrier.centre + shift.at(carrier.centre))


def _start(band: Band, context: FitContext, carried: SourceModel) -> Fit:
    """Starts from the reference's model, scaled to the band and with the band's PSF."""
    backend, profiles, psf = band.job.backend, carried.profiles, context.psf
    with backend.together():
        noise, light = (backend.values_at(each, carried.x, carried.y) for each in (band.subtracted.std, context.image))
    noise = np.where(noise > 0, noise, band.subtracted.std_range.median).astype(np.float64)
    ratios = (light / carried.pixel)[np.argsort(-carried.pixel * _on_the_image(carried), kind="stable")[:BRIGHTEST]]
    factor = max(float(median_of(ratios[np.isfinite(ratios)])), 0.0) if np.isfinite(ratios).any() else 0.0

    flux = factor * profiles.stars[:, FLUX]
    reach = star_reach(psf, flux, noise) * carried.is_star
    profiles = with_psf(profiles.with_values(profiles.values * factor), psf, flux, reach)
    window = np.maximum(carried.window, context.point_window)
    fit = Fit.starting(profiles, psf, noise, window, carried.central, factor * carried.floor)
    boxes = profiles.boxes
    return fit.changed(pinned=True, moving=(boxes[:, 1] > boxes[:, 0]) & (boxes[:, 3] > boxes[:, 2]))


def _on_the_image(model: SourceModel) -> np.ndarray:
    return lie_on(model.x + 1j * model.y, model.profiles.shape)


def _fitted(band: Band, context: FitContext, fit: Fit) -> Fit:
    """Fits the pinned sources, adds the neighbours that they leave unexplained, and goes on until all have settled."""
    job, sigmas = band.job, band.job.params.sourcesigma + EXTRA_SIGMAS
    fit = _where_it_differs(context, fit)
    for _ in range(FIRST_ROUNDS):
        fit = refit(context, fit, np.inf)
    left, _ = unexplained(job, band.subtracted, context, fit)
    seeds = point_seeds(job, band.subtracted, context, left, sigmas)
    fit = _with_neighbours(job, context, fit, seeds)
    fit = refined(context, fit, least_sn=1.0, clip=np.inf)
    fit = refined(context, fit, least_sn=2.0, clip=2 * CLIP)
    for _ in range(LAST_ROUNDS):
        fit = refined(context, fit, least_sn=sigmas - CONFIRMING)
    return fit


def _where_it_differs(context: FitContext, start: Fit) -> Fit:
    """Leaves moving only the sources that a round would clearly change.

    Blended light can be shared in many ways that fit alike. The reference's way is kept unless the band belies it.
    """
    tried = refit(context, start)
    rings = np.maximum(start.profiles.counts, tried.profiles.counts)
    before, after = start.profiles.resized(rings), tried.profiles.resized(rings)
    change = before.with_values(np.abs(after.values - before.values)).ring_totals()
    change += np.abs(tried.star_flux - start.star_flux)
    differs = start.moving & (change > CHANGE_ERRORS * tried.flux_error + CHANGE_SHARE * np.abs(start.flux))
    measured = {name: getattr(tried, name) for name in ("noise", "sn", "flux_error", "blank_share", "lost_core")}
    return start.changed(moving=differs, **measured)


def _with_neighbours(job: Job, context: FitContext, fit: Fit, seeds: Seeds) -> Fit:
    """Adds the seeds that are not a pinned source's own light, as its centre or its knots in this band would be."""
    seeds = seeds.taken(nearest_of(fit.centre, seeds.x + 1j * seeds.y)[1] > LEAST_APART * context.psf.fwhm)
    both = fit.joined(first_fit(seeds, job.shape, context))
    lit, lighting, light = both.profiles.overlaps
    of_a_galaxy = both.pinned[lighting] & ~both.is_star[lighting] & (both.peak[lighting] > both.peak[lit])
    support = np.bincount(lit, light * of_a_galaxy, len(both))
    return both.kept(both.pinned | (support < np.maximum(KNOT_SHARE * both.peak, KNOT_SIGMAS * both.sky_noise)))


def _model(context: FitContext, fit: Fit, carried: SourceModel, star_before: np.ndarray) -> SourceModel:
    """Makes the band's model, with apertures that are widened for its seeing. `star_before` is the reference's."""
    psf, count = context.psf, len(carried)
    half_light = np.sqrt(np.fmax(carried.half_light**2 + psf.half_light**2 - star_before**2, carried.half_light**2 / 4))
    aperture = carried.aperture * np.fmax(half_light / carried.half_light, 1)
    least_reach, floor = np.append(aperture, np.zeros(len(fit) - count)), fit.floor
    short = np.append(carried.parent >= 0, np.zeros(len(fit) - count, bool)) & ~fit.is_star
    if (short := short & (fit.profiles.ring_radii[fit.profiles.counts - 1] < SHORT * least_reach)).any():
        floor = refit(context, fit.changed(moving=short, pace=1.0), 2 * CLIP, least_reach).floor
    own = replace(
        carried,
        profiles=fit.profiles.taken(np.arange(count)),
        psf=psf,
        correlation=context.correlation,
        floor=floor[:count].copy(),
        noise=fit.noise[:count].copy(),
        half_light=half_light,
        aperture=aperture,
    )
    return own.with_neighbours(fit.profiles.taken(np.arange(count, len(fit))), fit.noise[count:])


def _columns(meter: Photometer, context: FitContext, fit: Fit, shapes: np.ndarray, circles: list[Circle]) -> Columns:
    model = meter.model
    as_stars = fit_psf(context, meter.drawn, fit)
    in_aperture = meter.sums(model.aperture, shapes, LEVEL)
    summed = meter.flux(model.aperture, shapes, LEVEL).over(model.psf.enclosed(model.aperture, model.half_light))
    value = np.where(fit.is_star, as_stars.flux, summed.value)
    total = Flux(value, np.where(fit.is_star, as_stars.flux_error, summed.error), summed.flags).over(1 / model.to_total)
    unknown = ~_on_the_image(model) | np.isnan(value)
    raised = core_flags(np.where(fit.is_star, as_stars.blank, fit.blank_share), blending(in_aperture)[1])
    raised |= {
        Flags.EDGE: summed.flags & Flags.EDGE > 0,
        Flags.NOT_POSITIVE: ~(total.value > 0),
        Flags.PART: model.is_part,
        Flags.NO_DATA: unknown,
    }
    all_flags = flags.combined(raised) | artefact_flags(meter, context.saturation.pixels) * ~unknown
    columns = photometry(meter, shapes, circles, as_stars, all_flags) | flux_columns(meter, "flux", total)
    columns |= {"background": model.floor * meter.job.units.scale}
    columns["upper_limit"] = meter.job.params.upnsigma * columns["flux_err"]
    return {
        name: each if name.startswith("flags") else np.where(unknown, np.nan, each) for name, each in columns.items()
    }
