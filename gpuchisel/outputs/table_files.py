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
from gpuchisel.common.errors import ChiselError, optional_module
from gpuchisel.common.text import printable, reason
from gpuchisel.inputs.fitsfile import quietly
from gpuchisel.outputs.fits_tables import write_table
from gpuchisel.outputs.hdus import header_bytes
from gpuchisel.outputs.primary_header import FIRST_CARDS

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
NEEDED = {"parquet": ("pyarrow.parquet", "gpuchisel's parquet extra"), "hdf5": ("h5py", "h5py")}


def endings(path: Path) -> tuple[str, str, str]:
    """Splits a name into its stem, its format's ending and its compression's."""
    packing = path.suffix if path.suffix.lower() in COMPRESSED else ""
    inner = Path(path.name.removesuffix(packing) or path.name)
    return inner.stem, inner.suffix, packing


def format_of(path: Path) -> str:
    return FORMATS.get(endings(path)[1].lower(), "fits")


def check_format(path: Path) -> None:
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


def encoded(table: Table, kind: str) -> bytes:
    if kind.startswith("ascii"):
        text = io.StringIO()
        table.write(text, format=kind)
        return text.getvalue().encode("utf-8", "backslashreplace")
    buffer = io.BytesIO()
    if kind == "votable":
        from astropy.io.votable import from_table, tree

        document = from_table(table)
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
