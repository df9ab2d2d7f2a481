"""Radii: those that hold shares of the light, Petrosian's (1976) and Kron's (1980)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.scalars import at_least
from gpuchisel.common.compilation import compiled
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometer import Photometer

PETROSIAN_RATIO = 0.2  # of the mean light within a radius, as in the SDSS
PETROSIAN_ANNULUS = 1.25  # its outer edge over that radius, as in the SDSS
STEPS_AN_ANNULUS = 2  # radii for each factor of PETROSIAN_ANNULUS, so that the annulus's edges are among them
RADII = PETROSIAN_ANNULUS ** (np.arange(-20, 32) / STEPS_AN_ANNULUS)  # in half-light radii
PART_WIDTH = 3.0  # in its own half-light radii
ISOPHOTE = 1.5  # sigma: SExtractor's usual threshold, so that the two Kron radii agree
KRON_REACH = 6.0  # RMS radii of that isophote, as in SExtractor
LEAST_KRON = 1.4  # the same: SExtractor's least aperture of 3.5, over its factor of 2.5


class Growth(NamedTuple):
    """A row for each source."""

    radii: np.ndarray
    light: np.ndarray
    """The share of its total, with its parts, within each radius."""

    def radius_holding(self, share: float) -> np.ndarray:
        return _first_crossing(self.radii[:, 0], self.light, share)

    @np.errstate(divide="ignore", invalid="ignore")
    def petrosian_radius(self) -> np.ndarray:
        """Finds where the surface brightness has fallen to a fifth of the mean within."""
        step, area = STEPS_AN_ANNULUS, PETROSIAN_ANNULUS**2 - PETROSIAN_ANNULUS**-2
        ratio = (self.light[:, 2 * step :] - self.light[:, : -2 * step]) / area / self.light[:, step:-step]
        return _first_crossing(self.radii[:, step], -ratio, -PETROSIAN_RATIO)


@np.errstate(divide="ignore", invalid="ignore")
def growth_curves(model: SourceModel, own_flux: np.ndarray) -> Growth:
    """Sums each profile outwards.

    Beyond its aperture, a source gains the light that its total was raised by.
    """
    half_light, weight = model.half_light[:, None], np.nan_to_num(own_flux).clip(1e-30)
    radii = np.maximum(half_light, 1e-3) * RADII
    light, scales = model.profiles.share_within(radii), model.psf.scale_of(model.half_light)
    _correct_for_wings(radii, model.aperture, scales, weight, np.array(model.psf.growth), light)
    stars = model.is_star
    light[stars] = np.interp(model.psf.half_light * RADII, *model.psf.growth) * weight[stars, None]

    wholes, parts = model.family.wholes_and_parts
    x, y, a, b, c = model.profiles.ellipses[wholes].T
    dx, dy = model.x[parts] - x, model.y[parts] - y
    distance, size, reach = np.hypot(a * dx + b * dy, b * dx + c * dy)[:, None], half_light[parts], radii[wholes]
    inside = np.minimum(0.5 + (reach - distance) / (PART_WIDTH * size), reach**2 / (reach**2 + size**2)).clip(0)
    np.add.at(light, wholes, np.nan_to_num(inside) * weight[parts, None])
    return Growth(radii, light / model.family.with_parts(weight)[:, None])


@np.errstate(divide="ignore", invalid="ignore")
def kron_radius(meter: Photometer, profiles: Profiles) -> np.ndarray:
    """Measures the mean radius of each source's light. `profiles` are the model's, with its stars as rings."""
    model = meter.model
    isophote = np.minimum(ISOPHOTE * model.noise, profiles.values[profiles.starts[:-1]] / 4)
    ring_areas = profiles.radii * (1 + profiles.rings / 4)
    light = profiles.values * ring_areas * (profiles.values > isophote[profiles.owners])
    spread = np.fmax(
        np.sqrt(profiles.total(light * profiles.radii**2) / (2 * profiles.total(light))), model.psf.fwhm / 3
    )
    # A star's profile is known better than its pixels show it.
    moment, total = (profiles.total(profiles.values * ring_areas * each) for each in (profiles.radii, 1.0))
    moment, which = moment / (KRON_REACH * spread), np.flatnonzero(~model.is_star)
    for sums, taper in (moment, [0, 1]), (total, [1, 1]):
        sums[which] = meter.flux(KRON_REACH * spread[which], profiles.ellipses[:, 2:], np.array(taper), which).value
    return spread * np.clip(np.where(total > 0, KRON_REACH * moment / total, 0), LEAST_KRON, KRON_REACH)


def _first_crossing(radii: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
    """Finds where each row first rises through that level; NaN if it never does. `radii` are the first column's."""
    steps = np.empty(len(values))
    _find_crossings(np.ascontiguousarray(values), level, steps)
    return radii * (RADII[1] / RADII[0]) ** steps


@compiled
def _find_crossings(values: np.ndarray, level: float, steps: np.ndarray) -> None:
    for row in range(len(values)):
        steps[row] = np.nan
        for step in range(values.shape[1] - 1):
            before, after = values[row, step], values[row, step + 1]
            if before < level <= after:
                steps[row] = step + (level - before) / (after - before)
                break


@compiled
def _correct_for_wings(
    radii: np.ndarray,
    apertures: np.ndarray,
    scales: np.ndarray,
    weights: np.ndarray,
    growth: np.ndarray,
    light: np.ndarray,
) -> None:
    """Multiplies each source's shares by its weight, and by the PSF's `growth` at its scaled radius or aperture."""
    for n in range(len(light)):
        last = -1  # of the PSF's radii that lie within this one, which only rises
        for step in range(light.shape[1]):
            radius = at_least(radii[n, step], apertures[n]) * scales[n]
            while last + 1 < growth.shape[1] and growth[0, last + 1] <= radius:
                last += 1
            enclosed = growth[1, last]
            if last + 1 < growth.shape[1]:
                way = (radius - growth[0, last]) / (growth[0, last + 1] - growth[0, last])
                enclosed += way * (growth[1, last + 1] - enclosed)
            light[n, step] *= weights[n] * enclosed
