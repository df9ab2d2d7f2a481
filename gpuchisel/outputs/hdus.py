"""Writing FITS headers and images straight to a stream, which is several times faster than astropy."""

from __future__ import annotations

import io
import shutil
import tempfile
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from gpuchisel.arrays.sections import AnyImage, Sections, rows_at_once, strips
from gpuchisel.inputs.structure import BLOCK

try:
    from isal.isal_zlib import compress  # eight times faster than zlib's quickest, and smaller
except ImportError:  # it is built for x86 and Arm alone
    from zlib import compress

CARD = 80  # characters, as the FITS standard says
TILE_ROWS = 64  # in a compressed tile, at most, so that a section can be read without the rest
TILE_PIXELS = 1 << 20  # in one, at most, which bounds the memory for a wide mosaic
GZIP_LEVEL = 1  # the best level would save two fifths of the bytes, in twenty times the time
GZIP_FORM = 31  # zlib's code for a gzip header, which FITS asks for
PIXELS_AT_ONCE = 1 << 17  # swapped to FITS byte order within the cache


def write_image(file: IO[bytes], array: AnyImage, cards: list[tuple[Any, ...]]) -> None:
    """Writes an image or a cube. It is streamed, because astropy would swap the whole image's bytes twice."""
    file.write(extension_header("IMAGE", _bitpix(array), array.shape, cards))
    swapped = np.empty(PIXELS_AT_ONCE, array.dtype.newbyteorder(">"))
    for pixels in (strip.ravel() for _, strip in strips(array)):
        for start in range(0, len(pixels), PIXELS_AT_ONCE):
            chunk = swapped[: len(pixels) - start]
            chunk[:] = pixels[start : start + PIXELS_AT_ONCE]
            file.write(chunk.view(np.uint8).data)
    file.write(bytes(-array.size * array.dtype.itemsize % BLOCK))


def write_compressed_image(file: IO[bytes], array: AnyImage, cards: list[tuple[Any, ...]], folder: Path) -> None:
    """Writes an image without loss, in tiles of whole rows. The header states their size, so they wait in `folder`."""
    (height, width), lengths, shuffled = array.shape, [], array.dtype.kind == "f"
    rows = min(height, TILE_ROWS, max(TILE_PIXELS // width, 1))
    at_once = max(rows_at_once(array) // rows, 1) * rows if isinstance(array, Sections) else None
    with tempfile.SpooledTemporaryFile(TILE_PIXELS, dir=str(folder)) as heap:
        for _, strip in strips(array, at_once):
            for top in range(0, len(strip), rows):
                tile = strip[top : top + rows].astype(strip.dtype.newbyteorder(">"), order="C")
                if shuffled:  # the floats' first bytes together, and so on, since those are alike
                    tile = np.ascontiguousarray(tile.view(np.uint8).reshape(-1, tile.itemsize).T)
                lengths.append(heap.write(compress(tile.data.cast("B"), GZIP_LEVEL, GZIP_FORM)))
        size, code = heap.tell(), "P" if heap.tell() < 2**31 else "Q"
        places = np.column_stack([lengths, np.cumsum(lengths) - lengths]).astype(">i4" if code == "P" else ">i8")
        table = {"TFIELDS": 1, "TTYPE1": "COMPRESSED_DATA", "TFORM1": f"1{code}B({max(lengths)})", "ZIMAGE": True}
        table |= {"ZTENSION": "IMAGE", "ZBITPIX": _bitpix(array), "ZNAXIS": 2, "ZNAXIS1": width, "ZNAXIS2": height}
        table |= {"ZPCOUNT": 0, "ZGCOUNT": 1, "ZTILE1": width, "ZTILE2": rows}
        table |= {"ZCMPTYPE": "GZIP_2", "ZQUANTIZ": "NONE"} if shuffled else {"ZCMPTYPE": "GZIP_1"}
        file.write(extension_header("BINTABLE", 8, (len(places), places[0].nbytes), [*table.items(), *cards], size))
        file.write(places.tobytes())
        heap.seek(0)
        shutil.copyfileobj(heap, file)
    file.write(bytes(-(places.nbytes + size) % BLOCK))


def _bitpix(array: AnyImage) -> int:
    return 8 * array.dtype.itemsize * (-1 if array.dtype.kind == "f" else 1)


def extension_header(
    kind: str, bitpix: int, shape: tuple[int, ...], cards: list[tuple[Any, ...]], heap: int = 0
) -> bytes:
    sides = [(f"NAXIS{axis}", side) for axis, side in enumerate(reversed(shape), 1)]
    first = [("XTENSION", kind), ("BITPIX", bitpix), ("NAXIS", len(shape)), *sides]
    return header_bytes([*first, ("PCOUNT", heap), ("GCOUNT", 1), *cards])


def header_bytes(cards: list[tuple[Any, ...]], start: str = "") -> bytes:
    text = start + "".join(_card_text(*each) for each in cards)
    if "CONTINUE  '" in text and "LONGSTRN" not in text:
        text += _card_text("LONGSTRN", "OGIP 1.0")
    text += "END"
    return (text + " " * (-len(text) % BLOCK)).encode()


@lru_cache(maxsize=2048, typed=True)
def _card_text(*card: Any) -> str:
    """Formats a card, from a cache: astropy is slow, and most cards are the same in every HDU and every frame."""
    keyword, value = card[:2]
    if isinstance(value, str) and keyword not in ("COMMENT", "HISTORY", ""):
        start = f"{keyword} = " if keyword.startswith("HIERARCH ") else f"{keyword:8}= "
        if len(start) + len(value) + value.count("'") + 2 > CARD:
            return _continued(start, value)
    return fits.Card(*card).image


def _continued(start: str, text: str) -> str:
    """Spreads a long text over several cards. astropy would part the two halves of a doubled quote."""
    lines = [f"{start}'"]
    for letter in (each * 2 if each == "'" else each for each in text):
        if len(lines[-1]) + len(letter) + len("&'") > CARD:
            lines[-1] += "&'"
            lines.append("CONTINUE  '")
        lines[-1] += letter
    lines[-1] += "'"
    return "".join(line.ljust(CARD) for line in lines)


def write_hdu(file: IO[bytes], hdu: Any) -> None:
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(buffer, output_verify="ignore")
    file.write(buffer.getbuffer()[BLOCK:])
