"""Statistics of small samples: S/N quantiles and clipping."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuchisel.common.compilation import compiled, helper

ONE_SIGMA_BELOW = 0.1587  # as a quantile of a normal distribution

SIGMAS_A_MAD = 1.4826  # a Gaussian's sigma over its median absolute deviation
MOST_CLIP_ROUNDS = 50  # clipping converges in far fewer, so this only ends a cycle


def quantile(ordered: np.ndarray, fraction: float) -> float:
    return float(ordered[int(fraction * (len(ordered) - 1) + 0.5)])


def median_of(values: np.ndarray) -> Any:
    """Does as `np.median` on a whole array, in a fifth of the time."""
    ordered = np.sort(values, axis=None)
    if not len(ordered) or ordered[-1] != ordered[-1]:
        return np.float64(np.nan)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def quantile_of(values: np.ndarray, fraction: float) -> float:
    """Does as `np.quantile` on a row of known values, in a tenth of the time."""
    return float(np.interp(fraction * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def medians_of_known(values: np.ndarray) -> np.ndarray:
    """Gives each column's median, leaving out NaN; 0 if it has nothing else."""
    ordered = np.array(values.T, np.float64, order="C")
    ordered.sort()
    medians = np.empty(len(ordered))
    _middles_of_known(ordered, medians)
    return medians


@compiled
def _middles_of_known(ordered: np.ndarray, medians: np.ndarray) -> None:
    for row in range(len(ordered)):
        count = ordered.shape[1]
        while count and np.isnan(ordered[row, count - 1]):
            count -= 1
        medians[row] = (ordered[row, (count - 1) // 2] + ordered[row, count // 2]) / 2 if count else 0.0


@helper
def median_in_place(values: np.ndarray) -> float:
    """Gives the median in a compiled loop, and leaves the values in another order. That of none is 0."""
    if not len(values):
        return 0.0
    middle = len(values) // 2
    upper = ranked_in_place(values, middle)
    lower = upper if len(values) % 2 else -np.inf
    for place in range(0 if len(values) % 2 else middle):
        lower = values[place] if values[place] > lower else lower
    return (lower + upper) / 2


@helper
def ranked_in_place(values: np.ndarray, rank: int) -> float:
    """Finds the value that sorting would put at that index, and moves the lower ones before it (Hoare 1961)."""
    low, high = 0, len(values)
    while True:
        pivot, split = values[(low + high) // 2], low
        for place in range(low, high):  # every value is swapped, since a branch that noise decides would cost more
            value = values[np.uint64(place)]
            values[np.uint64(place)], values[np.uint64(split)] = values[np.uint64(split)], value
            split += value < pivot
        if split == low:  # the pivot is the lowest, and all that equal it are set aside
            for place in range(low, high):
                if not values[place] > pivot:
                    values[place], values[split], split = values[split], values[place], split + 1
            if rank < split:
                return pivot
        low, high = (low, split) if rank < split else (split, high)


def without_sparse_tail(ordered: np.ndarray) -> np.ndarray:
    """Cut a sorted sample above its densest point, at the second gap wider than the second-widest below it."""
    gaps = np.diff(ordered)
    reach = max(len(ordered) // 10, 1)
    densest = int(np.argmin(ordered[reach:] - ordered[:-reach])) + reach // 2 if len(gaps) else 0
    if densest < 2:
        return ordered
    wide = np.flatnonzero(gaps[densest:] > np.partition(gaps[:densest], -2)[-2])
    return ordered[: densest + wide[1] + 1] if len(wide) > 1 else ordered


def clipped_rows(samples: np.ndarray, multiple: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the median and deviation of each row, clipped about the median, even down to a constant.

    NaN is ignored.
    """
    ordered = np.sort(samples, axis=1)
    rows = np.arange(len(ordered))
    low, high = np.zeros(len(ordered), np.intp), np.count_nonzero(~np.isnan(ordered), axis=1)
    centre = ordered[rows, high // 2][:, None]
    totals, squares = (np.pad(np.nancumsum((ordered - centre) ** n, axis=1), ((0, 0), (1, 0))) for n in (1, 2))
    kept = np.full((2, len(ordered)), np.nan)
    active = high > 0
    for clips in range(int(tolerance) + 1 if tolerance >= 1 else MOST_CLIP_ROUNDS):
        count = np.maximum(high - low, 1)
        median = (ordered[rows, (low + high - 1) // 2] + ordered[rows, np.minimum((low + high) // 2, high - 1)]) / 2
        mean, square = ((sums[rows, high] - sums[rows, low]) / count for sums in (totals, squares))
        std = np.sqrt(np.maximum(square - mean**2, 0)) * (ordered[rows, high - count] < ordered[rows, high - 1])
        active &= high > low
        if clips and tolerance < 1:
            active &= kept[1] - std >= tolerance * std
        if not active.any():
            break
        kept = np.where(active, [median, std], kept)
        low, high = (
            np.clip((ordered <= (median + side * multiple * std)[:, None]).sum(axis=1), low, high) for side in (-1, 1)
        )
    return kept[0], kept[1]


def robust_deviation(values: np.ndarray) -> float:
    """Estimates the standard deviation from the median absolute deviation."""
    return float(median_of(np.abs(values - median_of(values))) * SIGMAS_A_MAD)
