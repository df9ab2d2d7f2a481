"""The stiffest part of the sky: a plane for each channel, and one vignetting for the whole image.

It is fitted by weighted least squares, and then again with each term held back as far as noise could have made it. The
rows of the equations are the data's, then each channel's own terms in turn, and last those that all share. BLAS and
LAPACK are not used, since their results depend on their threads.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.lanes import at, put
from gpuchisel.arrays.least_squares import solve_for
from gpuchisel.arrays.scalars import at_least, at_most
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.tiles import Grid

DEGREES = (0, 1, 1, 2, 2, 2, 4, 6)  # of the terms, in the order of `_shapes`
TERMS = len(DEGREES)  # as many as one vector has lanes
OWN_TERMS = 3  # the first of those make a plane, of which each channel has its own
DATA, Y_SQUARED, X_SQUARED, FOURTH_POWER, SIXTH_POWER = 0, -5, -3, -2, -1
"""Some rows of the equations."""
FREE = 1e-6  # a damping that only keeps the equations solvable
FIXED = 1e12  # a damping that holds a term at 0
LEAST_VIGNETTING = 20.0  # in the tiles' noise: a shallower dome is a paraboloid, as far as they can tell
TERM_SIGNIFICANCE = 2.0  # standard errors: a term that is smaller is taken for noise


class Polynomial(NamedTuple):
    """Its value at each tile, and the variance of that. A channel with no weight has the mean, and a tile's noise."""

    level: np.ndarray
    variance: np.ndarray


def fit_polynomial(
    grid: Grid, channels: np.ndarray, values: np.ndarray, weights: np.ndarray, noise: float, degree: int, variance: bool
) -> Polynomial:
    """Fits the terms up to a degree of 0, 1 or 2, where 2 stands for all. `channels` are boxes of tiles.

    The `variance` is left unset unless it is asked for.
    """
    rows = 1 + OWN_TERMS * len(channels) + TERMS - OWN_TERMS
    matrices, damping = np.zeros((3, rows, rows)), np.zeros(rows)
    found = Polynomial(np.empty(grid.shape), np.empty(grid.shape if variance else (0, 0)))
    work = matrices, damping, np.empty((TERMS + 1, TERMS))
    _fit(_shapes(grid), channels, values, weights, noise, degree, *work, *found)
    return found


@lru_cache(maxsize=2)
def _shapes(grid: Grid) -> np.ndarray:
    """Evaluates each term at every tile, with the image's corners at a radius of 1."""
    (height, width), corner = grid.image_shape, math.hypot(*grid.image_shape) / 2
    y, x = np.broadcast_arrays(grid.rows.centres[:, None] - height / 2, grid.columns.centres - width / 2)
    y, x = y / corner, x / corner
    squared = y * y + x * x
    return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x, squared**2, squared**3], axis=-1)


@compiled
def _fit(
    shapes: np.ndarray,
    channels: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    noise: float,
    degree: int,
    matrices: np.ndarray,
    damping: np.ndarray,
    sums: np.ndarray,
    level: np.ndarray,
    variance: np.ndarray,
) -> None:
    equations, free, held_back = matrices[0], matrices[1], matrices[2]
    mean = _weighted_mean(values, weights)
    for channel in range(len(channels)):
        _add_channel(shapes, values, weights, mean, channels[channel], channel, sums, equations)
    for row in range(1, len(damping)):
        own_degree = _degree_of(row, len(damping))
        damping[row] = (FREE if own_degree <= degree else FIXED) * (own_degree > 0) + FREE**2
    _solve(equations, damping, free)
    # Vignetting is not quite a paraboloid. Its higher terms are free only in proportion to its depth.
    depth = -at_least(free[DATA, Y_SQUARED], free[DATA, X_SQUARED])
    if degree == 2 and depth > LEAST_VIGNETTING * noise:
        damping[FOURTH_POWER] = damping[SIXTH_POWER] = (noise / depth) ** 2
        _solve(equations, damping, free)
    _hold_back(free, noise, damping)
    _solve(equations, damping, held_back)
    for channel in range(len(channels)):
        _gather_terms(matrices, channel, noise, sums)
        _evaluate(shapes, channels[channel], mean, sums, level, variance)


@helper
def _weighted_mean(values: np.ndarray, weights: np.ndarray) -> float:
    total = weight = 0.0
    for y in range(values.shape[0]):
        for x in range(values.shape[1]):
            total, weight = total + values[y, x] * weights[y, x], weight + weights[y, x]
    return total / weight


@helper
def _row_of(term: int, channel: int, rows: int) -> int:
    return 1 + OWN_TERMS * channel + term if term < OWN_TERMS else rows - TERMS + term


@helper
def _degree_of(row: int, rows: int) -> int:
    term = row - rows + TERMS
    return DEGREES[term if term >= OWN_TERMS else (row - 1) % OWN_TERMS]


@helper
def _add_channel(
    shapes: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    mean: float,
    box: np.ndarray,
    channel: int,
    sums: np.ndarray,
    equations: np.ndarray,
) -> None:
    """Adds one channel's tiles to the normal equations."""
    for first in range(TERMS + 1):
        for second in range(TERMS):
            sums[first, second] = 0.0
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3]):
            if not weights[y, x]:
                continue
            terms, weight, departure = at(shapes[y], x, 0), weights[y, x], values[y, x] - mean
            put(sums, TERMS, 0, at(sums, TERMS, 0) + terms * weight * departure)
            for first in range(TERMS):
                put(sums, first, 0, at(sums, first, 0) + terms * (shapes[y, x, first] * weight))
    for first in range(TERMS):
        row = _row_of(first, channel, len(equations))
        equations[row, DATA] = equations[DATA, row] = equations[row, DATA] + sums[TERMS, first]
        for second in range(TERMS):
            equations[row, _row_of(second, channel, len(equations))] += sums[
                at_least(first, second), at_most(first, second)
            ]


@helper
def _solve(equations: np.ndarray, damping: np.ndarray, solved: np.ndarray) -> None:
    for row in range(len(equations)):
        for column in range(len(equations)):
            solved[row, column] = equations[row, column]
        solved[row, row] += damping[row]
    for row in range(1, len(equations)):
        solve_for(solved, row)


@helper
def _hold_back(free: np.ndarray, noise: float, damping: np.ndarray) -> None:
    """Damps each term by how little it exceeds its error. The highest two are nearly alike, and are judged as one."""
    highest = at_least(_excess(free, FOURTH_POWER, noise), _excess(free, SIXTH_POWER, noise))
    for row in range(1, len(damping)):
        degree = _degree_of(row, len(damping))
        excess = highest if degree > 2 else _excess(free, row, noise)
        damping[row] += noise**2 / at_least(excess, noise**2 / FIXED) * (degree > 0)


@helper
def _excess(free: np.ndarray, row: int, noise: float) -> float:
    """Gives a term's square, less what noise could have made of it."""
    variance = -free[row, row] * noise**2
    return free[DATA, row] ** 2 - TERM_SIGNIFICANCE**2 * variance


@helper
def _gather_terms(matrices: np.ndarray, channel: int, noise: float, terms: np.ndarray) -> None:
    """Gathers the covariance of one channel's terms, and under it a row of their values."""
    equations, free, held_back = matrices[0], matrices[1], matrices[2]
    constant = _row_of(0, channel, len(free))
    has_weight = equations[constant, constant] > 0
    for term in range(TERMS):
        row = _row_of(term, channel, len(free))
        terms[TERMS, term] = held_back[DATA, row] * has_weight
        for other in range(TERMS):
            terms[term, other] = -free[row, _row_of(other, channel, len(free))] * noise**2 * has_weight
    if not has_weight:
        terms[0, 0] = noise**2


@helper
def _evaluate(
    shapes: np.ndarray, box: np.ndarray, mean: float, terms: np.ndarray, level: np.ndarray, variance: np.ndarray
) -> None:
    """Fills one channel's tiles, from what `_gather_terms` gave."""
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3]):
            total = 0.0
            for term in range(TERMS):
                total += terms[TERMS, term] * shapes[y, x, term]
            level[y, x] = mean + total
            if len(variance):
                total = 0.0
                for term in range(TERMS):
                    row = 0.0
                    for other in range(TERMS):
                        row += terms[term, other] * shapes[y, x, other]
                    total += row * shapes[y, x, term]
                variance[y, x] = abs(total)
