"""Writing FITS headers and images straight to a stream, which is several times faster than astropy."""

from __future__ import annotations

import io
from functools import lru_cache
from typing import IO, Any

import numpy as np
from astropy.io import fits

from gpuchisel.inputs.structure import BLOCK

LONGEST_HIERARCH, CONTINUED = 75, 67
PIXELS_AT_ONCE = 1 << 17  # swapped to FITS byte order within the cache


def write_image(file: IO[bytes], array: np.ndarray, cards: list[tuple[Any, ...]]) -> None:
    """Streamed, because astropy would swap the whole image's bytes twice."""
    bitpix = 8 * array.itemsize * (-1 if array.dtype.kind == "f" else 1)
    file.write(extension_header("IMAGE", bitpix, array.shape, cards))
    pixels, swapped = array.ravel(), np.empty(PIXELS_AT_ONCE, array.dtype.newbyteorder(">"))
    for start in range(0, len(pixels), PIXELS_AT_ONCE):
        part = swapped[: len(pixels) - start]
        part[:] = pixels[start : start + PIXELS_AT_ONCE]
        file.write(part.view(np.uint8).data)
    file.write(bytes(-array.nbytes % BLOCK))


def extension_header(kind: str, bitpix: int, shape: tuple[int, ...], cards: list[tuple[Any, ...]]) -> bytes:
    first = [("XTENSION", kind), ("BITPIX", bitpix), ("NAXIS", 2), ("NAXIS1", shape[1]), ("NAXIS2", shape[0])]
    return header_bytes([*first, ("PCOUNT", 0), ("GCOUNT", 1), *cards])


def header_bytes(cards: list[tuple[Any, ...]], start: str = "") -> bytes:
    text = start + "".join(_card_text(*each) for each in cards)
    if "CONTINUE  '" in text and "LONGSTRN" not in text:
        text += _card_text("LONGSTRN", "OGIP 1.0")
    text += "END"
    return (text + " " * (-len(text) % BLOCK)).encode()


@lru_cache(maxsize=2048, typed=True)
def _card_text(*card: Any) -> str:
    """astropy formats cards slowly, and most are the same in every HDU and every frame."""
    keyword, value = card[:2]
    if keyword.startswith("HIERARCH ") and isinstance(value, str) and len(keyword) + len(value) > LONGEST_HIERARCH:
        # Older versions of astropy cut such a card short, though they read one that is continued.
        first = LONGEST_HIERARCH - len(keyword) - 1
        parts = [value[:first], *(value[at : at + CONTINUED] for at in range(first, len(value), CONTINUED))]
        starts, ends = [f"{keyword} = ", *["CONTINUE  "] * (len(parts) - 1)], [*["&"] * (len(parts) - 1), ""]
        return "".join(f"{start}'{part}{end}'".ljust(80) for start, part, end in zip(starts, parts, ends, strict=True))
    return fits.Card(*card).image


def write_hdu(file: IO[bytes], hdu: Any) -> None:
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(buffer, output_verify="ignore")
    file.write(buffer.getbuffer()[BLOCK:])
