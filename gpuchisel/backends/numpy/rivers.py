"""Measurements along the outsides of labels, and between them."""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.lanes import around, count_bits, total, where, widened
from gpuchisel.backends.numpy.bits import bit
from gpuchisel.backends.numpy.measure import TALLIES, set_tallies, statistic_of
from gpuchisel.backends.numpy.runs import LABEL, ROW, START, STOP, Groups, Runs, select
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import Borders, Statistic
from gpuchisel.common.compilation import compiled


def reduce_rim(threads: Threads, labels: Runs, image: np.ndarray, statistic: Statistic) -> np.ndarray:
    out = np.empty((TALLIES, labels.count))
    labelled, groups = select(threads, labels).words, labels.groups

    def some(first: int, last: int) -> None:
        _rim(first, last, groups, labelled, image, np.full((4, image.shape[1]), -1), out)

    labels.split_by_label(threads, 8, some)
    return statistic_of(out, statistic)


@compiled
def _rim(
    first: int,
    last: int,
    groups: Groups,
    labelled: np.ndarray,
    image: np.ndarray,
    stamps: np.ndarray,
    out: np.ndarray,
) -> None:
    """Reduces the pixels around each of some labels.

    `stamps` is a ring of rows that marks the pixels which this label has counted already.
    """
    runs, begins = groups
    height, width = image.shape
    for n in range(first, last):
        flux, count, highest = 0.0, 0, np.float32(-np.inf)
        for r in range(begins[n], begins[n + 1]):
            middle, start, stop = runs[r, ROW], runs[r, START], runs[r, STOP]
            for y in range(middle - 1 if middle else middle, middle + 2 if middle + 1 < height else height):
                row, taken, counted, stamp = image[y], labelled[y], stamps[y & 3], n * height + y
                for x in range(start - 1, stop + 1, stop - start + 1 if y == middle else 1):
                    if 0 <= x < width and not bit(taken, x) and counted[x] != stamp and row[x] == row[x]:
                        counted[x] = stamp
                        flux, count, highest = flux + row[x], count + 1, row[x] if row[x] > highest else highest
        set_tallies(out, n, flux, count, highest)


def borders(threads: Threads, labels: Runs, image: np.ndarray) -> Borders:
    bands = threads.weighted_spans(labels.row_begins, 32 * len(labels.runs))
    keys, values = map(np.concatenate, zip(*threads.run(river_pixels, bands, labels, image), strict=True))
    if not len(keys):
        return Borders(keys, keys, keys, values.astype(np.float32))
    pairs, pair, lengths = np.unique(keys, return_inverse=True, return_counts=True)
    means = (np.bincount(pair, values, len(pairs)) / lengths).astype(np.float32)
    return Borders(pairs >> 32, pairs & 0xFFFFFFFF, lengths, means)


def river_pixels(top: int, bottom: int, labels: Runs, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lists each river pixel in these rows: its two labels as one number, and its local mean."""
    (height, width), begins = labels.shape, labels.row_begins
    inputs = top, min(bottom + 1, height), labels.runs, begins, width
    contacts = np.empty((2 * (begins[bottom] - begins[top]), 3), np.int32)
    while (count := _contacts(*inputs, contacts)) > len(contacts):
        contacts = np.empty((count, 3), np.int32)
    if not count:
        return np.zeros(0, np.int64), np.zeros(0)
    low, high, pixel = contacts[:count].T.astype(np.int64, order="C")
    _, distinct = np.unique(pixel * (labels.count + 1) + low, return_index=True)
    distinct = distinct[slice(*np.searchsorted(pixel[distinct], [top * width, bottom * width]))]
    values = np.empty(len(distinct))
    _local_means(image, pixel[distinct], values)
    return (low << 32 | high)[distinct][~np.isnan(values)], values[~np.isnan(values)]


@compiled
def _contacts(top: int, bottom: int, runs: np.ndarray, row_begins: np.ndarray, width: int, out: np.ndarray) -> int:
    """List (lower label, higher label, the higher one's pixel) where two meet; count them even if `out` is full."""
    found = 0
    for y in range(top, bottom):
        up = row_begins[y - 1] if y else row_begins[y]
        for here in range(row_begins[y], row_begins[y + 1]):
            while up < row_begins[y] and runs[up, STOP] <= runs[here, START]:
                up += 1
            other = up
            while other <= row_begins[y]:
                if other < row_begins[y] and runs[other, START] < runs[here, STOP]:
                    neighbour, other, lag = other, other + 1, width
                    start = runs[here, START] if runs[here, START] > runs[neighbour, START] else runs[neighbour, START]
                    stop = runs[here, STOP] if runs[here, STOP] < runs[neighbour, STOP] else runs[neighbour, STOP]
                else:  # no more runs above: the last neighbour is the run to the left
                    neighbour, other, lag = here - 1, row_begins[y] + 1, 1
                    start = runs[here, START]
                    stop = start + (here > row_begins[y] and runs[neighbour, STOP] == start)
                mine, theirs = runs[here, LABEL], runs[neighbour, LABEL]
                for pixel in range(y * width + start, y * width + (stop if mine != theirs else start)):
                    if found < len(out):
                        low, high, at = (theirs, mine, pixel) if theirs < mine else (mine, theirs, pixel - lag)
                        out[found, 0], out[found, 1], out[found, 2] = low, high, at
                    found += 1
    return found


@compiled
def _local_means(image: np.ndarray, pixels: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(pixels)):
        y, x = pixels[i] // image.shape[1], pixels[i] % image.shape[1]
        values, own = around(image, y, x, np.nan), image[y, x] == image[y, x]
        near = total(widened(where(values == values, values, 0)))
        out[i] = (near + image[y, x] if own else near) / (count_bits(values == values) + own)
