"""Checking a FITS file's sizes before astropy sees them: a bad one sends it round in circles, or eats all memory."""

from __future__ import annotations

import bz2
import gzip
import io
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from gpuchisel.common.errors import ChiselError
from gpuchisel.inputs.limits import check_size, free_memory

BLOCK = 2880  # bytes, as the FITS standard says
MOST_HEADER_BLOCKS = 10_000  # a header that has not ended by then is damaged
CHUNK = 2**24  # bytes that are unpacked at once
DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
SIZE_CARD = re.compile(rb"(BITPIX|NAXIS\d*|[PG]COUNT) *= *([^/]*?) *(/.*)?", re.DOTALL)
KEPT_FILES = 3  # that stay unpacked: an image, its mask and its weights

_batches: list[None] = []
_kept: dict[tuple[int, ...], bytes] = {}


def is_cube(shape: tuple[int, ...]) -> bool:
    return sum(side > 1 for side in shape) > 2


def is_packed(path: Path) -> bool:
    """Says whether it is compressed as a whole, so that no section of it can be read alone."""
    with path.open("rb") as file:
        return file.read(2) in DECOMPRESSORS


def is_fits(path: Path) -> bool:
    """Says whether it starts as a FITS file does, or is compressed."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(BLOCK)
        return start[:2] in DECOMPRESSORS or (start.startswith(b"SIMPLE") and b"\n" not in start)
    return False


@contextmanager
def keeping_unpacked() -> Iterator[None]:
    """Keeps unpacked files within the block, so that a compressed mosaic is unpacked once for all its chips."""
    _batches.append(None)
    try:
        yield
    finally:
        _batches.pop()
        _kept.clear()


def checked_stream(file: IO[bytes], name: str) -> IO[bytes]:
    """Unpacks a file that is compressed as a whole, unless it is a cube, of which little is needed."""
    if not (start := file.read(2)):
        raise ChiselError(f"{name} is empty.")
    file.seek(0)
    stream = DECOMPRESSORS[start](file) if start in DECOMPRESSORS else file
    if stream.read(6) != b"SIMPLE":
        raise ChiselError(f"{name} is not a FITS file.")
    key = (found := os.fstat(file.fileno())).st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
    if kept := _kept.get(key):
        return io.BytesIO(kept)
    if stream is not file:
        first = next((shape for shape in _shapes(stream, name) if shape), ())
        check_size(name, first[-2:])
        if not is_cube(first):
            file = stream = _unpacked(stream, name)
    images = sum(map(bool, _shapes(stream, name)))
    if _batches and isinstance(file, io.BytesIO):
        for older in list(_kept)[: -KEPT_FILES + 1]:
            _kept.pop(older, None)
        if images > 1:
            _kept[key] = file.getvalue()
    file.seek(0)
    return file


def _unpacked(stream: IO[bytes], name: str) -> io.BytesIO:
    contents, most = io.BytesIO(), None
    stream.seek(0)
    while contents.write(stream.read(CHUNK)) == CHUNK:
        if contents.tell() > (most := most or free_memory() // 2):
            raise ChiselError(f"{name} is too large to unpack in the memory at hand; unpack it on disk first.")
    return contents


def _shapes(stream: IO[bytes], name: str) -> Iterator[tuple[int, ...]]:
    """Yields the shape of each image in turn, as far as there are whole headers."""
    stream.seek(0)
    first = True
    while (header := _next_header(stream)) is not None:
        cards = (SIZE_CARD.fullmatch(header, at, at + 80) for at in range(0, len(header), 80) if header[at] in b"BNPG")
        stated = {card[1].decode(): card[2].decode("ascii", "replace") for card in reversed([*filter(None, cards)])}

        def size(keyword: str, allowed: Any = range(2**63), stated: dict[str, str] = stated) -> int:
            value = stated.get(keyword, "missing")
            if not re.fullmatch(r"[-+]?\d+", value) or int(value) not in allowed:
                raise ChiselError(f"{name} is damaged: its {keyword} is {value}.")
            return int(value)

        bits = abs(size("BITPIX", (8, 16, 32, 64, -32, -64)))
        shape = tuple(size(f"NAXIS{axis}") for axis in range(size("NAXIS", range(1000)), 0, -1))
        extra, groups = (size(key) if key in stated else usual for key, usual in (("PCOUNT", 0), ("GCOUNT", 1)))
        if first or b"IMAGE" in header[:80]:
            yield shape
        length = bits // 8 * groups * (extra + math.prod(shape)) if shape else 0
        if length > 2**60:
            raise ChiselError(f"{name} is damaged: it states a size of {length:.1e} bytes.")
        with suppress(OSError):  # it lies beyond what the file system allows, so the next read finds nothing
            stream.seek(length + -length % BLOCK, io.SEEK_CUR)
        first = False
    if first:
        raise ChiselError(f"{name} is truncated or damaged: its header has no end.")


def _next_header(stream: IO[bytes]) -> bytes | None:
    blocks = [stream.read(BLOCK)]
    if not blocks[0].startswith((b"SIMPLE", b"XTENSION")):
        return None
    while len(blocks[-1]) == BLOCK and len(blocks) <= MOST_HEADER_BLOCKS:
        if any(blocks[-1].startswith((b"END ", b"END\0"), at) for at in range(0, BLOCK, 80)):
            return b"".join(blocks)
        blocks.append(stream.read(BLOCK))
    return None
