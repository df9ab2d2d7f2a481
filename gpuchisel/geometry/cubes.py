"""What the operations on cubes take: smooth fields, and windows. Axes are (channel, y, x)."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np

CubeShape: TypeAlias = tuple[int, int, int]
Box: TypeAlias = tuple[slice, slice, slice]

LEAST_HALVINGS = 3.8  # of a window's height, where it is cut; a Gaussian then loses 0.1% of its S/N
STEPS_A_FWHM = 3.0  # at least, between a window's outputs: a peak between two then loses under 2%


def box_of(voxels: np.ndarray, shape: tuple[int, ...], margin: int = 0) -> tuple[Box, np.ndarray]:
    """Finds the box about some voxels, with a margin as far as the cube allows; and marks them within it."""
    places = np.unravel_index(voxels, shape)
    z, y, x = (
        slice(max(int(each.min()) - margin, 0), min(int(each.max()) + margin + 1, side))
        for each, side in zip(places, shape, strict=True)
    )
    inside = np.zeros([span.stop - span.start for span in (z, y, x)], bool)
    inside[places[0] - z.start, places[1] - y.start, places[2] - x.start] = True
    return (z, y, x), inside


class Field(NamedTuple):
    """A value for each voxel, from a few float32 planes. In channel z, and in float32, it is

    (planes[low[z]] * first[z] + planes[high[z]] * second[z]) + offset[z].
    """

    planes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    first: np.ndarray
    second: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, planes: np.ndarray, places: np.ndarray, scale: np.ndarray | float, offset: np.ndarray | float) -> Field:
        """Puts each channel at its place among the planes. Beyond the last ones, their trend goes on."""
        low = np.clip(np.floor(places), 0, max(len(planes) - 2, 0)).astype(np.int32)
        high, share = np.minimum(low + 1, len(planes) - 1), (places - low) * (len(planes) > 1)
        low, high = np.where(share == 1, high, low), np.where(share == 0, low, high)  # so that no blank spreads
        columns = np.array([(1 - share) * scale, share * scale, offset + 0 * share], np.float32)
        return cls(np.ascontiguousarray(planes, np.float32), low, high, *columns)

    @classmethod
    def product(cls, by_channel: np.ndarray, by_place: np.ndarray) -> Field:
        return cls.of(by_place[None], np.zeros(len(by_channel)), by_channel, 0.0)

    def at(self, z: int, y: slice, x: slice) -> np.ndarray:
        below, above = self.planes[self.low[z], y, x], self.planes[self.high[z], y, x]
        return below * self.first[z] + above * self.second[z] + self.offset[z]

    def within(self, box: Box) -> np.ndarray:
        """Gives the values in a box, as an array."""
        channels, rows, columns = box
        values = np.empty((len(self.low[channels]), *self.planes[0, rows, columns].shape), np.float32)
        for plane, z in zip(values, range(len(self.low))[channels], strict=True):
            plane[:] = self.at(z, rows, columns)
        return values


class Window(NamedTuple):
    """Weighted sums along one axis. Output j is the sum over t, in order, of weights[t, j] times the input at

    j * step + t - len(weights) // 2. What lies beyond either end counts as 0.
    """

    weights: np.ndarray
    step: int

    @classmethod
    def gaussian(cls, fwhm: float, trust: np.ndarray, power: float = 2.0) -> Window:
        """Makes a matched filter that leaves white noise as it is, even at the ends.

        `trust` weights each input: it is the inverse of the noise that was divided out of it. A `power` above 2
        flattens the top and steepens the sides.
        """
        step = max(int(fwhm / STEPS_A_FWHM), 1)
        reach, outputs = (
            math.floor(fwhm / 2 * LEAST_HALVINGS ** (1 / power) + 0.5),
            (len(trust) - 1 + step // 2) // step + 1,
        )
        offsets = np.arange(-reach, reach + 1)[:, None]
        weights = np.pad(trust, (reach, reach + step))[offsets + reach + step * np.arange(outputs)]
        weights = weights * 0.5 ** (np.abs(2 * offsets / max(fwhm, 1e-3)) ** power)
        size = np.sqrt(np.sum(weights**2, axis=0))
        return cls((weights / np.where(size > 0, size, 1)).astype(np.float32), step)

    @property
    def outputs(self) -> int:
        return self.weights.shape[1]
