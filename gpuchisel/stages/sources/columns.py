"""From a fit to the sources' model and their table's columns, which are plain arrays in the input's units."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import Labels
from gpuchisel.geometry.apertures import ApertureSums
from gpuchisel.geometry.boxes import cross_the_edge
from gpuchisel.geometry.rings import ring_radius
from gpuchisel.stages.sources import flags
from gpuchisel.stages.sources.family import OwnLight, find_family
from gpuchisel.stages.sources.flags import Flags
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometer import LEVEL, Photometer
from gpuchisel.stages.sources.photometry import Circle, Columns, artefact_flags, photometry
from gpuchisel.stages.sources.psf_fit import PsfFit, fit_psf
from gpuchisel.stages.sources.sharing import shares_of_the_rest
from gpuchisel.stages.sources.sizes import growth_curves, kron_radius
from gpuchisel.stages.sources.stars import as_rings
from gpuchisel.stages.sources.state import Fit, FitContext, fit_radius
from gpuchisel.stages.sources.totals import WHOLE_CORE, own_fluxes
from gpuchisel.stages.sources.trails import find_trails
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

BLEND_DOUBT = 0.06  # of the light that two sources' apertures have in common: real pairs' fluxes scatter by so much
NARROW = 0.8  # of a star's half-light radius: a sharp row that is no narrower is a real source that was hit
MOST_CORRECTION = 4.0  # from a band's sum to its total; a larger one would rest on the noise of the reference's sum
SHARES = (20, 50, 80, 90)  # percent of the light, for the columns radius_20 to radius_90


class Shapes(NamedTuple):
    """Of each source's own light. Radii are those of circles of equal area."""

    half_light: np.ndarray
    concentration: np.ndarray
    """The radius with 90% of the light, over that with half."""
    fwhm: np.ndarray
    shear: np.ndarray
    aperture: np.ndarray


@np.errstate(divide="ignore", invalid="ignore")  # a bad source gets NaN and a flag
def measured_sources(
    job: Job,
    subtracted: Subtracted,
    context: FitContext,
    fit: Fit,
    detections: Labels,
    objects: Labels,
    circles: list[Circle],
) -> tuple[SourceModel, Columns]:
    """Makes the model of a finished fit, and measures every column."""
    backend, centre, scale = job.backend, fit.centre, job.units.scale
    with backend.together():
        in_detection, in_object = (backend.labels_at(each, centre.real, centre.imag) for each in (detections, objects))
        pixel = backend.values_at(subtracted.image, centre.real, centre.imag)
    drawn = backend.draw_profiles(fit.profiles)
    as_stars, on_trails = fit_psf(context, drawn, fit), find_trails(context, fit)
    shapes = _shapes(context, fit, as_stars)
    floor = np.where(fit.is_star, as_stars.floor, fit.floor)
    own = OwnLight(fit.flux, shapes.half_light, shapes.concentration, in_detection, in_object)
    family, family_variance = find_family(context, drawn, fit, own, on_trails.stretches)
    model = SourceModel(
        profiles=fit.profiles,
        psf=context.psf,
        correlation=context.correlation,
        parent=family.parent,
        is_part=family.is_part,
        central=fit.central,
        floor=floor,
        noise=fit.noise,
        pixel=pixel,
        window=fit.window,
        aperture=shapes.aperture,
        half_light=shapes.half_light,
        kron=shapes.aperture,  # these three are measured below
        petrosian=shapes.aperture,
        to_total=np.ones(len(fit)),
    )
    meter = Photometer(job, subtracted, model, drawn)

    shares = shares_of_the_rest(context, drawn, fit, shapes.half_light, detections, in_detection, on_trails.stretches)
    own_flux, variance = own_fluxes(context, fit, as_stars, shapes.aperture, shapes.half_light, shares, meter.sky_error)
    in_aperture = meter.sums(shapes.aperture, fit.profiles.ellipses[:, 2:], LEVEL)
    flux, (others, blend) = family.with_parts(own_flux), blending(in_aperture)
    sharing = shares.variance(family.with_parts(shares.fraction)) * ~fit.is_star
    variance = family.with_parts(variance) + family_variance + sharing
    variance += (BLEND_DOUBT * others * (1 - blend) * ~fit.is_star) ** 2

    growth, stars = growth_curves(model, own_flux), fit.is_star.nonzero()[0]
    outlines = (fit.updated(stars, as_rings(context, fit.taken(stars))) if len(stars) else fit).profiles
    to_total = _to_total(model, flux, in_aperture, as_stars)
    model = replace(model, kron=kron_radius(meter, outlines), petrosian=growth.petrosian_radius(), to_total=to_total)
    on_a_moving_one = (family.parent >= 0) & fit.moving[family.parent] & (blend > flags.BLENDED_SHARE)
    raised = artefact_flags(meter, context.saturation.pixels) | flags.combined(
        core_flags(fit.blank_share, blend)
        | {
            Flags.EDGE: cross_the_edge(fit.profiles.ellipses, shapes.aperture, job.shape),
            Flags.NOT_POSITIVE: ~(flux > 0),
            Flags.PART: family.is_part,
            Flags.CUT_SHORT: fit.cut_short,
            Flags.UNSETTLED: fit.moving | on_a_moving_one | np.isnan(fit.place_variance),
            Flags.TRAIL: on_trails.rows,
        }
    )
    stretch = np.exp(np.abs(shapes.shear))
    only_a_hit = (raised & Flags.SHARP > 0) & (shapes.half_light / stretch < NARROW * _star_radius(context))
    return model, {
        **photometry(replace(meter, model=model), fit.profiles.ellipses[:, 2:], circles, as_stars, raised),
        **_place_columns(centre, fit.place_variance, fit.place_stretch),
        "area": np.rint(np.pi * shapes.aperture**2),
        "flux": flux * scale,
        "flux_err": np.sqrt(variance) * scale,
        "primary": ~(family.is_part | only_a_hit | on_trails.stretches),
        "parent_id": family.parent + 1,
        "detection_id": in_detection,
        "object_id": in_object,
        "peak_sn": fit.sn,
        "half_light_radius": shapes.half_light,
        "semi_major": shapes.half_light * stretch,
        "semi_minor": shapes.half_light / stretch,
        "axis_ratio": stretch**-2,
        "position_angle": np.degrees(np.angle(shapes.shear)) / 2,
        "aperture_radius": shapes.aperture,
        "blend_fraction": blend,
        "background": floor * scale,
        "fwhm": shapes.fwhm,
        **dict(zip((f"radius_{share}" for share in SHARES), growth.radii_holding(np.array(SHARES) / 100), strict=True)),
        "kron_radius": model.kron,
        "petro_radius": model.petrosian,
    }


def _star_radius(context: FitContext) -> float:
    """Gives a star's half-light radius as a profile would have it, which ends before the PSF's far wings."""
    return min(context.psf.half_light, 0.7 * context.psf.fwhm)


def _shapes(context: FitContext, fit: Fit, as_stars: PsfFit) -> Shapes:
    """Takes a galaxy's from its rings, and a star's from the PSF at its place, widened by its own excess."""
    psf, profiles = context.psf, fit.profiles
    half_light, most_light = (profiles.radius_holding(share) for share in (0.5, 0.9))
    aperture = ring_radius(profiles.counts - 1.5, profiles.spacing)
    of_rings = Shapes(half_light, most_light / half_light, 2 * fit.half_width, fit.shear, aperture)
    if not np.count_nonzero(fit.is_star):
        return of_rings
    size, shear = psf.forms_at(fit.centre)
    size *= np.sqrt(1 + np.nan_to_num(as_stars.excess * (as_stars.lost < WHOLE_CORE)).clip(-0.5, 1))
    concentration, aperture = psf.radius_holding(0.9) / psf.half_light, fit_radius(fit, context.figures)
    of_stars = Shapes(size * psf.half_light, np.full(len(fit), concentration), size * psf.fwhm, shear, aperture)
    return Shapes(*(np.where(fit.is_star, star, rings) for star, rings in zip(of_stars, of_rings, strict=True)))


def _to_total(model: SourceModel, flux: np.ndarray, sums: ApertureSums, as_stars: PsfFit) -> np.ndarray:
    summed = (sums.residual + sums.own + sums.hidden) / model.psf.enclosed(model.aperture, model.half_light)
    ratio = flux / np.where(model.is_star, as_stars.flux, summed)
    return np.where(ratio > 0, ratio, 1.0).clip(1 / MOST_CORRECTION, MOST_CORRECTION)


@np.errstate(invalid="ignore")
def blending(sums: ApertureSums) -> tuple[np.ndarray, np.ndarray]:
    """Gives the neighbours' light in each source's aperture, and their share of all the light there."""
    others = np.maximum(sums.others, 0)
    return others, np.fmax(others / (others + np.maximum(sums.own, 0)), 0)


def core_flags(blank_share: np.ndarray, blend: np.ndarray) -> dict[Flags, np.ndarray]:
    return {
        Flags.BLANKS: blank_share != 0,
        Flags.BLENDED: blend > flags.BLENDED_SHARE,
        Flags.BLANK_CORE: blank_share > flags.BLANK_CORE_SHARE,
    }


def _place_columns(centre: np.ndarray, mean: np.ndarray, stretch: np.ndarray) -> Columns:
    """Gives the centres, and their errors along each axis and as an ellipse."""
    return {
        "x": centre.real,
        "y": centre.imag,
        "x_err": np.sqrt(mean + stretch.real),
        "y_err": np.sqrt(mean - stretch.real),
        "err_major": np.sqrt(mean + np.abs(stretch)),
        "err_minor": np.sqrt(np.maximum(mean - np.abs(stretch), 0)),
        "err_angle": np.degrees(np.angle(stretch)) / 2,
    }
