"""From the mean levels of a source's rings to its profile, and to the floor that it stands on.

The profile ends where one annulus is no longer above the next, and the level beyond is its floor. Within that, rings
that would rise are pooled with their neighbours, which gives the closest profile that only falls.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.profiles import Profiles

STEP = 1.3
"""A profile ends where one annulus, so many times wider than it begins, is not above the next."""
FALL_SIGMAS = 1.0  # by which an annulus must stand above the next; a higher bar would cut faint wings short
FLOOR_SIGMAS = 1.5  # a floor that is less significant is taken for noise, and is not subtracted
LEAST_WEIGHT = 1e-3  # pixels: it keeps the mean of an annulus of blanks finite


class RingFit(NamedTuple):
    values: np.ndarray
    """For each ring: not rising, not negative, and 0 from the end on."""
    end: np.ndarray
    floor: np.ndarray
    cut_short: np.ndarray
    """Whether it was still falling at its last rings."""
    light: np.ndarray
    """For each ring: its level above the floor, noise and all. One that was not seen takes its value."""
    variances: np.ndarray
    """Of each ring's sum, over a pixel's."""


def fit_rings(
    profiles: Profiles,
    sums: tuple[np.ndarray, np.ndarray, np.ndarray],
    floor: np.ndarray,
    noise: np.ndarray,
    unevenness: np.ndarray,
    reach: np.ndarray,
) -> RingFit:
    """Fits each source's floor, its end, and a profile that never rises.

    `sums` are each ring's area, weight and weighted misfit, to the profiles as they stood on that `floor`.

    A ring's variance is noise ** 2 / weight + unevenness ** 2. `reach` has rows of the least radius, the greatest, and
    a level above which a profile goes on even if it is flat.
    """
    count, (values, light) = len(profiles), np.zeros((2, len(profiles.values)), np.float32)
    fit = RingFit(
        values, np.zeros(count, np.int64), np.array(floor, float), np.zeros(count, bool), light, np.empty(len(light))
    )
    radii, work = profiles.ring_radii, np.empty((5, len(profiles.ring_radii)))
    _fit_rings(profiles.starts, radii, profiles.values, np.array(sums), noise, unevenness, reach, work, *fit)
    return fit


def under_gaussians(
    profiles: Profiles, areas: np.ndarray, variances: np.ndarray, widths: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Gives the S/N of each profile's rings under each width of Gaussian; -inf after as many as it `wanted`."""
    gaussians = np.exp(-((profiles.ring_radii / widths[:, None]) ** 2) / 2)
    sn = np.full((len(widths), len(profiles)), -np.inf)
    _under_gaussians(profiles.starts, profiles.values * areas, variances, gaussians, wanted, sn)
    return sn


@compiled
def _under_gaussians(
    starts: np.ndarray,
    light: np.ndarray,
    variances: np.ndarray,
    gaussians: np.ndarray,
    wanted: np.ndarray,
    sn: np.ndarray,
) -> None:
    for n in range(len(wanted)):
        for width in range(wanted[n]):
            signal = variance = 0.0
            for at in range(starts[n], starts[n + 1]):
                share = gaussians[width, at - starts[n]]
                signal, variance = signal + share * light[at], variance + share * share * variances[at]
            sn[width, n] = signal / np.sqrt(max(variance, 1e-30))


@helper
def _annulus(radii: np.ndarray, levels: np.ndarray, weights: np.ndarray, inside: int) -> tuple[int, float, float]:
    """Takes the rings beyond `inside`, out to STEP times its radius, and gives the last, their mean and weight."""
    last, total, weight = inside, 0.0, 0.0
    while last + 1 < len(radii) and (last == inside or radii[last] + radii[last + 1] <= 2 * STEP * radii[inside]):
        last += 1
        total, weight = total + weights[last] * levels[last], weight + weights[last]
    return last, total / max(weight, LEAST_WEIGHT), max(weight, LEAST_WEIGHT)


@helper
def _pool_rises(levels: np.ndarray, weights: np.ndarray, floor: float, pools: np.ndarray, out: np.ndarray) -> None:
    """Returns the least-squares fit that does not rise: rings that would are pooled.

    One with no weight joins the next.
    """
    means, masses, ends, count = pools[0], pools[1], pools[2], 0
    for ring in range(len(out)):
        means[count], masses[count], ends[count] = levels[ring], max(weights[ring], 1e-30), ring + 1
        count += 1
        while count > 1 and (means[count - 1] > means[count - 2] or masses[count - 2] < 1e-20):
            count -= 1
            mass = masses[count - 1] + masses[count]
            means[count - 1] += (means[count] - means[count - 1]) * masses[count] / mass
            masses[count - 1], ends[count - 1] = mass, ends[count]
    pool = 0
    for ring in range(len(out)):
        pool += ring >= ends[pool]
        out[ring] = max(means[pool] - floor, 0.0)


@helper
def _floor_and_end(
    radii: np.ndarray, levels: np.ndarray, weights: np.ndarray, noise: float, unevenness: float, reach: np.ndarray
) -> tuple[float, int, bool]:
    """Finds the level that a profile stands on, the ring at which it ends, and whether it was cut short."""
    ring = 0
    while ring + 3 < len(radii) and radii[ring] + radii[ring + 1] < 2 * reach[0]:
        ring += 1
    while True:
        end, inner, inner_weight = _annulus(radii, levels, weights, ring)
        last, outer, outer_weight = _annulus(radii, levels, weights, end)
        variance = noise**2 / outer_weight + unevenness**2
        falls = inner - outer > FALL_SIGMAS * np.sqrt(variance + noise**2 / inner_weight)
        goes_on = (falls or outer > reach[2]) and radii[end] < reach[1]
        if not goes_on or last + 1 >= len(radii):
            # A floor that noise could have made is not taken away.
            floor = outer * max(1 - FLOOR_SIGMAS**2 * variance / max(outer * outer, 1e-300), 0.0)
            return floor, min(end + 1, len(radii) - 1), goes_on
        ring += 1


@compiled
def _fit_rings(
    starts: np.ndarray,
    all_radii: np.ndarray,
    before: np.ndarray,
    sums: np.ndarray,
    noise: np.ndarray,
    unevenness: np.ndarray,
    reach: np.ndarray,
    work: np.ndarray,
    values: np.ndarray,
    ends: np.ndarray,
    floors: np.ndarray,
    cut_short: np.ndarray,
    light: np.ndarray,
    variances: np.ndarray,
) -> None:
    areas, all_weights, misfits = sums[0], sums[1], sums[2]
    for n in range(len(ends)):
        first, count, clearest = starts[n], starts[n + 1] - starts[n], 1e-30
        radii, levels, weights = all_radii[:count], work[0, :count], work[1, :count]
        # A weight counts against the source's clearest ring: a halo under all of them is no reason for doubt.
        for at in range(first, first + count):
            clearest = max(clearest, all_weights[at] / max(areas[at], 1.0))
        for ring, at in enumerate(range(first, first + count)):
            levels[ring] = before[at] + floors[n] + misfits[at] / max(all_weights[at], 1e-30)
            weights[ring] = all_weights[at] / clearest
            variances[at] = areas[at] ** 2 / max(min(weights[ring], areas[at]), 0.1 * areas[at] + 1e-30)
        floors[n], ends[n], cut_short[n] = _floor_and_end(radii, levels, weights, noise[n], unevenness[n], reach[n])
        _pool_rises(levels, weights, floors[n], work[2:], values[first : first + ends[n]])
        for ring, at in enumerate(range(first, first + count)):
            light[at] = levels[ring] - floors[n] if all_weights[at] > 0 else values[at]
