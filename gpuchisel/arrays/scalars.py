"""Arithmetic on single numbers for compiled loops, where NumPy's own functions are missing or slow to compile."""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np

from gpuchisel.common.compilation import helper

Number = TypeVar("Number", int, float)

TINY = 1e-30
"""Stands in for a divisor of 0."""


@helper
def at_least(value: Number, least: Number) -> Number:
    """Gives the greater of the two. NaN stays NaN."""
    return least if value < least else value


@helper
def at_most(value: Number, most: Number) -> Number:
    """Gives the lesser of the two. NaN stays NaN."""
    return most if value > most else value


@helper
def between(value: float, least: float, most: float) -> float:
    return at_most(at_least(value, least), most)


@helper
def known_or(value: float, otherwise: float) -> float:
    """Gives the value if it is finite."""
    return value if math.isfinite(value) else otherwise


@helper
def known_and_at_least(value: float, least: float) -> float:
    """Gives the greater of the two. NaN gives the least, as in `np.fmax`."""
    return value if value > least else least


@helper
def length(vector: complex) -> float:
    return math.sqrt(vector.real * vector.real + vector.imag * vector.imag)


@helper
def limited(vector: complex, longest: float) -> complex:
    """Shortens a complex vector that is longer than that."""
    return vector * at_most(longest / at_least(length(vector), TINY), 1.0)


@helper
def interpolated(place: float, places: np.ndarray, values: np.ndarray) -> float:
    """Does as `np.interp`."""
    after, end = 0, len(places)
    while after < end:
        middle = (after + end) // 2
        after, end = (middle + 1, end) if places[middle] <= place else (after, middle)
    if after == 0 or after == len(places):
        return values[after - 1 if after else 0]
    share = (place - places[after - 1]) / (places[after] - places[after - 1])
    return values[after - 1] + share * (values[after] - values[after - 1])
