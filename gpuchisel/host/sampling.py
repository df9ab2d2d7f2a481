"""An image's level and noise, roughly, from a few thousand of its pixels."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gpuchisel.host.arrays import on_host

FEWEST, MOST = 150, 3000
OFTEN = 0.05
STEP_QUANTILE, STEP_IN_SIGMAS = 0.75, 1.627  # of the difference of two neighbours, in white noise
LEAST_TURNING = 0.04
LEAST_FLOOR = 6e-3  # noise keeps the small steps within a few times the large ones; a model's wings do not
ROUNDING = 3e-6


class SampleStatistics(NamedTuple):
    level: float
    """A typical value, and one that the image holds."""
    noise: float
    """The rough deviation between neighbours; positive."""
    commonest: float | None
    """A value that recurs often, as padding or zero counts do."""
    constant: bool
    smooth: bool
    """Whether the image has no noise beyond rounding."""


def sample_statistics(pixels: Any, bad: Any = None, positive: bool = False) -> SampleStatistics | None:
    """None if no pixel is usable. The sample grows, up to every pixel, only while it shows no variation."""
    count = min(max(pixels.size // 1000, FEWEST), MOST)
    while True:
        step = max(pixels.size // count, 1)
        while math.gcd(step, pixels.shape[1]) > 1:  # or the sample would keep to a few columns
            step -= 1
        triples = _triples(pixels, step).astype(np.float64)
        usable = np.isfinite(triples) & (triples > 0 if positive else True)
        triples[~usable if bad is None else ~usable | _triples(bad, step)] = np.nan
        values = np.sort(triples[~np.isnan(triples)])
        if step == 1 or (len(values) >= FEWEST and (positive or np.count_nonzero(np.diff(values)) > 0)):
            return _summarise(values, triples) if len(values) else None
        count *= 32


def _triples(pixels: Any, step: int) -> np.ndarray:
    """Three rows: pixels at every `step`, and the two that follow each."""
    flat = pixels.reshape(-1)
    starts = [on_host(flat[min(shift, flat.size - 1) :: step]) for shift in range(3)]
    return np.array([start[: len(starts[-1])] for start in starts])


def _summarise(values: np.ndarray, triples: np.ndarray) -> SampleStatistics:
    distinct, counts = np.unique(values, return_counts=True)
    commonest = float(distinct[counts.argmax()]) if counts.max() > OFTEN * len(values) else None
    ordinary = values[values != commonest] if len(distinct) > 1 else values
    level = float(ordinary[(len(ordinary) - 1) // 2])

    with np.errstate(over="ignore"):
        steps = np.diff(triples, axis=0)
    sizes = np.sort(np.abs(steps[np.isfinite(steps) & (steps != 0)]))
    if not len(sizes):
        return SampleStatistics(
            level, float(values[-1] / 2 - values[0] / 2) or 1.0, commonest, len(distinct) == 1, True
        )
    noise = float(sizes[int(STEP_QUANTILE * (len(sizes) - 1))]) / STEP_IN_SIGMAS
    turns = np.prod(np.sign(steps), axis=0)
    moving = np.count_nonzero(np.isfinite(turns) & (steps != 0).any(axis=0))
    steady = moving >= FEWEST / 10 and np.count_nonzero(turns < 0) < LEAST_TURNING * moving
    rounding = noise < ROUNDING * (ordinary[int(0.995 * (len(ordinary) - 1))] - level)
    no_floor = sizes[len(sizes) // 5] < LEAST_FLOOR * noise
    return SampleStatistics(level, noise, commonest, False, bool(steady or rounding or no_floor))
