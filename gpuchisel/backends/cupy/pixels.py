"""The operations on images and masks."""

from __future__ import annotations

from typing import Any, TypeAlias

import cupy
import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.backends.cupy.downloads import download
from gpuchisel.backends.cupy.labels import DeviceLabels
from gpuchisel.backends.cupy.launch import BLOCK, launch, padded
from gpuchisel.backends.cupy.masks import DeviceMask
from gpuchisel.backends.cupy.memory import Array, empty
from gpuchisel.backends.cupy.uploads import Table, Uploads, upload, upload_image
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.tiles import Grid, TileMap, joins

Level: TypeAlias = Any
IMAGE = 0  # marks a level that is an image, as in levels.cu
CONSTANT = -1  # marks a level that is one number
CONVOLVED_ROWS = 8  # that one block convolves, as in the kernel
CONVOLVED_COLUMNS = 32  # the same, which is one warp wide
STEPS_A_LAUNCH = (4, 2, 1)  # of dilation or erosion: any number is made up from these


class PixelOperations:
    uploads: Uploads

    def import_image(self, array: Any, offset: float = 0.0, scale: float = 1.0, power: float = 1.0) -> Array:
        raw, image = upload_image(array), empty(array.shape, "f4")
        kernel, raw = ("import_float", raw.view("u4")) if raw.dtype == np.float32 else ("import_double", raw)
        launch(f"levels.{kernel}", image.size, raw, image.size, offset, 1 / scale, power, image)
        return image

    def export_image(self, level: Level, offset: float, scale: float, to_host: bool) -> Any:
        out = empty(level.shape, "f4")
        launch("levels.render", padded(out.shape), *self._level(level), *out.shape, offset, scale, out.view("u4"))
        return download(out) if to_host else out

    def standardize(
        self,
        image: Level,
        minus: Level,
        over: Level = 1.0,
        times: float = 1.0,
        within: DeviceMask | None = None,
        lasting: bool = False,
    ) -> Array:
        out = empty(image.shape, "f4")
        levels = *self._level(image), *self._level(minus), *self._level(over)
        launch("levels.standardize", padded(out.shape), *levels, *out.shape, times, out)
        return out

    def only(self, image: Array, keep: DeviceMask) -> Array:
        out = empty(image.shape, "f4")
        launch("levels.only", padded(out.shape), image, keep.words, *out.shape, out)
        return out

    def shrink(self, image: Array, keep: DeviceMask, factor: int, keep_noise: bool = False) -> Array:
        out = empty(tuple(-(-side // factor) for side in image.shape), "f4")
        launch("levels.shrink", padded(out.shape), image, keep.words, *image.shape, factor, keep_noise, out)
        return out

    def convolve(
        self,
        image: Array,
        kernel: Kernel,
        channels: Grid,
        keep_noise: bool = False,
        keep: DeviceMask | None = None,
        step: int = 1,
    ) -> Array:
        """Makes every row, whatever the `step`."""
        out = empty(image.shape, "f4")
        pixels = image, None if keep is None else keep.words, keep is None, image.shape[1]
        taps = self.uploads.alike((kernel.down, "f4"), (kernel.across, "f4"))
        weights = *taps, *kernel.down.shape, kernel.across.shape[1]
        for box in channels.boxes.tolist():
            blocks = -(-(box[1] - box[0]) // CONVOLVED_ROWS) * -(-(box[3] - box[2]) // CONVOLVED_COLUMNS)
            launch("convolve.convolve", blocks * BLOCK, *pixels, *box, *weights, keep_noise, out)
        return out

    def paint(self, image: Array, labels: DeviceLabels, values: np.ndarray) -> None:
        launch("lookup.paint", image.size, labels.pixels, image.size, upload(values, "f4"), image)

    def above(self, image: Level, level: Level, times: float = 1.0, within: DeviceMask | None = None) -> DeviceMask:
        mask = DeviceMask.blank(image.shape)
        levels = *self._level(image), *self._level(level)
        launch("levels.above", padded(mask.shape), *levels, *mask.shape, times, mask.words)
        return mask if within is None else mask & within

    def flat(self, image: Array, within: DeviceMask, tolerance: float) -> DeviceMask:
        mask = DeviceMask.blank(image.shape)
        launch("levels.flat", padded(mask.shape), image, within.words, *mask.shape, tolerance, mask.words)
        return mask

    def erode(self, mask: DeviceMask, times: int, connectivity: int, cells: Grid | None = None) -> DeviceMask:
        return self._spread(mask, times, 0, connectivity, cells)

    def dilate(self, mask: DeviceMask, times: int, connectivity: int, cells: Grid | None = None) -> DeviceMask:
        return self._spread(mask, 0, times, connectivity, cells)

    def opened(self, mask: DeviceMask, times: int, connectivity: int, cells: Grid | None = None) -> DeviceMask:
        return self._spread(mask, times, times, connectivity, cells)

    def enlarge(self, mask: DeviceMask, factor: int, shape: Shape) -> DeviceMask:
        out = DeviceMask.blank(shape)
        launch("levels.enlarge", padded(shape), mask.words, factor, *shape, out.words)
        return out

    def _level(self, level: Level) -> tuple[Any, ...]:
        """Returns the four arguments that make a `Level` in levels.cu."""
        if isinstance(level, TileMap):
            return *self.uploads.of(level, lambda: _tables_of(level)), level.values.shape[1], 0.0
        return (level, None, IMAGE, 0.0) if isinstance(level, cupy.ndarray) else (None, None, CONSTANT, level)

    def _map_or_image(self, level: Level) -> tuple[Any, ...]:
        return self._level(level)[:3]

    def _spread(
        self, mask: DeviceMask, erosions: int, dilations: int, connectivity: int, cells: Grid | None
    ) -> DeviceMask:
        walls: list[Any] = [None, None]
        if cells is not None:
            rows, columns = joins(mask.shape, cells)
            walls = self.uploads.alike((rows, "u1"), (columns.view(np.uint32), "u4"))
        erosions, dilations = (min(each, sum(mask.shape)) for each in (erosions, dilations))
        while left := erosions + dilations:
            steps, out = next(each for each in STEPS_A_LAUNCH if each <= left), DeviceMask.blank(mask.shape)
            eroding = min(erosions, steps)
            rules = *walls, steps, 2**eroding - 1, connectivity == 8
            launch("masks.spread", out.words.size, *mask.arguments, *rules, *mask.shape, out.words)
            mask, erosions, dilations = out, erosions - eroding, dilations - (steps - eroding)
        return mask


def _tables_of(tile_map: TileMap) -> tuple[Table, Table]:
    blend = np.concatenate([part.view(np.int32) for part in (*tile_map.rows, *tile_map.columns)])
    return (tile_map.values, "f4"), (blend, "i4")
