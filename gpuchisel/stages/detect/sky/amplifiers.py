"""Steps in the sky between a detector's amplifiers.

A smooth sky cannot follow a step, and would leave a ridge of false sources along it. The tiles' medians show where one
may be, at no cost, and only then are pixels read to place it. Steps that cut the image into equal parts become its
channels, each with a sky of its own. Any other is named in a warning.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.scalars import at_least
from gpuchisel.arrays.statistics import SIGMAS_A_MAD, median_in_place, median_of, medians_of_known, robust_deviation
from gpuchisel.backends.protocol import Image
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.tiles import Axis
from gpuchisel.stages.state.job import Job

BANDS = 2  # along a step: amplifiers are often in two rows, whose steps may be opposite
LEAST_TILES = 4  # along a band, and across the image: a median of fewer is at the mercy of one source
SLOPE_TILES = 3  # on each side, whose median rise is the sky's own slope
SUSPECT_SIGMAS = 5.0  # of the tiles' rise: a false alarm costs a look at the pixels, and a wait on a GPU
MOST_SUSPECTS = 32  # in a band
LINES = 256  # of pixels that are read across a suspect, so that a column's median is good to 0.08 sigma
SIDE = 8  # pixels on each side, whose levels are compared
LEAST_STEP = 0.15  # sigma: a lower one makes no false source
STEP_ERRORS = 6.0  # noise passes this in none of a survey's frames
ABRUPT = 0.7  # of the rise over three times SIDE, which a step makes at once and a nebula's edge does not
STRETCHES = 4  # of a band, each of which must show the step, as the edge of a galaxy would not
IN_EACH_STRETCH = 0.4  # of the step's height: noise takes less than the rest from a step that matters
MOST_CHANNELS = 16  # along one axis
SLACK = 0.8  # pixels, over its height in sigmas, by which noise may misplace a step; and at least one


class Step(NamedTuple):
    place: int
    """The first pixel beyond it."""
    height: float
    """In sigmas of a pixel."""


def with_channels(job: Job, image: Image, tile_medians: np.ndarray) -> Job:
    """Returns the job with the channels that the image's steps show, or the same job if there are none to add."""
    params = job.params
    if not params.findchannels or params.fullinterpolation:
        return job
    found, medians = {}, np.where(job.well_filled_tiles, tile_medians, np.nan)
    for name, along_x, kind in ("nch1", True, "column"), ("nch2", False, "row"):
        steps = _steps(job, image, medians if along_x else medians.T, along_x) if getattr(params, name) == 1 else []
        if not steps:
            continue
        highest = max(steps, key=lambda step: abs(step.height))
        what = (
            f"Sky: there is a step of {abs(highest.height):.2g} sigma at {kind} {highest.place}, as between amplifiers"
        )
        if count := _equal_channels(steps, job.shape[along_x]):
            found[name] = count
            job.log.note(f"{what}, so {name}={count} was used; findchannels=False turns this off.")
        else:
            job.log.warn(
                f"{what}, but not between equal channels, so the sky is off beside it and false sources may line it;"
                " trim or level the image, or run each side apart."
            )
    return replace(job, params=replace(params, **found)) if found else job  # type: ignore[arg-type]


def _equal_channels(steps: list[Step], length: int) -> int | None:
    """Gives the fewest equal channels that have a border at every step."""
    places = np.array([step.place for step in steps])
    slack = np.array([max(SLACK / abs(step.height), 1) for step in steps])
    for count in range(2, MOST_CHANNELS + 1):
        width = length // count
        if length % count == 0 and (np.abs(places - width * np.rint(places / width)) <= slack).all():
            return count
    return None


def _steps(job: Job, image: Image, medians: np.ndarray, along_x: bool) -> list[Step]:
    """Finds the steps that are met on the way along one axis, which is the second of `medians`."""
    across, along = (job.tiles.columns, job.tiles.rows) if along_x else (job.tiles.rows, job.tiles.columns)
    if min(medians.shape) < LEAST_TILES:
        return []
    steps: list[Step] = []
    bands = min(BANDS, len(along) // LEAST_TILES)
    for first, end in pairwise(math.ceil(len(along) * band / bands) for band in range(bands + 1)):
        if len(suspects := _suspect_tiles(medians[first:end])):
            lines = np.unique(np.linspace(along.edges[first], along.edges[end] - 1, LINES).astype(int))
            places = _pixels_around(across, suspects)
            x, y = np.broadcast_arrays(places[:, None, :], lines[:, None])
            pixels = job.backend.values_at(image, *((x.ravel(), y.ravel()) if along_x else (y.ravel(), x.ravel())))
            steps += filter(None, map(_step_in, pixels.reshape(x.shape), places))
    return steps


def _suspect_tiles(medians: np.ndarray) -> np.ndarray:
    """Lists the columns of tiles across which the sky rises or falls by more than its slope and its noise allow."""
    (work, spare), excess = np.empty((2, medians.size + 2 * SLOPE_TILES + 1)), np.empty(medians.shape[1])
    count = _find_suspects(np.ascontiguousarray(medians, np.float32), work, spare, np.empty((3, len(excess))), excess)
    return (-excess).argsort(kind="stable")[: min(count, MOST_SUSPECTS)]


@compiled
def _find_suspects(
    medians: np.ndarray, work: np.ndarray, spare: np.ndarray, by_column: np.ndarray, found: np.ndarray
) -> int:
    """Counts the suspect columns. Each gets its excess in `found`, and the others get 0."""
    rise, scatter, excess, last = by_column[0], by_column[1], by_column[2], medians.shape[1] - 1
    count = 0  # of the tiles' departures from their columns' rises, which gather in `work`
    for column in range(last + 1):
        own = work[count : count + _list_rises(medians, column, work[count:])]
        rise[column] = median_in_place(own)
        for n in range(len(own)):
            own[n] -= rise[column]
        scatter[column], count = _deviation_about(0.0, own, spare), count + len(own)
    usual = _deviation_about(median_in_place(work[:count]), work[:count], spare) if count else np.nan
    for column in range(last + 1):
        for n in range(2 * SLOPE_TILES + 1):
            work[n] = rise[last - abs(last - abs(column + n - SLOPE_TILES))]  # reflected at each end
        excess[column] = abs(rise[column] - median_in_place(work[: 2 * SLOPE_TILES + 1]))
    suspects = 0
    for column in range(last + 1):
        # Along a step the rises agree, and along a galaxy's edge they do not, so each column's own scatter counts too.
        error = math.sqrt(np.pi / 2 / len(medians)) * at_least(usual, scatter[column])
        is_highest = excess[column] >= at_least(excess[column - 1], excess[column - last])
        found[column] = excess[column] if is_highest and excess[column] > SUSPECT_SIGMAS * error else 0.0
        suspects += found[column] > 0
    return suspects


@helper
def _list_rises(medians: np.ndarray, column: int, rises: np.ndarray) -> int:
    """Lists and counts the known rises across a column. They are over two tiles, since a step may lie within one."""
    before, after, count = column - (column > 0), column + (column + 1 < medians.shape[1]), 0
    for row in range(len(medians)):
        rises[count] = medians[row, after] - medians[row, before]
        count += math.isfinite(rises[count])
    return count


@helper
def _deviation_about(centre: float, values: np.ndarray, distances: np.ndarray) -> float:
    """Estimates the standard deviation from the median distance to the centre."""
    for n in range(len(values)):
        distances[n] = abs(values[n] - centre)
    return median_in_place(distances[: len(values)]) * SIGMAS_A_MAD


def _pixels_around(axis: Axis, tiles: np.ndarray) -> np.ndarray:
    """Gives a row of pixels for each tile, which covers its neighbours too."""
    reach = min(3 * int(median_of(axis.sizes)) // 2 + 3 * SIDE, int(axis.edges[-1]) // 2)
    return axis.centres[tiles].astype(int).clip(reach, axis.edges[-1] - reach)[:, None] + np.arange(-reach, reach)


def _step_in(pixels: np.ndarray, places: np.ndarray) -> Step | None:
    """Finds the step that these lines of pixels have in common, if there is one."""
    differences = np.diff(pixels, axis=1)
    if len(places) <= 6 * SIDE or np.isfinite(differences).mean() < 0.5:
        return None
    sigma = robust_deviation(differences[np.isfinite(differences)]) / np.sqrt(2)
    levelled = pixels - medians_of_known(pixels.T)[:, None]
    profile = medians_of_known(levelled)
    sums = np.append(0, profile.cumsum())
    borders = np.arange(3 * SIDE, len(places) - 3 * SIDE + 1)
    border = int(borders[np.argmax(np.abs(sums[borders + SIDE] - 2 * sums[borders] + sums[borders - SIDE]))])

    def rise(levels: np.ndarray, first: int, last: int) -> float:
        """Medians, so that a few bright columns make no step."""
        return float(
            median_of(levels[border + first : border + last]) - median_of(levels[border - last : border - first])
        )

    height, wider = rise(profile, 0, SIDE // 2), rise(profile, SIDE, 3 * SIDE)
    sides = np.concatenate(
        [each - median_of(each) for each in np.split(profile[border - 3 * SIDE : border + 3 * SIDE], 2)]
    )
    error = robust_deviation(sides) / np.sqrt(SIDE / 2)
    in_stretches = np.array([rise(medians_of_known(each), 0, 2 * SIDE) for each in np.array_split(levelled, STRETCHES)])
    clear = abs(wider) > max(LEAST_STEP * sigma, STEP_ERRORS * error) and sigma > 0
    if clear and ABRUPT < height / wider < 1 / ABRUPT and (in_stretches / wider > IN_EACH_STRETCH).all():
        return Step(int(places[border]), wider / sigma)
    return None
