"""Decoding Rice's code, as FITS tiles use it (Pence, Seaman & White 2009; FITS standard 4.0, section 10).

A tile holds its first pixel, and then the differences between neighbours, in blocks. Each block begins with its
`split`: the number of low bits that each difference has in plain, after its high part in unary. Floats were rounded to
integers first, with a repeatable dither. The bytes come from outside, so no read here trusts them.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpuchisel.arrays.records import Field, Records, Row
from gpuchisel.common.compilation import compiled, helper

SPARE_BYTES = 32  # after the heap: a damaged tile is noticed only after the reads for one pixel, which stay within them
DITHERS = 10_000  # in the standard's sequence
DITHER_STARTS = 500  # places in that sequence at which a tile may begin
EXACT_ZERO = -2_147_483_646  # stands for 0 under the second method of dithering
NO_BLANK = 2**40  # which no pixel equals
UNARY_AT_ONCE = 24  # zeros: a word then holds a difference's low bits too

INTEGERS, PLAIN, DITHERED, DITHERED_BUT_ZEROS = range(4)
"""How a tile's integers stand for its pixels."""

WHOLE, BYTES_LEFT_OVER, BROKEN = range(3)
"""What decoding finds, from the best to the worst."""


class Coding(NamedTuple):
    bits: int
    """Of a pixel: 8, 16 or 32."""
    block: int
    rounding: int


class Tiles(Records):
    start = Field(int)
    end = Field(int)
    """These two are bytes of the heap."""
    top = Field(int)
    left = Field(int)
    height = Field(int)
    width = Field(int)
    scale = Field()
    zero = Field()
    blank = Field(int)
    dither = Field(int)
    """Where it starts in the sequence."""


def decode(first: int, last: int, tiles: Tiles, heap: np.ndarray, coding: Coding, out: np.ndarray) -> int:
    """Decodes those tiles into `out`, and returns the worst that it found. The heap must end in SPARE_BYTES."""
    integers = np.empty((tiles.height * tiles.width)[first:last].max(initial=0), np.int32)
    return _decode(tiles.rows[first:last], heap, coding, _dithers(), integers, out)


@cache
def _dithers() -> np.ndarray:
    """Makes the standard's sequence, by the generator of Park and Miller."""
    seed, modulus = 1, 2**31 - 1
    return np.array([(seed := seed * 16807 % modulus) / modulus for _ in range(DITHERS)], np.float32)


@compiled
def _decode(
    tiles: np.ndarray, heap: np.ndarray, coding: Coding, dithers: np.ndarray, integers: np.ndarray, out: np.ndarray
) -> int:
    worst = WHOLE
    for n in range(len(tiles)):
        tile = tiles[n]
        if not 0 <= tile.start <= tile.end <= len(heap) - SPARE_BYTES:
            return BROKEN
        end = _unpack(heap, 8 * tile.start, 8 * tile.end, coding, integers[: tile.height * tile.width])
        if end > 8 * tile.end:
            return BROKEN
        worst = BYTES_LEFT_OVER if end + 8 <= 8 * tile.end else worst
        _place(integers, tile, coding.rounding, dithers, out)
    return worst


@helper
def _unpack(heap: np.ndarray, bit: int, end: int, coding: Coding, integers: np.ndarray) -> int:
    """Reads a tile's integers from that bit on. Returns the bit after them, which is past `end` if it is broken."""
    split_bits = 5 if coding.bits == 32 else 4 if coding.bits == 16 else 3
    uncoded = 25 if coding.bits == 32 else 14 if coding.bits == 16 else 6
    value, bit = _bits_at(heap, bit, coding.bits), bit + coding.bits
    for first in range(0, len(integers), coding.block):
        if bit > end:
            return bit
        split, bit = _bits_at(heap, bit, split_bits) - 1, bit + split_bits
        if split > uncoded:
            return end + 1
        block = integers[first : first + coding.block]
        for pixel in range(len(block)):
            if split < 0:
                folded = 0
            elif split == uncoded:
                folded, bit = _bits_at(heap, bit, coding.bits), bit + coding.bits
            else:
                high, word = 0, _word_at(heap, bit)
                while not word >> np.uint64(64 - UNARY_AT_ONCE) and bit <= end:
                    high, bit = high + UNARY_AT_ONCE, bit + UNARY_AT_ONCE
                    word = _word_at(heap, bit)
                zeros = _leading_zeros(word | np.uint64(1))
                low = (word << np.uint64(zeros) << np.uint64(1) >> np.uint64(1)) >> np.uint64(63 - split)
                folded, bit = ((high + zeros) << split) | np.int64(low), bit + zeros + 1 + split
            if bit > end:
                return bit
            value += (folded >> 1) ^ -(folded & 1)  # even numbers stand for rises, and odd ones for falls
            block[np.uint64(pixel)] = value
    if coding.bits < 32:  # sums wrap round in a pixel's own bits; bytes have no sign
        for pixel in range(len(integers)):
            integers[pixel] = np.int16(integers[pixel]) if coding.bits == 16 else integers[pixel] & 0xFF
    return bit


@helper
def _place(integers: np.ndarray, tile: Row, rounding: int, dithers: np.ndarray, out: np.ndarray) -> None:
    """Turns a tile's integers into pixels of the image."""
    scale, zero, blank, start = tile.scale, tile.zero, tile.blank, tile.dither
    exact_zero = EXACT_ZERO if rounding == DITHERED_BUT_ZEROS else NO_BLANK
    place = int(dithers[start] * np.float32(DITHER_STARTS))
    for y in range(tile.height):
        x = 0
        while x < tile.width:  # in stretches within which the sequence does not start again
            count = tile.width - x if tile.width - x < DITHERS - place else DITHERS - place
            values, pixels = integers[y * tile.width + x :], out[tile.top + y, tile.left + x :]
            offsets = dithers[place:]
            for i in range(np.uint64(count)):
                if rounding == INTEGERS:
                    pixels[i] = values[i]
                else:
                    level = np.float64(values[i]) - offsets[i] + 0.5 if rounding != PLAIN else np.float64(values[i])
                    pixels[i] = (
                        np.nan if values[i] == blank else 0.0 if values[i] == exact_zero else level * scale + zero
                    )
            x, place = x + count, place + count
            if place == DITHERS:
                start = (start + 1) % DITHERS
                place = int(dithers[start] * np.float32(DITHER_STARTS))


@helper
def _bits_at(heap: np.ndarray, bit: int, count: int) -> Any:
    return np.int64(_word_at(heap, bit) >> np.uint64(64 - count))


@helper
def _word_at(heap: np.ndarray, bit: int) -> Any:
    """Reads 57 bits or more, with the first one highest."""
    return _big_endian_word(heap, bit >> 3) << np.uint64(bit & 7)


@intrinsic
def _big_endian_word(typing: Any, heap: Any, byte: Any) -> Any:
    """Reads eight bytes of a contiguous array, on a little-endian processor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.gep(context.make_array(heap)(context, builder, arguments[0]).data, [arguments[1]])
        return builder.bswap(builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1))

    return types.uint64(heap, types.int64), emit


@intrinsic
def _leading_zeros(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, given: builder.ctlz(given[0], cgutils.true_bit)
