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
from gpuchisel.common.text import printable
from gpuchisel.common.version import FORMAT_VERSION
from gpuchisel.inputs.fitsfile import hdu_name, open_fits
from gpuchisel.inputs.header import OBSERVATION, Cards, filter_of, number, start_mjd
from gpuchisel.inputs.structure import BLOCK
from gpuchisel.outputs.fits_tables import header_and_rows, read_table
from gpuchisel.outputs.hdus import header_bytes
from gpuchisel.outputs.layout import FORMAT_KEYWORD, TABLE_HDUS
from gpuchisel.outputs.primary_header import FIRST_CARDS, recorded_cards
from gpuchisel.outputs.table_files import check_format, encoded, endings, format_of, writing

FRAME_DESCRIPTION = "The frame that gpuchisel measured"
OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
UNCOLLECTED_ROWS = 50_000  # between collections of garbage, which bounds the memory
GROWING = ("fits", "parquet", "ascii.ecsv", "ascii.csv", "ascii.tab", "ascii.commented_header")


def check_mergeable(path: Path) -> None:
    check_format(path)
    if format_of(path) not in (*GROWING, "ldac"):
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
    if format_of(path) == "ldac":
        return FORMAT_KEYWORD.encode() in start
    return FRAME_DESCRIPTION.encode() in start or re.match(rb"(# )?frame\W.*\bx\Wy\Wx_image", start) is not None


def write_merged(outputs: dict[str, Path], table: str, path: Path, overwrite: bool) -> None:
    """Writes every frame's rows of that table to one file. `outputs` holds each frame's FITS file, by its name."""
    name, kind = TABLE_HDUS[table], format_of(path)
    length, unlike, headers = _survey(list(outputs.values()), name)
    if unlike:
        warn(f"The frames differ in the units of {', '.join(unlike[:3])}, so {printable(path)} states none there.")
    frames = _table_of_frames(list(outputs), headers, as_bytes=kind == "fits")
    if 0 < (instrumental := np.count_nonzero(np.isnan(frames["zeropoint"]))) < len(frames):
        warn(
            f"{printable(path)} mixes calibrated magnitudes with instrumental ones, since {instrumental} of the"
            f" {len(frames)} frames have no zero point; their rows have NaN in zeropoint."
        )

    def chunks() -> Iterator[Table]:
        uncollected = 0
        for place, output in enumerate(outputs.values()):
            with open_fits(output) as hdus:
                chunk = read_table(hdus[name])
            _add_columns(chunk, frames[np.full(len(chunk), place)])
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
            for place, chunk in enumerate(chunks()):
                file.write(encoded(chunk, kind)[len(encoded(chunk[:0], kind)) if place else 0 :])


def _survey(paths: list[Path], name: str) -> tuple[int, list[str], list[Cards]]:
    """Reads, from the headers, the number of rows, the columns whose units differ, and what each frame observed."""
    length, first, observed = 0, None, []
    unlike: dict[str, None] = {}
    for path in paths:
        with open_fits(path) as hdus:
            header = next((hdu.header for hdu in hdus if hdu_name(hdu) == name), None)
            cards = recorded_cards(hdus[0].header)
        observed.append({keyword: cards[keyword] for keyword in (*OBSERVATION, "ZEROPNT") if keyword in cards})
        numbers = range(1, header["TFIELDS"] + 1) if header else ()
        units = {header[f"TTYPE{n}"]: header.get(f"TUNIT{n}") for n in numbers} if header else {}
        first = first or units
        if header is None or list(units) != list(first):
            raise ChiselError(f"{printable(path)} has no {name} table like the other frames', so none can be merged.")
        length += header["NAXIS2"]
        unlike |= {column: None for column, unit in units.items() if unit != first[column]}
    return length, list(unlike), observed


def _table_of_frames(names: list[str], headers: list[Cards], as_bytes: bool) -> Table:
    """Makes a row for each frame, with the columns that all of its own rows get."""

    def texts(values: list[str]) -> np.ndarray:
        return np.array([each.encode() for each in values] if as_bytes else values)

    def numbers(keyword: str) -> np.ndarray:
        return np.array([number(cards, keyword) for cards in headers], float)

    return Table(
        [
            Column(texts(names), "frame", description=FRAME_DESCRIPTION),
            Column(numbers("ZEROPNT"), "zeropoint", unit="mag", description="The frame's; NaN if it has none"),
            Column(texts([*map(filter_of, headers)]), "filter", description="The frame's filter"),
            Column([*map(start_mjd, headers)], "mjd", unit="d", description="When the exposure began"),
            Column(numbers("EXPTIME"), "exptime", unit="s", description="How long it lasted"),
        ]
    )


def _add_columns(chunk: Table, of_the_frame: Table) -> None:
    """Puts the frame's name first, and the rest last. A user's column of the same name gives way."""
    for name in chunk.colnames:
        if name.lower() in of_the_frame.colnames:
            chunk.rename_column(name, f"{name}_given")
    chunk.add_columns(list(of_the_frame.itercols()), [0, *[len(chunk.columns)] * (len(of_the_frame.columns) - 1)])


def _write_fits(file: IO[bytes], chunks: Iterator[Table], name: str, length: int) -> None:
    header, first = header_and_rows(name, next(chunks), length)
    file.write(header_bytes(FIRST_CARDS) + header)
    written = file.write(first) + sum(file.write(header_and_rows(name, chunk)[1]) for chunk in chunks)
    file.write(bytes(-written % BLOCK))


def _write_parquet(file: IO[bytes], chunks: Iterator[Table]) -> None:
    """Writes the chunks as Parquet. Each goes through astropy, whose schema keeps the units and descriptions."""
    arrow, parquet = (optional_module(name, "Parquet", "pyarrow") for name in ("pyarrow", "pyarrow.parquet"))
    groups = (parquet.read_table(arrow.BufferReader(encoded(chunk, "parquet"))) for chunk in chunks)
    first = next(groups)
    with parquet.ParquetWriter(file, first.schema) as writer:
        for group in chain([first], groups):
            writer.write_table(group)
