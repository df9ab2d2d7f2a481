"""Convolution that leaves out blanks, and divides by the weight that it used.

The rows under the kernel are kept in a small ring, so the work stays in the cache. Each separable term is applied down
that ring and then along the row. The weights are convolved too, but only where a blank or an edge is in reach.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.lanes import SOME, WORD, count_bits, load, repeated, span, store, where
from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.bits import ALL, EVERYWHERE, ZERO, BitMask, prefetch_word, word_at
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import LEAST_FILL_WEIGHT
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.tiles import Grid

NOTHING, WHOLE = np.float32(0), np.float32(1)
STAGGER = 16  # rows a power of two apart would evict each other from the cache
VALUES, WEIGHTS, DIVISORS, DOWN_THE_RING, SUMS = range(5)
"""The rows of `sums`, and last their number. The first two are also the planes of the ring."""


def convolve(
    threads: Threads,
    image: np.ndarray,
    kernel: Kernel,
    channels: Grid,
    keep_noise: bool,
    keep: BitMask | None,
    step: int,
) -> np.ndarray:
    out = buffers.empty(image.shape)
    kept = EVERYWHERE if keep is None else keep.words
    height, margin = kernel.down.shape[1], -(-kernel.across.shape[1] // SOME) * SOME

    def band(start: int, stop: int, box: tuple[int, ...]) -> None:
        width = -(-(box[3] - box[2]) // WORD) * WORD
        ring = buffers.work_space("ring", (2, height, width + STAGGER))
        sums = buffers.work_space("sums", (SUMS, width + margin))
        sums.fill(0)
        _convolve(box[0] + start, box[0] + stop, step, box, image, kept, *kernel, keep_noise, ring, sums, out)

    if channels.size == 1:
        threads.split(band, len(image), image.size, (0, image.shape[0], 0, image.shape[1]))
    else:
        pixels, boxes = image.size // channels.size, map(tuple, channels.boxes.tolist())
        tasks = [(*span, box) for box in boxes for span in threads.spans(box[1] - box[0], pixels)]
        threads.each(lambda task: band(*task), tasks)
    return out


@compiled
def _convolve(
    start: int,
    stop: int,
    step: int,
    box: tuple[int, ...],
    image: np.ndarray,
    kept: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    keep_noise: bool,
    ring: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Convolves every `step`th of some rows of one channel.

    The ring's VALUES are the rows under the kernel, with 0 for blanks. Its WEIGHTS are 1 for the other pixels.
    """
    top, bottom, left, right = box
    height, words = ring.shape[1], ring.shape[2] // WORD
    half, clean_rows = height // 2, 0
    for entering in range(start - half, stop + half):
        # One more row enters the ring, with its blanks set to 0. Rows beyond the channel are all blank.
        slot, found, inside = (entering + half) % height, 0, top <= entering < bottom
        row = image[entering if inside else top, left:right]
        for w in range(words):
            values = load(row, w * WORD, WORD)
            word = values == values if inside else ZERO
            word &= word_at(kept[entering], left + w * WORD) if inside and len(kept) else ALL
            if word == ALL:
                store(ring[VALUES, slot], w * WORD, values)
                if clean_rows < height:
                    store(ring[WEIGHTS, slot], w * WORD, repeated(WHOLE, WORD))
            else:
                store(ring[VALUES, slot], w * WORD, where(word, values, 0))
                store(ring[WEIGHTS, slot], w * WORD, where(word, repeated(WHOLE, WORD), 0))
            found += count_bits(word)
        clean_rows = clean_rows + 1 if found == len(row) else 0
        # The row in the middle of the ring can now be convolved.
        y = entering - half
        if y < start or y % step:
            continue
        coming, result = image[min(entering + 1, bottom - 1), left:right], out[y, left:right]
        # The weights are those of the last row that was convolved, if no blank or edge has been in reach since.
        for plane in range(2 if clean_rows < height + step else 1):
            _apply(ring[plane], y % height, down, across, sums, plane, coming, result)
            if plane == WEIGHTS:
                _find_divisors(sums[WEIGHTS], ring[WEIGHTS, (y + half) % height], keep_noise, sums[DIVISORS])
        for x in range(0, len(result), WORD):
            store(result, x, load(sums[VALUES], x, WORD) / load(sums[DIVISORS], x, WORD))


@helper
def _find_divisors(weights: np.ndarray, present: np.ndarray, keep_noise: bool, divisors: np.ndarray) -> None:
    """Turns the weights that were used into divisors, which are NaN where the result is blank."""
    for x in range(len(present) - STAGGER):
        weight = weights[x]
        known = (present[x] > 0) & (weight > 0) | (not keep_noise) & (weight > np.float32(LEAST_FILL_WEIGHT))
        divisors[x] = (np.sqrt(weight) if keep_noise else weight) if known else np.float32(np.nan)


@helper
def _apply(
    ring: np.ndarray,
    first: int,
    down: np.ndarray,
    across: np.ndarray,
    sums: np.ndarray,
    plane: int,
    coming: np.ndarray,
    result: np.ndarray,
) -> None:
    """Convolves one plane into its row of `sums`. Meanwhile, it brings the `coming` row and the `result` into cache."""
    height, words = len(ring), ring.shape[1] // WORD
    for term in range(len(down)):
        for w in range(words):
            prefetch_word(coming, w)
            total, slot = repeated(NOTHING, WORD), first
            for share in down[term]:
                total += share * span(ring, slot, w * WORD, WORD)
                slot = slot + 1 if slot + 1 < height else 0
            store(sums[DOWN_THE_RING], w * WORD + across.shape[1] // 2, total)
        for w in range(words):
            prefetch_word(result, w)
            total = span(sums, plane, w * WORD, WORD) if term else repeated(NOTHING, WORD)
            for j in range(across.shape[1]):
                total += across[term, j] * span(sums, DOWN_THE_RING, w * WORD + j, WORD)
            store(sums[plane], w * WORD, total)
