"""A mosaic's images, masks and labels. Each only says how to get some of its rows: from a file, or from others."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuchisel.arrays.sections import mapped_rows
from gpuchisel.arrays.types import Shape
from gpuchisel.backends.numpy.bits import BitMask
from gpuchisel.backends.numpy.runs import LABEL, ROW, Runs, relabel
from gpuchisel.backends.strips.calls import Call, Worker, call
from gpuchisel.backends.strips.runner import Runner, Span
from gpuchisel.backends.strips.scratch import WorkFile, write_rows
from gpuchisel.geometry.tiles import TileMap

POPULATE_READ = 22  # Linux's MADV_POPULATE_READ, which Python does not name

Rows = Callable[[int, int], Any]
"""From the first row and the one after the last, to a call that gives them."""


@dataclass(eq=False)
class StripImage:
    shape: Shape
    rows: Rows


@dataclass(frozen=True, eq=False)
class StripMask:
    shape: Shape
    rows: Rows

    def _combined(self, function: Any, *others: StripMask) -> StripMask:
        return StripMask(
            self.shape, lambda *span: call(plain, function, *(each.rows(*span) for each in (self, *others)))
        )

    def __and__(self, other: StripMask) -> StripMask:
        return self._combined(operator.and_, other)

    def __or__(self, other: StripMask) -> StripMask:
        return self._combined(operator.or_, other)

    def __sub__(self, other: StripMask) -> StripMask:
        return self._combined(operator.sub, other)

    def __invert__(self) -> StripMask:
        return self._combined(operator.invert)


class Piece(NamedTuple):
    """One strip's runs, whose labels count from 1 in its file."""

    span: Span
    path: Path
    areas: np.ndarray
    ids: np.ndarray
    """What each of those labels stands for in the whole; 0 if it was dropped."""


class Local(NamedTuple):
    """Labels on some rows, numbered afresh in the same order."""

    runs: Runs
    ids: np.ndarray


@dataclass(frozen=True, eq=False)
class StripLabels:
    shape: Shape
    count: int
    pieces: list[Piece]
    file: WorkFile

    @property
    def spans(self) -> list[Span]:
        return [piece.span for piece in self.pieces]

    @cached_property
    def areas(self) -> np.ndarray:
        ids, areas = (np.concatenate([getattr(each, name) for each in self.pieces]) for name in ("ids", "areas"))
        return np.bincount(ids, areas, self.count + 1)[1:].astype(np.int64)

    def ids_in(self, top: int, bottom: int) -> np.ndarray:
        """Lists, in rising order, the labels of every strip that those rows cross."""
        ids = np.sort(np.concatenate([each.ids for each in self._crossing(top, bottom)]))
        return ids[np.diff(ids, prepend=0) > 0]

    def rows(self, top: int, bottom: int) -> Call:
        """Makes the call that reads those rows, as `Local` labels."""
        pieces = [each._replace(areas=each.areas[:0]) for each in self._crossing(top, bottom)]
        return call(_read_labels, pieces, self.ids_in(top, bottom), (top, bottom), self.shape[1])

    def runs(self, top: int, bottom: int) -> Call:
        return call(plain, operator.attrgetter("runs"), self.rows(top, bottom))

    def _crossing(self, top: int, bottom: int) -> list[Piece]:
        return [each for each in self.pieces if each.span[0] < bottom and each.span[1] > top]


StripLevel: TypeAlias = StripImage | TileMap | float
"""What gives every pixel of a mosaic a value."""


def rows_of(level: StripLevel | StripMask | None) -> Rows:
    """Gives the means to read rows of an image, a mask, a tile map or a constant, as it is now."""
    if isinstance(level, StripImage | StripMask):
        return level.rows
    return level.window if isinstance(level, TileMap) else lambda top, bottom: level


def widened(span: Span, margin: int, shape: Shape) -> Span:
    return max(span[0] - margin, 0), min(span[1] + margin, shape[0])


def stored_image(runner: Runner, shape: Shape, spans: list[Span], make: Rows, full_size: bool = True) -> StripImage:
    """Works out an image strip by strip, and stores it.

    `make` gives a host array of just those rows.
    """
    file = runner.scratch.new_image_file() if full_size else runner.scratch.new_file()
    runner.each(spans, lambda top, bottom: call(plain, write_rows, file.path, top, make(top, bottom)))
    return StripImage(shape, lambda *span: call(_read_image, file.path, shape[1], *span))


def stored_mask(runner: Runner, shape: Shape, make: Rows, margin: int = 0, multiple: int = 1) -> StripMask:
    """Works out a mask strip by strip, and stores it.

    `make` is asked for so many more rows on each side, which are then dropped.
    """
    file = runner.scratch.new_file()

    def strip(top: int, bottom: int) -> Call:
        wide = widened((top, bottom), margin, shape)
        return call(write_mask, make(*wide), file.path, (top, bottom), wide[0])

    runner.each(runner.spans(shape, multiple), strip)
    return mask_in(file, shape)


def mask_in(file: WorkFile, shape: Shape) -> StripMask:
    return StripMask(shape, lambda *span: call(_read_mask, file.path, shape[1], *span))


def stored_labels(runner: Runner, shape: Shape, count: int, make: Rows) -> tuple[StripLabels, list[Any]]:
    """Works out labels strip by strip, and stores them.

    `make` gives `Local` labels of just those rows, and anything else, which is returned for each strip.
    """
    file, spans = runner.scratch.new_file(), runner.spans(shape)
    paths = [file.piece(number) for number in range(len(spans))]
    found = runner.each(list(zip(spans, paths, strict=True)), lambda span, path: call(_write_labels, make(*span), path))
    pieces = [Piece(span, path, *each[:2]) for span, path, each in zip(spans, paths, found, strict=True)]
    return StripLabels(shape, count, pieces, file), [each[2] for each in found]


def write_mask(_: Worker, mask: BitMask, path: Path, span: Span, origin: int) -> None:
    write_rows(path, span[0], mask.words[span[0] - origin : span[1] - origin])


def cropped(runs: Runs, top: int, bottom: int) -> Runs:
    kept = runs.runs[slice(*np.searchsorted(runs.runs[:, ROW], [top, bottom]))].copy()
    kept[:, ROW] -= top
    return Runs(kept, runs.count, (bottom - top, runs.shape[1]))


def plain(_: Worker, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _read_image(worker: Worker, path: Path, width: int, top: int, bottom: int) -> Any:
    """Mapping is quicker than copying. The loops take only writable arrays, so the mapping is private."""
    rows = mapped_rows(path, np.float32, width, 0, top, bottom, "c")
    if sys.platform == "linux":
        with suppress(OSError):  # older kernels take one fault for every few pages instead
            rows.base.base.madvise(POPULATE_READ)  # type: ignore[union-attr]
    return worker.image(rows)


def _read_mask(_: Worker, path: Path, width: int, top: int, bottom: int) -> BitMask:
    words = -(-width // 64)
    return BitMask(
        np.fromfile(path, np.uint64, (bottom - top) * words, offset=8 * top * words).reshape(-1, words), width
    )


def _write_labels(_: Worker, made: tuple[Local, Any], path: Path) -> tuple[np.ndarray, np.ndarray, Any]:
    (runs, ids), extra = made
    present = runs.areas > 0
    kept = runs if present.all() else relabel(runs, np.cumsum(present) * present)
    write_rows(path, 0, kept.runs)
    return runs.areas[present].astype(np.int32), np.asarray(ids, np.int32)[present], extra


def _read_labels(_: Worker, pieces: list[Piece], ids: np.ndarray, span: Span, width: int) -> Local:
    found = []
    for (top, bottom), path, _areas, own in pieces:
        runs = Runs(np.fromfile(path, np.int32).reshape(-1, LABEL + 1), len(own), (bottom - top, width))
        if not np.array_equal(own, ids):
            runs = relabel(runs, np.searchsorted(ids, own, side="right"))
        found.append((runs if (top, bottom) == span else cropped(runs, span[0] - top, span[1] - top)).runs)
    return Local(
        Runs(found[0] if len(found) == 1 else np.concatenate(found), len(ids), (span[1] - span[0], width)), ids
    )
