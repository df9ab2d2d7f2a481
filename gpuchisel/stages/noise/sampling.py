"""An image's level and noise, roughly, from a few thousand of its pixels.

The sample is of triples of neighbouring pixels. The steps between them give the noise whatever the sky does, and the
way that they turn back tells noise from a smooth model or from a pattern of columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuchisel.arrays.devices import on_host
from gpuchisel.arrays.sections import AnyImage, Sections, strips
from gpuchisel.common.compilation import compiled

FEWEST = 150  # pixels in a sample, which give the noise to about a tenth
MOST = 3000  # pixels in a first sample; more would only cost time
MOST_OF_A_MOSAIC = 50_000  # pixels, after which the sample grows no more, since each try reads the whole file
OFTEN = 0.05  # of the sample: no single value of continuous noise recurs so much
STEP_QUANTILE = 0.75  # of the sizes of the steps between neighbours: high enough to pass over repeated counts
STEP_IN_SIGMAS = 1.627  # that quantile, in white noise
LEAST_TURNING = 0.04  # of the pixels: noise turns back at two in three, and a smooth model at fewer than this
LEAST_FLOOR = 6e-3  # noise keeps the small steps within a few times the large ones; a model's wings do not
ROUNDING = 3e-6  # of the image's range: steps that are smaller are float32's rounding, not noise
SMALL_QUANTILE = 0.2  # of those sizes: low enough to be the noise's, even in a crowd
SMALL_IN_SIGMAS = 0.358  # that quantile, in white noise
ALTERNATION = 2.0  # times the step to the next pixel but one: a larger step to the next is a pattern of columns
FAR_APART = 1.7  # powers of ten in the noise, between two groups of a map's values; real depths differ by less
RARE = 0.01  # of the pixels: a smaller group is too rare to be judged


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
    quiet: float = 0.0
    """The same as `noise`, from the smaller steps alone: it holds where sources fill much of the image."""
    alternating: bool = False
    """Whether odd and even columns differ by far more than the noise."""


def sample_statistics(pixels: AnyImage, bad: Any = None) -> SampleStatistics | None:
    """Measures an image's level and noise on a sample of its pixels.

    None if no pixel is usable. The sample grows, up to every pixel, only while it shows no variation.
    """
    for step in _steps(pixels):
        triples = _triples(pixels, step).astype(np.float64)
        triples[~np.isfinite(triples) if bad is None else ~np.isfinite(triples) | _triples(bad, step)] = np.nan
        values = np.sort(triples[~np.isnan(triples)])
        if len(values) >= FEWEST and values[0] != values[-1]:
            break
    return _summarise(values, triples) if len(values) else None


def _steps(pixels: AnyImage) -> Iterator[int]:
    """Yields ever closer steps between sampled pixels, down to 1 or to what memory allows."""
    count, step = min(max(pixels.size // 1000, FEWEST), MOST), 0
    while step != 1:
        step = max(pixels.size // count, 1)
        while math.gcd(step, pixels.shape[1]) > 1:  # or the sample would keep to a few columns
            step -= 1
        yield step
        if isinstance(pixels, Sections) and count > MOST_OF_A_MOSAIC:
            return
        count *= 32


def _triples(pixels: AnyImage, step: int) -> np.ndarray:
    """Samples three rows: the pixels at every `step`, and the two that follow each."""
    shifts = [min(shift, pixels.size - 1) for shift in range(3)]
    triples = np.empty((3, len(range(shifts[-1], pixels.size, step))), pixels.dtype)
    for top, strip in strips(pixels) if isinstance(pixels, Sections) else [(0, pixels)]:
        before, flat = top * pixels.shape[1], strip.reshape(-1)
        for row, shift in enumerate(shifts):
            done = len(range(shift, before, step))
            taken = on_host(flat[shift + done * step - before :: step])[: max(triples.shape[1] - done, 0)]
            triples[row, done : done + len(taken)] = taken
    return triples


def _summarise(values: np.ndarray, triples: np.ndarray) -> SampleStatistics:
    level, commonest, ordinary = _level_and_commonest(values)
    sizes, next_but_one = np.empty(2 * triples.shape[1]), np.empty(triples.shape[1])
    count, moving, turning = _list_steps(triples, sizes, next_but_one)
    if not count:
        return SampleStatistics(
            level, float(values[-1] / 2 - values[0] / 2) or 1.0, commonest, values[0] == values[-1], True
        )
    sizes[:count].sort()
    next_but_one[:moving].sort()
    noise = float(sizes[int(STEP_QUANTILE * (count - 1))]) / STEP_IN_SIGMAS
    # An image with no noise shows it in one of three ways: its steps seldom turn back, they are no larger than
    # rounding, or the small ones are far smaller than the large.
    steady = moving >= FEWEST / 10 and turning < LEAST_TURNING * moving
    rounding = noise < ROUNDING * (ordinary[int(0.995 * (len(ordinary) - 1))] - level)
    no_floor = sizes[count // 5] < LEAST_FLOOR * noise
    quiet = min(float(sizes[int(SMALL_QUANTILE * (count - 1))]) / SMALL_IN_SIGMAS, noise)
    smooth = bool(steady or ((rounding or no_floor) and not _turns_like_noise(triples, quiet)))
    # Under a pattern of odd and even columns, the next pixel but one is far closer in value than the next.
    alternating = (
        moving >= FEWEST / 2 and sizes[count // 2] / (2 * ALTERNATION) > next_but_one[int(0.6 * (moving - 1))] > 0
    )
    return SampleStatistics(level, noise, commonest, False, smooth, quiet, bool(alternating))


@compiled
def _list_steps(triples: np.ndarray, sizes: np.ndarray, next_but_one: np.ndarray) -> tuple[int, int, int]:
    """Lists the sizes of the steps that are not 0, and half the step across each whole triple that has one.

    Returns the number of each, and that of the triples which turn back.
    """
    count = moving = turning = 0
    for n in range(triples.shape[1]):
        first, second = triples[1, n] - triples[0, n], triples[2, n] - triples[1, n]
        for step in first, second:
            sizes[count] = abs(step)
            count += 0 < abs(step) < np.inf
        next_but_one[moving] = abs(triples[2, n] / 2 - triples[0, n] / 2)
        moving += abs(first) + abs(second) > 0
        turning += (first < 0 < second) or (second < 0 < first)
    return count, moving, turning


@np.errstate(over="ignore")
def _turns_like_noise(triples: np.ndarray, quiet: float) -> bool:
    """Says whether the small steps between pixels look like noise.

    Noise turns back at two pixels in three, at one size; a model's wings do neither.
    """
    steps = np.diff(triples, axis=0)
    small = (np.abs(steps) < 4 * quiet).all(axis=0) & (steps != 0).any(axis=0)
    sizes = np.abs(steps[:, small]).max(axis=0)
    if len(sizes) < FEWEST / 10 or np.quantile(sizes, 0.1) < quiet / 10:
        return False
    return bool(np.mean(np.prod(np.sign(steps[:, small]), axis=0) < 0) > 0.4)


class NoiseScale(NamedTuple):
    typical: float
    stand_ins: tuple[float, ...]
    """Values that mark pixels without data."""


@np.errstate(invalid="ignore", over="ignore")
def noise_scale(values: AnyImage, power: float, pixels: AnyImage, image_noise: float) -> NoiseScale | None:
    """Finds the typical value of a map whose values ** power follow the noise; None if it is nowhere positive.

    Its values may fall into groups that are far apart. The real one states the image's noise or, if none does, is
    nearest to 1. Another is a stand-in if it is one value, and its pixels are not as noisy as it says.
    """
    for step in _steps(values):
        sample = _triples(values, step).astype(np.float64)
        usable = np.isfinite(sample) & (sample > 0)
        if np.count_nonzero(usable) >= FEWEST:
            break
    if not usable.any():
        return None
    ordered = np.sort(sample[usable])
    groups = np.split(ordered, np.flatnonzero(abs(power) * np.diff(np.log10(ordered)) > FAR_APART) + 1)
    groups = [group for group in groups if len(group) >= len(ordered) * RARE]
    middles = np.array([_level_and_commonest(group)[0] for group in groups])
    noises = power * np.log10(middles)
    if len(groups) == 1:
        return NoiseScale(float(middles[0]), ())

    # Each group's stated noise is compared with that of its own pixels, in powers of ten.
    differences = np.abs(np.diff(_triples(pixels, step)[:2].astype(np.float64), axis=0))[0]
    within = [((sample >= group[0]) & (sample <= group[-1]))[:2].all(axis=0) for group in groups]
    seen = [differences[each & np.isfinite(differences)] for each in within]
    measured = np.log10([max(np.mean(each), 1e-300) if len(each) else 1e-300 for each in seen])
    misfit = np.abs(noises - measured)
    real = int(
        np.argmin(misfit if misfit.min() < 1 else np.abs(noises) + 1000 * (measured < np.log10(image_noise) - 3))
    )
    untrue = np.abs((noises - measured) - (noises - measured)[real]) > 1
    stand_ins = [group[0] for group, wrong in zip(groups, untrue, strict=True) if wrong and group[0] == group[-1]]
    return NoiseScale(float(middles[real]), tuple(map(float, stand_ins)))


def _level_and_commonest(values: np.ndarray) -> tuple[float, float | None, np.ndarray]:
    """Gives the median without a value that recurs often; that value; and the others. `values` are in order."""
    often = int(OFTEN * len(values))
    if not np.count_nonzero(values[often:] == values[: len(values) - often]):
        return float(values[(len(values) - 1) // 2]), None, values
    distinct, counts = np.unique(values, return_counts=True)
    commonest = float(distinct[counts.argmax()]) if counts.max() > OFTEN * len(values) else None
    ordinary = values[values != commonest] if len(distinct) > 1 else values
    return float(ordinary[(len(ordinary) - 1) // 2]), commonest, ordinary
