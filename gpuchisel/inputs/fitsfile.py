"""Opening FITS files as they really come, and finding the image in them."""

from __future__ import annotations

import os
import re
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable, reason
from gpuchisel.inputs.limits import addresses_are_limited
from gpuchisel.inputs.structure import BLOCK, checked_stream, is_cube

HduKey = int | str | tuple[str, int] | None
READERS = ("astropy.io.fits", "gzip", "bz2", "_compression", "compression")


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
def open_fits(path: Path, mapped: bool = True) -> Iterator[fits.HDUList]:
    """Opens a FITS file, and leaves its pixels unscaled.

    What goes wrong with the file, here or in the block, leaves as a `ChiselError`. astropy maps a file whole, which
    counts against `ulimit -v`; so under that limit, or if not `mapped`, it reads only what is asked for.
    """
    name, memmap = printable(path), None if mapped and not addresses_are_limited() else False
    try:
        with (
            quietly(),
            path.open("rb") as file,
            fits.open(checked_stream(file, name), do_not_scale_image_data=True, memmap=memmap) as hdus,
        ):
            yield hdus
    except ChiselError:
        raise
    except MemoryError:
        raise ChiselError(f"{name} is too large for the memory at hand; give a lower max_memory.") from None
    except FileNotFoundError:
        raise ChiselError(f"{name} does not exist.") from None
    except IsADirectoryError:
        raise ChiselError(f"{name} is a folder, not a FITS file.") from None
    except Exception as error:  # damage surfaces from astropy and the decompressors as almost any type
        if getattr(error, "errno", None) is not None:
            raise ChiselError(f"{name} cannot be read ({reason(error)}).") from error
        if not _came_from_a_reader(error):
            raise
        raise ChiselError(f"{name} is truncated or damaged ({reason(error)}).") from error


def _came_from_a_reader(error: BaseException) -> bool:
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    last_of_ours = max(place for place, module in enumerate(modules) if module.startswith("gpuchisel"))
    return any(module.startswith(READERS) for module in modules[last_of_ours:])


def card(header: fits.Header, keyword: str, default: Any = None) -> Any:
    """Returns a card's value, or the default if it is missing or cannot be parsed."""
    try:
        return header.get(keyword, default)
    except fits.VerifyError:
        return default


def is_image(hdu: Any) -> bool:
    return (
        isinstance(hdu, fits.PrimaryHDU | fits.ImageHDU) and hdu.is_image and len(hdu.shape) >= 2 and min(hdu.shape) > 0
    )


def hdu_name(hdu: Any) -> str:
    return str(card(hdu.header, "EXTNAME") or card(hdu.header, "EXTTYPE") or "").strip().upper()


def science_images(hdus: fits.HDUList, cubes: bool = False) -> list[int]:
    """Returns the HDUs named SCI; else DATA; else the 2-D images (or the cubes, if wanted); else any images."""
    images = [index for index, hdu in enumerate(hdus) if is_image(hdu)]
    return (
        [index for index in images if hdu_name(hdus[index]) == "SCI"]
        or [index for index in images if hdu_name(hdus[index]) == "DATA"]
        or [index for index in images if is_cube(hdus[index].shape) == cubes]
        or images
    )


def find_image(hdus: fits.HDUList, name: str, hdu: HduKey, cubes: bool = False, version: int | None = None) -> int:
    """Returns the index of the image that `hdu` names. Among equal names, that of the given `version` is preferred."""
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


def ends_early(hdus: fits.HDUList) -> bool:
    """Says whether the file is cut short.

    astropy stops without an error at a header that is cut short. Padding that is missing, or extra, does no harm.
    """
    last = hdus[-1].fileinfo() if hdus._file else None
    if not last or last["file"].closed:
        return False
    file, hdu = last["file"], hdus[-1]
    size = last["datSpan"] - BLOCK + 1 if isinstance(hdu, fits.CompImageHDU) else hdu.size
    if file.size and last["datLoc"] + size > file.size:
        return True
    if file.size and last["datLoc"] + last["datSpan"] >= file.size:
        return False
    file.seek(last["datLoc"] + last["datSpan"])
    after = file.read(8)
    return bool(after) and b"XTENSION".startswith(after)


def check_whole(hdus: fits.HDUList, name: str, extensions: int | None = None) -> None:
    if ends_early(hdus) or len(hdus) - 1 < (extensions or 0):
        raise ChiselError(f"{name} is truncated or damaged: it ends before its last HDU does.")
