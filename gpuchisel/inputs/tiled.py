"""Reading the rows of an image that is stored as a table of RICE tiles, several times faster than astropy does.

That is how archives deliver their images. Any other kind of compression, and any unusual table, is left to astropy.
"""

from __future__ import annotations

import math
import re
import sys
import zlib
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits

from gpuchisel.backends.numpy.threads import Threads, usable_cores
from gpuchisel.common.errors import ChiselError
from gpuchisel.inputs import rice
from gpuchisel.inputs.fitsfile import card

PIXEL_TYPES = {8: "u1", 16: "i2", 32: "i4", -32: "f4", -64: "f8"}
ROUNDINGS = {
    "NO_DITHER": rice.PLAIN,
    "SUBTRACTIVE_DITHER_1": rice.DITHERED,
    "SUBTRACTIVE_DITHER_2": rice.DITHERED_BUT_ZEROS,
}
FORMS = {"PB": "(2,)>i4", "QB": "(2,)>i8", "D": ">f8", "J": ">i4"}
CODED, GZIPPED = "COMPRESSED_DATA", "GZIP_COMPRESSED_DATA"
COLUMN_FORMS = {CODED: ("PB", "QB"), GZIPPED: ("PB", "QB"), "ZSCALE": ("D",), "ZZERO": ("D",), "ZBLANK": ("J",)}
COST_A_PIXEL = 8  # against a plain pass over an image


class _Unusual(Exception):
    """astropy may know what to make of it."""


class _Damaged(Exception):
    """Its text says what cannot be so."""


def read_rice(hdu: Any, name: str, index: tuple[Any, ...], threads: int | None) -> np.ndarray | None:
    """Reads the stored values at that index of an HDU from `open_fits`; None if that is left to astropy."""
    if not isinstance(hdu, fits.CompImageHDU) or sys.byteorder != "little":
        return None
    try:
        return _TiledImage(hdu).read(index or (slice(None),) * len(hdu.shape), Threads(threads or usable_cores()))
    except _Unusual:
        return None
    except _Damaged as error:
        raise ChiselError(f"{name} is truncated or damaged: {error}.") from None


class _TiledImage:
    def __init__(self, hdu: Any) -> None:
        place = hdu.fileinfo()
        self.file, self.start, self.shape = place["file"], place["datLoc"], hdu.shape
        self.header = fits.Header.fromstring(self._bytes(place["hdrLoc"], self.start - place["hdrLoc"]))
        if card(self.header, "ZCMPTYPE") not in ("RICE_1", "RICE_ONE"):
            raise _Unusual
        usual = [self.shape[-1], *[1] * (len(self.shape) - 1)]  # a row
        self.tile_shape = [self._whole(f"ZTILE{axis}", side, least=1) for axis, side in enumerate(usual, 1)][::-1]
        self.counts = [-(-side // tile) for side, tile in zip(self.shape, self.tile_shape, strict=True)]
        if self._whole("NAXIS2") != math.prod(self.counts):
            raise _Damaged("its table does not have one row for each tile")
        self.row_type, self.bitpix = self._row_type(), self._whole("ZBITPIX", least=-64)
        self.columns = self.row_type.names or ()
        self.coding = self._coding()

    def read(self, index: tuple[Any, ...], threads: Threads) -> np.ndarray:
        *planes, rows, columns = index
        if any(isinstance(each, slice) for each in planes) or {*self.tile_shape[:-2]} - {1}:
            raise _Unusual
        if not isinstance(rows, slice) or columns != slice(None):
            raise _Unusual
        (top, bottom, _), (height, width), tall = rows.indices(self.shape[-2]), self.shape[-2:], self.tile_shape[-2]
        first, last = top // tall, -(-bottom // tall)
        number = int(np.ravel_multi_index((*planes, first, 0), self.counts))
        size = self.row_type.itemsize
        table = self._bytes(self.start + number * size, (last - first) * self.counts[-1] * size)
        entries = np.frombuffer(table, self.row_type)

        out = np.empty((min(last * tall, height) - first * tall, width), PIXEL_TYPES[self.bitpix])
        tiles, coded = self._tiles(entries, number, out.shape), entries[CODED][:, 0] != 0
        self._decode(tiles.taken(coded.nonzero()[0]), entries[CODED][coded], threads, out)
        for place in (~coded).nonzero()[0]:
            self._unzip(tiles.rows[place], entries[place], out)
        return out[top - first * tall : bottom - first * tall]

    def _row_type(self) -> np.dtype:
        columns = {}
        for number in range(1, min(self._whole("TFIELDS"), len(COLUMN_FORMS) + 1) + 1):
            name = card(self.header, f"TTYPE{number}")
            form = re.fullmatch(r"1?(\w+?)(\(\d*\))?", str(card(self.header, f"TFORM{number}")))
            is_scaled = f"TSCAL{number}" in self.header or f"TZERO{number}" in self.header
            if form is None or form[1] not in COLUMN_FORMS.get(name, ()) or is_scaled:
                raise _Unusual
            columns[name] = FORMS[form[1]]
        row_type = np.dtype(list(columns.items()))
        if CODED not in columns or row_type.itemsize != self._whole("NAXIS1"):
            raise _Damaged("its table's columns do not add up")
        return row_type

    def _coding(self) -> rice.Coding:
        numbers = {str(card(self.header, f"ZNAME{n}")).upper(): n for n in range(9, 0, -1)}
        block = self._whole(f"ZVAL{numbers['BLOCKSIZE']}", least=1) if "BLOCKSIZE" in numbers else 32
        size = self._whole(f"ZVAL{numbers['BYTEPIX']}", least=1) if "BYTEPIX" in numbers else 4
        if size not in (1, 2, 4, 8):
            raise _Damaged(f"its pixels are said to have {size} bytes")
        per_tile, method = {*self.columns} - {CODED, GZIPPED}, card(self.header, "ZQUANTIZ", "NO_DITHER")
        if self.bitpix in (8, 16, 32) and size < 8 and not per_tile:
            return rice.Coding(8 * size, block, rice.INTEGERS)
        is_seeded = method == "NO_DITHER" or self._whole("ZDITHER0", 0) > 0
        if (
            self.bitpix in (-32, -64)
            and size == 4
            and {"ZSCALE", "ZZERO"} <= per_tile
            and is_seeded
            and method in ROUNDINGS
        ):
            return rice.Coding(32, block, ROUNDINGS[method])
        raise _Unusual

    def _tiles(self, entries: np.ndarray, number: int, shape: tuple[int, ...]) -> rice.Tiles:
        """Describes the tiles from that number on, which fill an array of that shape."""
        (tall, wide), places = self.tile_shape[-2:], np.arange(len(entries))
        top, left = places // self.counts[-1] * tall, places % self.counts[-1] * wide
        height, width = np.minimum(tall, shape[0] - top), np.minimum(wide, shape[1] - left)
        tiles = rice.Tiles(len(entries)).changed(top=top, left=left, height=height, width=width)
        if self.coding.rounding == rice.INTEGERS:
            return tiles
        stated = self._whole("ZBLANK" if "ZBLANK" in self.header else "BLANK", rice.NO_BLANK, least=-(2**31))
        blank = entries["ZBLANK"] if "ZBLANK" in self.columns else stated
        dither = (number + places + self._whole("ZDITHER0", 0) - 1) % rice.DITHERS
        return tiles.changed(scale=entries["ZSCALE"], zero=entries["ZZERO"], blank=blank, dither=dither)

    def _decode(self, tiles: rice.Tiles, places: np.ndarray, threads: Threads, out: np.ndarray) -> None:
        """Decodes tiles whose `places` are rows of a length and an offset in the heap."""
        if not len(tiles):
            return
        starts, ends = self._in_the_file(places)
        first, size = int(starts.min()), int(ends.max() - starts.min())
        heap = np.frombuffer(self._bytes(first, size) + bytes(rice.SPARE_BYTES), np.uint8)
        tiles = tiles.changed(start=starts - first, end=ends - first)
        decode = partial(rice.decode, tiles=tiles, heap=heap, coding=self.coding, out=out)
        worst = max(threads.run(decode, threads.spans(len(tiles), COST_A_PIXEL * out.size)))
        if worst != rice.WHOLE:
            raise _Damaged(f"a compressed tile is too {'short' if worst == rice.BROKEN else 'long'} for its pixels")

    def _unzip(self, tile: Any, entry: Any, out: np.ndarray) -> None:
        """Reads a tile that could not be rounded, such as a level one, and so was stored by gzip."""
        if GZIPPED not in self.columns:
            raise _Damaged("a compressed tile is empty")
        (start,), (end,) = self._in_the_file(entry[GZIPPED][None])
        pixels, unzipper = out[tile["top"] :, tile["left"] :][: tile["height"], : tile["width"]], zlib.decompressobj(31)
        try:
            stored = unzipper.decompress(self._bytes(int(start), int(end - start)), 8 * pixels.size + 1)
        except zlib.error:
            raise _Damaged("a tile's gzip stream is broken") from None
        if not unzipper.eof:
            raise _Damaged("a tile's gzip stream does not end with its pixels")
        if len(stored) != pixels.nbytes:
            raise _Unusual
        pixels[...] = np.frombuffer(stored, out.dtype.newbyteorder(">")).reshape(pixels.shape)

    def _in_the_file(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = self._whole("NAXIS1") * self._whole("NAXIS2")
        heap, (lengths, offsets) = self._whole("THEAP", table), places.astype(np.int64).T
        room = table + self._whole("PCOUNT") - heap
        if places.min() < 0 or places.max() > room or (offsets + lengths).max() > room:
            raise _Damaged("a compressed tile lies outside its table")
        return self.start + heap + offsets, self.start + heap + offsets + lengths

    def _whole(self, keyword: str, default: int | None = None, least: int = 0) -> int:
        value = card(self.header, keyword, default)
        if type(value) is not int or not least <= value <= rice.NO_BLANK:
            raise _Damaged(f"its {keyword} cannot be {value!r}")
        return value

    def _bytes(self, start: int, count: int) -> bytes:
        if self.file.size and start + count > self.file.size:
            raise _Damaged("it ends before its pixels do")
        self.file.seek(start)
        if len(found := self.file.read(count)) < count:
            raise _Damaged("it ends before its pixels do")
        return found
