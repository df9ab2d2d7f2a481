"""Many frames' tables in one file. Only one is held at a time."""

from __future__ import annotations

import bz2
import gc
import gzip
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.table import Column, Table

from gpuchisel.common.errors import ChiselError, UsageError, optional_module, warn
from gpuchisel.common.text import printable, to_card
from gpuchisel.common.version import FORMAT_VERSION
from gpuchisel.inputs.fitsfile import hdu_name, open_fits
from gpuchisel.inputs.structure import BLOCK
from gpuchisel.outputs.fits_tables import read_table, table_header, table_rows
from gpuchisel.outputs.hdus import header_bytes
from gpuchisel.outputs.layout import FORMAT_KEYWORD, TABLE_HDUS
from gpuchisel.outputs.primary_header import FIRST_CARDS
from gpuchisel.outputs.table_files import encoded, endings, format_of, writing
from gpuchisel.products.findings import TABLES

FRAME_DESCRIPTION = "The frame that gpuchisel measured"
OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
UNCOLLECTED_ROWS = 50_000  # between collections of garbage, which bounds the memory
GROWING = ("fits", "parquet", "ascii.ecsv", "ascii.csv", "ascii.tab", "ascii.commented_header")


def check_mergeable(path: Path) -> None:
    if format_of(path) not in GROWING:
        raise UsageError(f"{printable(path)} cannot be written frame by frame; choose .fits, .parquet, .ecsv or .csv.")


def is_merged(path: Path) -> bool:
    """Says whether a file begins as a merged table of ours does."""
    try:
        with OPENERS.get(endings(path)[2].lower(), open)(path, "rb") as file:
            start = file.read(2 * BLOCK)
            if format_of(path) == "parquet":  # its schema comes last
                file.seek(max(path.stat().st_size - 2**17, 0))
                return FRAME_DESCRIPTION.encode() in file.read()
    except (OSError, EOFError):
        return False
    return FRAME_DESCRIPTION.encode() in start or re.match(rb"(# )?frame\Wid\Wx\Wy\Wx_image", start) is not None


def write_merged(outputs: dict[str, Path], table: str, path: Path, overwrite: bool) -> None:
    """Writes every frame's rows to one file. `outputs` holds each frame's FITS file, by the frame's name."""
    name, kind = TABLE_HDUS[TABLES[table]], format_of(path)
    length, unlike = _survey(list(outputs.values()), name)
    if unlike:
        warn(f"The frames differ in the units of {', '.join(unlike[:3])}, so {printable(path)} states none there.")
    frames = {frame: to_card(frame).encode() if kind == "fits" else frame for frame in outputs}
    dtype = np.array(list(frames.values())).dtype

    def chunks() -> Iterator[Table]:
        uncollected = 0
        for frame, output in outputs.items():
            with open_fits(output) as hdus:
                chunk = read_table(hdus[name])
            chunk.add_column(
                Column(np.full(len(chunk), frames[frame], dtype), "frame", description=FRAME_DESCRIPTION), 0
            )
            chunk.meta = {FORMAT_KEYWORD: FORMAT_VERSION}
            for column in unlike:
                chunk[column].unit = None
            yield chunk
            uncollected += len(chunk)
            if uncollected > UNCOLLECTED_ROWS:  # astropy's objects refer to each other, so they wait for the collector
                uncollected = 0
                gc.collect()

    with writing(path, overwrite) as file:
        if kind == "fits":
            _write_fits(file, chunks(), name, length)
        elif kind == "parquet":
            _write_parquet(file, chunks())
        else:
            for number, chunk in enumerate(chunks()):
                file.write(encoded(chunk, kind)[len(encoded(chunk[:0], kind)) if number else 0 :])


def _survey(paths: list[Path], name: str) -> tuple[int, list[str]]:
    """Reads, from the headers, the number of rows and the columns whose units differ between frames."""
    length, first = 0, None
    unlike: dict[str, None] = {}
    for path in paths:
        with open_fits(path) as hdus:
            header = next((hdu.header for hdu in hdus if hdu_name(hdu) == name), None)
        numbers = range(1, header["TFIELDS"] + 1) if header else ()
        units = {header[f"TTYPE{n}"]: header.get(f"TUNIT{n}") for n in numbers} if header else {}
        first = first or units
        if header is None or list(units) != list(first):
            raise ChiselError(f"{printable(path)} has no {name} table like the other frames', so none can be merged.")
        length += header["NAXIS2"]
        unlike |= {column: None for column, unit in units.items() if unit != first[column]}
    return length, list(unlike)


def _write_fits(file: IO[bytes], chunks: Iterator[Table], name: str, length: int) -> None:
    first = next(chunks)
    file.write(header_bytes(FIRST_CARDS) + table_header(name, first, length))
    written = sum(file.write(table_rows(chunk).tobytes()) for chunk in chain([first], chunks))
    file.write(bytes(-written % BLOCK))


def _write_parquet(file: IO[bytes], chunks: Iterator[Table]) -> None:
    """Writes the chunks as Parquet. Each goes through astropy, whose schema keeps the units and descriptions."""
    arrow, parquet = (optional_module(name, "Parquet", "pyarrow") for name in ("pyarrow", "pyarrow.parquet"))
    groups = (parquet.read_table(arrow.BufferReader(encoded(chunk, "parquet"))) for chunk in chunks)
    first = next(groups)
    with parquet.ParquetWriter(file, first.schema) as writer:
        for group in chain([first], groups):
            writer.write_table(group)
