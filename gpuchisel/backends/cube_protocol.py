"""The operations on spectral cubes, which both backends have beside those of `backends.protocol`.

A cube has float32 voxels along (channel, y, x), and NaN is blank. Voxels are named by their int64 flat indices. Every
sum is float32 in a stated order, so the backends agree to the last bit.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from gpuchisel.geometry.cubes import Field, Window

Cube: TypeAlias = Any
"""An array that the backend owns. Only its `shape` is to be read."""


class CubeSums(NamedTuple):
    """Weighted sums over the voxels that are not blank. Each has the cube's shape, with one axis cut into blocks."""

    weight: np.ndarray
    total: np.ndarray
    dark_weight: np.ndarray
    """This and the next are over the negative voxels alone."""
    dark_total: np.ndarray


class CubeOperations(Protocol):
    def import_cube(self, array: np.ndarray) -> Cube:
        """Takes over a contiguous float32 array, which may change from now on."""

    def export_cube(self, cube: Cube, array: np.ndarray) -> np.ndarray:
        """Hands a cube back, in the array that it was imported from."""

    def standardize_cube(self, cube: Cube, minus: Field, over: Field) -> None:
        """Replaces the cube by (cube - minus) / over, in place.

        It is blank where `over` is not positive. Magnitudes are capped at LARGEST_VALUE, and 0 below SMALLEST_VALUE.
        """

    def smooth_cube(self, cube: Cube, windows: tuple[Window, Window, Window]) -> Cube:
        """Applies a window along the channels, then one along y, and then one along x. Blanks count as 0."""

    def cube_sums(self, cube: Cube, axis: int, block: int, weights: np.ndarray, limit: float) -> CubeSums:
        """Sums each `block` voxels along axis 0 or 1, in order, with those weights. Values are held within `limit`."""

    def voxels_beyond(self, cube: Cube, level: float) -> np.ndarray:
        """Lists the voxels whose magnitude exceeds the level, in rising order."""

    def voxels_at(self, cube: Cube, voxels: np.ndarray) -> np.ndarray:
        """Returns the values of those voxels, in their shape."""

    def set_voxels(self, cube: Cube, voxels: np.ndarray, values: np.ndarray) -> None:
        """Gives those voxels, of which none is repeated, those values."""
