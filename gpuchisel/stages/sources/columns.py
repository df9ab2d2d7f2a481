"""From a fit to the sources' model and their table's columns, which are plain arrays in the input's units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuchisel.host.boxes import cross_the_edge
from gpuchisel.host.profiles import Profiles, ring_radius
from gpuchisel.stages.job import Job
from gpuchisel.stages.sources import flags
from gpuchisel.stages.sources.family import OwnLight, family
from gpuchisel.stages.sources.fit import (
    WINDOW_RADIUS,
    Evidence,
    Fit,
    Setting,
    centroid_gain,
    centroid_step,
)
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometer import Photometer
from gpuchisel.stages.sources.photometry import Circle, Columns, photometry
from gpuchisel.stages.sources.psf import Psf
from gpuchisel.stages.sources.sizes import growth_curves, kron_radius
from gpuchisel.stages.subtracted import Subtracted

APERTURE_NOISE = 1.15  # the aperture's own size follows the noise
SETTLED_PIXELS, SETTLED_SHARE, SETTLED_SIGMAS = 0.1, 0.01, 2.0
NARROW = 0.8
SHARES = (20, 50, 80, 90)


@np.errstate(divide="ignore", invalid="ignore")  # a bad source gets NaN and a flag
def described(
    job: Job,
    subtracted: Subtracted,
    setting: Setting,
    psf: Psf,
    fit: Fit,
    evidence: Evidence,
    detections: np.ndarray,
    circles: list[Circle],
) -> tuple[SourceModel, Columns]:
    rings, sums, scale, centre = evidence.rings, evidence.sums, job.units.scale, fit.centre
    areas = evidence.areas * (rings.rings < fit.profiles.counts[rings.owners] - 1)
    area, seen = rings.total(areas), rings.total(areas * rings.values)
    radius = ring_radius(fit.profiles.counts - 1.5, rings.spacing)
    half_light, most_light = (_radius_holding(fit.profiles, share) for share in (0.5, 0.9))
    enclosed = psf.enclosed(radius, half_light)
    own_flux = np.where(area > 0, seen / enclosed, np.nan)
    kin = family(setting, fit, OwnLight(own_flux, half_light, most_light / half_light, detections), psf.half_light)

    model = SourceModel(
        profiles=fit.profiles,
        psf=psf,
        correlation=setting.correlation,
        **kin._asdict(),
        central=fit.central,
        floor=fit.floor,
        noise=evidence.noise,
        window=fit.window,
        aperture=radius,
        half_light=half_light,
        kron=radius,  # these two are measured next
        petrosian=radius,
    )
    meter, growth = Photometer(job, subtracted, model), growth_curves(model, own_flux)
    model = replace(model, kron=kron_radius(meter), petrosian=growth.petrosian_radius())

    variance = area * (APERTURE_NOISE * evidence.noise * setting.correlation.within(radius)) ** 2
    variance += setting.per_count * np.maximum(seen, 0) + (area * meter.sky_error) ** 2
    flux, variance = kin.with_parts(own_flux), kin.with_parts(variance / enclosed**2)
    position_error, stretch = _position_error(setting, fit, evidence), np.exp(np.abs(fit.shear))
    unsettled = np.abs(centroid_step(fit, sums)) > SETTLED_PIXELS + SETTLED_SIGMAS * position_error
    unsettled |= np.abs(evidence.gained) > SETTLED_SHARE * np.abs(flux) + SETTLED_SIGMAS * np.sqrt(variance)
    raised = window_flags(evidence) | {
        flags.EDGE: cross_the_edge(fit.profiles.ellipses, radius, job.shape),
        flags.NOT_POSITIVE: ~(flux > 0),
        flags.PART: kin.is_part,
        flags.CUT_SHORT: evidence.cut_short,
        flags.UNSETTLED: unsettled | ~(sums.light > 0),
    }
    measured = photometry(meter, model, circles, flags.combined(raised))
    # A source that is as wide as a star was hit, or has a damaged core, but it is real.
    only_a_hit = (measured["flags"] & flags.SHARP > 0) & (half_light / stretch < NARROW * psf.half_light)
    return model, measured | {
        "x": centre.real,
        "y": centre.imag,
        "area": np.rint(area),
        "flux": flux * scale,
        "flux_err": np.sqrt(variance) * scale,
        "primary": ~(kin.is_part | only_a_hit),
        "parent_id": kin.parent + 1,
        "detection_id": detections,
        "peak_sn": fit.sn,
        "x_err": position_error,
        "y_err": position_error,
        "half_light_radius": half_light,
        "semi_major": half_light * stretch,
        "semi_minor": half_light / stretch,
        "axis_ratio": stretch**-2,
        "position_angle": np.degrees(np.angle(fit.shear)) / 2,
        "aperture_radius": radius,
        "blend_fraction": _blend(evidence),
        "background": fit.floor * scale,
        "fwhm": 2 * fit.profiles.half_widths(),
        **{f"radius_{share}": growth.radius_holding(share / 100) for share in SHARES},
        "kron_radius": model.kron,
        "petro_radius": model.petrosian,
    }


def window_flags(evidence: Evidence) -> dict[int, np.ndarray]:
    sums = evidence.sums
    return {
        flags.BLANKS: sums.blank > 0,
        flags.BLENDED: _blend(evidence) > flags.BLENDED_SHARE,
        flags.BLANK_CORE: sums.blank > flags.BLANK_CORE_SHARE * (sums.blank + sums.window),
    }


@np.errstate(invalid="ignore")
def _blend(evidence: Evidence) -> np.ndarray:
    others = np.maximum(evidence.sums.others, 0)
    return others / (others + np.maximum(evidence.sums.light, 0))


def _position_error(setting: Setting, fit: Fit, evidence: Evidence) -> np.ndarray:
    sums, noise = evidence.sums, evidence.noise * setting.correlation.under_gaussian(fit.window)
    lever = np.pi * (WINDOW_RADIUS * fit.window) ** 4 / 180  # the sum of (window * dx) ** 2
    photons = setting.per_count * np.maximum(sums.xx + sums.yy, 0) / 4
    return (
        centroid_gain(sums, fit.window)
        * np.sqrt(noise**2 * lever + photons)
        / np.where(sums.light > 0, sums.light, np.nan)
    )


def _radius_holding(profiles: Profiles, share: float) -> np.ndarray:
    """Of the profile's own light."""
    inner, outer = (ring_radius(np.maximum(profiles.rings + side, 0), profiles.spacing) for side in (-0.5, 0.5))
    light = profiles.values * (outer**2 - inner**2)
    light = light / np.maximum(profiles.total(light), 1e-300)[profiles.owners]
    before = np.cumsum(light) - light
    before -= before[profiles.starts[:-1]][profiles.owners]
    covered = np.clip((share - before) / np.maximum(light, 1e-300), 0, 1) * (light > 0)
    return np.sqrt(profiles.total(covered * (outer**2 - inner**2)))
