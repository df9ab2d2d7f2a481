"""A smooth surface through noisy tiles, which is no more flexible than they show it must be.

The surface starts as a trend: a plane for each channel, and vignetting for the whole image. Layers of local
polynomials are then added, each half as wide as the last, to follow what is left. A layer is damped by how little the
tiles vary at its width beyond their noise. That is judged on the dark side, where sources do not reach. So a flat sky
gets the trend alone, and in a gap between tiles the finer layers fade into the coarser.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import SIGMAS_A_MAD, median_of
from gpuchisel.common.compilation import compiled
from gpuchisel.geometry.tiles import Grid
from gpuchisel.stages.detect.sky.tile_regions import spread
from gpuchisel.stages.smoothing.windows import Windows, blending, gathering, smoothed

TERMS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
"""Powers of y and x, in a layer's polynomials."""
DEGREES = (0, 1, 1, 2, 2, 2, 4, 6)  # of the trend's terms, in the order of `_trend_terms`
TREND_TERMS = len(DEGREES)
OWN_TERMS = 3  # the first of those make a plane, of which each channel has its own
FREE = 1e-6  # a damping that only keeps the equations solvable
FIXED = 1e12  # a damping that holds a term at 0
LEAST_VIGNETTING = 20.0  # in the tiles' noise: a shallower dome is a paraboloid, as far as they can tell
LEAST_KINKS = 8  # triples of tiles: the median of fewer says little of the noise
CHANCE_EXCESS = 2.0  # standard errors: a layer stays off until its variance exceeds the noise's by this much
TERM_SIGNIFICANCE = 2.0  # standard errors: a term of the trend that is smaller is taken for noise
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
        values = np.where(weights > 0, values, 0).astype(np.float64)
        sizes = np.abs(np.concatenate([_kinks(values, weights), _kinks(values.T, weights.T)]))
        measured = float(median_of(sizes)) * SIGMAS_A_MAD if len(sizes) >= LEAST_KINKS else 0.0
        return cls(values, weights, max(measured, white_noise, LEAST_NOISE))

    def without(self, tiles: np.ndarray) -> Samples:
        return self._replace(weights=self.weights * ~tiles)


def _kinks(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Returns the second differences down each column, scaled so that noise gives them its own deviation.

    A slope cancels in them, so they show the noise whatever the sky does.
    """
    kinks = np.empty(values.size)
    return kinks[: _list_kinks(np.ascontiguousarray(values), np.ascontiguousarray(weights, np.float64), kinks)]


@compiled
def _list_kinks(values: np.ndarray, weights: np.ndarray, kinks: np.ndarray) -> int:
    count = 0
    for y in range(len(values) - 2):
        for x in range(values.shape[1]):
            first, middle, last = weights[y, x], weights[y + 1, x], weights[y + 2, x]
            difference = values[y, x] - 2 * values[y + 1, x] + values[y + 2, x]
            kinks[count] = difference / math.sqrt(1 / first + 4 / middle + 1 / last)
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
    degree = min(_supported_degree(samples), 2 if stiffness.curved else 1)
    stages = [_trend(grid, samples, stiffness, degree)]
    octaves = math.floor(math.log2(max(grid.shape) / 3 / stiffness.finest))
    for octave in range(octaves, -1, -1) if degree == 2 else ():
        stages.append(_with_layer(stages[-1], samples, stiffness.finest * 2**octave, stiffness.finest))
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


def _supported_degree(samples: Samples) -> int:
    """Gives the degree of trend that the tiles can bear: 0 for a level, 1 for a plane and 2 for a curve.

    A few tiles in the corners of a galaxy's cut-out would take its light for a slope or a dome.
    """
    used = samples.weights > 0
    at_or_beside = spread(np.where(used, 1.5, -1)) >= 0
    count, area = np.count_nonzero(used), np.count_nonzero(at_or_beside)
    if count < LEAST_FOR_A_SLOPE or area < min(AMPLE_AREA, WIDESPREAD * used.size):
        return 0
    return 2 if count >= LEAST_FOR_A_CURVE and area >= AMPLE_AREA else 1


def _trend(grid: Grid, samples: Samples, stiffness: Stiffness, degree: int) -> Stage:
    """Fits a plane to each channel and one vignetting to them all, by weighted least squares."""
    used, shapes = [each for each in stiffness.channels if samples.weights[each].any()], _trend_terms(grid)
    middle = float((samples.values * samples.weights).sum() / samples.weights.sum())
    # The unknowns are each channel's own terms in turn, and then those that all share.
    degrees = DEGREES[:OWN_TERMS] * len(used) + DEGREES[OWN_TERMS:]
    shared = range(OWN_TERMS * len(used), len(degrees))
    places = [np.array([*range(OWN_TERMS * n, OWN_TERMS * (n + 1)), *shared]) for n in range(len(used))]
    boxes = [(*rows.indices(grid.shape[0])[:2], *columns.indices(grid.shape[1])[:2]) for rows, columns in used]

    @cache
    def solved() -> tuple[np.ndarray, np.ndarray]:
        normal, known = np.zeros((len(degrees), len(degrees))), np.zeros(len(degrees))
        tiles = np.ascontiguousarray(samples.values - middle), np.ascontiguousarray(samples.weights, np.float64)
        for box, place in zip(boxes, places, strict=True):
            _add_to_equations(shapes, *tiles, box, place, np.zeros((TREND_TERMS + 1, TREND_TERMS)), normal, known)
        return _significant_terms(normal, known, np.array(degrees), samples.noise, degree)

    def variance() -> np.ndarray:
        found, covariance = np.full(grid.shape, samples.noise**2), solved()[1]
        for box, place in zip(boxes, places, strict=True):
            _set_variance(shapes, covariance.take(place, 0).take(place, 1), box, found)
        return found

    level = np.full(grid.shape, middle)
    for channel, box, place in zip(used, boxes, places, strict=True):
        if degree:
            _add_terms(shapes, solved()[0][place], box, level)
        else:  # so few tiles may include some on a source
            level[channel] = median_of(samples.values[channel][samples.weights[channel] > 0])
    return Stage(math.inf, level, variance)


@compiled
def _add_to_equations(
    shapes: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    box: tuple[int, ...],
    places: np.ndarray,
    sums: np.ndarray,
    normal: np.ndarray,
    known: np.ndarray,
) -> None:
    """Adds one channel's tiles to the normal equations, in which its terms have those places.

    BLAS would do, but its results depend on its threads.
    """
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3]):
            for first in range(TREND_TERMS):
                weighted = shapes[y, x, first] * weights[y, x]
                sums[TREND_TERMS, first] += weighted * values[y, x]
                for second in range(first + 1):
                    sums[first, second] += weighted * shapes[y, x, second]
    for first in range(TREND_TERMS):
        known[places[first]] += sums[TREND_TERMS, first]
        for second in range(TREND_TERMS):
            normal[places[first], places[second]] += sums[first, second] if second <= first else sums[second, first]


@compiled
def _add_terms(shapes: np.ndarray, terms: np.ndarray, box: tuple[int, ...], level: np.ndarray) -> None:
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3]):
            total = 0.0
            for term in range(TREND_TERMS):
                total += terms[term] * shapes[y, x, term]
            level[y, x] += total


@compiled
def _set_variance(shapes: np.ndarray, covariance: np.ndarray, box: tuple[int, ...], variance: np.ndarray) -> None:
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3]):
            total = 0.0
            for first in range(TREND_TERMS):
                row = 0.0
                for second in range(TREND_TERMS):
                    row += covariance[first, second] * shapes[y, x, second]
                total += row * shapes[y, x, first]
            variance[y, x] = abs(total)


@lru_cache(maxsize=2)
def _trend_terms(grid: Grid) -> np.ndarray:
    """Evaluates each term of the trend at every tile, with the image's corners at a radius of 1."""
    (height, width), corner = grid.image_shape, math.hypot(*grid.image_shape) / 2
    y, x = np.broadcast_arrays(grid.rows.centres[:, None] - height / 2, grid.columns.centres - width / 2)
    y, x = y / corner, x / corner
    squared = y * y + x * x
    return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x, squared**2, squared**3], axis=-1)


def _significant_terms(
    normal: np.ndarray, known: np.ndarray, degrees: np.ndarray, noise: float, highest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Solves the normal equations, and then again with each term held back as far as noise could have made it.

    Returns the terms and their covariance. Those above the `highest` degree stay at 0.
    """
    damping = np.where(degrees <= highest, FREE, FIXED) * (degrees > 0) + FREE**2
    # Vignetting is not quite a paraboloid. Its higher terms are free only in proportion to its depth.
    if highest == 2:
        curvatures = np.linalg.solve(normal + np.diag(damping), known)[degrees == 2][::2]  # of y * y and of x * x
        if (depth := -curvatures.max()) > LEAST_VIGNETTING * noise:
            damping[degrees > 2] = (noise / depth) ** 2
    inverse = np.linalg.inv(normal + np.diag(damping))
    excess = (inverse @ known) ** 2 - TERM_SIGNIFICANCE**2 * noise**2 * inverse.diagonal()
    # The highest terms are nearly alike, so they are judged together.
    excess[degrees > 2] = excess[degrees > 2].max()
    damping += noise**2 / np.maximum(excess, noise**2 / FIXED) * (degrees > 0)
    return np.linalg.solve(normal + np.diag(damping), known), noise**2 * inverse


def _with_layer(before: Stage, samples: Samples, width: float, finest: float) -> Stage:
    """Adds a layer of one width, if the tiles vary at that width by more than their noise.

    A polynomial is fitted to what is left under a Gaussian window about each node, and those are blended together.
    """
    rows, columns = (gathering(length, width, width) for length in before.level.shape)
    # Twice the weight, since a Gaussian's sum is half the number of tiles that it averages over.
    weights = 2 * samples.weights
    degree = 2 if width > finest else 1
    left = weights * (samples.values - before.level)
    total = columns.down(rows.down(weights))
    variance = _structure_variance(columns.down(rows.down(left)), total, samples, width)
    if not variance:
        return before._replace(width=width)

    # The damping is a prior: the less the sky varies at this width, the nearer to 0 it holds each polynomial.
    sums, totals = _local_moments(left, rows, columns, degree), _local_moments(weights, rows, columns, 2 * degree)
    terms = np.array([term for term in TERMS if sum(term) <= degree])
    down, across = terms.T
    damping = samples.noise**2 / variance
    normal = totals[..., down + down[:, None], across + across[:, None]] + np.diag(damping * STIFFER ** (down + across))
    fitted = np.linalg.solve(normal, sums[..., down, across, None])[..., 0]
    rows, columns = (blending(length, width) for length in before.level.shape)
    layer = sum(columns.down(rows.down(fitted[..., n], y), x) for n, (y, x) in enumerate(terms))
    unmeasured = columns.down(rows.down(damping / normal[..., 0, 0]))
    return Stage(width, before.level + layer, lambda: (before.variance() + POLYNOMIAL_VARIANCE * variance) * unmeasured)


def _local_moments(values: np.ndarray, rows: Windows, columns: Windows, degree: int) -> np.ndarray:
    """Sums values * y ** i * x ** j under the window of each node, for i + j up to the degree."""
    moments = np.zeros((len(rows.starts), len(columns.starts), degree + 1, degree + 1))
    for down in range(degree + 1):
        by_rows = rows.down(values, down)
        for across in range(degree + 1 - down):
            moments[..., down, across] = columns.down(by_rows, across)
    return moments


def _structure_variance(sums: np.ndarray, weights: np.ndarray, samples: Samples, width: float) -> float:
    """Estimates the variance of the nodes' means beyond their noise, from those that are below zero."""
    solid = weights > weights.max() / 4
    independent = max(np.count_nonzero(samples.weights) / (4 * math.pi * width**2), 1)
    sums, weights = sums[solid], weights[solid]
    dark = 2 * (np.minimum(sums, 0) ** 2 / weights).sum() / len(weights)
    chance = samples.noise**2 * (1 + CHANCE_EXCESS * math.sqrt(2 / independent))
    return max(float(dark - chance), 0.0) / float(weights.sum() / len(weights))
