"""Recognising an output that is complete, and was made from the same input in the same way."""

from __future__ import annotations

import hashlib
import os
import secrets
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from gpuchisel.api.known_stars import known_stars
from gpuchisel.arrays.devices import on_host
from gpuchisel.batch.frames import Frame
from gpuchisel.batch.options import BatchOptions
from gpuchisel.common.errors import ChiselError, collected_warnings
from gpuchisel.common.text import printable, to_card
from gpuchisel.common.version import __version__
from gpuchisel.inputs.celestial import sky_positions
from gpuchisel.inputs.fitsfile import Address, is_image
from gpuchisel.inputs.header import cards_of
from gpuchisel.inputs.kernels import kernel_files
from gpuchisel.inputs.planes import array_and_mask
from gpuchisel.inputs.positions import PositionList
from gpuchisel.inputs.structure import BLOCK
from gpuchisel.outputs.layout import FORMAT_KEYWORD
from gpuchisel.outputs.origin import origin_of
from gpuchisel.outputs.primary_header import recorded_cards
from gpuchisel.outputs.read import read_headers
from gpuchisel.outputs.table_files import encoded
from gpuchisel.products.findings import Findings
from gpuchisel.products.quality import Quality
from gpuchisel.settings.options import COMPANIONS, Options

KEYWORD = "JOBHASH"


class Fingerprints:
    """They cover the contents of every input, and all that can change the output. Times of files can mislead."""

    def __init__(self, batch: BatchOptions) -> None:
        options, labels = batch.options, batch.labels
        writing = replace(batch.writing, overwrite=False, sync=False, sources=False, positions=False)
        settings = (
            __version__,
            options.params,
            options.plane,
            options.mask_bits,
            options.zeropoint,
            options.reference_mag,
        )
        digest = _sha1(ascii((settings, batch.last_step, writing)).encode())
        for kind in COMPANIONS:
            given = getattr(options, kind)
            if isinstance(given, str | os.PathLike):  # its contents are hashed for each frame
                given = (address := Address.parse(given)).hdu, address.path == Path()
            elif kind == "reference" and given is not None:
                given = known_stars(options)
            digest.update(ascii((kind, _contents(given))).encode())
        if labels is not None:
            digest.update(ascii(_contents([labels.objects, labels.clumps, labels.detections])).encode())
        digest.update(ascii(_contents(batch.positions)).encode())
        self.common, self.batch_id = digest.hexdigest(), secrets.token_hex(8)

    def of(self, frame: Frame, options: Options) -> str:
        """Gives a frame's fingerprint. `options` name its own files, with any patterns filled in."""
        named = (getattr(options, kind) for kind in COMPANIONS)
        companions = (Address.parse(each).path for each in named if isinstance(each, str | os.PathLike))
        paths = frame.source, *kernel_files(options.params), *(path for path in companions if path != Path())
        files = [_file_digest(path, _state(path), self.batch_id) for path in paths]
        return _sha1(ascii((self.common, frame.hdu, files)).encode()).hexdigest()


def _sha1(data: Any = b"") -> Any:
    return hashlib.sha1(data, usedforsecurity=False)


def _state(path: Path) -> tuple[int, ...]:
    with suppress(OSError):
        found = path.stat()
        return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
    return ()


@lru_cache(maxsize=256)
def _file_digest(path: Path, state: tuple[int, ...], batch_id: str) -> str:
    """Hashes a file. Within one batch, it is read for this once, unless it changes."""
    with suppress(OSError), path.open("rb") as file:  # what cannot be read is reported when it is opened
        return hashlib.file_digest(file, _sha1).hexdigest()
    return ""


def _contents(given: Any) -> Any:
    """Plain values that change whenever anything does that would be read from it."""
    if given is None or isinstance(given, str | int | float):
        return given
    if isinstance(given, PositionList):
        cells = _sha1(encoded(given.table, "ascii.ecsv")).hexdigest() if given.table.colnames else None
        return cells, given.is_icrs, _contents([given.on_the_sky, given.pixels])
    if isinstance(given, fits.Header | dict):
        return cards_of(given)
    if isinstance(given, list | tuple):
        return [_contents(each) for each in given]
    if hasattr(given, "header"):
        return cards_of(given.header), _contents(given.data) if is_image(given) else None
    if hasattr(given, "pixel_to_world") or hasattr(given, "pixel_to_world_values"):
        x, y = np.random.default_rng(0).uniform(0, 1, (2, 200)) * np.geomspace(10, 1e5, 200)
        with collected_warnings():
            return [each.tolist() for each in sky_positions(getattr(given, "low_level_wcs", given), x, y)[:2]]
    values, masked = array_and_mask(given)
    arrays = (np.ascontiguousarray(on_host(each)) for each in (values, masked) if each is not None)
    return [str(getattr(given, "unit", ""))] + [
        (each.dtype.str, each.shape, _sha1(each.data).hexdigest()) for each in arrays
    ]


def finished(path: Path, fingerprint: str) -> tuple[Findings, Quality] | None:
    """Reads what an output's headers say, if it is complete and has that fingerprint."""
    try:
        findings, header = read_headers(path)
    except ChiselError:
        return None
    return (findings, Quality.from_cards(recorded_cards(header))) if header.get(KEYWORD) == fingerprint else None


def part_of(frame: Frame, batch: BatchOptions) -> str:
    return to_card(f"{frame.hdu} {batch.options.plane}".upper())


def check_replaceable(frame: Frame, batch: BatchOptions) -> bool:
    """Says whether there is an output that resuming may replace: a stale or broken one of ours, from the same input."""
    if (origin := origin_of(frame.output)) is not None:
        if origin.path == os.path.realpath(frame.source) and origin.part in (None, part_of(frame, batch)):
            return True
        same_file = origin.path == os.path.realpath(frame.source)
        other = "another HDU or plane" if same_file else printable(origin.path or "an array")
        raise ChiselError(
            f"{printable(frame.output)} is the output of {other}, not of {frame.name}; choose another folder, or pass"
            " --overwrite or overwrite=True to replace it."
        )
    with suppress(OSError), frame.output.open("rb") as file:
        start = file.read(BLOCK)
        return not start or FORMAT_KEYWORD.encode() in start
    return False
