"""The columns of the source table, as plain arrays in the input's units."""

from __future__ import annotations

import numpy as np

from gpuchisel.host.profiles import Profiles, ring_radius
from gpuchisel.stages.job import Job
from gpuchisel.stages.sources.family import OwnLight, family
from gpuchisel.stages.sources.fit import WINDOW_RADIUS, Evidence, Fit, Setting, centroid_gain, centroid_step
from gpuchisel.stages.sources.seeing import GROWTH_RADII, Psf
from gpuchisel.stages.subtracted import Subtracted

EDGE, BLANKS, BLENDED, NON_POSITIVE_FLUX, PART, BLANK_CORE, UNFINISHED, UNSETTLED = (1 << bit for bit in range(8))
APERTURE_NOISE = 1.15  # the aperture's own size follows the noise
BLENDED_SHARE, BLANK_CORE_SHARE = 0.1, 0.1
SETTLED_PIXELS, SETTLED_SIGMAS = 0.1, 2.0


@np.errstate(divide="ignore", invalid="ignore")  # a bad source gets NaN and a flag
def source_columns(
    job: Job, subtracted: Subtracted, setting: Setting, psf: Psf, fit: Fit, evidence: Evidence, detections: np.ndarray
) -> dict[str, np.ndarray]:
    rings, sums, scale, centre = evidence.rings, evidence.sums, job.units.scale, fit.centre
    areas = evidence.areas * (rings.rings < fit.profiles.counts[rings.owners] - 1)
    area, seen = rings.total(areas), rings.total(areas * rings.values)
    radius = ring_radius(fit.profiles.counts - 1.5, rings.spacing)
    half_light, most_light = (_radius_holding(fit.profiles, share) for share in (0.5, 0.9))

    # A source loses at least as much beyond its aperture as a star does, and a larger one loses more.
    star_radius = float(np.interp(0.5, psf.growth, GROWTH_RADII)) * psf.fwhm
    enclosed = np.interp(radius / psf.fwhm * np.sqrt(np.fmin(star_radius / half_light, 1)), GROWTH_RADII, psf.growth)
    variance = area * (APERTURE_NOISE * evidence.noise * setting.correlation.within(radius)) ** 2
    variance += setting.per_count * np.maximum(seen, 0)
    if subtracted.sky_error is not None:
        variance += (area * job.backend.values_at(subtracted.sky_error, centre.real, centre.imag)) ** 2
    own_flux = np.where(area > 0, seen / enclosed, np.nan)
    kin = family(setting, fit, OwnLight(own_flux, half_light, most_light / half_light, detections), star_radius)
    flux, variance = kin.with_parts(own_flux), kin.with_parts(variance / enclosed**2)

    position_error, stretch = _position_error(setting, fit, evidence), np.exp(np.abs(fit.shear))
    blend = np.maximum(sums.others, 0) / (np.maximum(sums.others, 0) + np.maximum(sums.light, 0))
    unsettled = np.abs(centroid_step(fit, sums)) > SETTLED_PIXELS + SETTLED_SIGMAS * position_error
    flags = {
        EDGE: _reaches_the_edge(fit, radius),
        BLANKS: sums.blank > 0,
        BLENDED: blend > BLENDED_SHARE,
        NON_POSITIVE_FLUX: ~(flux > 0),
        PART: kin.is_part,
        BLANK_CORE: sums.blank > BLANK_CORE_SHARE * (sums.blank + sums.window),
        UNFINISHED: evidence.cut_short,
        UNSETTLED: unsettled | ~(sums.light > 0),
    }
    return {
        "x": centre.real,
        "y": centre.imag,
        "area": np.rint(area),
        "flux": flux * scale,
        "flux_err": np.sqrt(variance) * scale,
        "primary": ~kin.is_part,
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
        "blend_fraction": blend,
        "background": fit.floor * scale,
        "flags": sum(bit * raised for bit, raised in flags.items()) + np.zeros(len(fit), int),
    }


def _position_error(setting: Setting, fit: Fit, evidence: Evidence) -> np.ndarray:
    sums, noise = evidence.sums, evidence.noise * setting.correlation.under_gaussian(fit.window)
    lever = np.pi * (WINDOW_RADIUS * fit.window) ** 4 / 180  # the sum of (window * dx) ** 2
    photons = setting.per_count * np.maximum(sums.xx + sums.yy, 0) / 4
    return (
        centroid_gain(sums, fit.window)
        * np.sqrt(noise**2 * lever + photons)
        / np.where(sums.light > 0, sums.light, np.nan)
    )


def _reaches_the_edge(fit: Fit, radius: np.ndarray) -> np.ndarray:
    (x, y, a, b, c), (height, width) = fit.profiles.ellipses.T, fit.profiles.shape
    tall, wide = radius * np.hypot(a, b), radius * np.hypot(b, c)
    return (np.minimum(y, height - 1 - y) + 0.5 < tall) | (np.minimum(x, width - 1 - x) + 0.5 < wide)


def _radius_holding(profiles: Profiles, share: float) -> np.ndarray:
    """Of the profile's own light."""
    inner, outer = (ring_radius(np.maximum(profiles.rings + side, 0), profiles.spacing) for side in (-0.5, 0.5))
    light = profiles.values * (outer**2 - inner**2)
    light = light / np.maximum(profiles.total(light), 1e-300)[profiles.owners]
    before = np.cumsum(light) - light
    before -= before[profiles.starts[:-1]][profiles.owners]
    covered = np.clip((share - before) / np.maximum(light, 1e-300), 0, 1) * (light > 0)
    return np.sqrt(profiles.total(covered * (outer**2 - inner**2)))
