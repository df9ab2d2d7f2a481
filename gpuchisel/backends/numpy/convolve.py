"""Convolution that divides by the weight used, a row at a time so that the work stays in cache."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.bits import ALL, ZERO, BitMask, word_at
from gpuchisel.backends.numpy.lanes import SOME, WORD, count_bits, load, prefetch, repeated, root, store, where
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import LEAST_FILL_WEIGHT
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.host.kernel import Kernel
from gpuchisel.host.tiles import Grid

NOTHING = np.float32(0)
STAGGER = 16  # rows a power of two apart would evict each other from the cache


def convolve(
    threads: Threads, image: np.ndarray, kernel: Kernel, channels: Grid, keep_noise: bool, keep: BitMask | None
) -> np.ndarray:
    out = buffers.empty(image.shape)
    kept = np.empty((0, 0), np.uint64) if keep is None else keep.words
    height, width = kernel.down.shape[1], kernel.across.shape[1]

    def band(task: tuple[int, int, tuple[int, ...]]) -> None:
        start, stop, box = task
        words = -(-(box[3] - box[2]) // WORD)
        ring, present = buffers.empty((height, words * WORD + STAGGER)), np.empty((height, words), np.uint64)
        sums = np.zeros((3, words * WORD + width), np.float32)
        _convolve(box[0] + start, box[0] + stop, box, image, kept, *kernel, keep_noise, ring, present, sums, out)

    pixels = image.size // channels.size
    boxes = map(tuple, channels.boxes.tolist())
    threads.each(band, [(*span, box) for box in boxes for span in threads.spans(box[1] - box[0], pixels)])
    return out


@compiled
def _convolve(
    start: int,
    stop: int,
    box: tuple[int, ...],
    image: np.ndarray,
    kept: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    keep_noise: bool,
    ring: np.ndarray,
    present: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """`ring` holds the rows under the kernel, with 0 for blanks, and `present` marks the pixels that are not blank."""
    top, bottom, left, right = box
    height, words = present.shape
    half, clean_rows = height // 2, 0
    for entering in range(start - half, stop + half):
        slot, found, inside = (entering + half) % height, 0, top <= entering < bottom
        row = image[entering if inside else top, left:right]
        for w in range(words):
            values = load(row, w * WORD, WORD)
            word = values == values if inside else ZERO
            word &= word_at(kept[entering], left + w * WORD) if inside and len(kept) else ALL
            store(ring[slot], w * WORD, where(word, values, 0))
            present[slot, w], found = word, found + count_bits(word)
        clean_rows = clean_rows + 1 if found == len(row) else 0
        y = entering - half
        if y < start:
            continue
        coming, result = image[min(entering + 1, bottom - 1), left:right], out[y, left:right]
        # The weights are those of the row before if neither row had a blank or an edge in reach.
        for plane in range(2 if clean_rows <= height else 1):
            _apply(ring, present, plane == 1, y % height, down, across, sums[2], sums[plane], coming, result)
        for w in range(words):
            weight, here = load(sums[1], w * WORD, WORD), present[(y + half) % height, w]
            known = here & (weight > 0) | (ZERO if keep_noise else weight > LEAST_FILL_WEIGHT)
            if keep_noise:
                weight = root(weight)
            store(result, w * WORD, where(known, load(sums[0], w * WORD, WORD) / weight, np.nan))


@helper
def _apply(
    ring: np.ndarray,
    present: np.ndarray,
    of_weights: bool,
    first: int,
    down: np.ndarray,
    across: np.ndarray,
    column_sums: np.ndarray,
    out: np.ndarray,
    coming: np.ndarray,
    result: np.ndarray,
) -> None:
    """Meanwhile, the `coming` row and that of the `result` are brought into the cache."""
    height, words = present.shape
    for term in range(len(down)):
        for w in range(words):
            _prefetch_word(coming, w)
            total, slot = repeated(NOTHING, WORD), first
            if of_weights:
                for share in down[term]:
                    total = total + share if present[slot, w] == ALL else where(present[slot, w], total + share, total)
                    slot = slot + 1 if slot + 1 < height else 0
            else:
                for share in down[term]:
                    total += share * load(ring[slot], w * WORD, WORD)
                    slot = slot + 1 if slot + 1 < height else 0
            store(column_sums, w * WORD + across.shape[1] // 2, total)
        for w in range(words):
            _prefetch_word(result, w)
            total = load(out, w * WORD, WORD) if term else repeated(NOTHING, WORD)
            for j in range(across.shape[1]):
                total += across[term, j] * load(column_sums, w * WORD + j, WORD)
            store(out, w * WORD, total)


@helper
def _prefetch_word(row: np.ndarray, w: int) -> None:
    for x in range(0, WORD, SOME):
        prefetch(row, w * WORD + x)
