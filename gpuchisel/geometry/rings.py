"""The rings of a profile: where they lie, and sums over them.

Ring t has the radius spacing * t * (1 + t / 8), so rings are close in a core and wide apart in a halo, and a pixel's
place among them takes only square roots, which every backend rounds alike. Radii are those of circles of equal area.
The loops take many profiles' `values` end to end, and where each one `starts`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpuchisel.arrays.scalars import TINY, at_least, between
from gpuchisel.common.compilation import compiled, formula, helper


@formula
def ring_radius(ring: Any, spacing: float) -> Any:
    return spacing * ring * (1 + ring / 8)


@formula
def ring_at(radius: Any, spacing: float) -> Any:
    return np.sqrt(16 + 8 * radius / spacing) - 4


@formula
def rings_to(radius: Any, spacing: float) -> Any:
    """Gives the number of rings that reach that radius."""
    return np.maximum(np.int64(np.ceil(ring_at(radius, spacing))) + 1, 4)


@helper
def half_width(values: np.ndarray, spacing: float) -> float:
    """Gives the radius at which one profile has fallen to half."""
    # Straight lines that fit a rounded top overshoot at its very centre.
    half, above = (3 * np.float64(values[0]) + values[1]) / 8, 0
    for ring in range(len(values)):
        above += values[ring] > half
    above = int(between(float(above), 1.0, len(values) - 1.0))
    high = np.float64(values[above - 1])
    return ring_radius(above - 1 + (high - half) / at_least(high - values[above], TINY), spacing)


@compiled
def copy_rings(values: np.ndarray, first: np.ndarray, last: np.ndarray, starts: np.ndarray, packed: np.ndarray) -> None:
    """Copies the values from each `first` to its `last`, or as many of them as have room."""
    n = 0
    while n < len(first):
        end = n + 1  # profiles that follow each other on both sides are copied as one, which is several times quicker
        while end < len(first) and last[end - 1] == first[end] == first[n] + starts[end] - starts[n]:
            end += 1
        source, target = values[first[n] : last[end - 1]], packed[starts[n] : starts[end]]
        for ring in range(len(source) if len(source) < len(target) else len(target)):
            target[ring] = source[ring]
        n = end


@helper
def _ring_area(ring: int, spacing: float) -> float:
    """Gives the area that is nearer to this ring than to another, over pi."""
    inner, outer = ring_radius(at_least(ring - 0.5, 0.0), spacing), ring_radius(ring + 0.5, spacing)
    return outer * outer - inner * inner


@compiled
def add_up_rings(starts: np.ndarray, values: np.ndarray, spacing: float, totals: np.ndarray) -> None:
    for n in range(len(totals)):
        total = 0.0
        for ring, value in enumerate(values[starts[n] : starts[n + 1]]):
            total += np.float32(np.pi) * value * _ring_area(ring, spacing)
        totals[n] = total


@compiled
def find_radii_holding(starts: np.ndarray, values: np.ndarray, spacing: float, share: float, radii: np.ndarray) -> None:
    for n in range(len(radii)):
        first, missing, covered = starts[n], 0.0, 0.0
        for ring in range(starts[n + 1] - first):
            missing += share * values[first + ring] * _ring_area(ring, spacing)
        for ring in range(starts[n + 1] - first):
            area = _ring_area(ring, spacing)
            light = values[first + ring] * area
            if light > 0:
                covered += area * between(missing / light, 0.0, 1.0)
            missing -= light
        radii[n] = math.sqrt(covered)


@compiled
def find_shares_within(
    starts: np.ndarray,
    all_values: np.ndarray,
    ring_radii: np.ndarray,
    sizes: np.ndarray,
    multiples: np.ndarray,
    enclosed: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Finds the light within rising multiples of each size. Between two rings, the light grows with the area."""
    for n in range(len(shares)):
        values, enclosed[0] = all_values[starts[n] : starts[n + 1]], 0.0
        for ring in range(1, len(values)):
            r0, r1 = ring_radii[ring - 1], ring_radii[ring]
            enclosed[ring] = enclosed[ring - 1] + (r1 - r0) * (
                values[ring - 1] * (2 * r0 + r1) + values[ring] * (r0 + 2 * r1)
            )
        ring, per_total = 1, 1 / max(enclosed[len(values) - 1], 1e-300)
        for step in range(len(multiples)):
            radius = sizes[n] * multiples[step]
            while ring + 1 < len(values) and ring_radii[ring] < radius:
                ring += 1
            r0, r1 = ring_radii[ring - 1], ring_radii[ring]
            way = 1.0 if radius >= r1 else (radius * radius - r0 * r0) / (r1 * r1 - r0 * r0)
            shares[n, step] = (enclosed[ring - 1] + way * (enclosed[ring] - enclosed[ring - 1])) * per_total
