"""Labels held as horizontal runs, which costs a small fraction of a label image's time and memory."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from gpuchisel.arrays.indexing import starts_of
from gpuchisel.arrays.lanes import prefetch
from gpuchisel.arrays.types import Shape
from gpuchisel.backends.numpy.bits import BitMask, count_span, set_span
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.common.lazy import cached_property

ROW, START, STOP, LABEL = range(4)
NO_RUNS = np.zeros((0, 4), np.int32)
EVERY_LABEL = np.zeros(0, bool)
"""What a loop gets for a choice of labels that was not given."""
COST_A_RUN = 16  # against a pixel's in a plain pass
RUNS_AHEAD = 8  # whose pixels are prefetched: so many take about as long as a read from memory
Groups: TypeAlias = tuple[np.ndarray, np.ndarray]
"""Runs in order of label, and where each label's begin: label n has runs[begins[n - 1] : begins[n]]."""


@dataclass(eq=False)  # never changed; but freezing would double the cost of making one
class Runs:
    """int32 rows of (row, start, stop, label), in reading order. No run has the label 0."""

    runs: np.ndarray
    count: int
    shape: Shape
    mask: BitMask | None = None
    """Of all its pixels, if that is known."""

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
        grouped, begins = np.empty(self.runs.shape, np.int32), np.zeros(self.count + 1, np.int64)
        _group(self.runs, begins, grouped)
        return grouped, begins

    def split_by_label(self, threads: Threads, effort: int, loop: Callable[..., object], *arguments: Any) -> None:
        """Calls loop(first, last, *arguments) on spans of the labels. Each pixel costs `effort` plain ones."""
        if not threads.is_small(effort * self.shape[0] * self.shape[1]):
            threads.split_by_cost(loop, starts_of(self.areas), effort, *arguments)
        elif self.count:
            loop(0, self.count, *arguments)


@compiled
def _tally(runs: np.ndarray, column: int, shift: int, by_length: bool, out: np.ndarray) -> None:
    for r in range(len(runs)):
        out[runs[r, column] + shift] += runs[r, STOP] - runs[r, START] if by_length else 1


@compiled
def _group(runs: np.ndarray, begins: np.ndarray, out: np.ndarray) -> None:
    """Sorts the runs by label, by counting. Each label is filled from its end, which leaves `begins` at its start."""
    for r in range(len(runs)):
        begins[runs[r, LABEL] - 1] += 1
    for n in range(1, len(begins)):
        begins[n] += begins[n - 1]
    for r in range(len(runs) - 1, -1, -1):
        begins[runs[r, LABEL] - 1] = place = begins[runs[r, LABEL] - 1] - 1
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
    return Runs(np.concatenate([NO_RUNS, *pieces]), count, cover.shape)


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


def paint(threads: Threads, pixels: np.ndarray, labels: Runs, values: np.ndarray) -> None:
    """Serves any four-byte type through one compiled loop."""
    bits = np.ascontiguousarray(values, pixels.dtype).view(np.int32)
    threads.split(_paint, len(labels.runs), pixels.size, labels.runs, bits, pixels.view(np.int32))


@compiled
def _paint(first: int, last: int, runs: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for r in range(first, last):
        span, value = out[runs[r, ROW], runs[r, START] : runs[r, STOP]], values[runs[r, LABEL] - 1]
        for x in range(len(span)):
            span[x] = value


def relabel(labels: Runs, table: np.ndarray) -> Runs:
    runs = np.empty(labels.runs.shape, np.int32)
    used, count = _relabel(labels.runs, np.ascontiguousarray(table, np.int32), runs)
    return Runs(runs[:used].copy() if 2 * used < len(runs) else runs[:used], count, labels.shape)


@compiled
def _relabel(runs: np.ndarray, table: np.ndarray, out: np.ndarray) -> tuple[int, int]:
    """Returns the number of runs that keep a label, and the table's largest entry."""
    used = count = 0
    for entry in table:
        count = entry if entry > count else count
    for r in range(len(runs)):
        label = table[runs[r, LABEL] - 1]
        out[used, ROW], out[used, START], out[used, STOP] = runs[r, ROW], runs[r, START], runs[r, STOP]
        out[used, LABEL] = label
        used += label > 0
    return used, count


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
    mask, flags = BitMask.empty(labels.shape), EVERY_LABEL if chosen is None else np.ascontiguousarray(chosen, bool)
    threads.split(_select, len(labels.runs), COST_A_RUN * len(labels.runs), labels.runs, flags, mask.words)
    if chosen is None:
        labels.mask = mask
    return mask


@compiled
def _select(first: int, last: int, runs: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """Takes the rows that begin among those runs. Threads must not share a row, for they would share its words."""
    for r in range(_start_of_a_row(runs, first), _start_of_a_row(runs, last)):
        if not len(chosen) or chosen[runs[r, LABEL] - 1]:
            set_span(out[runs[r, ROW]], runs[r, START], runs[r, STOP])


@helper
def _start_of_a_row(runs: np.ndarray, r: int) -> int:
    """Gives the first run from `r` on that begins a row."""
    while 0 < r < len(runs) and runs[r, ROW] == runs[r - 1, ROW]:
        r += 1
    return r


def touching(threads: Threads, labels: Runs, mask: BitMask) -> np.ndarray:
    touched = np.zeros(labels.count, bool)
    threads.split(_touching, len(labels.runs), COST_A_RUN * len(labels.runs), labels.runs, mask.words, touched)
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


def restrict_above(threads: Threads, labels: Runs, image: np.ndarray, levels: np.ndarray) -> Runs:
    """Cuts each run down to its stretches that are above its label's level."""
    levels = np.ascontiguousarray(levels, np.float32)

    def some(first: int, last: int) -> np.ndarray:
        runs = labels.runs[first:last]
        pixels = int(np.add.reduce(runs[:, STOP] - runs[:, START]))
        stretches = np.empty(((pixels + len(runs)) // 2 + 1, 4), np.int32)  # every other pixel may begin one
        return stretches[: _stretches_above(runs, image, levels, stretches)]

    pieces = threads.run(some, threads.spans(len(labels.runs), COST_A_RUN * len(labels.runs)))
    return Runs(np.concatenate([NO_RUNS, *pieces]), labels.count, labels.shape)


@compiled
def _stretches_above(runs: np.ndarray, image: np.ndarray, levels: np.ndarray, out: np.ndarray) -> int:
    used = 0
    for r in range(len(runs)):
        look_ahead(runs, r, image)
        y, start, stop, label = runs[r, ROW], np.int64(runs[r, START]), runs[r, STOP], runs[r, LABEL]
        for x in range(start, stop + 1):
            if x == stop or not image[y, x] > levels[label - 1]:
                out[used, ROW], out[used, START], out[used, STOP], out[used, LABEL] = y, start, x, label
                used += 1 if x > start else 0
                start = np.int64(x + 1)
    return used


@helper
def look_ahead(runs: np.ndarray, r: int, image: np.ndarray) -> None:
    """Prefetches a later run's pixels. A label's runs lie a row apart, which the processor does not foresee."""
    if r + RUNS_AHEAD < len(runs):
        prefetch(image[runs[r + RUNS_AHEAD, ROW]], runs[r + RUNS_AHEAD, START])


def hosts(threads: Threads, labels: Runs, others: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Returns the lowest and the highest other label on each label. Where there is none, the highest is 0."""

    def some(first: int, last: int) -> np.ndarray:
        extremes = np.zeros((2, labels.count), np.int32)
        extremes[0] = others.count + 1
        start = bisect_left(others.runs[:, ROW], labels.runs[first, ROW]) if first else 0
        _overlaps(labels.runs[first:last], others.runs[start:], NO_RUNS, extremes)
        return extremes

    spans = threads.spans(len(labels.runs), COST_A_RUN * len(labels.runs)) or [(0, 0)]
    (lowest, highest), *further = threads.run(some, spans)
    for low, high in further:
        lowest, highest = np.minimum(lowest, low), np.maximum(highest, high)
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


def labels_at(labels: Runs, pixels: np.ndarray) -> np.ndarray:
    """Gives the label at each of those flat indices."""
    found = np.zeros(len(pixels), np.int32)
    _labels_at(labels.runs, labels.shape[1], pixels, found)
    return found


@compiled
def _labels_at(runs: np.ndarray, width: int, pixels: np.ndarray, found: np.ndarray) -> None:
    for n, pixel in enumerate(pixels):
        low, high = 0, len(runs)  # a binary search for the first run that ends beyond the pixel
        while low < high:
            middle = (low + high) >> 1
            low, high = (low, middle) if runs[middle, ROW] * width + runs[middle, STOP] > pixel else (middle + 1, high)
        if low < len(runs) and runs[low, ROW] * width + runs[low, START] <= pixel:
            found[n] = runs[low, LABEL]
