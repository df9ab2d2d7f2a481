"""Opening FITS files as they really come, and finding the image in them."""

from __future__ import annotations

import bz2
import gzip
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable, reason
from gpuchisel.inputs.limits import check_size

HduKey = int | str | tuple[str, int] | None
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}


class Address(NamedTuple):
    """`file.fits[SCI,2]`, taken apart."""

    path: Path
    hdu: HduKey

    @classmethod
    def parse(cls, text: str | os.PathLike[str], hdu: HduKey = None) -> Address:
        text = os.fsdecode(text)
        match = re.fullmatch(r"(.*)\[([^\[\]]+)\]", text, re.DOTALL)
        if match and not os.path.exists(text):
            if hdu is not None and _key(hdu) != _key(match[2]):
                raise ChiselError(f"{printable(text)} names an HDU, and hdu={hdu!r} names another.")
            text, hdu = match[1], match[2]
        return cls(Path(os.path.expanduser(text)), hdu)


def _key(hdu: HduKey) -> HduKey:
    if isinstance(hdu, tuple):
        return str(hdu[0]).strip().upper(), int(hdu[1])
    if not isinstance(hdu, str):
        return hdu
    name, _, version = (part.strip().upper() for part in hdu.partition(","))
    if version:
        return (name, int(version)) if version.isdecimal() else hdu
    return int(name) if name.isdecimal() else name


class _Quiet:
    """Silences astropy's remarks on odd headers. The warning filters are global, so threads take turns."""

    lock = threading.RLock()

    @classmethod
    def renew(cls) -> None:
        cls.lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Quiet.renew)


@contextmanager
def quietly() -> Iterator[None]:
    with _Quiet.lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        yield


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Whatever goes wrong with the file, here or in the block, leaves as a `ChiselError`."""
    name = printable(path)
    try:
        with quietly():
            compressed = _check_start(path, name)
            with path.open("rb") as file, fits.open(file, decompress_in_memory=compressed) as hdus:
                yield hdus
    except ChiselError:
        raise
    except MemoryError:
        raise ChiselError(f"{name} is too large for the memory at hand; cut it into pieces.") from None
    except FileNotFoundError:
        raise ChiselError(f"{name} does not exist.") from None
    except IsADirectoryError:
        raise ChiselError(f"{name} is a folder, not a FITS file.") from None
    except Exception as error:  # damage surfaces from astropy and the decompressors as almost any type
        damaged = getattr(error, "errno", None) is None
        raise ChiselError(
            f"{name} {'is truncated or damaged' if damaged else 'cannot be read'} ({reason(error)})."
        ) from error


def _check_start(path: Path, name: str) -> bool:
    """Whether the file is compressed as a whole. If so, its size is checked before it is unpacked."""
    with path.open("rb") as file:
        start = file.read(6)
    if not start:
        raise ChiselError(f"{name} is empty.")
    opener = _DECOMPRESSORS.get(start[:2])
    with (opener or open)(path, "rb") as file:
        if file.read(6) != b"SIMPLE":
            raise ChiselError(f"{name} is not a FITS file.")
        if opener:
            file.seek(0)
            header = fits.Header.fromfile(file)
            if not header.get("NAXIS") and file.peek(1):
                header = fits.Header.fromfile(file)
            if header.get("XTENSION", "IMAGE") == "IMAGE":
                check_size(name, tuple(header.get(f"NAXIS{axis}", 1) for axis in (2, 1)))
    return bool(opener)


def card(header: fits.Header, keyword: str, default: Any = None) -> Any:
    """A card's value, or the default if it is missing or cannot be parsed."""
    try:
        return header.get(keyword, default)
    except fits.VerifyError:
        return default


def is_image(hdu: Any) -> bool:
    return isinstance(hdu, fits.PrimaryHDU | fits.ImageHDU) and hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape)


def is_cube(shape: tuple[int, ...]) -> bool:
    return sum(side > 1 for side in shape) > 2


def hdu_name(hdu: Any) -> str:
    return str(card(hdu.header, "EXTNAME") or card(hdu.header, "EXTTYPE") or "").strip().upper()


def science_images(hdus: fits.HDUList, cubes: bool = False) -> list[int]:
    """The HDUs named SCI; else DATA; else the 2-D images (or the cubes, if wanted); else any images."""
    images = [index for index, hdu in enumerate(hdus) if is_image(hdu)]
    return (
        [index for index in images if hdu_name(hdus[index]) == "SCI"]
        or [index for index in images if hdu_name(hdus[index]) == "DATA"]
        or [index for index in images if is_cube(hdus[index].shape) == cubes]
        or images
    )


def find_image(hdus: fits.HDUList, name: str, hdu: HduKey, cubes: bool = False, version: int | None = None) -> int:
    """The index of the image that `hdu` names. Among equal names, that of the given `version` is preferred."""
    key = _key(hdu)
    if key is None:
        found = science_images(hdus, cubes)
        if not found:
            check_whole(hdus, name)
            tables = any(isinstance(each, fits.BinTableHDU | fits.TableHDU) for each in hdus)
            raise ChiselError(f"{name} holds no 2-D image{', only tables' if tables else ''}.")
        return found[0]

    def answers(index: int, each: Any) -> bool:
        names = hdu_name(each), str(card(each.header, "EXTTYPE", "")).upper(), "" if index else "PRIMARY"
        return key in (index, *names, *((n, card(each.header, "EXTVER", 1)) for n in names))

    found = [index for index, each in enumerate(hdus) if answers(index, each)]
    if not found or not is_image(hdus[found[0]]):
        check_whole(hdus, name)
        images = ", ".join(describe(hdus, index) for index, each in enumerate(hdus) if is_image(each)) or "none"
        raise ChiselError(f"{name} has no 2-D image in HDU {printable(str(hdu))}; its images are in: {images}.")
    return next((index for index in found if card(hdus[index].header, "EXTVER", 1) == version), found[0])


def describe(hdus: fits.HDUList, index: int) -> str:
    label = printable(hdu_name(hdus[index]))
    return f"{index} ({label})" if label else str(index)


def check_whole(hdus: fits.HDUList, name: str, extensions: int | None = None) -> None:
    """astropy stops without an error at a header that is cut short."""
    last = hdus.fileinfo(len(hdus) - 1) if hdus._file else None
    cut_short = last and last["file"].size and last["file"].size != last["datLoc"] + last["datSpan"]
    if cut_short or len(hdus) - 1 < (extensions or 0):
        raise ChiselError(f"{name} is truncated or damaged: it ends before its last HDU does.")


def pixels_of(hdu: Any, name: str) -> np.ndarray:
    """The scaled values. astropy leaves BLANK in unsigned images, so it is masked here."""
    blank, zero = card(hdu.header, "BLANK"), card(hdu.header, "BZERO", 0)
    try:
        data = hdu.data
    except (TypeError, ValueError) as error:
        raise ChiselError(f"{name} is truncated or damaged: its pixels cannot be read ({reason(error)}).") from error
    if data.dtype.kind in "iu" and isinstance(blank, int):
        return np.ma.masked_array(data, data == blank + int(zero))
    return data
