"""A smooth surface through noisy tiles, which is no more flexible than they show it must be.

The surface starts as a trend: a plane for each channel, and vignetting for the whole image. Layers of local
polynomials are then added, each half as wide as the last, to follow what is left. A layer is damped by how little the
tiles vary at its width beyond their noise. That is judged on the dark side, where sources do not reach. So a flat sky
gets the trend alone, and in a gap between tiles the finer layers fade into the coarser.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.least_squares import solve_for
from gpuchisel.arrays.scalars import at_least, at_most
from gpuchisel.arrays.statistics import SIGMAS_A_MAD, median_of
from gpuchisel.common.compilation import compiled
from gpuchisel.geometry.tiles import Grid
from gpuchisel.stages.detect.sky.polynomial import fit_polynomial
from gpuchisel.stages.smoothing.windows import Windows, blending, gathering, smoothed, tiles_averaged

TERMS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
"""Powers of y and x, in a layer's polynomials."""
LEAST_KINKS = 8  # triples of tiles: the median of fewer says little of the noise
CHANCE_EXCESS = 2.0  # standard errors: a layer stays off until its variance exceeds the noise's by this much
SOLID_NODE = 0.25  # of the highest node's weight: one with less lies mostly in a gap, and says little
POLYNOMIAL_VARIANCE = 3.0  # of a local fit with its misfit, over that of a local mean
STIFFER = 2.0  # times the damping for each degree of a layer's polynomials, since higher terms swing more in a gap
LEAST_FOR_A_SLOPE = 8  # tiles: with fewer, one tile on a source would tilt the plane
LEAST_FOR_A_CURVE = 45  # tiles: with fewer, a galaxy's outskirts would pass for a dome
AMPLE_AREA = 180  # tiles at or beside the accepted ones: a smaller area is a few corners, and shows no curve
WIDESPREAD = 0.8  # of all tiles: in a small image, that area still shows a slope if it covers so much
LEAST_NOISE = 1e-7  # in working units; it keeps ratios finite on an image with no noise


class Samples(NamedTuple):
    """A value for each tile. Its variance is noise ** 2 / weight, and a weight of 0 leaves it out."""

    values: np.ndarray
    weights: np.ndarray
    noise: float

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, white_noise: float) -> Samples:
        """Measures the tiles' noise, which correlation and faint sources raise above that of white noise."""
        weights = np.ascontiguousarray(weights, np.float64)
        values = np.ascontiguousarray(np.where(weights > 0, values, 0), np.float64)
        kinks = np.empty(2 * values.size)
        count = _list_kinks(values, weights, kinks)
        measured = float(median_of(kinks[:count])) * SIGMAS_A_MAD if count >= LEAST_KINKS else 0.0
        return cls(values, weights, max(measured, float(white_noise), LEAST_NOISE))

    def without(self, tiles: np.ndarray) -> Samples:
        return Samples(self.values, self.weights * ~tiles, self.noise) if np.count_nonzero(tiles) else self


@compiled
def _list_kinks(values: np.ndarray, weights: np.ndarray, kinks: np.ndarray) -> int:
    """Lists the sizes of the second differences, scaled so that noise gives them its own deviation, and counts them.

    A slope cancels in them, so they show the noise whatever the sky does.
    """
    count = 0
    for dy, dx in (1, 0), (0, 1):
        for y in range(dy, values.shape[0] - dy):
            for x in range(dx, values.shape[1] - dx):
                first, middle, last = weights[y - dy, x - dx], weights[y, x], weights[y + dy, x + dx]
                difference = values[y - dy, x - dx] - 2 * values[y, x] + values[y + dy, x + dx]
                kinks[count] = abs(difference) / math.sqrt(1 / first + 4 / middle + 1 / last)
                count += (first > 0) & (middle > 0) & (last > 0)
    return count


class Stiffness(NamedTuple):
    finest: float
    """The width, in tiles, of the narrowest layer."""
    curved: bool
    channels: list[tuple[slice, slice]]


class Stage(NamedTuple):
    """The surface as far as the layer of one width, and its variance."""

    width: float
    level: np.ndarray
    variance: Callable[[], np.ndarray]
    """It is worked out on request, since only the last of many fits is asked for it."""


def fit_surface(grid: Grid, samples: Samples, stiffness: Stiffness) -> list[Stage]:
    """Fits the trend, and then each layer. Returns the surface as it stands after each, from the trend on."""
    tiles = int(np.count_nonzero(samples.weights))
    degree = min(_supported_degree(samples, tiles), 2 if stiffness.curved else 1)
    stages = [_trend(grid, samples, stiffness, degree)]
    octaves = math.floor(math.log2(max(grid.shape) / 3 / stiffness.finest))
    for octave in range(octaves, -1, -1) if degree == 2 else ():
        stages.append(_with_layer(stages[-1], samples, tiles, stiffness.finest * 2**octave, stiffness.finest))
    return stages


def surface_error(stages: list[Stage], weights: np.ndarray) -> np.ndarray:
    """Estimates the surface's error at each tile.

    In a gap, each layer that cannot see across it adds as much variance as that layer has found elsewhere.
    """
    variance = stages[-1].variance()
    for before, after in pairwise(stages):
        if after.level is not before.level:
            seen = smoothed(weights, after.width / 2) / smoothed(np.ones_like(weights), after.width / 2)
            unseen = np.maximum(1 - seen / median_of(seen[weights > 0]), 0)
            variance = variance + np.average((after.level - before.level) ** 2, weights=weights) * unseen**2
    return np.sqrt(variance)


def _supported_degree(samples: Samples, count: int) -> int:
    """Gives the degree of trend that so many tiles can bear: 0 for a level, 1 for a plane and 2 for a curve.

    A few tiles in the corners of a galaxy's cut-out would take its light for a slope or a dome.
    """
    area = count if count >= AMPLE_AREA else _count_at_or_beside(samples.weights)
    if count < LEAST_FOR_A_SLOPE or area < min(AMPLE_AREA, WIDESPREAD * samples.weights.size):
        return 0
    return 2 if count >= LEAST_FOR_A_CURVE and area >= AMPLE_AREA else 1


@compiled
def _count_at_or_beside(weights: np.ndarray) -> int:
    """Counts the tiles that have a weight, or that touch one that has."""
    (height, width), count = weights.shape, 0
    for y in range(height):
        for x in range(width):
            found = False
            for row in range(y - (y > 0), y + 1 + (y + 1 < height)):
                for column in range(x - (x > 0), x + 1 + (x + 1 < width)):
                    found |= weights[row, column] > 0
            count += found
    return count


def _trend(grid: Grid, samples: Samples, stiffness: Stiffness, degree: int) -> Stage:
    """Fits a plane to each channel and one vignetting to them all."""
    boxes = [
        (*rows.indices(grid.shape[0])[:2], *columns.indices(grid.shape[1])[:2]) for rows, columns in stiffness.channels
    ]
    fitted = partial(fit_polynomial, grid, np.array(boxes), *samples, degree)
    level = fitted(variance=False).level
    for channel in () if degree else stiffness.channels:  # so few tiles may include some on a source
        if len(used := samples.values[channel][samples.weights[channel] > 0]):
            level[channel] = median_of(used)
    return Stage(math.inf, level, lambda: fitted(variance=True).variance)


def _with_layer(before: Stage, samples: Samples, tiles: int, width: float, finest: float) -> Stage:
    """Adds a layer of one width, if the `tiles` that have a weight vary at that width by more than their noise.

    A polynomial is fitted to what is left under a Gaussian window about each node, and those are blended together.
    """
    rows, columns = (gathering(length, width, width) for length in before.level.shape)
    # Twice the weight, since a Gaussian's sum is half the number of tiles that it averages over.
    weights = 2 * samples.weights
    degree = 2 if width > finest else 1
    left = weights * (samples.values - before.level)
    total = columns.down(rows.down(weights))
    independent = max(tiles / tiles_averaged(width), 1.0)
    variance = _structure_variance(columns.down(rows.down(left)).ravel(), total.ravel(), samples.noise, independent)
    if not variance:
        return before._replace(width=width)

    # The damping is a prior: the less the sky varies at this width, the nearer to 0 it holds each polynomial.
    sums, totals = _local_moments(left, rows, columns, degree), _local_moments(weights, rows, columns, 2 * degree)
    terms, damping = np.array([term for term in TERMS if sum(term) <= degree]), samples.noise**2 / variance
    fitted, equations = np.empty((len(terms), *total.shape)), np.empty((len(terms) + 1, len(terms) + 1))
    _fit_nodes(sums, totals, terms, damping * STIFFER ** terms.sum(axis=1), equations, fitted)
    rows, columns = (blending(length, width) for length in before.level.shape)
    layer = sum(columns.down(rows.down(each, y), x) for each, (y, x) in zip(fitted, terms, strict=True))
    unmeasured = columns.down(rows.down(damping / (total + damping)))
    return Stage(width, before.level + layer, lambda: (before.variance() + POLYNOMIAL_VARIANCE * variance) * unmeasured)


def _local_moments(values: np.ndarray, rows: Windows, columns: Windows, degree: int) -> np.ndarray:
    """Sums values * y ** i * x ** j under the window of each node, at [i, j], for i + j up to the degree."""
    moments = np.empty((degree + 1, degree + 1, len(rows.starts), len(columns.starts)))
    for down in range(degree + 1):
        by_rows = rows.down(values, down)
        for across in range(degree + 1 - down):
            moments[down, across] = columns.down(by_rows, across)
    return moments


@compiled
def _fit_nodes(
    sums: np.ndarray,
    totals: np.ndarray,
    terms: np.ndarray,
    damping: np.ndarray,
    equations: np.ndarray,
    fitted: np.ndarray,
) -> None:
    """Solves for each node's polynomial, from the moments of the values and of the weights."""
    data = len(terms)  # the last row of the equations
    for y in range(fitted.shape[1]):
        for x in range(fitted.shape[2]):
            equations[data, data] = 0.0
            for term in range(data):
                down, across = terms[term, 0], terms[term, 1]
                equations[term, data] = equations[data, term] = sums[down, across, y, x]
                for other in range(data):
                    equations[term, other] = totals[down + terms[other, 0], across + terms[other, 1], y, x]
                equations[term, term] += damping[term]
            for term in range(data):
                solve_for(equations, term)
            for term in range(data):
                fitted[term, y, x] = equations[data, term]


@compiled
def _structure_variance(sums: np.ndarray, weights: np.ndarray, noise: float, independent: float) -> float:
    """Estimates the variance of the nodes' means beyond their noise, from those that are below zero.

    `independent` is the number of separate areas, each as large as a node's window, that the tiles cover.
    """
    most = dark = total = count = 0.0
    for node in range(len(weights)):
        most = at_least(most, weights[node])
    for node in range(len(weights)):
        if weights[node] > SOLID_NODE * most:
            dark += at_most(sums[node], 0.0) ** 2 / weights[node]
            total, count = total + weights[node], count + 1
    chance = noise**2 * (1 + CHANCE_EXCESS * math.sqrt(2 / independent))
    return at_least(2 * dark / count - chance, 0.0) / (total / count)
