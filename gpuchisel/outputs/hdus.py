"""Writing FITS headers, images and tables straight to a stream, which is several times faster than astropy."""

from __future__ import annotations

import io
from functools import lru_cache
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from gpuchisel.common.text import to_card

if TYPE_CHECKING:
    from astropy.table import Table

BLOCK = 2880
PIXELS_AT_ONCE = 1 << 17  # swapped to FITS byte order within the cache
_FORMATS = {"f4": "E", "f8": "D", "i2": "I", "i4": "J", "i8": "K", "b1": "L"}


def write_image(file: IO[bytes], array: np.ndarray, cards: list[tuple[Any, ...]]) -> None:
    """Streamed, because astropy would swap the whole image's bytes twice."""
    bitpix = 8 * array.itemsize * (-1 if array.dtype.kind == "f" else 1)
    file.write(_extension_header("IMAGE", bitpix, array.shape, cards))
    pixels, swapped = array.ravel(), np.empty(PIXELS_AT_ONCE, array.dtype.newbyteorder(">"))
    for start in range(0, len(pixels), PIXELS_AT_ONCE):
        part = swapped[: len(pixels) - start]
        part[:] = pixels[start : start + PIXELS_AT_ONCE]
        file.write(part.view(np.uint8).data)
    file.write(bytes(-array.nbytes % BLOCK))


def write_table(file: IO[bytes], name: str, table: Table) -> None:
    if any(column.dtype.str[1:] not in _FORMATS or column.ndim > 1 for column in table.itercols()):
        hdu = fits.table_to_hdu(table)  # the user added columns of other kinds
        hdu.name = name
        return write_hdu(file, hdu)
    rows = np.empty(len(table), [(column.info.name, column.dtype.newbyteorder(">")) for column in table.itercols()])
    cards: list[tuple[Any, ...]] = [("TFIELDS", len(table.columns)), ("EXTNAME", name)]
    for number, column in enumerate(table.itercols(), 1):
        rows[column.info.name] = column
        if column.dtype == bool:
            rows[column.info.name].view(np.uint8)[:] = np.where(column, ord("T"), ord("F"))
        about = {
            "TTYPE": column.info.name,
            "TFORM": _FORMATS[column.dtype.str[1:]],
            "TCOMM": column.info.description,
        }
        about["TUNIT"] = unit_text(column.unit)
        cards += [(f"{stem}{number}", to_card(text)) for stem, text in about.items() if text]
    cards += [
        (keyword, value)
        for keyword, value in table.meta.items()
        if isinstance(value, str | int | float) and value == value
    ]
    file.write(_extension_header("BINTABLE", 8, (len(rows), rows.itemsize), cards))
    file.write(rows.tobytes() + bytes(-rows.nbytes % BLOCK))


def _extension_header(kind: str, bitpix: int, shape: tuple[int, ...], cards: list[tuple[Any, ...]]) -> bytes:
    first = [("XTENSION", kind), ("BITPIX", bitpix), ("NAXIS", 2), ("NAXIS1", shape[1]), ("NAXIS2", shape[0])]
    return header_bytes([*first, ("PCOUNT", 0), ("GCOUNT", 1), *cards])


def header_bytes(cards: list[tuple[Any, ...]]) -> bytes:
    text = "".join(_card_text(*each) for each in cards) + "END"
    return (text + " " * (-len(text) % BLOCK)).encode()


@lru_cache(maxsize=2048, typed=True)
def _card_text(*card: Any) -> str:
    """astropy formats cards slowly, and most are the same in every HDU and every frame."""
    return fits.Card(*card).image


def write_hdu(file: IO[bytes], hdu: Any) -> None:
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(buffer, output_verify="ignore")
    file.write(buffer.getbuffer()[BLOCK:])


def unit_text(unit: Any) -> str:
    """As FITS spells it, if FITS can."""
    try:
        return "" if unit is None else unit.to_string("fits")
    except ValueError:
        return str(unit)
