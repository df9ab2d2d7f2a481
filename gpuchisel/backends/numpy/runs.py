"""Labels held as horizontal runs, which costs a small fraction of a label image's time and memory."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass
from itertools import chain, pairwise
from threading import get_ident
from typing import TypeAlias

import numpy as np

from gpuchisel.arrays.indexing import starts_of
from gpuchisel.arrays.types import Shape
from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.bits import BitMask, count_span, set_span
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled
from gpuchisel.common.lazy import cached_property

ROW, START, STOP, LABEL = range(4)
Groups: TypeAlias = tuple[np.ndarray, np.ndarray]
"""Runs in order of label, and where each label's begin: label n has runs[begins[n - 1] : begins[n]]."""


@dataclass(eq=False)  # never changed; but freezing would double the cost of making one
class Runs:
    """int32 rows of (row, start, stop, label), in reading order. No run has the label 0."""

    runs: np.ndarray
    count: int
    shape: Shape
    mask: BitMask | None = None
    """Of all its pixels, if it was made from that."""

    @cached_property
    def row_begins(self) -> np.ndarray:
        counts = np.zeros(self.shape[0], np.int64)
        _tally(self.runs, ROW, 0, False, counts)
        return starts_of(counts)

    @cached_property
    def areas(self) -> np.ndarray:
        areas = np.zeros(self.count, np.int64)
        _tally(self.runs, LABEL, -1, True, areas)
        return areas

    @cached_property
    def groups(self) -> Groups:
        counts = np.zeros(self.count, np.int64)
        _tally(self.runs, LABEL, -1, False, counts)
        begins, grouped = starts_of(counts), np.empty_like(self.runs)
        _group(self.runs, begins.copy(), grouped)
        return grouped, begins

    def run_spans(self, threads: Threads) -> list[tuple[int, int]]:
        return threads.spans(len(self.runs), 16 * len(self.runs))

    def label_spans(self, threads: Threads, effort: int = 1) -> list[tuple[int, int]]:
        cumulative = starts_of(self.areas)
        return threads.weighted_spans(cumulative, 2 * effort * int(cumulative[-1]))


@compiled
def _tally(runs: np.ndarray, column: int, shift: int, by_length: bool, out: np.ndarray) -> None:
    for r in range(len(runs)):
        out[runs[r, column] + shift] += runs[r, STOP] - runs[r, START] if by_length else 1


@compiled
def _group(runs: np.ndarray, cursors: np.ndarray, out: np.ndarray) -> None:
    for r in range(len(runs)):
        place = cursors[runs[r, LABEL] - 1]
        cursors[runs[r, LABEL] - 1] += 1
        for column in range(4):
            out[place, column] = runs[r, column]


def whole_rows(shape: Shape) -> Runs:
    runs = np.empty((shape[0], 4), np.int32)
    runs[:] = 0, 0, shape[1], 1
    runs[:, ROW] = np.arange(shape[0])
    return Runs(runs, 1, shape)


def from_pixels(threads: Threads, pixels: np.ndarray, count: int, cover: Runs) -> Runs:
    """Returns the runs of a label image whose labels all lie under the runs of `cover`."""
    spans = threads.spans(len(cover.runs), int(cover.areas.sum()))

    def some(first: int, last: int) -> list[np.ndarray]:
        found = []
        while first < last:
            buffer = np.empty((2 * (last - first) + pixels.shape[1] + 10_000, 4), np.int32)
            first, used = _scan(first, last, cover.runs, pixels, buffer)
            found.append(buffer[:used])
        return found

    pieces = chain.from_iterable(threads.run(some, spans))
    return Runs(np.concatenate([np.empty((0, 4), np.int32), *pieces]), count, cover.shape)


@compiled
def _scan(first: int, last: int, cover: np.ndarray, pixels: np.ndarray, out: np.ndarray) -> tuple[int, int]:
    """Returns the first run that `out` had no room for, and the number of runs found."""
    used = 0
    for r in range(first, last):
        y, x, stop = cover[r, ROW], np.int64(cover[r, START]), cover[r, STOP]
        if used + stop - x > len(out):
            return r, used
        row = pixels[y]
        while x < stop:
            start, label = x, row[np.uint64(x)]
            while x < stop and row[np.uint64(x)] == label:
                x += 1
            out[used, ROW], out[used, START], out[used, STOP], out[used, LABEL] = y, start, x, label
            used += label > 0
    return last, used


def to_pixels(threads: Threads, labels: Runs) -> np.ndarray:
    pixels = buffers.empty(labels.shape, np.int32)
    threads.rows(lambda top, bottom: pixels[top:bottom].fill(0), labels.shape)
    paint(threads, pixels, labels, np.arange(1, labels.count + 1))
    return pixels


def paint(threads: Threads, pixels: np.ndarray, labels: Runs, values: np.ndarray) -> None:
    """Serves any four-byte type through one compiled loop."""
    bits = np.ascontiguousarray(values, pixels.dtype).view(np.int32)
    threads.run(_paint, threads.spans(len(labels.runs), pixels.size), labels.runs, bits, pixels.view(np.int32))


@compiled
def _paint(first: int, last: int, runs: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for r in range(first, last):
        span, value = out[runs[r, ROW], runs[r, START] : runs[r, STOP]], values[runs[r, LABEL] - 1]
        for x in range(len(span)):
            span[x] = value


def relabel(labels: Runs, table: np.ndarray) -> Runs:
    runs = np.empty_like(labels.runs)
    used = _relabel(labels.runs, np.ascontiguousarray(table, np.int32), runs)
    return Runs(runs[:used].copy() if 2 * used < len(runs) else runs[:used], int(table.max(initial=0)), labels.shape)


@compiled
def _relabel(runs: np.ndarray, table: np.ndarray, out: np.ndarray) -> int:
    used = 0
    for r in range(len(runs)):
        label = table[runs[r, LABEL] - 1]
        out[used, ROW], out[used, START], out[used, STOP] = runs[r, ROW], runs[r, START], runs[r, STOP]
        out[used, LABEL] = label
        used += label > 0
    return used


def overlay(first: Runs, second: Runs) -> Runs:
    runs = np.empty((len(first.runs) + len(second.runs), 4), np.int32)
    _merge(first.runs, second.runs, runs)
    return Runs(runs, max(first.count, second.count), first.shape)


@compiled
def _merge(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    i = j = 0
    for r in range(len(out)):
        from_a = j == len(b) or (i < len(a) and a[i, ROW] < b[j, ROW] + (a[i, START] < b[j, START]))
        for column in range(4):
            out[r, column] = a[i, column] if from_a else b[j, column]
        i, j = i + from_a, j + 1 - from_a


def select(threads: Threads, labels: Runs, chosen: np.ndarray | None = None) -> BitMask:
    if chosen is None and labels.mask is not None:
        return labels.mask
    chosen = np.ones(labels.count, bool) if chosen is None else chosen
    mask = BitMask.empty(labels.shape)
    rows = labels.runs[:, ROW]  # threads must not share a row, for they would share its words
    firsts = [bisect_left(rows, rows[first]) if first else 0 for first, _ in labels.run_spans(threads)]
    spans = list(pairwise([*firsts, len(rows)]))
    threads.run(_select, spans, labels.runs, np.ascontiguousarray(chosen, bool), mask.words)
    return mask


@compiled
def _select(first: int, last: int, runs: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    for r in range(first, last):
        if chosen[runs[r, LABEL] - 1]:
            set_span(out[runs[r, ROW]], runs[r, START], runs[r, STOP])


def touching(threads: Threads, labels: Runs, mask: BitMask) -> np.ndarray:
    touched = np.zeros(labels.count, bool)
    threads.run(_touching, labels.run_spans(threads), labels.runs, mask.words, touched)
    return touched


@compiled
def _touching(first: int, last: int, runs: np.ndarray, words: np.ndarray, out: np.ndarray) -> None:
    for r in range(first, last):
        if not out[runs[r, LABEL] - 1] and count_span(words[runs[r, ROW]], runs[r, START], runs[r, STOP]):
            out[runs[r, LABEL] - 1] = True


def restrict(labels: Runs, others: Runs) -> Runs:
    """Cuts the first runs down to what the others cover."""
    runs = np.empty((len(labels.runs) + len(others.runs), 4), np.int32)
    used = _overlaps(labels.runs, others.runs, runs, np.zeros((2, labels.count), np.int32))
    return Runs(runs[:used].copy(), labels.count, labels.shape)


def hosts(threads: Threads, labels: Runs, others: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Returns the lowest and the highest other label on each label. Where there is none, the highest is 0."""
    none = np.array([[others.count + 1], [0]], np.int32).repeat(labels.count, axis=1)

    by_thread: dict[int, np.ndarray] = defaultdict(none.copy)

    def some(first: int, last: int) -> None:
        extremes, start = by_thread[get_ident()], bisect_left(others.runs[:, ROW], labels.runs[first, ROW])
        _overlaps(labels.runs[first:last], others.runs[start:], np.empty((0, 4), np.int32), extremes)

    threads.run(some, labels.run_spans(threads))
    lowest, highest = none
    for extremes in by_thread.values():
        lowest, highest = np.minimum(lowest, extremes[0]), np.maximum(highest, extremes[1])
    return lowest, highest


@compiled
def _overlaps(a: np.ndarray, b: np.ndarray, out: np.ndarray, extremes: np.ndarray) -> int:
    """List the overlaps if `out` has room, and widen the range of b's labels on each of a's."""
    i = j = used = 0
    while i < len(a) and j < len(b):
        a_ends_first = a[i, ROW] < b[j, ROW] + (a[i, STOP] < b[j, STOP])
        start = a[i, START] if a[i, START] > b[j, START] else b[j, START]
        stop = a[i, STOP] if a_ends_first else b[j, STOP]
        if (a[i, ROW] == b[j, ROW]) & (start < stop):
            n, other = a[i, LABEL] - 1, b[j, LABEL]
            extremes[0, n] = other if other < extremes[0, n] else extremes[0, n]
            extremes[1, n] = other if other > extremes[1, n] else extremes[1, n]
            if used < len(out):
                out[used, ROW], out[used, START], out[used, STOP], out[used, LABEL] = a[i, ROW], start, stop, n + 1
                used += 1
        i, j = i + a_ends_first, j + 1 - a_ends_first
    return used


def labels_at(labels: Runs, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if not len(labels.runs):
        return np.zeros(len(rows), np.int32)
    width = labels.shape[1]
    starts = labels.runs[:, ROW].astype(np.int64) * width + labels.runs[:, START]
    found = labels.runs[np.searchsorted(starts, rows * width + columns, side="right") - 1]
    return found[:, LABEL] * ((found[:, ROW] == rows) & (found[:, START] <= columns) & (columns < found[:, STOP]))
