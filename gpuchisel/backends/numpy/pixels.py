"""Operations that make each pixel from the same pixel, or the same few, of their inputs."""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.backends.numpy.bits import ALL, ONE, ZERO, BitMask, lowest_bit
from gpuchisel.backends.numpy.surfaces import Level, Surface, blended, surface, surface_row
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import LARGEST_VALUE, SMALLEST_VALUE
from gpuchisel.host.tiles import TileMap
from gpuchisel.jit import compiled, helper

BLANK = np.float32(np.nan)
GATHER_BYTES = np.uint64(0x0102040810204080)  # times eight bytes of 0 or 1, gathers them in the top byte


def import_image(threads: Threads, array: np.ndarray, offset: float, scale: float, power: float) -> np.ndarray:
    array = np.ascontiguousarray(array).view()
    array.flags.writeable = False  # one compiled form serves writable and read-only inputs
    image = np.empty(array.shape, np.float32)
    threads.rows(_import, image.shape, array, float(offset), 1 / scale, float(power), image)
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


def export_image(threads: Threads, level: TileMap | np.ndarray, offset: float, scale: float) -> np.ndarray:
    array = np.empty(level.shape, np.float32)
    threads.rows(_export, array.shape, surface(level, array.shape), float(offset), float(scale), array)
    return array


@compiled
def _export(top: int, bottom: int, level: Surface, offset: float, scale: float, out: np.ndarray) -> None:
    for y in range(top, bottom):
        row, result = surface_row(level, y), out[y]
        for x in range(len(result)):
            result[x] = blended(row, x) * scale + offset


def standardize(threads: Threads, image: TileMap | np.ndarray, minus: Level, over: Level, times: float) -> np.ndarray:
    out = np.empty(image.shape, np.float32)
    levels = [surface(level, out.shape) for level in (image, minus, over)]
    threads.rows(_standardize, out.shape, *levels, np.float32(times), out)
    return out


@compiled
def _standardize(
    top: int, bottom: int, image: Surface, minus: Surface, over: Surface, times: np.float32, out: np.ndarray
) -> None:
    for y in range(top, bottom):
        row, level, divisor, result = surface_row(image, y), surface_row(minus, y), surface_row(over, y), out[y]
        for x in range(len(result)):
            result[x] = (blended(row, x) - times * blended(level, x)) / blended(divisor, x)


def above(threads: Threads, image: TileMap | np.ndarray, level: Level, times: float) -> BitMask:
    if isinstance(image, TileMap) and isinstance(level, float) and not image.rows.share.any():
        # Each row of tiles gives one row of bits, many times over.
        distinct = above(threads, surface(image, image.shape)[0], level, times)
        return BitMask(distinct.words[image.rows.low], distinct.width)
    mask = BitMask.empty(image.shape)
    levels = surface(image, mask.shape), surface(level, mask.shape)

    def band(top: int, bottom: int) -> None:
        flags = np.zeros(64 * mask.words.shape[1], np.uint8)
        _above(top, bottom, *levels, np.float32(times), flags, flags.view(np.uint64), mask.words.view(np.uint8))

    threads.rows(band, mask.shape)
    return mask


@compiled
def _above(
    top: int,
    bottom: int,
    image: Surface,
    level: Surface,
    times: np.float32,
    flags: np.ndarray,
    eights: np.ndarray,
    out: np.ndarray,
) -> None:
    for y in range(top, bottom):
        row, limit, result = surface_row(image, y), surface_row(level, y), out[y]
        for x in range(len(row[0])):
            flags[x] = blended(row, x) > times * blended(limit, x)
        for byte in range(len(result)):
            result[byte] = eights[byte] * GATHER_BYTES >> np.uint64(56)


def only(threads: Threads, image: np.ndarray, keep: BitMask) -> np.ndarray:
    out = np.empty_like(image)
    threads.rows(_only, image.shape, image, (~keep).words, out)
    return out


@compiled
def _only(top: int, bottom: int, image: np.ndarray, dropped: np.ndarray, out: np.ndarray) -> None:
    for y in range(top, bottom):
        _copy_except(image[y], dropped[y], BLANK, out[y])


@helper
def _copy_except(row: np.ndarray, dropped: np.ndarray, fill: np.float32, out: np.ndarray) -> None:
    for x in range(len(row)):
        out[x] = row[x]
    for w in range(len(dropped)):
        word = dropped[w]
        while word:
            out[np.uint64(64 * w + lowest_bit(word))] = fill
            word &= word - ONE


def shrink(threads: Threads, image: np.ndarray, keep: BitMask, factor: int, keep_noise: bool) -> np.ndarray:
    out = np.empty([-(-side // factor) for side in image.shape], np.float32)
    dropped = (~keep).words

    def band(top: int, bottom: int) -> None:
        _shrink(top, bottom, image, dropped, factor, keep_noise, np.zeros((3, out.shape[1] * factor), np.float32), out)

    threads.run(band, threads.spans(len(out), image.size))
    return out


@compiled
def _shrink(
    top: int,
    bottom: int,
    image: np.ndarray,
    dropped: np.ndarray,
    factor: int,
    keep_noise: bool,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    kept, totals, counts = scratch[0], scratch[1], scratch[2]
    for i in range(top, bottom):
        for x in range(len(totals)):
            totals[x] = counts[x] = 0
        for y in range(i * factor, (i + 1) * factor):
            if y < len(image):
                _copy_except(image[y], dropped[y], BLANK, kept)
                for x in range(image.shape[1]):
                    totals[x] += kept[x] if kept[x] == kept[x] else np.float32(0)
                    counts[x] += np.float32(kept[x] == kept[x])
        result = out[i]
        for j in range(len(result)):
            kept[j] = result[j] = 0
        for dx in range(factor):
            for j in range(len(result)):
                result[j] += totals[np.uint64(j * factor + dx)]
                kept[j] += counts[np.uint64(j * factor + dx)]
        for j in range(len(result)):
            result[j] /= np.sqrt(kept[j]) if keep_noise else kept[j]


def flat(threads: Threads, image: np.ndarray, within: BitMask, tolerance: float) -> BitMask:
    mask = BitMask.empty(image.shape)
    threads.rows(_flat, image.shape, image, within.words, np.float32(tolerance), mask.words)
    return mask


@compiled
def _flat(top: int, bottom: int, image: np.ndarray, within: np.ndarray, tolerance: np.float32, out: np.ndarray) -> None:
    height, width = image.shape
    for y in range(top, bottom):
        up, row, down = image[y - 1 if y else y], image[y], image[y + 1 if y + 1 < height else y]
        for w in range(within.shape[1]):
            word = within[y, w]
            if word == ALL:  # in noise, the pixels above and below rule out nearly all, and vectorise
                word = ZERO
                for i in range(64):
                    x = np.uint64(64 * w + i)
                    near = (abs(up[x] - row[x]) <= tolerance) & (abs(down[x] - row[x]) <= tolerance)
                    word |= np.uint64(near) << np.uint64(i)
            while word:
                centre = 64 * w + lowest_bit(word)
                value, level = row[centre], True
                for side in (
                    centre - 1 if centre else centre,
                    centre,
                    centre + 1 if centre + 1 < width else centre,
                ):
                    for line in (up, row, down):
                        level &= abs(line[side] - value) <= tolerance
                out[y, w] |= np.uint64(level) << np.uint64(centre & 63)
                word &= word - ONE
