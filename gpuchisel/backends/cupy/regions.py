"""The operations that make labels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.backends.cupy.downloads import download
from gpuchisel.backends.cupy.labels import MOST_INT, DeviceLabels, Numbering, Regions
from gpuchisel.backends.cupy.launch import BLOCK, WARP, launch, padded
from gpuchisel.backends.cupy.masks import DeviceMask
from gpuchisel.backends.cupy.memory import Array, empty, zeros
from gpuchisel.backends.cupy.sums import device_areas
from gpuchisel.backends.cupy.uploads import upload, upload_image
from gpuchisel.backends.protocol import Operations
from gpuchisel.common.errors import GpuError

Outcome = TypeVar("Outcome")

PATCH_SIDE = 16  # pixels: of the square that one block relaxes, as in the kernels
PATCH_RIM = 4 * PATCH_SIDE
FIRST_LAUNCHES = 2  # before the first check of whether a flood has settled
MOST_LAUNCHES = 16  # between checks; one that finds no work costs less than waiting to ask


class RegionOperations:
    def import_labels(self, array: Any, count: int) -> DeviceLabels:
        return DeviceLabels(upload_image(array.astype("i4", copy=False)), count)

    def export_labels(self, labels: DeviceLabels, to_host: bool) -> Any:
        return download(labels.pixels) if to_host else labels.pixels.copy()

    def label(self, mask: DeviceMask, connectivity: int) -> DeviceLabels:
        return DeviceLabels(zeros(mask.shape, "i4"), 0) if mask.is_surely_empty else Regions(mask, connectivity)

    def drop_small(self, labels: DeviceLabels, least_area: int) -> DeviceLabels:
        if isinstance(labels, Regions):
            return labels.without_small(least_area)
        if not labels.count:
            return labels
        areas, numbering = device_areas(labels, spare=1), Numbering(-(-labels.count // WARP))
        least = min(least_area, MOST_INT)
        launch("numbering.number_large", numbering.words, areas, labels.count, least, numbering.array, numbering.words)
        numbering.send_total()
        return _numbered(labels.pixels, numbering, shift=1)

    def relabel(self, labels: DeviceLabels, table: np.ndarray) -> DeviceLabels:
        out = empty(labels.shape, "i4")
        launch("lookup.relabel", out.size, labels.pixels, out.size, upload(table, "i4"), out)
        return DeviceLabels(out, int(table.max(initial=0)))

    def restrict(self, labels: DeviceLabels, keep: DeviceMask) -> DeviceLabels:
        out = empty(labels.shape, "i4")
        launch("lookup.restrict_to", padded(out.shape), labels.pixels, keep.words, *out.shape, out)
        return DeviceLabels(out, labels.count)

    def restrict_above(self, labels: DeviceLabels, image: Array, levels: np.ndarray) -> DeviceLabels:
        out = empty(labels.shape, "i4")
        launch("lookup.restrict_above", out.size, labels.pixels, image, out.size, upload(levels, "f4"), out)
        return DeviceLabels(out, labels.count)

    def overlay(self, first: DeviceLabels, second: DeviceLabels) -> DeviceLabels:
        out = empty(first.shape, "i4")
        launch("lookup.overlay", out.size, first.pixels, second.pixels, out.size, out)
        return DeviceLabels(out, max(first.count, second.count))

    def select(self, labels: DeviceLabels, chosen: np.ndarray | None = None) -> DeviceMask:
        if chosen is None and isinstance(labels, Regions):
            return labels.mask
        mask, flags = DeviceMask.blank(labels.shape), None if chosen is None else upload(chosen, "u1")
        launch(
            "lookup.select_labels",
            padded(mask.shape),
            labels.pixels,
            flags,
            chosen is None,
            *mask.shape,
            mask.words,
        )
        return mask

    def select_touching(self, labels: DeviceLabels, mask: DeviceMask, least_area: int | None = None) -> DeviceMask:
        if isinstance(labels, Regions):
            return labels.touching(mask, least_area)
        return Operations.select_touching(self, labels, mask, least_area)  # type: ignore[arg-type]

    def flood(self, image: Array, within: DeviceMask, keep_peaks_near_rivers: bool) -> DeviceLabels:
        shape, (plateaus, fates, verdicts, unreported) = image.shape, (empty(image.shape, "i4") for _ in range(4))
        launch("plateaus.start_plateaus", padded(shape), within.words, image, *shape, plateaus, verdicts, unreported)
        launch("plateaus.join_plateaus", padded(shape), within.words, image, *shape, plateaus)
        launch("plateaus.finish_plateaus", image.size, plateaus, image.size, fates, unreported)

        def count_peaks() -> Numbering:
            numbering = Numbering(-(-fates.size // WARP))
            marks = numbering.array, numbering.words, zeros(1, "i4")
            launch("numbering.number_roots", numbering.words, fates, *shape, not keep_peaks_near_rivers, *marks)
            numbering.send_total()
            return numbering

        numbering = _relax(
            "flood.relax_flood", shape, (image, plateaus, *shape, fates, verdicts, unreported), count_peaks
        )
        del plateaus, verdicts, unreported
        return _numbered(fates, numbering)

    def summits(self, image: Array, floors: Array, within: DeviceMask) -> DeviceMask:
        keys, mask = empty(image.shape, "u8"), DeviceMask.blank(image.shape)
        launch("relax.start_summits", padded(mask.shape), floors, within.words, *mask.shape, keys)
        _relax("relax.relax_summits", mask.shape, (image, within.words, *mask.shape, keys), lambda: None)
        launch("relax.finish_summits", padded(mask.shape), keys, *mask.shape, mask.words)
        return mask

    def grow(self, seeds: DeviceLabels, into: DeviceMask, image: Array, connectivity: int) -> DeviceLabels:
        keys, out = empty(image.shape, "u8"), empty(image.shape, "i4")
        launch("relax.start_growth", out.size, seeds.pixels, out.size, keys)
        _relax("relax.relax_growth", out.shape, (image, into.words, *out.shape, connectivity == 8, keys), lambda: None)
        launch("relax.finish_growth", out.size, keys, out.size, out)
        return DeviceLabels(out, seeds.count)


def _relax(kernel: str, shape: Shape, arguments: tuple[Any, ...], then: Callable[[], Outcome]) -> Outcome:
    """Launch until one leaves nothing to do. `then` comes before each check, so that it shares the wait."""
    patches = -(-shape[0] // PATCH_SIDE) * -(-shape[1] // PATCH_SIDE)
    work = zeros(2 + patches, "i4")
    progress, states, done = work[:2], work[2:], 0
    # Each launch takes every chain at least into its next patch, and a chain passes no pixel twice.
    while done <= patches * PATCH_RIM:
        first, done = done + 1, done + min(2 * done or FIRST_LAUNCHES, MOST_LAUNCHES)
        for turn in range(first, done + 1):
            launch(kernel, patches * BLOCK, *arguments, turn, states, progress)
        outcome = then()
        last_unfinished, open_patches = download(progress)
        if last_unfinished < done:
            if open_patches:
                break
            return outcome
    raise GpuError(f"The GPU's {kernel} did not settle.")


def _numbered(items: Array, numbering: Numbering, shift: int = 0) -> DeviceLabels:
    out = empty(items.shape, "i4")
    launch("numbering.apply_numbers", out.size, items, out.size, shift, numbering.array, numbering.words, out)
    return DeviceLabels(out, numbering)
