"""Convolution that divides by the weight used, a row at a time so that the work stays in cache."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import LEAST_FILL_WEIGHT
from gpuchisel.host.kernel import Kernel
from gpuchisel.host.tiles import Grid
from gpuchisel.jit import compiled, helper

NOTHING, BLANK = np.float32(0), np.float32(np.nan)


def convolve(threads: Threads, image: np.ndarray, kernel: Kernel, channels: Grid, keep_noise: bool) -> np.ndarray:
    out = np.empty_like(image)

    def band(task: tuple[int, int, tuple[int, int, int, int]]) -> None:
        start, stop, box = task
        window = np.empty((2, kernel.down.shape[1], box[3] - box[2]), np.float32)
        scratch = np.zeros((3, box[3] - box[2] + kernel.across.shape[1]), np.float32)
        _convolve(box[0] + start, box[0] + stop, box, image, *kernel, keep_noise, window, scratch, out)

    pixels = image.size // channels.size
    threads.each(band, [(*span, box) for box in channels.boxes() for span in threads.spans(box[1] - box[0], pixels)])
    return out


@compiled
def _convolve(
    start: int,
    stop: int,
    box: tuple[int, int, int, int],
    image: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    keep_noise: bool,
    window: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """`window` is a ring of the rows under the kernel: their values, with 0 for blanks, and their weights."""
    top, bottom, left, right = box
    height, width = down.shape[1], right - left
    half = height // 2
    totals, weights = scratch[1], scratch[2]
    clean_rows = 0
    for entering in range(start - half, stop + half):
        values, present = window[0, (entering + half) % height], window[1, (entering + half) % height]
        found = np.int32(0)
        if top <= entering < bottom:
            row = image[entering, left:right]
            for x in range(width):
                values[x] = row[x] if row[x] == row[x] else NOTHING
                found = np.int32(found + (row[x] == row[x]))
            if found < width or clean_rows < height:  # or else this row of the ring holds ones already
                for x in range(width):
                    present[x] = row[x] == row[x]
        else:
            for x in range(width):
                values[x] = present[x] = 0
        clean_rows = clean_rows + 1 if found == width else 0
        y = entering - half
        if y < start:
            continue
        # The weights are those of the row before if neither row had a blank or an edge in reach.
        for plane in range(2 if clean_rows <= height else 1):
            _apply(window[plane], y, down, across, scratch[0], scratch[1 + plane])
        here, result = window[1, (y + half) % height], out[y, left:right]
        if keep_noise:
            for x in range(width):
                result[x] = totals[x] / np.sqrt(weights[x]) if (here[x] > 0) & (weights[x] > 0) else BLANK
        else:
            for x in range(width):
                least = NOTHING if here[x] > 0 else np.float32(LEAST_FILL_WEIGHT)
                result[x] = totals[x] / weights[x] if weights[x] > least else BLANK


@helper
def _apply(
    ring: np.ndarray, first: int, down: np.ndarray, across: np.ndarray, padded: np.ndarray, out: np.ndarray
) -> None:
    """Several taps share a pass over the row, in their order, so the rounding is that of one at a time."""
    height, width = ring.shape
    column_sums = padded[across.shape[1] // 2 :]
    for x in range(width):
        out[x] = 0
    for term in range(len(down)):
        u, a = down[term, 0], ring[first % height]
        for x in range(width):
            column_sums[x] = u * a[x]
        for i in range(1, height, 2):
            u, v, a, b = down[term, i], down[term, i + 1], ring[(first + i) % height], ring[(first + i + 1) % height]
            if u != 0 or v != 0:
                for x in range(width):
                    column_sums[x] = column_sums[x] + u * a[x] + v * b[x]
        j = 0
        while j + 4 <= across.shape[1]:
            a, p, q, r, s = padded[j:], across[term, j], across[term, j + 1], across[term, j + 2], across[term, j + 3]
            for x in range(width):
                out[x] = out[x] + p * a[x] + q * a[x + 1] + r * a[x + 2] + s * a[x + 3]
            j += 4
        a, p = padded[j:], across[term, j]
        if j + 1 == across.shape[1]:
            for x in range(width):
                out[x] += p * a[x]
        else:
            q, r = across[term, j + 1], across[term, j + 2]
            for x in range(width):
                out[x] = out[x] + p * a[x] + q * a[x + 1] + r * a[x + 2]
