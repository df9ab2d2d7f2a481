"""From the mean levels of a source's rings to its profile, and to the floor that it stands on.

The profile ends where one annulus is no longer above the next, and the level beyond is its floor. Within that, rings
that would rise are pooled with their neighbours, which gives the closest profile that only falls.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.scalars import TINY, at_least, at_most
from gpuchisel.common.compilation import helper

STEP = 1.3
"""A profile ends where one annulus, so many times wider than it begins, is not above the next."""
FALL_SIGMAS = 1.0  # by which an annulus must stand above the next; a higher bar would cut faint wings short
FLOOR_SIGMAS = 1.5  # a floor that is less significant is taken for noise, and is not subtracted
LEAST_WEIGHT = 1e-3  # pixels: it keeps the mean of an annulus of blanks finite
LEAST_CLEAR = 0.1  # of a ring's area: one that neighbours hide still counts as much, so its variance stays finite

AREA, WEIGHT, MISFIT, LEVEL, VARIANCE, FITTED, LIGHT, POOL_MEAN, POOL_WEIGHT, POOL_END, RING_COLUMNS = range(11)
"""The columns of a source's table of rings. The first three are its `RingSums`, and `fit_rings` fills the rest.

FITTED does not rise, is not negative, and is 0 from the end on. LIGHT is the level above the floor, noise and all; a
ring that was not seen takes its fitted value. VARIANCE is that of the ring's sum, over a pixel's.
"""


class Limits(NamedTuple):
    """On where a profile ends. A ring's variance is noise ** 2 / weight + unevenness ** 2."""

    noise: float
    unevenness: float
    least_radius: float
    most_radius: float
    plateau: float
    """A level above which it goes on, even if it is flat."""


@helper
def fit_rings(
    rings: np.ndarray, radii: np.ndarray, profile: np.ndarray, floor: float, limits: Limits
) -> tuple[float, int, bool]:
    """Fits a profile that never rises, from the misfits of the `profile` as it stood on that `floor`.

    Returns the new floor, the ring at which it ends, and whether it was still falling at its last rings.
    """
    # A weight counts against the source's clearest ring: a halo under all of them is no reason for doubt.
    clearest = TINY
    for n in range(len(rings)):
        clearest = at_least(clearest, rings[n, WEIGHT] / at_least(rings[n, AREA], 1.0))
    for n in range(len(rings)):
        area = rings[n, AREA]
        rings[n, LEVEL] = profile[n] + floor + rings[n, MISFIT] / at_least(rings[n, WEIGHT], TINY)
        rings[n, WEIGHT] /= clearest
        rings[n, VARIANCE] = area * area / at_least(at_most(rings[n, WEIGHT], area), LEAST_CLEAR * area + TINY)
    floor, end, cut_short = _floor_and_end(rings, radii, limits)
    _pool_rises(rings, floor, end)
    for n in range(len(rings)):
        rings[n, LIGHT] = rings[n, LEVEL] - floor if rings[n, WEIGHT] > 0 else rings[n, FITTED]
    return floor, end, cut_short


@helper
def _floor_and_end(rings: np.ndarray, radii: np.ndarray, limits: Limits) -> tuple[float, int, bool]:
    """Walks outwards until an annulus is not above the next one, whose level is then the floor."""
    ring, count = 0, len(rings)
    while ring + 3 < count and radii[ring] + radii[ring + 1] < 2 * limits.least_radius:
        ring += 1
    while True:
        end, inner, inner_weight = _annulus(rings, radii, ring)
        last, outer, outer_weight = _annulus(rings, radii, end)
        variance = limits.noise**2 / outer_weight + limits.unevenness**2
        falls = inner - outer > FALL_SIGMAS * math.sqrt(variance + limits.noise**2 / inner_weight)
        goes_on = (falls or outer > limits.plateau) and radii[end] < limits.most_radius
        if not goes_on or last + 1 >= count:
            # A floor that noise could have made is not taken away.
            floor = outer * at_least(1 - FLOOR_SIGMAS**2 * variance / at_least(outer * outer, 1e-300), 0.0)
            return floor, end + 1 if end + 1 < count else count - 1, goes_on
        ring += 1


@helper
def _annulus(rings: np.ndarray, radii: np.ndarray, inside: int) -> tuple[int, float, float]:
    """Takes the rings beyond `inside`, out to STEP times its radius, and gives the last, their mean and weight."""
    last, total, weight = inside, 0.0, 0.0
    while last + 1 < len(rings) and (last == inside or radii[last] + radii[last + 1] <= 2 * STEP * radii[inside]):
        last += 1
        total, weight = total + rings[last, WEIGHT] * rings[last, LEVEL], weight + rings[last, WEIGHT]
    weight = at_least(weight, LEAST_WEIGHT)
    return last, total / weight, weight


@helper
def _pool_rises(rings: np.ndarray, floor: float, end: int) -> None:
    """Makes the least-squares fit that does not rise: rings that would are pooled, as are those with no weight."""
    last = -1
    for n in range(end):
        last += 1
        rings[last, POOL_MEAN], rings[last, POOL_WEIGHT] = rings[n, LEVEL], at_least(rings[n, WEIGHT], TINY)
        while last and (rings[last, POOL_MEAN] > rings[last - 1, POOL_MEAN] or rings[last - 1, POOL_WEIGHT] < 1e-20):
            rise, weight = rings[last, POOL_MEAN] - rings[last - 1, POOL_MEAN], rings[last, POOL_WEIGHT]
            last -= 1
            rings[last, POOL_WEIGHT] += weight
            rings[last, POOL_MEAN] += rise * weight / rings[last, POOL_WEIGHT]
        rings[last, POOL_END] = n + 1
    pool = 0
    for n in range(len(rings)):
        pool += n < end and n >= rings[pool, POOL_END]
        rings[n, FITTED] = np.float32(at_least(rings[pool, POOL_MEAN] - floor, 0.0) if n < end else 0.0)
