"""Smoothing a cube with a matched filter, and measuring the noise that is left."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage

from gpuchisel.backends.cube_protocol import Cube, CubeOperations
from gpuchisel.geometry.cubes import CubeShape, Window

Windows: TypeAlias = tuple[Window, Window, Window]

SIGMAS_A_DARK_MEAN = math.sqrt(math.pi / 2)  # a Gaussian's sigma over the mean depth of its negative half
WIDE_LINE = 10.0  # channels: a wider line is likelier that of a rotating disc, which has a flat top and steep sides
BOXY = 5.0  # the power in the exponent of its filter, where a Gaussian has 2
CHANNEL_BLUR = 2.0  # smoothed channels: the sigma over which their noise is averaged, since one alone knows it poorly


class Scale(NamedTuple):
    """The FWHMs of a matched filter, in pixels and in channels."""

    spatial: float
    spectral: float

    def windows(self, shape: CubeShape, trust: np.ndarray) -> Windows:
        """Makes the filter's windows. `trust` is the inverse of each channel's noise."""
        down, across = (Window.gaussian(self.spatial, np.ones(side)) for side in shape[1:])
        return Window.gaussian(self.spectral, trust, BOXY if self.spectral > WIDE_LINE else 2.0), down, across


def smoothed(backend: CubeOperations, cube: Cube, windows: Windows) -> tuple[Cube, np.ndarray]:
    """Smooths the cube, and measures the noise in each channel of the result from its dark side.

    Sidelobes, interference and sky residuals raise it in some channels. None is taken to be below the usual.
    """
    result = backend.smooth_cube(cube, windows)
    sums = backend.cube_sums(result, 1, result.shape[1], np.ones(result.shape[1]), np.inf)
    count, depth = (each.sum(axis=(1, 2), dtype=float) for each in (sums.dark_weight, -sums.dark_total))
    if not depth.any():
        return result, np.ones(len(count))
    near_count, near_depth = (ndimage.gaussian_filter1d(each, CHANNEL_BLUR) for each in (count, depth))
    return result, SIGMAS_A_DARK_MEAN * np.maximum(near_depth / np.maximum(near_count, 1), depth.sum() / count.sum())


def beyond(backend: CubeOperations, cube: Cube, noise: np.ndarray, sigmas: float) -> tuple[np.ndarray, np.ndarray]:
    """Lists the voxels that are so many sigmas from 0 either way, and their heights. `noise` is by channel."""
    voxels = backend.voxels_beyond(cube, sigmas * noise.min())
    heights = backend.voxels_at(cube, voxels) / noise[voxels // (cube.shape[1] * cube.shape[2])]
    return voxels[np.abs(heights) > sigmas], heights[np.abs(heights) > sigmas]


def hide(backend: CubeOperations, cube: Cube, voxels: np.ndarray) -> np.ndarray:
    """Makes those voxels blank, and returns the values that they had."""
    values = backend.voxels_at(cube, voxels)
    backend.set_voxels(cube, voxels, np.full(len(voxels), np.nan, np.float32))
    return values
