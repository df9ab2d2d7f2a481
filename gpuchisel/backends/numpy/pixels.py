"""Operations that make each pixel from the same pixel, or the same few, of their inputs."""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.arrays.lanes import (
    ALL_AROUND,
    WORD,
    around,
    load,
    lowest_bit,
    magnitude,
    repeated,
    store,
    where,
)
from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.bits import ALL, EVERYWHERE, ONE, BitMask, prefetch_word
from gpuchisel.backends.numpy.surfaces import Level, Surface, blended, surface
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import LARGEST_VALUE, SMALLEST_VALUE
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.tiles import TileMap

NOTHING = np.float32(0)


def import_image(threads: Threads, array: np.ndarray, offset: float, scale: float, power: float) -> np.ndarray:
    array = np.ascontiguousarray(array).view()
    array.flags.writeable = False  # one compiled form serves writable and read-only inputs
    image = buffers.empty(array.shape)
    threads.split(_import, len(image), image.size, array, float(offset), 1 / scale, float(power), image)
    return image


@compiled
def _import(
    top: int, bottom: int, array: np.ndarray, offset: float, gain: float, power: float, out: np.ndarray
) -> None:
    for y in range(top, bottom):
        row, result = array[y], out[y]
        if power == 1:
            for x in range(len(row)):
                result[x] = _tame((row[x] - offset) * gain)
        else:
            for x in range(len(row)):
                root = math.sqrt((row[x] - offset) * gain)
                result[x] = _tame(root if power > 0 else root / (root * root))


@helper
def _tame(value: float) -> float:
    size = abs(value)
    capped = math.copysign(LARGEST_VALUE, value) if size > LARGEST_VALUE else value
    return (0.0 if size < SMALLEST_VALUE else capped) if size < np.inf else np.nan


def standardize(
    threads: Threads, image: TileMap | np.ndarray, minus: Level, over: Level, times: float, within: BitMask | None
) -> np.ndarray:
    shape, wanted = image.shape, EVERYWHERE if within is None else within.words
    levels = surface(threads, image, shape), surface(threads, minus, shape), surface(threads, over, shape)
    out = buffers.empty(shape)
    threads.split(_standardize, shape[0], out.size, *levels, float(times), wanted, out)
    return out


@compiled
def _standardize(
    top: int,
    bottom: int,
    image: Surface,
    minus: Surface,
    over: Surface,
    times: float,
    within: np.ndarray,
    out: np.ndarray,
) -> None:
    for y in range(top, bottom):
        for x in range(0, out.shape[1], WORD):
            if not len(within) or within[y, x // WORD]:
                _look_below(image, y, x // WORD)
                difference = blended(image, y, x, WORD) - np.float32(times) * blended(minus, y, x, WORD)
                store(out[y], x, difference / blended(over, y, x, WORD))


def above(threads: Threads, image: TileMap | np.ndarray, level: Level, times: float, within: BitMask | None) -> BitMask:
    if isinstance(image, TileMap) and isinstance(level, float) and not np.count_nonzero(image.rows.share):
        # Each row of tiles gives one row of bits, many times over.
        distinct = above(threads, surface(threads, image, image.shape)[0], level, times, None)
        mask = BitMask(distinct.words.take(image.rows.low, 0), distinct.width)
        return mask if within is None else mask & within
    height, width = shape = image.shape
    words, wanted = np.empty((height, -(-width // WORD)), np.uint64), EVERYWHERE if within is None else within.words
    levels = surface(threads, image, shape), surface(threads, level, shape)
    threads.split(_above, height, height * width, *levels, float(times), wanted, words)
    return BitMask(words, width)


@compiled
def _above(
    top: int, bottom: int, image: Surface, level: Surface, times: float, within: np.ndarray, out: np.ndarray
) -> None:
    for y in range(top, bottom):
        for w in range(out.shape[1]):
            word = within[y, w] if len(within) else ALL
            if word:
                _look_below(image, y, w)
                word &= blended(image, y, w * WORD, WORD) > np.float32(times) * blended(level, y, w * WORD, WORD)
            out[y, w] = word


@helper
def _look_below(level: Surface, y: int, w: int) -> None:
    """Prefetches the same word of the next row, since the processor's own prefetching stops at each page."""
    table, low = level[0], level[1]
    prefetch_word(table[low[y + 1 if y + 1 < len(low) else y]], w)


def only(threads: Threads, image: np.ndarray, keep: BitMask) -> np.ndarray:
    out = buffers.empty(image.shape)
    threads.split(_only, len(image), image.size, image, keep.words, out)
    return out


@compiled
def _only(top: int, bottom: int, image: np.ndarray, keep: np.ndarray, out: np.ndarray) -> None:
    for y in range(top, bottom):
        for w in range(keep.shape[1]):
            store(out[y], w * WORD, where(keep[y, w], load(image[y], w * WORD, WORD), np.nan))


def shrink(threads: Threads, image: np.ndarray, keep: BitMask, factor: int, keep_noise: bool) -> np.ndarray:
    out = buffers.empty((-(-image.shape[0] // factor), -(-image.shape[1] // factor)))

    def band(top: int, bottom: int) -> None:
        _shrink(top, bottom, image, keep.words, factor, keep_noise, np.zeros((2, out.shape[1] * factor), "f4"), out)

    threads.split(band, len(out), image.size)
    return out


@compiled
def _shrink(
    top: int,
    bottom: int,
    image: np.ndarray,
    keep: np.ndarray,
    factor: int,
    keep_noise: bool,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(top, bottom):
        for w in range(keep.shape[1]):
            totals = counts = repeated(NOTHING, WORD)
            for y in range(i * factor, (i + 1) * factor if i + 1 < len(out) else len(image)):
                prefetch_word(image[y + factor if y + factor < len(image) else y], w)
                values = load(image[y], w * WORD, WORD)
                kept = keep[y, w] & (values == values)
                if kept == ALL:
                    totals, counts = totals + values, counts + 1
                else:
                    totals, counts = where(kept, totals + values, totals), where(kept, counts + 1, counts)
            store(columns[0], w * WORD, totals)
            store(columns[1], w * WORD, counts)
        if factor == 2:  # the commonest, which vectorises if the compiler sees it
            _join_columns(columns[0], columns[1], 2, keep_noise, out[i])
        else:
            _join_columns(columns[0], columns[1], factor, keep_noise, out[i])


@helper
def _join_columns(totals: np.ndarray, counts: np.ndarray, factor: int, keep_noise: bool, out: np.ndarray) -> None:
    for j in range(len(out)):
        total = count = NOTHING
        for dx in range(factor):
            total, count = total + totals[np.uint64(j * factor + dx)], count + counts[np.uint64(j * factor + dx)]
        out[j] = total / (math.sqrt(count) if keep_noise else count)


def flat(threads: Threads, image: np.ndarray, within: BitMask, tolerance: float) -> BitMask:
    mask = BitMask.empty(image.shape)
    threads.split(_flat, len(image), image.size, image, within.words, np.float32(tolerance), mask.words)
    return mask


@compiled
def _flat(top: int, bottom: int, image: np.ndarray, within: np.ndarray, tolerance: np.float32, out: np.ndarray) -> None:
    for y in range(top, bottom):
        up, down = image[y - 1 if y else y], image[y + 1 if y + 1 < len(image) else y]
        for w in range(within.shape[1]):
            word = within[y, w]
            if word:  # in noise, the pixels above and below rule out nearly all
                values = load(image[y], w * WORD, WORD)
                word &= magnitude(load(up, w * WORD, WORD) - values) <= tolerance
                word &= magnitude(load(down, w * WORD, WORD) - values) <= tolerance if word else word
            while word:
                x = w * WORD + lowest_bit(word)
                level = magnitude(around(image, y, x, image[y, x]) - image[y, x]) <= tolerance
                out[y, w] |= np.uint64(level == ALL_AROUND) << np.uint64(x & 63)
                word &= word - ONE
