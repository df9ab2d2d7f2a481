"""Masks of 64 pixels a word, and their morphology. Bits past the image's last column are always 0."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpuchisel.arrays.lanes import SOME, WORD, count_bits, lowest_bit, prefetch
from gpuchisel.arrays.types import Shape
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.tiles import Grid, joins

ZERO, ONE, TOP_BIT, ALL = np.uint64(0), np.uint64(1), np.uint64(63), ~np.uint64(0)
EVERYWHERE = np.empty((0, 0), np.uint64)
"""What a loop gets for the words of a mask that was not given."""


@dataclass(eq=False)  # never changed; but freezing would double the cost of making one
class BitMask:
    words: np.ndarray
    width: int

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> BitMask:
        return cls(np.zeros((shape[0], -(-shape[1] // 64)), np.uint64), shape[1])

    @property
    def shape(self) -> Shape:
        return len(self.words), self.width

    @property
    def last_word(self) -> np.uint64:
        """The bits of each row's last word that lie in the image."""
        return ALL >> np.uint64(-self.width % 64)

    def __and__(self, other: BitMask) -> BitMask:
        return BitMask(self.words & other.words, self.width)

    def __or__(self, other: BitMask) -> BitMask:
        return BitMask(self.words | other.words, self.width)

    def __sub__(self, other: BitMask) -> BitMask:
        words = ~other.words
        words &= self.words
        return BitMask(words, self.width)

    def __invert__(self) -> BitMask:
        words = ~self.words
        words[:, -1] &= self.last_word
        return BitMask(words, self.width)


@helper
def bit(row: np.ndarray, x: int) -> bool:
    return (row[np.uint64(x >> 6)] >> np.uint64(x & 63)) & ONE != ZERO


@helper
def word_at(row: np.ndarray, x: int) -> np.uint64:
    """Returns the 64 bits from column x on."""
    w, shift = x >> 6, np.uint64(x & 63)
    following = row[w + 1] if w + 1 < len(row) else ZERO
    return row[w] >> shift | following << ONE << (TOP_BIT - shift)


@helper
def bits_around(words: np.ndarray, y: int, x: int) -> np.uint64:
    """Gathers one bit for each of a pixel's NEIGHBOURS."""
    up = _three_bits(words[y - 1], x) if y else ZERO
    down = _three_bits(words[y + 1], x) if y + 1 < len(words) else ZERO
    level = _three_bits(words[y], x)
    return up | (level & ONE | level >> np.uint64(2) << ONE) << np.uint64(3) | down << np.uint64(5)


@helper
def _three_bits(row: np.ndarray, x: int) -> np.uint64:
    if 0 < x & 63 < 63:
        return row[np.uint64(x >> 6)] >> np.uint64((x - 1) & 63) & np.uint64(7)
    return (word_at(row, x - 1) if x else row[0] << ONE) & np.uint64(7)


@helper
def prefetch_word(row: np.ndarray, w: int) -> None:
    """Prefetches the pixels that one word of a mask stands for."""
    for x in range(0, WORD, SOME):
        prefetch(row, w * WORD + x)


@helper
def prefetch_span(row: np.ndarray, left: int, right: int) -> None:
    """Prefetches every cache line that holds one of those pixels."""
    for x in range(left, right + SOME - 1, SOME):
        prefetch(row, x)


@helper
def first_bits(count: int) -> np.uint64:
    return ALL if count > 63 else ~(ALL << np.uint64(count))


@helper
def span_bits(word: int, start: int, stop: int) -> np.uint64:
    """Returns the bits of a word that lie from column `start` up to `stop`. The two must overlap."""
    low = ALL << np.uint64(start & 63) if word == start >> 6 else ALL
    return low & (ALL >> np.uint64(-stop & 63) if word == (stop - 1) >> 6 else ALL)


@helper
def set_span(row: np.ndarray, start: int, stop: int) -> None:
    for word in range(start >> 6, ((stop - 1) >> 6) + 1):
        row[word] |= span_bits(word, start, stop)


@helper
def count_span(row: np.ndarray, start: int, stop: int) -> int:
    total = 0
    for word in range(start >> 6, ((stop - 1) >> 6) + 1):
        total += count_bits(row[word] & span_bits(word, start, stop))
    return total


def spread(threads: Threads, mask: BitMask, times: int, connectivity: int, cells: Grid | None, erode: bool) -> BitMask:
    """Dilate the mask or, to erode it, what lies outside it."""
    words, (height, width) = mask.words, mask.shape
    rules = ALL if erode else ZERO, ALL if connectivity == 8 else ZERO, *_joins_in_words((height, width), cells)

    def band(top: int, bottom: int, before: np.ndarray, after: np.ndarray) -> None:
        _spread(top, bottom, before, *rules, np.zeros(before.shape[1] + 2, np.uint64), after)

    for _ in range(min(times, height + width)):
        before, words = words, np.empty(words.shape, np.uint64)
        threads.split(band, height, 2 * words.size, before, words)
    return BitMask(words, width)


@lru_cache(maxsize=8)
def _joins_in_words(shape: Shape, cells: Grid | None) -> tuple[np.ndarray, np.ndarray]:
    """Gives `joins`, with the columns' bits in words, and a spare word after them."""
    rows, columns = joins(shape, cells)
    return rows, np.append(columns.view(np.uint64), ZERO)


@compiled
def _spread(
    top: int,
    bottom: int,
    words: np.ndarray,
    flip: np.uint64,
    diagonals: np.uint64,
    rows: np.ndarray,
    columns: np.ndarray,
    sideways: np.ndarray,
    out: np.ndarray,
) -> None:
    """Dilates some rows of a mask by one step; with `flip`, it erodes them.

    `sideways` holds the pixels of a row that spread along it, with an empty word at each end.
    """
    for y in range(top, bottom):
        up, row, down, result = words[y - rows[y]], words[y], words[y + rows[y + 1]], out[y]
        for w in range(len(row)):
            result[w] = up[w] ^ flip | down[w] ^ flip
            sideways[w + 1] = row[w] ^ flip | result[w] & diagonals
        for w in range(len(row)):
            rightward = (sideways[w + 1] << ONE | sideways[w] >> TOP_BIT) & columns[w]
            leftward = (sideways[w + 1] & columns[w]) >> ONE | (sideways[w + 2] & columns[w + 1]) << TOP_BIT
            result[w] = (result[w] | sideways[w + 1] | rightward | leftward) ^ flip


def enlarge(mask: BitMask, factor: int, shape: Shape) -> BitMask:
    wide = BitMask.empty((len(mask.words), shape[1]))
    _widen(mask.words, factor, shape[1], wide.words)
    return BitMask(wide.words.repeat(factor, 0)[: shape[0]], shape[1])


@compiled
def _widen(words: np.ndarray, factor: int, width: int, out: np.ndarray) -> None:
    for y in range(words.shape[0]):
        for w in range(words.shape[1]):
            word = words[y, w]
            while word:
                start = (64 * w + lowest_bit(word)) * factor
                set_span(out[y], start, start + factor if start + factor < width else width)
                word &= word - ONE


def count_tiles(threads: Threads, mask: BitMask, grid: Grid) -> np.ndarray:
    counts = np.zeros(grid.shape, np.int32)
    edges = grid.rows.edges, grid.columns.edges
    threads.split(_count_tiles, len(counts), 8 * mask.words.size, mask.words, *edges, counts)
    return counts


@compiled
def _count_tiles(
    first: int, last: int, words: np.ndarray, rows: np.ndarray, columns: np.ndarray, counts: np.ndarray
) -> None:
    for i in range(first, last):
        for y in range(rows[i], rows[i + 1]):
            for j in range(counts.shape[1]):
                counts[i, j] += count_span(words[y], columns[j], columns[j + 1])
