"""The operations that make labels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuchisel.backends.cupy.launch import BLOCK, WARP, launch, padded
from gpuchisel.backends.cupy.memory import (
    Array,
    DeviceLabels,
    DeviceMask,
    download,
    empty,
    full,
    upload,
    upload_image,
    zeros,
)
from gpuchisel.backends.cupy.sums import device_areas
from gpuchisel.common.errors import GpuError
from gpuchisel.host.tiles import Shape

PATCH_SIDE = 16
PATCH_RIM = 4 * PATCH_SIDE
LAUNCHES_A_CHECK = 4  # a launch that finds its blocks closed costs less than waiting to ask
NO_VERDICT = -1


class RegionOperations:
    def import_labels(self, array: Any, count: int) -> DeviceLabels:
        return DeviceLabels(upload_image(array.astype("i4", copy=False)), count)

    def export_labels(self, labels: DeviceLabels, to_host: bool) -> Any:
        return download(labels.pixels) if to_host else labels.pixels.copy()

    def label(self, mask: DeviceMask, connectivity: int) -> DeviceLabels:
        return _numbered(*_roots(mask, None, connectivity))

    def drop_small(self, labels: DeviceLabels, least_area: int) -> DeviceLabels:
        if not labels.count:
            return labels
        marks = _marks(labels.count)
        launch("numbering.mark_large", labels.count, device_areas(labels), labels.count, least_area, marks)
        return _numbered(labels.pixels, marks, shift=1)

    def relabel(self, labels: DeviceLabels, table: np.ndarray) -> DeviceLabels:
        out = empty(labels.shape, "i4")
        launch("lookup.relabel", out.size, labels.pixels, out.size, upload(table, "i4"), out)
        return DeviceLabels(out, int(table.max(initial=0)))

    def restrict(self, labels: DeviceLabels, keep: DeviceMask) -> DeviceLabels:
        out = empty(labels.shape, "i4")
        launch("lookup.restrict_to", padded(out.shape), labels.pixels, keep.words, *out.shape, out)
        return DeviceLabels(out, labels.count)

    def overlay(self, first: DeviceLabels, second: DeviceLabels) -> DeviceLabels:
        out = empty(first.shape, "i4")
        launch("lookup.overlay", out.size, first.pixels, second.pixels, out.size, out)
        return DeviceLabels(out, max(first.count, second.count))

    def select(self, labels: DeviceLabels, chosen: np.ndarray | None = None) -> DeviceMask:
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

    def flood(self, image: Array, within: DeviceMask, keep_peaks_near_rivers: bool) -> DeviceLabels:
        fates, marks = _fates(image, within), _marks(image.size)
        launch("numbering.mark_roots", fates.size, fates, *fates.shape, not keep_peaks_near_rivers, marks)
        return _numbered(fates, marks)

    def summits(self, image: Array, floors: Array, within: DeviceMask) -> DeviceMask:
        keys, mask = empty(image.shape, "u8"), DeviceMask.blank(image.shape)
        launch("relax.start_summits", padded(mask.shape), floors, within.words, *mask.shape, keys)
        _relax("relax.relax_summits", mask.shape, lambda turn: (image, within.words, *mask.shape, True, turn, keys))
        launch("relax.finish_summits", padded(mask.shape), keys, *mask.shape, mask.words)
        return mask

    def grow(self, seeds: DeviceLabels, into: DeviceMask, image: Array, connectivity: int) -> DeviceLabels:
        keys, out = empty(image.shape, "u8"), empty(image.shape, "i4")
        launch("relax.start_growth", out.size, seeds.pixels, out.size, keys)
        _relax(
            "relax.relax_growth",
            out.shape,
            lambda turn: (image, into.words, *out.shape, connectivity == 8, turn, keys),
        )
        launch("relax.finish_growth", out.size, keys, out.size, out)
        return DeviceLabels(out, seeds.count)


def _roots(mask: DeviceMask, values: Array | None, connectivity: int) -> tuple[Array, Array]:
    """Each pixel's region's first pixel, or -1, and marks on those. With `values`, the regions are plateaus."""
    roots, regions = empty(mask.shape, "i4"), (mask.words, values, values is not None, *mask.shape)
    launch("label.start_regions", padded(mask.shape), *regions, roots)
    launch("label.join_regions", padded(mask.shape), *regions, connectivity == 8, roots)
    marks = _marks(roots.size)
    launch("label.point_to_roots", roots.size, roots, roots.size, marks)
    return roots, marks


def _fates(image: Array, within: DeviceMask) -> Array:
    plateaus, fates = _roots(within, image, 8)[0], empty(image.shape, "i4")
    verdicts, unreported = full(image.shape, NO_VERDICT), zeros(image.shape, "i4")
    launch("flood.start_flood", image.size, plateaus, image.size, fates, unreported)
    _relax(
        "flood.relax_flood",
        image.shape,
        lambda turn: (image, plateaus, *image.shape, turn, fates, verdicts, unreported),
    )
    return fates


def _relax(kernel: str, shape: Shape, arguments: Callable[[int], tuple[Any, ...]]) -> None:
    """Launch until one launch leaves nothing to do. Their number follows the longest chain, not the sources."""
    patches = -(-shape[0] // PATCH_SIDE) * -(-shape[1] // PATCH_SIDE)
    patch_states, progress = zeros(patches, "i4"), zeros(2, "i4")
    # Each launch takes every chain at least into its next patch, and a chain passes no pixel twice.
    most_turns = patches * PATCH_RIM + LAUNCHES_A_CHECK
    for first in range(0, most_turns, LAUNCHES_A_CHECK):
        for turn in range(first, first + LAUNCHES_A_CHECK):
            launch(kernel, patches * BLOCK, *arguments(turn), patch_states, progress)
        last_change, last_unfinished = download(progress)
        if last_unfinished < turn:
            return
        if last_change < turn:
            break
    raise GpuError(f"The GPU's {kernel} did not settle.")


def _marks(items: int) -> Array:
    return empty(-(-items // WARP), "u4")


def _numbered(items: Array, marks: Array, shift: int = 0) -> DeviceLabels:
    blocks = -(-marks.size // BLOCK)
    before_word, before_block, out = empty(marks.size, "i4"), empty(blocks + 1, "i4"), empty(items.shape, "i4")
    launch("numbering.count_within_blocks", marks.size, marks, marks.size, before_word, before_block)
    launch("numbering.count_across_blocks", BLOCK, before_block, blocks)
    launch("numbering.apply_numbers", out.size, items, out.size, shift, marks, before_word, before_block, out)
    return DeviceLabels(out, int(download(before_block[blocks:])[0]))
