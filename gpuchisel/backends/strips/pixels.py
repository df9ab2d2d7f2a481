"""The operations on images, tiles and masks. Each strip needs only a known margin of its neighbours."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpuchisel.arrays.indexing import nearest_pixels
from gpuchisel.arrays.sections import Sections, as_sections
from gpuchisel.arrays.types import Shape
from gpuchisel.backends import cpu_backend
from gpuchisel.backends.numpy.bits import BitMask
from gpuchisel.backends.protocol import Clipped, Image
from gpuchisel.backends.strips.arrays import (
    Local,
    Rows,
    StripImage,
    StripLabels,
    StripLevel,
    StripMask,
    plain,
    rows_of,
    stored_image,
    stored_mask,
    widened,
)
from gpuchisel.backends.strips.calls import Call, Place, Worker, call, carry_out, operation, pixels_of
from gpuchisel.backends.strips.runner import Runner, Span
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.tiles import Axis, Grid, TileMap

SECTIONS_A_STRIP = 4  # in which a map is handed out, so that reading it stays well within the budget


@dataclass(frozen=True, eq=False)
class StripTiles:
    """They are sorted when they are used, since that is quicker than keeping them."""

    spans: list[Span]
    sort: Rows
    count: Callable[[], np.ndarray]

    @cached_property
    def counts(self) -> np.ndarray:
        return self.count()


class PixelOperations:
    runner: Runner
    shape: Shape | None = None
    """Of the image that was imported last."""

    def import_image(self, array: Any, offset: float = 0.0, scale: float = 1.0, power: float = 1.0) -> StripImage:
        reader, spans, self.shape = as_sections(array).reader, self.runner.spans(array.shape), array.shape
        return stored_image(
            self.runner, array.shape, spans, lambda *span: call(_imported, reader(*span), offset, scale, power)
        )

    def export_image(self, level: StripImage | TileMap, offset: float, scale: float, to_host: bool) -> Sections:
        rows = rows_of(level)
        return self.sections(
            level.shape, np.float32, lambda *span: operation("export_image", rows(*span), offset, scale, True)
        )

    def sections(self, shape: Shape, dtype: DTypeLike, rows: Rows) -> Sections:
        place, at_once = self.runner.place._replace(backend="numpy"), self.runner.strip_pixels // SECTIONS_A_STRIP
        return Sections(shape, dtype, lambda *span: partial(_outcome, place, rows(*span)), at_once)

    def standardize(
        self,
        image: StripImage | TileMap,
        minus: StripLevel,
        over: StripLevel = 1.0,
        times: float = 1.0,
        within: StripMask | None = None,
        lasting: bool = False,
    ) -> StripImage:
        rows = _by_rows("standardize", image, minus, over, times)
        if lasting:
            spans = self.runner.spans(image.shape)
            return stored_image(self.runner, image.shape, spans, lambda *span: call(Worker.array, rows(*span)))
        return StripImage(image.shape, rows)

    def only(self, image: StripImage, keep: StripMask) -> StripImage:
        return StripImage(image.shape, _by_rows("only", image, keep))

    def paint(self, image: StripImage, labels: StripLabels, values: np.ndarray) -> None:
        before, values = image.rows, np.array(values, np.float32)
        image.rows = lambda *span: call(_painted, before(*span), labels.rows(*span), values[labels.ids_in(*span) - 1])

    def shrink(self, image: StripImage, keep: StripMask, factor: int, keep_noise: bool = False) -> StripImage:
        rows, shape = _by_rows("shrink", image, keep, factor, keep_noise), image.shape
        spans = [(top // factor, -(-bottom // factor)) for top, bottom in self.runner.spans(shape, factor)]

        def strip(top: int, bottom: int) -> Call:
            return call(Worker.array, rows(top * factor, min(bottom * factor, shape[0])))

        return stored_image(self.runner, (spans[-1][1], -(-shape[1] // factor)), spans, strip, full_size=False)

    def convolve(
        self,
        image: StripImage,
        kernel: Kernel,
        channels: Grid,
        keep_noise: bool = False,
        keep: StripMask | None = None,
        step: int = 1,
    ) -> StripImage:
        """Makes every row, whatever the `step`, since a strip counts its rows from its own top."""

        def strip(top: int, bottom: int) -> Call:
            wide = widened((top, bottom), kernel.down.shape[1] // 2, image.shape)
            whole = operation(
                "convolve", image.rows(*wide), kernel, channels.window(*wide), keep_noise, rows_of(keep)(*wide)
            )
            return call(
                plain, np.ndarray.__getitem__, call(Worker.array, whole), slice(top - wide[0], bottom - wide[0])
            )

        spans = self.runner.spans(image.shape)
        return stored_image(self.runner, image.shape, spans, strip, image.shape == self.shape)

    def sort_tiles(self, image: StripImage, keep: StripMask, grid: Grid, step: int = 1) -> StripTiles:
        if step > 1:  # its tiles may be far larger than a strip
            image, keep, grid = self._thinned(image, keep, grid, step)
        pixels, kept = image.rows, keep.rows
        return StripTiles(
            self._tile_spans(grid),
            lambda *span: operation("sort_tiles", pixels(*span), kept(*span), grid.window(*span)),
            lambda: self.count_tiles(keep, grid).ravel(),
        )

    def by_tiles(self, sorted_tiles: StripTiles, function: Callable[[Any, Any], Any]) -> np.ndarray:
        found = self.runner.each(sorted_tiles.spans, lambda *span: call(_on_tiles, function, sorted_tiles.sort(*span)))
        return np.concatenate(found, axis=-1)

    def quantiles(self, sorted_tiles: StripTiles, quantiles: tuple[float, ...]) -> np.ndarray:
        return self.by_tiles(sorted_tiles, lambda backend, tiles: backend.quantiles(tiles, quantiles))

    def mean_quantile(self, sorted_tiles: StripTiles) -> np.ndarray:
        return self.by_tiles(sorted_tiles, lambda backend, tiles: backend.mean_quantile(tiles))

    def mirror_distance(
        self, sorted_tiles: StripTiles, mirrors: np.ndarray, tolerance: float, probes: int
    ) -> np.ndarray:
        return self._at_mirrors("mirror_distance", sorted_tiles, mirrors, tolerance, probes)

    def symmetricity(self, sorted_tiles: StripTiles, mirrors: np.ndarray, tolerance: float, probes: int) -> np.ndarray:
        return self._at_mirrors("symmetricity", sorted_tiles, mirrors, tolerance, probes)

    def clipped_statistics(
        self, image: StripImage, keep: StripMask, grid: Grid, multiple: float, tolerance: float
    ) -> Clipped:
        def strip(*span: int) -> Call:
            return operation(
                "clipped_statistics", image.rows(*span), keep.rows(*span), grid.window(*span), multiple, tolerance
            )

        return Clipped(*map(np.concatenate, zip(*self.runner.each(self._tile_spans(grid), strip), strict=True)))

    def count_tiles(self, mask: StripMask, grid: Grid) -> np.ndarray:
        spans = self._tile_spans(grid)
        return np.concatenate(
            self.runner.each(spans, lambda *span: on_cpu("count_tiles", mask.rows(*span), grid.window(*span)))
        )

    def above(
        self, image: StripImage | TileMap, level: StripLevel, times: float = 1.0, within: StripMask | None = None
    ) -> StripMask:
        return stored_mask(self.runner, image.shape, _by_rows("above", image, level, times, within))

    def flat(self, image: StripImage, within: StripMask, tolerance: float) -> StripMask:
        return stored_mask(self.runner, image.shape, _by_rows("flat", image, within, tolerance), margin=1)

    def erode(self, mask: StripMask, times: int, connectivity: int, cells: Grid | None = None) -> StripMask:
        return self._spread("erode", mask, times, connectivity, cells)

    def dilate(self, mask: StripMask, times: int, connectivity: int, cells: Grid | None = None) -> StripMask:
        return self._spread("dilate", mask, times, connectivity, cells)

    def enlarge(self, mask: StripMask, factor: int, shape: Shape) -> StripMask:
        def strip(top: int, bottom: int) -> Call:
            return on_cpu("enlarge", mask.rows(top // factor, -(-bottom // factor)), factor, (bottom - top, shape[1]))

        return stored_mask(self.runner, shape, strip, multiple=factor)

    def values_at(self, level: StripImage | TileMap, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if isinstance(level, TileMap):
            return cpu_backend().values_at(level, x, y)
        return self.at_places(
            level.shape, x, y, np.float32, lambda span, *places: operation("values_at", level.rows(*span), *places)
        )

    def at_places(
        self, shape: Shape, x: np.ndarray, y: np.ndarray, dtype: DTypeLike, make: Callable[..., Call]
    ) -> np.ndarray:
        """Looks up each place in its own strip.

        `make` takes a strip's span, and the columns and rows within it.
        """
        (rows, columns), spans = nearest_pixels(shape, x, y), self.runner.spans(shape)
        groups = [(span, here) for span in spans if len(here := np.flatnonzero((span[0] <= rows) & (rows < span[1])))]
        found = self.runner.each(groups, lambda span, here: make(span, columns[here], rows[here] - span[0]))
        values = np.empty(len(rows), dtype)
        for (_, here), strip in zip(groups, found, strict=True):
            values[here] = strip
        return values

    def _spread(self, name: str, mask: StripMask, times: int, connectivity: int, cells: Grid | None) -> StripMask:
        def strip(*span: int) -> Call:
            return on_cpu(name, mask.rows(*span), times, connectivity, cells and cells.window(*span))

        return stored_mask(self.runner, mask.shape, strip, margin=times) if times else mask

    def _tile_spans(self, grid: Grid) -> list[Span]:
        """Whole rows of tiles: as many as a strip holds, and at least one."""
        edges, most = [0], self.runner.rows(grid.image_shape)
        for top, bottom in pairwise(grid.rows.edges.tolist()):
            if bottom - edges[-1] > most and top > edges[-1]:
                edges.append(top)
        return list(pairwise([*edges, grid.image_shape[0]]))

    def _at_mirrors(self, name: str, tiles: StripTiles, mirrors: np.ndarray, *settings: Any) -> np.ndarray:
        sizes = self.runner.each(
            tiles.spans, lambda *span: call(plain, lambda each: len(each.counts), tiles.sort(*span))
        )
        groups = list(zip(tiles.spans, np.split(mirrors, np.cumsum(sizes)[:-1], axis=-1), strict=True))
        return np.concatenate(
            self.runner.each(groups, lambda span, own: operation(name, tiles.sort(*span), own, *settings)), axis=-1
        )

    def _thinned(self, image: StripImage, keep: StripMask, grid: Grid, step: int) -> tuple[StripImage, StripMask, Grid]:
        """Takes every `step`th row and column of each tile, as an image of its own."""
        picks = [[np.arange(*ends, step) for ends in pairwise(axis.edges)] for axis in (grid.rows, grid.columns)]
        rows, columns = map(np.concatenate, picks)

        def strip(top: int, bottom: int) -> Call:
            here = rows[(top <= rows) & (rows < bottom)] - top
            return call(_picked, image.rows(top, bottom), keep.rows(top, bottom), here, columns)

        found = self.runner.each(self.runner.spans(image.shape), strip)
        pixels, kept = map(np.concatenate, zip(*found, strict=True))
        cpu, axes = cpu_backend(), (Axis(np.cumsum([0, *map(len, each)], dtype=np.int32)) for each in picks)
        words = cpu.select(cpu.import_labels(kept, 1)).words  # type: ignore[attr-defined]
        return (
            StripImage(pixels.shape, lambda top, bottom: call(Worker.image, pixels[top:bottom])),
            StripMask(pixels.shape, lambda top, bottom: BitMask(words[top:bottom], len(columns))),
            Grid(*axes),
        )


def on_cpu(name: str, *arguments: Any) -> Call:
    """Makes a call that runs on the CPU, for operations on masks and labels alone."""
    return call(_on_cpu, name, *arguments)


def _on_cpu(worker: Worker, name: str, *arguments: Any) -> Any:
    return getattr(worker.cpu, name)(*arguments)


def _by_rows(name: str, *arguments: Any) -> Rows:
    getters = list(map(rows_of, arguments))
    return lambda *span: operation(name, *(each(*span) for each in getters))


def _outcome(place: Place, wanted: Call) -> Any:
    return carry_out(place, wanted)[0]


def _imported(worker: Worker, read: Callable[[], np.ndarray], *scaling: float) -> np.ndarray:
    values = read()
    return worker.cpu.import_image(np.require(values, values.dtype.newbyteorder("="), ["C", "A"]), *scaling)


def _painted(worker: Worker, image: Image, labels: Local, values: np.ndarray) -> Any:
    """Paints on a copy. A private view of a file would do, but it copies its pages one fault at a time."""
    image = worker.operate("standardize", image, 0.0)
    worker.operate("paint", image, labels.runs, values)
    return image


def _on_tiles(worker: Worker, function: Callable[[Any, Any], Any], tiles: Any) -> np.ndarray:
    return np.asarray(function(worker.backend, tiles))


def _picked(
    worker: Worker, image: Image, keep: BitMask, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, ...]:
    kept = pixels_of(BitMask(keep.words[rows], keep.width))
    return worker.array(image)[np.ix_(rows, columns)], kept[:, columns]
