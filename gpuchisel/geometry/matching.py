"""Matching two lists of places that may be offset from each other. Places are complex, as x + iy.

Every pair of places within reach votes for its offset. Chance pairs spread their votes evenly, and true pairs agree.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import median_of

MOST_VOTES = 50_000  # pairs; in a denser list the reach is shortened, which bounds the time
LEAST_VOTES = 3  # two pairs agree by chance too often
CHANCE = 1e-3  # that unrelated lists pass for a match
LEAST_FOR_A_SLOPE = 12  # pairs, which is four for each term of a shift that varies over the image
SLOPE_GAIN = 0.7  # a varying shift must bring the typical misfit down to this share
ROUNDS = 4  # of fitting and matching again, each of which follows a rotation further out
OUTLIER = 3.0  # times the median misfit


class Shift(NamedTuple):
    """An offset that changes linearly with the place."""

    level: complex = 0j
    along_x: complex = 0j
    along_y: complex = 0j

    def at(self, places: np.ndarray) -> np.ndarray:
        return self.level + self.along_x * places.real + self.along_y * places.imag

    @classmethod
    def fitted(cls, places: np.ndarray, offsets: np.ndarray) -> Shift:
        """Takes the median offset, or a varying one if that fits far better."""
        level = sloping = cls(complex(median_of(offsets.real), median_of(offsets.imag)))
        terms = np.column_stack([np.ones(len(places)), places.real, places.imag])
        for _ in range(ROUNDS if len(places) >= LEAST_FOR_A_SLOPE else 0):
            usual = (misfit := np.abs(offsets - sloping.at(places))) <= OUTLIER * median_of(misfit)
            sloping = cls(*np.linalg.lstsq(terms[usual], offsets[usual])[0].tolist())
        return sloping if sloping.misfit(places, offsets) < SLOPE_GAIN * level.misfit(places, offsets) else level

    def misfit(self, places: np.ndarray, offsets: np.ndarray) -> float:
        return float(median_of(np.abs(offsets - self.at(places))))


class Match(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    """The indices of each pair, in each list."""
    shift: Shift
    """From the first list's places to the second's."""


def match(first: np.ndarray, second: np.ndarray, tolerance: float, reach: float) -> Match | None:
    """Pairs the places that agree within `tolerance`, after a shift of up to `reach`; None if chance would do so."""
    from scipy.special import pdtrc

    if min(len(first), len(second)) < LEAST_VOTES:
        return None
    ours, theirs = _tree(first), _tree(second)
    while ours.count_neighbors(theirs, reach) > MOST_VOTES and reach > 4 * tolerance:
        reach /= 2
    pairs = ours.sparse_distance_matrix(theirs, reach, output_type="ndarray")
    offsets = second[pairs["j"]] - first[pairs["i"]]
    if not len(offsets):
        return None
    votes = (among := _tree(offsets)).query_ball_point(among.data, tolerance, return_length=True)
    most = int(votes.max())
    by_chance = max(len(offsets) - most, 1) * (tolerance / reach) ** 2
    if most < LEAST_VOTES or len(offsets) * pdtrc(most - 2, by_chance) > CHANCE:
        return None

    best = offsets[votes == most]
    shift = Shift(complex(best[np.abs(best).argmin()]))
    for _ in range(ROUNDS):
        nearest, distance = nearest_of(second, first + shift.at(first))
        close = np.flatnonzero(distance <= tolerance)
        close = close[np.argsort(distance[close], kind="stable")]
        close = np.sort(close[np.unique(nearest[close], return_index=True)[1]])  # each place serves once
        shift = Shift.fitted(first[close], second[nearest[close]] - first[close])
    return Match(close, nearest[close], shift) if len(close) >= LEAST_VOTES else None


def nearest_of(known: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives each place the index of the nearest known one, and its distance. If none is known, that is infinite."""
    if not len(known):
        return np.zeros(len(places), int), np.full(len(places), math.inf)
    distance, index = _tree(known).query(np.column_stack([places.real, places.imag]))
    return index, distance


def _tree(places: np.ndarray) -> Any:
    from scipy.spatial import cKDTree  # slow to import

    return cKDTree(np.column_stack([places.real, places.imag]))
