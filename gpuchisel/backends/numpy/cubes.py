"""The operations on cubes. Every inner loop runs along a row, so that the compiler can use vectors."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from gpuchisel.backends.cube_protocol import CubeSums
from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import LARGEST_VALUE, SMALLEST_VALUE
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.cubes import Field, Window

Array = np.ndarray

ZERO, BLANK = np.float32(0), np.float32(np.nan)
LARGEST, SMALLEST = np.float32(LARGEST_VALUE), np.float32(SMALLEST_VALUE)
STRETCH = 2048  # voxels that are summed at once, so that their totals stay in the nearest cache
BAND_VOXELS = 1 << 15  # of one channel that are smoothed at once: a dozen such fit the second cache
BAND_IN_REACHES = 8  # at least, so that the margins add no more than a quarter
SEARCHED_AT_ONCE = 1 << 18  # voxels, so that the marks of a search stay in the cache


class CubeLoops:
    threads: Threads

    def import_cube(self, array: Array) -> Array:
        return array

    def export_cube(self, cube: Array, array: Array) -> Array:
        return cube

    def standardize_cube(self, cube: Array, minus: Field, over: Field) -> None:
        flat = (tuple(each._replace(planes=each.planes.reshape(len(each.planes), -1))) for each in (minus, over))
        self.threads.split(_standardize, len(cube), cube.size, cube.reshape(len(cube), -1), *flat)

    def smooth_cube(self, cube: Array, windows: tuple[Window, Window, Window]) -> Array:
        out, (spectral, down, across) = buffers.empty(tuple(each.outputs for each in windows)), windows

        (depth, height, width), reach = cube.shape, len(down.weights) // 2
        rows = max(BAND_VOXELS // width, BAND_IN_REACHES * reach, down.step) // down.step

        def smooth(task: tuple[int, tuple[int, int]]) -> None:
            """Makes a band of rows in some channels, so that what one channel reads is in the cache for the next."""
            first, span = task
            top, bottom = max(first * down.step - reach, 0), min((first + rows) * down.step + reach, height)
            band = np.empty((bottom - top, width), np.float32)
            phases = np.zeros((across.step + 1, width + len(across.weights) + across.step), np.float32)
            for z in range(*span):
                _sum_channels(cube.reshape(depth, -1), *spectral, z, top * width, band.ravel())
                _smooth_band(band, top, *down, *across, phases, out[z], first, min(first + rows, down.outputs))

        self.threads.each(smooth, product(range(0, down.outputs, rows), self.threads.spans(len(out), cube.size)))
        return out

    def cube_sums(self, cube: Array, axis: int, block: int, weights: Array, limit: float) -> CubeSums:
        stacks = cube.reshape(math.prod(cube.shape[:axis]), cube.shape[axis], -1)
        sums = np.zeros((4, len(stacks), -(-cube.shape[axis] // block), stacks.shape[2]), np.float32)
        spans = self.threads.spans(len(stacks) * -(-stacks.shape[2] // STRETCH), cube.size)
        self.threads.run(_sum_blocks, spans, stacks, block, weights.astype(np.float32), np.float32(limit), sums)
        return CubeSums(*sums.reshape(4, *cube.shape[:axis], -1, *cube.shape[axis + 1 :]))

    def voxels_beyond(self, cube: Array, level: float) -> Array:
        def search(start: int) -> Array:
            return start + np.flatnonzero(np.abs(cube.ravel()[start : start + SEARCHED_AT_ONCE]) > np.float32(level))

        return np.concatenate(self.threads.each(search, range(0, cube.size, SEARCHED_AT_ONCE)))

    def voxels_at(self, cube: Array, voxels: Array) -> Array:
        return cube.take(voxels)

    def set_voxels(self, cube: Array, voxels: Array, values: Array) -> None:
        cube.ravel()[voxels] = values


@compiled
def _standardize(start: int, stop: int, cube: Array, minus: tuple[Array, ...], over: tuple[Array, ...]) -> None:
    for z in range(start, stop):
        plane, level, noise = cube[z], _in_channel(minus, z), _in_channel(over, z)
        for at in range(len(plane)):
            divisor = _value(noise, at)
            value = (plane[at] - _value(level, at)) / divisor
            value = ZERO if abs(value) < SMALLEST else value
            value = LARGEST if value > LARGEST else -LARGEST if value < -LARGEST else value
            plane[at] = value if divisor > 0 else BLANK


@helper
def _in_channel(field: tuple[Array, ...], z: int) -> tuple[Array, ...]:
    planes, low, high, first, second, offset = field
    return planes[low[z]], planes[high[z]], first[z], second[z], offset[z]


@helper
def _value(channel: tuple[Array, ...], at: int) -> float:
    below, above, first, second, offset = channel
    return below[at] * first + above[at] * second + offset


@compiled
def _sum_channels(cube: Array, weights: Array, step: int, z: int, offset: int, band: Array) -> None:
    first = z * step - len(weights) // 2
    low, high = max(first, 0), min(first + len(weights), len(cube))
    for start in range(0, len(band), STRETCH):
        totals = band[start : start + STRETCH]
        _clear(totals)
        for channel in range(low, high, 2):  # two at once halves the stores; a lone last one is paired with no weight
            following = min(channel + 1, high - 1)
            values, more = cube[channel, offset + start :], cube[following, offset + start :]
            weight, next_weight = weights[channel - first, z], weights[following - first, z]
            next_weight = next_weight if following > channel else ZERO
            for at in range(len(totals)):
                totals[at] = totals[at] + weight * _or_zero(values[at]) + next_weight * _or_zero(more[at])


@helper
def _or_zero(value: float) -> float:
    return value if value == value else ZERO  # type: ignore[return-value]


@compiled
def _smooth_band(
    band: Array,
    top: int,
    down: Array,
    y_step: int,
    across: Array,
    x_step: int,
    phases: Array,
    out: Array,
    first_row: int,
    last_row: int,
) -> None:
    """Smooths along y into the middle of the last row of `phases`, whose ends stay 0, and then along x.

    The other rows take every `x_step`th value of that, so that each tap reads values that lie side by side.
    """
    padded = phases[x_step]
    middle = padded[len(across) // 2 : len(across) // 2 + band.shape[1]]
    for y in range(first_row, last_row):
        first, totals = y * y_step - len(down) // 2 - top, out[y]
        _clear(middle)
        for source in range(max(first, 0), min(first + len(down), len(band))):
            values, weight = band[source], down[source - first, y]
            for x in range(len(middle)):
                middle[x] += weight * values[x]
        for phase in range(x_step if x_step > 1 else 0):
            every, taken = padded[phase::x_step], phases[phase]
            for x in range(len(every)):
                taken[x] = every[x]
        _clear(totals)
        for tap in range(len(across)):
            shifted, weights = phases[tap % x_step if x_step > 1 else 1, tap // x_step :], across[tap]
            for x in range(len(totals)):
                totals[x] += weights[x] * shifted[x]


@helper
def _clear(values: Array) -> None:
    for at in range(len(values)):
        values[at] = ZERO


@compiled
def _sum_blocks(first: int, last: int, stacks: Array, block: int, weights: Array, limit: float, sums: Array) -> None:
    """Sums some stretches of the stacks' planes. Those of the first stack are numbered first."""
    stretches = -(-stacks.shape[2] // STRETCH)
    for task in range(first, last):
        stack, start = task // stretches, task % stretches * STRETCH
        for layer in range(stacks.shape[1]):
            values, weight, into = stacks[stack, layer, start : start + STRETCH], weights[layer], layer // block
            known, total = sums[0, stack, into, start:], sums[1, stack, into, start:]
            dark, dark_total = sums[2, stack, into, start:], sums[3, stack, into, start:]
            for at in range(len(values)):
                value = limit if values[at] > limit else -limit if values[at] < -limit else values[at]
                known[at] += weight if value == value else ZERO
                total[at] += weight * value if value == value else ZERO
                dark[at] += weight if value < 0 else ZERO
                dark_total[at] += weight * value if value < 0 else ZERO
