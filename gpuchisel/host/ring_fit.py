"""From the mean levels of a source's rings to a profile that only falls, and to the floor that it stands on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.common.compilation import compiled, helper
from gpuchisel.host.profiles import Profiles, ring_radius

STEP = 1.3
"""A profile ends where one annulus, so many times wider than it begins, is not above the next."""
FALL_SIGMAS, FLOOR_SIGMAS = 1.0, 1.5
LEAST_WEIGHT = 1e-3


class RingFit(NamedTuple):
    values: np.ndarray
    """For each ring: not rising, not negative, and 0 from the end on."""
    end: np.ndarray
    floor: np.ndarray
    cut_short: np.ndarray
    """Whether it was still falling at its last rings."""


def fit_rings(
    profiles: Profiles,
    levels: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
    unevenness: np.ndarray,
    reach: np.ndarray,
) -> RingFit:
    """A ring's variance is noise ** 2 / weight + unevenness ** 2.

    `reach` has rows of the least radius, the greatest, and a level above which a profile goes on even if it is flat.
    """
    count = len(profiles)
    fit = RingFit(np.zeros(len(levels)), np.zeros(count, np.int64), np.zeros(count), np.zeros(count, bool))
    pools = np.empty((3, profiles.counts.max(initial=0)))
    _fit_rings(profiles.starts, profiles.radii, levels, weights, noise, unevenness, reach, pools, *fit)
    return fit


def under_gaussians(
    profiles: Profiles, light: np.ndarray, variances: np.ndarray, widths: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """For each width, the S/N of each profile's rings under that Gaussian; -inf after as many as it `wanted`."""
    radii = ring_radius(np.arange(profiles.counts.max(initial=0)), profiles.spacing)
    sn = np.full((len(widths), len(profiles)), -np.inf)
    _under_gaussians(profiles.starts, light, variances, np.exp(-((radii / widths[:, None]) ** 2) / 2), wanted, sn)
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
    """Of the rings beyond `inside`, out to STEP times its radius: the last, their mean and their weight."""
    last, total, weight = inside, 0.0, 0.0
    while last + 1 < len(radii) and (last == inside or radii[last] + radii[last + 1] <= 2 * STEP * radii[inside]):
        last += 1
        total, weight = total + weights[last] * levels[last], weight + weights[last]
    return last, total / max(weight, LEAST_WEIGHT), max(weight, LEAST_WEIGHT)


@helper
def _pool_rises(levels: np.ndarray, weights: np.ndarray, floor: float, pools: np.ndarray, out: np.ndarray) -> None:
    """The least-squares fit that does not rise: rings that would are pooled. One with no weight joins the next."""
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


@compiled
def _fit_rings(
    starts: np.ndarray,
    all_radii: np.ndarray,
    all_levels: np.ndarray,
    all_weights: np.ndarray,
    noise: np.ndarray,
    unevenness: np.ndarray,
    reach: np.ndarray,
    pools: np.ndarray,
    values: np.ndarray,
    ends: np.ndarray,
    floors: np.ndarray,
    cut_short: np.ndarray,
) -> None:
    for n in range(len(ends)):
        first, stop = starts[n], starts[n + 1]
        radii, levels, weights = all_radii[first:stop], all_levels[first:stop], all_weights[first:stop]
        ring = 0
        while ring + 3 < len(radii) and radii[ring] + radii[ring + 1] < 2 * reach[n, 0]:
            ring += 1
        while True:
            end, inner, inner_weight = _annulus(radii, levels, weights, ring)
            last, outer, outer_weight = _annulus(radii, levels, weights, end)
            variance = noise[n] ** 2 / outer_weight + unevenness[n] ** 2
            falls = inner - outer > FALL_SIGMAS * np.sqrt(variance + noise[n] ** 2 / inner_weight)
            if not (falls or outer > reach[n, 2]) or radii[end] >= reach[n, 1]:
                break
            if last + 1 >= len(radii):
                cut_short[n] = True
                break
            ring += 1
        # A floor that noise could have made is not taken away.
        floors[n] = outer * max(1 - FLOOR_SIGMAS**2 * variance / max(outer * outer, 1e-300), 0.0)
        ends[n] = min(end + 1, len(radii) - 1)
        _pool_rises(levels, weights, floors[n], pools, values[first : first + ends[n]])
