"""From the numbers in a FITS file to the values that they stand for. Only what is asked for is read."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuchisel.arrays.sections import Reader, Sections
from gpuchisel.arrays.types import Shape
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import reason
from gpuchisel.inputs.fitsfile import card, open_fits
from gpuchisel.inputs.header import Cards, number, positive
from gpuchisel.inputs.tiled import read_rice

GREATEST_ASINH = 40.0  # more would be 1e16 times the noise


def pixels_of(
    hdu: Any, name: str, index: tuple[Any, ...] = (), raw: bool = True, threads: int | None = None
) -> np.ndarray:
    """Masked where they are BLANK. `raw` says that the HDU comes from `open_fits`, where astropy scales nothing."""
    scale, zero = (number({key: card(hdu.header, key)}, key) for key in ("BSCALE", "BZERO"))
    blank, scale, zero = card(hdu.header, "BLANK"), 1.0 if scale is None else scale, zero or 0.0
    whole = all(side == 1 for side in hdu.shape[:-2]) and all(each in (0, slice(None)) for each in index)
    try:
        data = read_rice(hdu, name, index, threads) if raw else None
        if data is None:
            data = hdu.data[index] if whole or not raw else hdu.section[index]
    except (TypeError, ValueError) as error:
        cause = (
            "is truncated or damaged: its pixels cannot be read" if raw else "cannot be read by astropy; give its file"
        )
        raise ChiselError(f"{name} {cause} ({reason(error)}).") from error
    masked = None
    if data.dtype.kind in "iu" and isinstance(blank, int):
        masked = data == (blank if raw else blank + int(zero))
    values = _scaled(data, scale, zero) if raw else data
    return values if masked is None else np.ma.masked_array(values, masked)


def sections_of(
    path: Path, number: int, hdu: Any, name: str, index: tuple[Any, ...], shape: Shape
) -> tuple[Sections, Any]:
    """Returns the values of that plane of that HDU, and where they are BLANK, if anywhere."""
    first, state = index.index(slice(None)), _state(path)

    def reader(top: int, bottom: int, part: Callable[[Any], np.ndarray] = np.ma.getdata) -> Reader:
        return partial(
            _read_section,
            path.absolute(),
            state,
            number,
            name,
            (*index[:first], slice(top, bottom), *index[first + 1 :]),
            part,
        )

    last_row = reader(shape[0] - 1, shape[0], np.ma.asarray)()  # also finds out now whether the file is whole
    masked = (
        Sections(shape, bool, partial(reader, part=np.ma.getmaskarray))
        if "BLANK" in hdu.header and hdu.header["BITPIX"] > 0
        else None
    )
    return Sections(shape, last_row.dtype, reader), masked


def _read_section(
    path: Path, state: object, number: int, name: str, index: tuple[Any, ...], part: Callable[[Any], np.ndarray]
) -> np.ndarray:
    with open_fits(path, mapped=False) as hdus:
        if _state(path) != state:
            raise ChiselError(f"{name} has changed since it was opened, and its pixels were not kept; open it again.")
        return part(pixels_of(hdus[number], name, index, threads=1))  # strips are shared out instead


def _state(path: Path) -> tuple[int, int]:
    """Gives what changes when a file is replaced, and is the same on every machine that shares it."""
    found = path.stat()
    return found.st_size, found.st_mtime_ns


def _scaled(data: np.ndarray, scale: float, zero: float) -> np.ndarray:
    if (scale, zero) == (1, 0):
        return data
    bits = 8 * data.itemsize
    if scale == 1 and (data.dtype.kind, zero) in (("i", 2.0 ** (bits - 1)), ("u", -(2.0 ** (bits - 1)))):
        flipped = data.astype(f"u{data.itemsize}") ^ np.array(2 ** (bits - 1), f"u{data.itemsize}")
        return flipped if zero > 0 else flipped.view(f"i{data.itemsize}")
    values: Any = data.astype(np.float32 if data.itemsize <= 2 or data.dtype.str[1:] == "f4" else np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        values *= scale
        values += zero
    return values


def asinh_scale(header: Cards) -> tuple[float, float] | None:
    """Returns the softening and the offset, if the values are stored on Pan-STARRS' asinh scale."""
    softening, offset = positive(header, "BSOFTEN"), number(header, "BOFFSET")
    return None if softening is None or offset is None else (softening, offset)


def could_be_asinh(values: np.ndarray) -> bool:
    """Says whether the values are small enough to be on the asinh scale.

    A cut-out service may have made them linear, and left the keywords.
    """
    return not (np.abs(values) > GREATEST_ASINH).any()


def linear(values: np.ndarray, softening: float, offset: float) -> np.ndarray:
    return offset + 2 * softening * np.sinh(values.astype(np.float32) * np.float32(0.4 * math.log(10)))
