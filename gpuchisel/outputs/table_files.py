"""One table in a file of its own, in the format that its name asks for."""

from __future__ import annotations

import bz2
import gzip
import io
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from gpuchisel.common.atomic import check_target, replacing
from gpuchisel.common.errors import ChiselError, UsageError, optional_module
from gpuchisel.common.text import printable, reason
from gpuchisel.inputs.fitsfile import quietly
from gpuchisel.inputs.structure import BLOCK
from gpuchisel.outputs.hdus import header_bytes
from gpuchisel.outputs.plain_tables import encoded_as_it_is
from gpuchisel.outputs.primary_header import FIRST_CARDS
from gpuchisel.products.plain_table import AnyTable, PlainTable

if TYPE_CHECKING:
    from astropy.table import Table

FORMATS = {
    **dict.fromkeys((".txt", ".dat", ".cat", ".asc", ".ascii"), "ascii.commented_header"),
    **dict.fromkeys((".tsv", ".tab"), "ascii.tab"),
    **dict.fromkeys((".vot", ".votable", ".xml"), "votable"),
    **dict.fromkeys((".parquet", ".parq", ".pq"), "parquet"),
    **dict.fromkeys((".h5", ".hdf5"), "hdf5"),
    **dict.fromkeys((".html", ".htm"), "ascii.html"),
    **dict.fromkeys((".tbl", ".ipac"), "ascii.ipac"),
    ".ecsv": "ascii.ecsv",
    ".csv": "ascii.csv",
    ".rdb": "ascii.rdb",
    ".tex": "ascii.latex",
    ".reg": "ds9",
    ".ldac": "ldac",
}
COMPRESSED = (".gz", ".bz2")
TILED = ".fz"
"""Ends the name of a FITS file whose images are compressed in tiles."""
UNTYPED = ("ascii.commented_header", "ascii.tab", "ascii.csv", "ascii.rdb", "ascii.ipac", "ascii.html", "ascii.latex")
"""The formats that have no booleans. They get 0 and 1, since the word False would come back as text, which is true."""
NOT_IN_VOTABLES = {"i1": "i2", "u2": "i4", "u4": "i8", "f2": "f4"}
PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".tif", ".tiff", ".pdf", ".svg", ".eps", ".ps", ".webp", ".bmp")
FOREIGN = (".json", ".yaml", ".yml", ".npy", ".npz", ".pkl", ".xls", ".xlsx", ".asdf", ".feather", ".sqlite", ".db")
FOREIGN_PACKING = (".zip", ".xz", ".zst", ".tar", ".tgz", ".7z")
NEEDED = {"parquet": ("pyarrow.parquet", "gpuchisel's parquet extra"), "hdf5": ("h5py", "h5py")}


def endings(path: Path) -> tuple[str, str, str]:
    """Splits a name into its stem, its format's ending and its compression's."""
    packing = path.suffix if path.suffix.lower() in COMPRESSED else ""
    inner = Path(path.name.removesuffix(packing) or path.name)
    return inner.stem, inner.suffix, packing


def format_of(path: Path) -> str:
    return FORMATS.get(endings(path)[1].lower(), "fits")


def check_format(path: Path) -> None:
    """Refuses a name that promises a format which cannot be written."""
    name, (stem, ending, _) = printable(path), map(str.lower, endings(path))
    if ending in PICTURES:
        raise UsageError(f"{name} names a picture; write a FITS file or a table, and save result.plot() for a picture.")
    if ending in FOREIGN:
        raise UsageError(f"{name} names a format that is not written; choose .fits, .ecsv, .csv, .parquet or .vot.")
    if ending in FOREIGN_PACKING or (ending == TILED and Path(stem).suffix in FORMATS):
        raise UsageError(f"{name} cannot be compressed in that way; choose .gz or .bz2, or .fz for FITS.")
    if needed := NEEDED.get(format_of(path)):
        optional_module(needed[0], f"Writing {printable(path.name)}", needed[1])


def check_table_target(path: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    """Refuses a name that cannot be written, for a table that is not one image's catalogue."""
    if format_of(path) in ("ds9", "ldac"):
        raise ChiselError(f"{printable(path)} can hold only one image's catalogue; choose .fits, .ecsv or the like.")
    check_format(path)
    check_target(path, overwrite, inputs)


@contextmanager
def writing(path: Path, overwrite: bool, sync: bool = True) -> Iterator[IO[bytes]]:
    """Opens a file that becomes `path`, compressed if its name says so, when the block succeeds."""
    packing = endings(path)[2].lower()
    # It is new and empty. Truncating it would make ext4 flush it on closing.
    with replacing(path, overwrite, sync) as temporary, temporary.open("r+b") as file:
        if not packing:
            yield file
            return
        packed: Any = gzip.GzipFile(path.stem, "wb", 1, file, mtime=0) if packing == ".gz" else bz2.BZ2File(file, "wb")
        with packed:
            yield packed


def write_lone_table(table: Table, name: str, path: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    check_table_target(path, overwrite, inputs)
    with writing(path, overwrite) as file:
        write_as(file, table, name, format_of(path))


def write_as(file: IO[bytes], table: Table, name: str, kind: str) -> None:
    if kind == "fits":
        file.write(header_bytes(FIRST_CARDS))
        return write_table(file, name, table)
    try:
        with quietly():  # of units that the format does not know
            file.write(encoded(table, kind))
    except (TypeError, ValueError) as error:
        raise ChiselError(f"The table cannot be written as {kind} ({reason(error)}); .ecsv holds more.") from error


def write_table(file: IO[bytes], name: str, table: AnyTable) -> None:
    """Writes a table of either kind as one HDU of a FITS file."""
    parts = encoded_as_it_is(name, table, len(table)) if isinstance(table, PlainTable) else None
    if parts is None:
        from gpuchisel.outputs.fits_tables import header_and_rows  # slow to import

        parts = header_and_rows(name, table.as_astropy() if isinstance(table, PlainTable) else table)
    header, rows = parts
    file.write(header + rows + bytes(-len(rows) % BLOCK))


def _converted(table: Table, types: dict[str, str]) -> Table:
    """Gives the columns of some types others that hold the same values."""
    plain = table.copy(copy_data=False)
    for name, column in table.columns.items():
        if hasattr(column, "dtype") and (other := types.get(column.dtype.str[1:])):
            plain.replace_column(name, column.astype(other), copy=False)
    return plain


def encoded(table: Table, kind: str) -> bytes:
    if kind.startswith("ascii"):
        text = io.StringIO()
        (_converted(table, {"b1": "i2"}) if kind in UNTYPED else table).write(text, format=kind)
        return text.getvalue().encode("utf-8", "backslashreplace")
    buffer = io.BytesIO()
    if kind == "votable":
        from astropy.io.votable import from_table, tree

        document = from_table(_converted(table, NOT_IN_VOTABLES))
        document.infos.extend(tree.Info(name=name, value=str(value)) for name, value in table.meta.items())
        document.to_xml(buffer)
    elif kind == "hdf5":
        with optional_module("h5py", "HDF5", "h5py").File(buffer, "w") as group:
            table.write(group, format=kind, path="table", serialize_meta=True)
    else:
        with tempfile.TemporaryDirectory() as folder:  # astropy writes Parquet only by name
            table.write(Path(folder, "table"), format=kind)
            return Path(folder, "table").read_bytes()
    return buffer.getvalue()
