"""Labels on the device. Their count stays there until the next wait, and a mask's regions are drawn only if need be."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.backends.cupy.downloads import before_next_wait, wait, with_next_wait
from gpuchisel.backends.cupy.launch import BLOCK, launch, padded
from gpuchisel.backends.cupy.masks import DeviceMask
from gpuchisel.backends.cupy.memory import Array, empty, zeros
from gpuchisel.backends.protocol import Boxes
from gpuchisel.common.errors import GpuError

NODES_A_WORD = 16  # the most runs that 32 pixels of a mask can hold
MOST_INT = 2**31 - 1  # kernels index with int32


class Numbering:
    """The array behind a `Numbering` in marks.cuh."""

    def __init__(self, words: int) -> None:
        self.words, self.array = words, empty(1 + 2 * words + -(-words // BLOCK), "i4")
        self._total: int | None = None

    def send_total(self) -> None:
        with_next_wait(self.array[:1], self._receive)

    def _receive(self, total: np.ndarray) -> None:
        self._total = int(total[0])

    @property
    def total(self) -> int:
        if self._total is None:
            self.send_total()  # again, in case a failure or another thread has the first request
            wait()
        assert self._total is not None
        return self._total


class DeviceLabels:
    known_boxes: tuple[Boxes, Array] | None = None
    """The last that were measured, and their form on the device."""

    def __init__(self, pixels: Array, count: int | Numbering) -> None:
        self.pixels, self._count = pixels, count

    @property
    def shape(self) -> Shape:
        return self.pixels.shape

    @property
    def count(self) -> int:
        return self._count.total if isinstance(self._count, Numbering) else self._count


class Regions(DeviceLabels):
    """All the connected regions of a mask, as a forest over its runs; label.cu describes it."""

    def __init__(self, mask: DeviceMask, connectivity: int) -> None:
        self.mask = DeviceMask.blank(mask.shape)
        words, words_a_row = self.mask.words.size, self.mask.words.shape[1]
        if words * NODES_A_WORD >= MOST_INT:
            raise GpuError("The image has too many rows for its width.")
        self._words, self._parents = (self.mask.words, words), empty(words * NODES_A_WORD + 1, "i4")
        launch("label.start_regions", words, *mask.arguments, mask.shape[1], *self._words, self._parents)
        launch("label.join_regions", words, *self._words, words_a_row, connectivity == 8, self._parents)
        before_next_wait(self._counted)

    @property
    def shape(self) -> Shape:
        return self.mask.shape

    @property
    def count(self) -> int:
        return self._numbering.total

    @cached_property
    def pixels(self) -> Array:
        return self._painted(self._numbering)

    def without_small(self, least_area: int) -> DeviceLabels:
        numbering = self._numbered(*self._weights(None, least_area))
        return DeviceLabels(self._painted(numbering), numbering)

    def touching(self, seeds: DeviceMask, least_area: int | None) -> DeviceMask:
        out, weights = DeviceMask.blank(self.shape), self._weights(seeds, least_area)
        launch("label.select_regions", out.words.size, *self._words, self._parents, *weights, out.words)
        return out

    def _counted(self) -> Numbering:
        return self._numbering

    @cached_property
    def _numbering(self) -> Numbering:
        return self._numbered(None, 0)

    def _weights(self, seeds: DeviceMask | None, least_area: int | None) -> tuple[Array, int]:
        weights, ample = zeros(self._parents.size, "u4"), 1 if least_area is None else min(max(least_area, 0), MOST_INT)
        rules = None if seeds is None else seeds.words, least_area is not None, ample
        launch("label.weigh_regions", self._words[1], *self._words, *rules, self._parents, weights)
        return weights, ample

    def _numbered(self, weights: Array | None, ample: int) -> Numbering:
        numbering = Numbering(self._words[1])
        launch("label.number_regions", numbering.words, *self._words, self._parents, weights, ample, numbering.array)
        numbering.send_total()
        return numbering

    def _painted(self, numbering: Numbering) -> Array:
        out = empty(self.shape, "i4")
        launch(
            "label.paint_regions", padded(self.shape), *self._words, self._parents, numbering.array, *self.shape, out
        )
        return out
