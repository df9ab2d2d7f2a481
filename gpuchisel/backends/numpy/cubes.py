"""The operations on cubes. Every inner loop runs along a row, so that the compiler can use vectors."""

from __future__ import annotations

import math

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
SEARCHED_AT_ONCE = 1 << 18  # voxels, so that the marks of a search stay in the cache


class CubeLoops:
    threads: Threads

    def import_cube(self, array: Array) -> Array:
        return array

    def export_cube(self, cube: Array, array: Array) -> Array:
        return cube

    def standardize_cube(self, cube: Array, minus: Field, over: Field) -> None:
        flat = (tuple(each._replace(planes=each.planes.reshape(len(each.planes), -1))) for each in (minus, over))
        self.threads.run(_standardize, self.threads.spans(len(cube), cube.size), cube.reshape(len(cube), -1), *flat)

    def smooth_cube(self, cube: Array, windows: tuple[Window, Window, Window]) -> Array:
        out, (spectral, down, across) = buffers.empty(tuple(each.outputs for each in windows)), windows

        def smooth(span: tuple[int, int]) -> None:
            plane = np.empty(cube.shape[1:], np.float32)
            row = np.zeros(cube.shape[2] + len(across.weights) + across.step, np.float32)
            for z in range(*span):
                _sum_channels(cube.reshape(len(cube), -1), *spectral, z, plane.ravel())
                _smooth_plane(plane, *down, *across, row, out[z])

        self.threads.each(smooth, self.threads.spans(len(out), cube.size))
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
def _sum_channels(cube: Array, weights: Array, step: int, z: int, plane: Array) -> None:
    first = z * step - len(weights) // 2
    for start in range(0, len(plane), STRETCH):
        totals = plane[start : start + STRETCH]
        _clear(totals)
        for channel in range(max(first, 0), min(first + len(weights), len(cube))):
            values, weight = cube[channel, start : start + STRETCH], weights[channel - first, z]
            for at in range(len(totals)):
                totals[at] += weight * (values[at] if values[at] == values[at] else ZERO)


@compiled
def _smooth_plane(plane: Array, down: Array, y_step: int, across: Array, x_step: int, row: Array, out: Array) -> None:
    """Smooths along y into the middle of `row`, whose ends stay 0, and then along x."""
    middle = row[len(across) // 2 : len(across) // 2 + plane.shape[1]]
    for y in range(len(out)):
        first, totals = y * y_step - len(down) // 2, out[y]
        _clear(middle)
        for source in range(max(first, 0), min(first + len(down), len(plane))):
            values, weight = plane[source], down[source - first, y]
            for x in range(len(middle)):
                middle[x] += weight * values[x]
        _clear(totals)
        for tap in range(len(across)):
            shifted, weights = row[tap:], across[tap]
            if x_step == 1:  # apart, since only this can use vectors
                for x in range(len(totals)):
                    totals[x] += weights[x] * shifted[x]
            else:
                for x in range(len(totals)):
                    totals[x] += weights[x] * shifted[np.uint64(x * x_step)]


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
