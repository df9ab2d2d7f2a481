"""Radii: those that hold shares of the light, Petrosian's (1976) and Kron's (1980)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.scalars import at_least, at_most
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

    sizes: np.ndarray
    light: np.ndarray
    """The share of its total, with its parts, within each of RADII times its size."""

    def radii_holding(self, shares: np.ndarray) -> np.ndarray:
        """Gives a row for each rising share, of where each source's light first passes it; NaN if it never does."""
        steps = np.empty((len(shares), len(self.sizes)))
        _find_crossings(self.light, shares, steps)
        return self._radius_at(steps)

    def petrosian_radius(self) -> np.ndarray:
        """Finds where the surface brightness first falls to a fifth of the mean within."""
        steps = np.empty(len(self.sizes))
        _find_petrosian_steps(self.light, steps)
        return self._radius_at(steps)

    def _radius_at(self, steps: np.ndarray) -> np.ndarray:
        return self.sizes * RADII[0] * (RADII[1] / RADII[0]) ** steps


@np.errstate(divide="ignore", invalid="ignore")
def growth_curves(model: SourceModel, own_flux: np.ndarray) -> Growth:
    """Sums each profile outwards.

    Beyond its aperture, a source gains the light that its total was raised by.
    """
    sizes, weight = np.maximum(model.half_light, 1e-3), np.fmax(own_flux, 1e-30)
    light, scales = model.profiles.share_within(sizes, RADII), model.psf.scale_of(model.half_light)
    _correct_for_wings(sizes, model.aperture, scales, weight, np.array(model.psf.growth), light)
    if np.count_nonzero(stars := model.is_star):
        light[stars] = np.interp(model.psf.half_light * RADII, *model.psf.growth) * weight[stars, None]

    wholes, parts = model.family.wholes_and_parts
    if len(parts):
        np.add.at(light, wholes, _shares_of_parts(model, sizes[wholes, None] * RADII) * weight[parts, None])
    light /= model.family.with_parts(weight)[:, None]
    return Growth(sizes, light)


def _shares_of_parts(model: SourceModel, radii: np.ndarray) -> np.ndarray:
    """Gives, roughly, the share of each part that lies within a row of radii about its whole."""
    wholes, parts = model.family.wholes_and_parts
    x, y, a, b, c = model.profiles.ellipses[wholes].T
    dx, dy, size = model.x[parts] - x, model.y[parts] - y, model.half_light[parts, None]
    distance = np.hypot(a * dx + b * dy, b * dx + c * dy)[:, None]
    inside = np.minimum(0.5 + (radii - distance) / (PART_WIDTH * size), radii**2 / (radii**2 + size**2))
    return np.fmax(inside, 0)


@np.errstate(divide="ignore", invalid="ignore")
def kron_radius(meter: Photometer, profiles: Profiles) -> np.ndarray:
    """Measures the mean radius of each source's light. `profiles` are the model's, with its stars as rings."""
    model, (spread, moment, total) = meter.model, np.empty((3, len(profiles)))
    _ring_moments(profiles.starts, profiles.values, profiles.ring_radii, ISOPHOTE * model.noise, spread, moment, total)
    spread = np.fmax(spread, model.psf.fwhm / 3)
    # A star's profile is known better than its pixels show it.
    moment, which = moment / (KRON_REACH * spread), np.flatnonzero(~model.is_star)
    for sums, taper in (moment, [0, 1]), (total, [1, 1]):
        sums[which] = meter.sums(KRON_REACH * spread[which], profiles.ellipses[:, 2:], np.array(taper), which).flux
    return spread * np.clip(np.where(total > 0, KRON_REACH * moment / total, 0), LEAST_KRON, KRON_REACH)


@compiled
def _ring_moments(
    starts: np.ndarray,
    values: np.ndarray,
    radii: np.ndarray,
    isophotes: np.ndarray,
    spread: np.ndarray,
    moment: np.ndarray,
    total: np.ndarray,
) -> None:
    """Finds each profile's RMS radius along one axis within its isophote; and its first moment and its total."""
    for n in range(len(total)):
        isophote = at_most(isophotes[n], values[starts[n]] / 4)
        inside = squares = moment[n] = total[n] = 0.0
        for ring, value in enumerate(values[starts[n] : starts[n + 1]]):
            light = value * radii[ring] * (1 + ring / 4)
            moment[n], total[n] = moment[n] + light * radii[ring], total[n] + light
            if value > isophote:
                inside, squares = inside + light, squares + light * radii[ring] ** 2
        spread[n] = math.sqrt(squares / (2 * inside))


@compiled
def _find_crossings(light: np.ndarray, shares: np.ndarray, steps: np.ndarray) -> None:
    for n in range(len(light)):
        curve, step = light[n], 0
        for row, share in enumerate(shares):
            while step + 1 < len(curve) and not curve[step + 1] >= share:  # no higher share is crossed sooner either
                step += 1
            steps[row, n] = np.nan
            for at in range(step, len(curve) - 1):
                if curve[at] < share <= curve[at + 1]:
                    steps[row, n] = at + (share - curve[at]) / (curve[at + 1] - curve[at])
                    break


@compiled
def _find_petrosian_steps(light: np.ndarray, steps: np.ndarray) -> None:
    area, reach = PETROSIAN_ANNULUS**2 - PETROSIAN_ANNULUS**-2, STEPS_AN_ANNULUS
    for row in range(len(light)):
        steps[row] = before = np.nan
        for step in range(reach, light.shape[1] - reach):
            ratio = (light[row, step + reach] - light[row, step - reach]) / area / light[row, step]
            if before > PETROSIAN_RATIO >= ratio:
                steps[row] = step - 1 + (before - PETROSIAN_RATIO) / (before - ratio)
                break
            before = ratio


@compiled
def _correct_for_wings(
    sizes: np.ndarray,
    apertures: np.ndarray,
    scales: np.ndarray,
    weights: np.ndarray,
    growth: np.ndarray,
    light: np.ndarray,
) -> None:
    """Multiplies each source's shares by its weight, and by the PSF's `growth` at its scaled radius or aperture."""
    for n in range(len(light)):
        last, radius, enclosed = -1, -1.0, 0.0  # the last of the PSF's radii within this one, which only rises
        for step in range(light.shape[1]):
            radius, before = at_least(sizes[n] * RADII[step], apertures[n]) * scales[n], radius
            if radius != before and last + 1 < growth.shape[1]:
                while last + 1 < growth.shape[1] and growth[0, last + 1] <= radius:
                    last += 1
                enclosed = growth[1, last]
                if last + 1 < growth.shape[1]:
                    way = (radius - growth[0, last]) / (growth[0, last + 1] - growth[0, last])
                    enclosed += way * (growth[1, last + 1] - enclosed)
            light[n, step] *= weights[n] * enclosed
