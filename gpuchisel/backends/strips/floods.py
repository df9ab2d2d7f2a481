"""The operations that may reach any distance: flooding, summits and growth.

A strip takes in as much of its neighbours as its own regions reach into, up to a limit. Where a region goes on beyond
that and could have changed a pixel, the pixel is marked as inexact.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpuchisel.arrays.indexing import numbering
from gpuchisel.backends.numpy.bits import BitMask
from gpuchisel.backends.numpy.runs import Runs
from gpuchisel.backends.protocol import Image
from gpuchisel.backends.strips.arrays import (
    Local,
    StripImage,
    StripLabels,
    StripMask,
    cropped,
    mask_in,
    stored_labels,
    widened,
    write_mask,
)
from gpuchisel.backends.strips.calls import Call, Worker, call
from gpuchisel.backends.strips.labels import LabelOperations, joined_at_seams, rims_of
from gpuchisel.backends.strips.runner import Span
from gpuchisel.backends.strips.scratch import WorkFile

LEAST_MARGIN = 64  # rows that a flood sees beyond its strip, which hold most sources whole
MARGIN_SHARE = 0.5  # of a strip's rows, if that is more: the work then doubles at most


class Window(NamedTuple):
    """A strip's own rows, and those that the regions which reach them cover."""

    own: Span
    span: Span
    cut: tuple[bool, bool]
    """Whether those go on beyond its first and its last row."""

    @property
    def inner(self) -> Span:
        return self.own[0] - self.span[0], self.own[1] - self.span[0]


class FloodOperations(LabelOperations):
    doubts: StripMask | None = None

    def inexact(self) -> StripMask | None:
        return self.doubts

    def summits(self, image: StripImage, floors: StripImage, within: StripMask) -> StripMask:
        windows, file, doubts = self._windows(within, 8), self.runner.scratch.new_file(), self.runner.scratch.new_file()

        def strip(window: Window) -> Call:
            pixels = image.rows(*window.span), floors.rows(*window.span)
            return call(_summits, *pixels, within.rows(*window.span), window, file.path, doubts.path)

        self._doubt(doubts, image, self.runner.each([(each,) for each in windows.values()], strip))
        return mask_in(file, image.shape)

    def flood(self, image: StripImage, within: StripMask, keep_peaks_near_rivers: bool) -> StripLabels:
        """Floods each strip. No two clumps touch, so they join at the seams; the peak's strip gives the number."""
        windows, doubts = self._windows(within, 8), self.runner.scratch.new_file()

        def strip(*span: int) -> Call:
            window = windows[span]
            return call(
                _flood, image.rows(*window.span), within.rows(*window.span), window, keep_peaks_near_rivers, doubts.path
            )

        apart, found = stored_labels(self.runner, image.shape, 0, strip)
        rims, heights, kept, doubted = zip(*found, strict=True)
        self._doubt(doubts, image, doubted)
        clumps = joined_at_seams(apart, list(rims), 8)
        ids = np.concatenate([each.ids for each in clumps.pieces])
        order = np.lexsort((-np.concatenate(heights), ids))
        peaks = order[np.diff(ids[order], prepend=0) > 0]
        holds_a_peak = np.zeros(len(ids), bool)
        holds_a_peak[peaks] = True
        return self.relabel(clumps, numbering(holds_a_peak & np.concatenate(kept))[peaks])

    def grow(self, seeds: StripLabels, into: StripMask, image: StripImage, connectivity: int) -> StripLabels:
        """Grows the labels strip by strip.

        What lies too far from any seed for one round is reached in the next.
        """
        arena = into | self.select(seeds)
        windows = self._windows(arena, connectivity)

        def strip(*span: int) -> Call:
            wide = windows[span].span
            pixels = arena.rows(*wide), image.rows(*wide)
            return call(_grow, seeds.rows(*wide), *pixels, windows[span], connectivity, doubts.path)

        while True:
            doubts = self.runner.scratch.new_file()
            grown, found = stored_labels(self.runner, image.shape, seeds.count, strip)
            doubted, stranded = zip(*found, strict=True)
            self._doubt(doubts, image, doubted)
            if not any(stranded) or grown.areas.sum() == seeds.areas.sum():
                return grown
            seeds = grown

    def _windows(self, mask: StripMask, connectivity: int) -> dict[tuple[int, ...], Window]:
        margin = max(round(MARGIN_SHARE * self.runner.rows(mask.shape)), LEAST_MARGIN)

        def strip(*own: int) -> Call:
            widest = widened((own[0], own[1]), margin, mask.shape)
            return call(_window, mask.rows(*widest), own, widest, mask.shape[0], connectivity)

        return {each.own: each for each in self.runner.each(self.runner.spans(mask.shape), strip)}

    def _doubt(self, file: WorkFile, image: StripImage, doubted: Any) -> None:
        if any(doubted):
            self.doubts = (
                mask_in(file, image.shape) if self.doubts is None else self.doubts | mask_in(file, image.shape)
            )


def rows_mask(shape: tuple[int, ...], rows: Any) -> BitMask:
    """Makes a mask of all of those rows."""
    mask = BitMask.empty(shape)
    mask.words[rows] = (~BitMask.empty((1, shape[1]))).words
    return mask


def _reaching(worker: Worker, mask: BitMask, rows: Any, connectivity: int) -> tuple[Runs, np.ndarray]:
    regions = worker.cpu.label(mask, connectivity)
    return regions, worker.cpu.touching(regions, rows_mask(mask.shape, rows))


def _window(worker: Worker, mask: BitMask, own: Span, widest: Span, height: int, connectivity: int) -> Window:
    regions, mine = _reaching(worker, mask, slice(own[0] - widest[0], own[1] - widest[0]), connectivity)
    boxes = worker.cpu.boxes(regions)
    top, bottom = int(boxes.top[mine].min(initial=height)), int(boxes.bottom[mine].max(initial=-1)) + 1
    cut = bool(top == 0 < widest[0]), bool(bottom + widest[0] == widest[1] < height)
    # One more row, so that a peak sees all its neighbours.
    span = max(min(top + widest[0], own[0]) - 1, widest[0]), min(max(bottom + widest[0], own[1]) + 1, widest[1])
    return Window(own, span, cut)


def _own_regions(worker: Worker, mask: BitMask, window: Window, connectivity: int) -> tuple[BitMask, BitMask]:
    """Returns the regions that reach the strip's own rows; and their pixels on the rows where they were cut."""
    mine = worker.cpu.select(*_reaching(worker, mask, slice(*window.inner), connectivity))
    return mine, mine & rows_mask(mask.shape, [row for row, cut in zip((0, -1), window.cut, strict=True) if cut])


def _note_doubts(worker: Worker, doubts: BitMask, window: Window, path: Any) -> bool:
    write_mask(worker, doubts, path, window.own, window.span[0])
    return bool(doubts.words[slice(*window.inner)].any())


def _summits(
    worker: Worker, image: Image, floors: Image, within: BitMask, window: Window, path: Any, doubts: Any
) -> bool:
    mine, cut = _own_regions(worker, within, window, 8)
    found = worker.operate("summits", image, floors, mine)
    write_mask(worker, found, path, window.own, window.span[0])
    tops = worker.cpu.label(found, 8)
    return _note_doubts(worker, worker.cpu.select(tops, worker.cpu.touching(tops, cut)), window, doubts)


def _flood(worker: Worker, image: Image, within: BitMask, window: Window, keep_all: bool, doubts: Any) -> Any:
    cpu, (mine, cut) = worker.cpu, _own_regions(worker, within, window, 8)
    clumps = worker.operate("flood", image, mine, True)
    kept = np.ones(clumps.count, bool)
    if not keep_all:
        kept = cpu.touching(clumps, cpu.select(worker.operate("flood", image, mine, False)))
    doubted = _note_doubts(worker, cpu.select(clumps, cpu.touching(clumps, cut)), window, doubts)

    own = cpu.restrict(clumps, rows_mask(mine.shape, slice(*window.inner)))
    present = own.areas > 0
    heights, runs = (
        worker.operate("reduce", own, image, "max"),
        cropped(cpu.relabel(own, numbering(present)), *window.inner),
    )
    return Local(runs, np.arange(1, runs.count + 1)), (rims_of(worker, runs), heights[present], kept[present], doubted)


def _grow(
    worker: Worker, seeds: Local, arena: BitMask, image: Image, window: Window, connectivity: int, doubts: Any
) -> Any:
    """Grows the labels within one window.

    A rival seed stands on the cuts for all that lies beyond. What it does not win, nothing there could.
    """
    cpu, (mine, cut) = worker.cpu, _own_regions(worker, arena, window, connectivity)
    near = cpu.restrict(seeds.runs, mine)
    rivals = cpu.label(cut - cpu.select(near), 8)
    both = cpu.overlay(
        cpu.relabel(rivals, np.ones(rivals.count, np.int32)), cpu.relabel(near, np.arange(2, near.count + 2))
    )
    raced = worker.operate("grow", Runs(both.runs, near.count + 1, both.shape), mine, image, connectivity)
    lost = cpu.select(raced, np.arange(raced.count) == 0)
    doubted = _note_doubts(worker, lost, window, doubts)
    grown = (
        worker.operate("grow", near, mine, image, connectivity)
        if doubted
        else cpu.relabel(raced, np.arange(raced.count))
    )
    stranded = doubted and bool((lost - cpu.select(grown)).words[slice(*window.inner)].any())
    return Local(cropped(Runs(grown.runs, near.count, grown.shape), *window.inner), seeds.ids), (doubted, stranded)
