"""The operations on cubes."""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.backends.cube_protocol import CubeSums
from gpuchisel.backends.cupy.downloads import download, wait
from gpuchisel.backends.cupy.launch import WARP, launch
from gpuchisel.backends.cupy.memory import Array, empty
from gpuchisel.backends.cupy.uploads import upload, upload_all, upload_image
from gpuchisel.geometry.cubes import Field, Window

VOXELS_A_WARP = 1024  # that one warp searches, as in the kernels: the host then sums a thousandth as many counts


class CubeKernels:
    def import_cube(self, array: np.ndarray) -> Array:
        return upload_image(array)

    def export_cube(self, cube: Array, array: np.ndarray) -> np.ndarray:
        wait()  # so that a kernel's failure shows before the array is overwritten
        return cube.get(out=array)

    def standardize_cube(self, cube: Array, minus: Field, over: Field) -> None:
        launch("cubes.standardize", cube.size, cube, len(cube), cube.size // len(cube), *_sent(minus), *_sent(over))

    def smooth_cube(self, cube: Array, windows: tuple[Window, Window, Window]) -> Array:
        for axis, (window, weights) in enumerate(
            zip(windows, upload_all(*((each.weights, "f4") for each in windows)), strict=True)
        ):
            out = empty((*cube.shape[:axis], window.outputs, *cube.shape[axis + 1 :]), "f4")
            taps = weights, len(window.weights), window.step
            launch("cubes.smooth", out.size, cube, *_stacks(cube, axis), *taps, window.outputs, out)
            cube = out
        return cube

    def cube_sums(self, cube: Array, axis: int, block: int, weights: np.ndarray, limit: float) -> CubeSums:
        blocks = -(-cube.shape[axis] // block)
        sums = empty((4, *cube.shape[:axis], blocks, *cube.shape[axis + 1 :]), "f4")
        launch(
            "cubes.sum_blocks", sums.size // 4, cube, *_stacks(cube, axis), block, upload(weights, "f4"), limit, sums
        )
        return CubeSums(*download(sums))

    def voxels_beyond(self, cube: Array, level: float) -> np.ndarray:
        counts = empty(-(-cube.size // VOXELS_A_WARP), "i4")
        launch("cubes.count_beyond", counts.size * WARP, cube, cube.size, level, counts)
        found = download(counts)
        ends = np.cumsum(found, dtype=np.int64)
        voxels = empty(int(ends[-1]), "i8")
        if voxels.size:
            launch("cubes.list_beyond", counts.size * WARP, cube, cube.size, level, upload(ends - found, "i8"), voxels)
        return download(voxels)

    def voxels_at(self, cube: Array, voxels: np.ndarray) -> np.ndarray:
        values = empty(voxels.shape, "f4")
        if voxels.size:
            launch("cubes.gather", voxels.size, cube, upload(voxels, "i8"), voxels.size, values)
        return download(values)

    def set_voxels(self, cube: Array, voxels: np.ndarray, values: np.ndarray) -> None:
        if voxels.size:
            launch("cubes.scatter", voxels.size, *upload_all((voxels, "i8"), (values, "f4")), voxels.size, cube)


def _stacks(cube: Array, axis: int) -> tuple[int, int, int]:
    """Counts the voxels before an axis, along it, and after it."""
    return math.prod(cube.shape[:axis]), cube.shape[axis], math.prod(cube.shape[axis + 1 :])


def _sent(field: Field) -> list[Array]:
    by_channel = (np.column_stack(field[1:3]), "i4"), (np.column_stack(field[3:]), "f4")
    return [upload_image(field.planes), *upload_all(*by_channel)]
