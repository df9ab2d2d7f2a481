"""The operations that measure labels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuchisel.backends.cupy.launch import launch, padded
from gpuchisel.backends.cupy.memory import Array, DeviceLabels, DeviceMask, download, empty, full, upload, zeros
from gpuchisel.backends.protocol import ANNULI, Borders, Boxes, Moments, Statistic
from gpuchisel.common.errors import GpuError
from gpuchisel.host.arrays import nearest_pixels
from gpuchisel.host.tiles import TileMap

LOWEST = -(2**31)
SLOTS_A_LABEL = 8  # connected labels make at most four pairs each, on average


def device_areas(labels: DeviceLabels) -> Array:
    areas = zeros(labels.count, "i4")
    launch("sums.areas", padded(labels.shape), labels.pixels, *labels.shape, areas)
    return areas


class SumOperations:
    _map_or_image: Callable[[Any], tuple[Any, ...]]

    def values_at(self, level: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if isinstance(level, TileMap):
            return level.at(*nearest_pixels(level.shape, x, y))
        return _gathered(level, x, y)

    def labels_at(self, labels: DeviceLabels, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _gathered(labels.pixels, x, y)

    def areas(self, labels: DeviceLabels) -> np.ndarray:
        return download(device_areas(labels))

    def boxes(self, labels: DeviceLabels) -> Boxes:
        out = full((4, labels.count), LOWEST)
        launch("sums.extremes", padded(labels.shape), labels.pixels, *labels.shape, labels.count, out)
        first, left, bottom, right = download(out)
        top, column = np.divmod(-first, labels.shape[1])
        return Boxes(*np.where(bottom == LOWEST, -1, [top, bottom, -left, right, column]))

    def touching(self, labels: DeviceLabels, mask: DeviceMask) -> np.ndarray:
        out = zeros(labels.count, "u1")
        launch("lookup.touching", padded(labels.shape), labels.pixels, mask.words, *labels.shape, out)
        return download(out).view(bool)

    def hosts(self, labels: DeviceLabels, others: DeviceLabels) -> np.ndarray:
        out = zeros(labels.count, "i4")
        launch("sums.hosts", padded(labels.shape), labels.pixels, others.pixels, *labels.shape, out)
        return download(out)

    def reduce(self, labels: DeviceLabels, level: Any, statistic: Statistic) -> np.ndarray:
        return _tally("sums.tally_inside", labels, self._map_or_image(level), statistic)

    def reduce_rim(self, labels: DeviceLabels, image: Array, statistic: Statistic) -> np.ndarray:
        return _tally("sums.tally_rims", labels, (image,), statistic)

    def borders(self, labels: DeviceLabels, image: Array) -> Borders:
        slots = 1 << (SLOTS_A_LABEL * labels.count).bit_length()
        while True:
            pairs, totals, used = zeros(slots, "u8"), zeros((slots, 2), "f8"), zeros(1, "i4")
            launch(
                "sums.tally_borders",
                padded(labels.shape),
                labels.pixels,
                image,
                *labels.shape,
                slots,
                pairs,
                totals,
                used,
            )
            if (found := int(download(used)[0])) <= slots:
                break
            if slots > SLOTS_A_LABEL * labels.pixels.size:  # a pixel borders four others at most
                raise GpuError("The GPU's table of borders overflowed.")
            slots *= 4
        out = empty((found, 4), "i4")
        launch("sums.list_borders", slots, pairs, totals, slots, zeros(1, "i4"), out)
        rows = download(out)
        low, high, length, mean = rows[np.lexsort((rows[:, 1], rows[:, 0]))].T.copy()
        return Borders(low, high, length, mean.view(np.float32))

    def moments(self, labels: DeviceLabels, image: Array, std: Any, boxes: Boxes) -> Moments:
        out, corners = (
            zeros((labels.count, len(Moments._fields)), "f8"),
            (upload(boxes.top, "i4"), upload(boxes.left, "i4")),
        )
        launch(
            "sums.moments",
            padded(labels.shape),
            labels.pixels,
            image,
            *self._map_or_image(std),
            *labels.shape,
            *corners,
            out,
        )
        return Moments(*download(out).T)

    def annuli(self, labels: DeviceLabels, image: Array, circles: np.ndarray) -> np.ndarray:
        out = zeros((labels.count, ANNULI), "f8")
        launch("sums.annuli", padded(labels.shape), labels.pixels, image, *labels.shape, upload(circles, "f4"), out)
        return download(out)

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
        return download(out)


def _gathered(pixels: Array, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    indices, out = np.ravel_multi_index(nearest_pixels(pixels.shape, x, y), pixels.shape), empty(len(x), "u4")
    launch("lookup.gather", out.size, pixels.view("u4"), upload(indices, "i4"), out.size, out)
    return download(out).view(pixels.dtype)


def _tally(kernel: str, labels: DeviceLabels, level: tuple[Any, ...], statistic: Statistic) -> np.ndarray:
    if not labels.count:
        return np.empty((0, 2)) if statistic == "totals" else np.empty(0, np.float32)
    highest = statistic == "max"
    running = (None, full(labels.count, LOWEST)) if highest else (zeros((labels.count, 2), "f8"), None)
    out = empty(labels.count, "f4")
    launch(kernel, padded(labels.shape), labels.pixels, *level, *labels.shape, highest, *running)
    if statistic == "totals":
        return download(running[0])
    launch("sums.finish_tally", labels.count, *running, labels.count, highest, out)
    return download(out)
