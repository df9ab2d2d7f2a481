"""The operations that measure labels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuchisel.arrays.indexing import nearest_indices
from gpuchisel.backends.cupy.downloads import fetched, together
from gpuchisel.backends.cupy.labels import MOST_INT, DeviceLabels
from gpuchisel.backends.cupy.launch import launch, padded
from gpuchisel.backends.cupy.masks import DeviceMask
from gpuchisel.backends.cupy.memory import Array, empty, zeros
from gpuchisel.backends.cupy.uploads import upload
from gpuchisel.backends.protocol import ANNULI, Borders, Boxes, Moments, Statistic
from gpuchisel.common.errors import GpuError
from gpuchisel.geometry.tiles import TileMap

SIGN_BIT = np.uint32(2**31)
SLOTS_A_LABEL = 8  # connected labels make at most four pairs each, on average


def device_areas(labels: DeviceLabels, spare: int = 0) -> Array:
    areas = zeros(labels.count + spare, "i4")
    launch("sums.areas", padded(labels.shape), labels.pixels, *labels.shape, areas)
    return areas


class SumOperations:
    _map_or_image: Callable[[Any], tuple[Any, ...]]

    def values_at(self, level: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if isinstance(level, TileMap):
            return level.at(x, y)
        return _gathered(level, x, y)

    def squares_at(self, image: Array, x: np.ndarray, y: np.ndarray, reach: int) -> np.ndarray:
        out, middles = empty((len(x), 2 * reach + 1, 2 * reach + 1), "f4"), upload(np.rint([y, x]), "f4")
        launch("lookup.gather_squares", out.size, image, *image.shape, middles, len(x), reach, out)
        return fetched(out)

    def labels_at(self, labels: DeviceLabels, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _gathered(labels.pixels, x, y)

    def areas(self, labels: DeviceLabels) -> np.ndarray:
        return fetched(device_areas(labels))

    def boxes(self, labels: DeviceLabels) -> Boxes:
        extremes, width = zeros((len(Boxes._fields), labels.count), "i4"), labels.shape[1]
        launch("sums.extremes", padded(labels.shape), labels.pixels, *labels.shape, labels.count, extremes)

        def sides(found: np.ndarray) -> np.ndarray:
            (top, left, first), (bottom, right) = MOST_INT - found[:3], found[3:] - 1
            each_side = np.array([top, bottom, left, right, first - top * width])
            each_side[:, bottom < 0] = -1
            return each_side

        boxes = Boxes(*fetched(extremes, made=sides))
        labels.known_boxes = boxes, extremes
        return boxes

    def touching(self, labels: DeviceLabels, mask: DeviceMask) -> np.ndarray:
        out = zeros(labels.count, "u1")
        launch("lookup.touching", padded(labels.shape), labels.pixels, mask.words, *labels.shape, out)
        return fetched(out).view(bool)

    def hosts(self, labels: DeviceLabels, others: DeviceLabels) -> np.ndarray:
        out = zeros(labels.count, "i4")
        launch("sums.hosts", padded(labels.shape), labels.pixels, others.pixels, *labels.shape, out)
        return fetched(out)

    def reduce(self, labels: DeviceLabels, level: Any, statistic: Statistic) -> np.ndarray:
        return _tally("sums.tally_inside", labels, self._map_or_image(level), statistic)

    def reduce_rim(self, labels: DeviceLabels, image: Array, statistic: Statistic) -> np.ndarray:
        return _tally("sums.tally_rims", labels, (image,), statistic)

    def borders(self, labels: DeviceLabels, image: Array) -> Borders:
        slots, room = 1 << (SLOTS_A_LABEL * labels.count).bit_length(), labels.count  # few labels touch another
        while True:
            pairs, totals, counts = zeros(slots, "u8"), _sums_and_counts(zeros(3 * slots, "u4")), zeros(2, "i4")
            pixels, out = (labels.pixels, image, *labels.shape), empty((room, 4), "i4")
            launch("sums.tally_borders", padded(labels.shape), *pixels, slots, pairs, *totals, counts[:1])
            launch("sums.list_borders", slots, pairs, *totals, slots, counts[1:], room, out)
            with together():
                used, rows = fetched(counts[:1]), fetched(out)
            if (found := int(used[0])) <= min(slots, room):
                break
            if slots > SLOTS_A_LABEL * labels.pixels.size and found > slots:  # a pixel borders four others at most
                raise GpuError("The GPU's table of borders overflowed.")
            slots, room = (4 * slots, 4 * slots) if found > slots else (slots, found)
        rows = rows[:found]
        low, high, length, mean = rows[np.lexsort((rows[:, 1], rows[:, 0]))].T.copy()
        return Borders(low, high, length, mean.view(np.float32))

    def moments(self, labels: DeviceLabels, image: Array, std: Any, boxes: Boxes) -> Moments:
        known, out = labels.known_boxes, zeros((labels.count, Moments.WIDTH), "f8")
        if known and known[0] is boxes:
            corners = known[1]
        else:
            corners = upload(MOST_INT - np.array([boxes.top, boxes.left], np.int64), "u4").view("i4")
        pixels = labels.pixels, image, *self._map_or_image(std), *labels.shape
        launch("sums.moments", padded(labels.shape), *pixels, corners, labels.count, out)
        return Moments.of(fetched(out))

    def annuli(self, labels: DeviceLabels, image: Array, circles: np.ndarray) -> np.ndarray:
        out = zeros((labels.count, ANNULI), "f8")
        launch("sums.annuli", padded(labels.shape), labels.pixels, image, *labels.shape, upload(circles, "f4"), out)
        return fetched(out)

    def shifted_sums(self, labels: DeviceLabels, image: Array, shifts: np.ndarray) -> np.ndarray:
        out, moves = zeros(shifts.shape[:2], "f8"), upload(shifts, "i4")
        launch(
            "sums.shifted_sums",
            padded(labels.shape),
            labels.pixels,
            image,
            *labels.shape,
            moves,
            shifts.shape[1],
            out,
        )
        return fetched(out)


def _gathered(pixels: Array, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    indices, out = nearest_indices(pixels.shape, x, y), empty(len(x), "u4")
    launch("lookup.gather", out.size, pixels.view("u4"), upload(indices, "i4"), out.size, out)
    return fetched(out).view(pixels.dtype)


def _tally(kernel: str, labels: DeviceLabels, level: tuple[Any, ...], statistic: Statistic) -> np.ndarray:
    threads, pixels, count = padded(labels.shape), (labels.pixels, *level, *labels.shape), labels.count
    if statistic == "max":
        highest = zeros(count, "u4")
        launch(kernel, threads * bool(count), *pixels, None, highest)
        return fetched(highest, np.empty(count, np.float32), _as_floats)
    totals = zeros(3 * count, "u4")
    launch(kernel, threads * bool(count), *pixels, *_sums_and_counts(totals))
    if statistic == "totals":
        return fetched(totals, np.empty((count, 2)), lambda found: np.column_stack(_sums_and_counts(found)))
    return fetched(totals, np.empty(count, np.float32), _means)


def _sums_and_counts(totals: Array) -> tuple[Array, Array]:
    """Splits the sums from the counts. They share an array, to be cleared and copied as one."""
    split = len(totals) // 3 * 2
    return totals[:split].view("f8"), totals[split:]


def _as_floats(ordered: np.ndarray) -> np.ndarray:
    """Undoes `in_order` of sums.cu; 0 comes out as NaN."""
    return np.where(ordered & SIGN_BIT, ordered ^ SIGN_BIT, ~ordered).view(np.float32)


@np.errstate(invalid="ignore")
def _means(totals: np.ndarray) -> np.ndarray:
    return np.divide(*_sums_and_counts(totals))
