"""Tables to FITS and back, with whatever a user has added to them."""

from __future__ import annotations

import io
import math
import re
from typing import IO, Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import from_card, reason, to_card
from gpuchisel.inputs.fitsfile import quietly
from gpuchisel.inputs.structure import BLOCK
from gpuchisel.inputs.units import parse_unit
from gpuchisel.outputs.hdus import extension_header, header_bytes

FORMATS = {"f4": "E", "f8": "D", "i2": "I", "i4": "J", "i8": "K", "b1": "L"}
STRUCTURAL = re.compile(
    r"XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|THEAP|EXTNAME|SIMPLE|END|COMMENT|HISTORY|CONTINUE|LONGSTRN"
    r"|T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|DISP|DIM|COMM)\d+"
)
REST = "MORE"
"""The card that holds, as YAML, what FITS has no place for."""


def write_table(file: IO[bytes], name: str, table: Table) -> None:
    header, rows = header_and_rows(name, table)
    file.write(header + rows + bytes(-len(rows) % BLOCK))


def header_and_rows(name: str, table: Table, length: int | None = None) -> tuple[bytes, bytes]:
    """Encodes a table, without its padding. With a `length`, the header is for so many rows like these."""
    length = len(table) if length is None else length
    if all(map(_is_plain, table.itercols())) and len({*map(str.lower, table.colnames)}) == len(table.columns):
        return table_header(name, table, length), table_rows(table).tobytes()
    return _through_astropy(name, table, length)


def table_rows(table: Table) -> np.ndarray:
    """Encodes a table's plain columns as FITS rows, several times faster than astropy does."""
    rows = np.empty(len(table), [(name, c.dtype.newbyteorder(">"), c.shape[1:]) for name, c in table.columns.items()])
    for name, column in table.columns.items():
        rows[name] = column
        if column.dtype == bool:
            rows[name].view(np.uint8)[:] = np.where(column, ord("T"), ord("F"))
    return rows


def table_header(name: str, table: Table, length: int) -> bytes:
    cards: list[tuple[Any, ...]] = [("TFIELDS", len(table.columns)), ("EXTNAME", name)]
    for number, column in enumerate(table.itercols(), 1):
        code = f"{column.itemsize}A" if column.dtype.kind == "S" else FORMATS[column.dtype.str[1:]]
        about = {"TTYPE": column.name, "TFORM": code, "TCOMM": column.description, "TUNIT": unit_text(column.unit)}
        if shape := column.shape[1:]:
            about |= {"TFORM": f"{math.prod(shape)}{code}", "TDIM": f"({','.join(map(str, shape[::-1]))})"}
        cards += [(f"{stem}{number}", to_card(text)) for stem, text in about.items() if text]
    width = table_rows(table[:0]).itemsize
    return extension_header("BINTABLE", 8, (length, width), cards + _meta_cards(table.meta, {}))


def read_table(hdu: Any) -> Table:
    rest = _yaml().load(from_card(hdu.header[REST])) if REST in hdu.header else {}
    table = Table.read(hdu, mask_invalid=False, unit_parse_strict="silent", astropy_native=False)
    if "columns" not in rest:  # in native byte order, and free of the file
        table = Table(table.as_array(), meta=table.meta)
    comments = {hdu.header[f"TTYPE{n}"]: n for n in range(1, hdu.header["TFIELDS"] + 1)}
    table = table.copy()
    for name, column in list(table.columns.items()):
        if isinstance(column, Column) and not column.dtype.isnative:
            table.replace_column(name, column.astype(column.dtype.newbyteorder("=")), copy=False)
    for name, number in comments.items():
        description = from_card(table.meta.pop(f"TCOMM{number}", "")) or None
        if isinstance(table.columns.get(name), Column) and "columns" not in rest:
            table[name].unit, table[name].description = parse_unit(hdu.header.get(f"TUNIT{number}")), description
    for name, kind in rest.get("columns", {}).items():
        table[name] = _restored(table[name], kind)
    for name, unit in rest.get("units", {}).items():
        table[name].unit = _unit(unit)
    for name, original in rest.get("names", {}).items():
        table.rename_column(name, original)
    for name, form in rest.get("formats", {}).items():
        table[name].format = form
    twins = {str(key).upper() for key in rest.get("meta", {})}
    kept = {key: value for key, value in table.meta.items() if key not in ("EXTNAME", "LONGSTRN", REST, *twins)}
    table.meta = {key: from_card(v) if isinstance(v, str) else v for key, v in kept.items()} | rest.get("meta", {})
    return table


def unit_text(unit: Any) -> str:
    """Spells a unit as FITS does, if FITS can."""
    return "" if unit is None else unit.to_string("fits") if _is_standard(unit) else str(unit)


def _is_plain(column: Any) -> bool:
    plain = type(column) is Column and not column.meta and not column.format
    plain = plain and (column.dtype.str[1:] in FORMATS or (column.dtype.kind == "S" and column.itemsize > 0))
    return plain and column.ndim == 1 and re.fullmatch(r"\w{1,68}", column.name, re.ASCII) is not None


def _through_astropy(name: str, table: Table, length: int) -> tuple[bytes, bytes]:
    """Encodes a table through astropy, which keeps masks, quantities and coordinates.

    What it would refuse or lose is recoded first.
    """
    stored = Table(table, copy=False)
    rest: dict[str, Any] = {"columns": {}, "names": {}, "formats": {}, "units": {}}
    stored.meta = {}
    for (label, column), kept in zip(table.columns.items(), _fits_names(table.colnames), strict=True):
        if kind := _recoding(column):
            stored.replace_column(label, _recoded(column, kind), copy=False)
            rest["columns"][kept] = kind
        if kept != label:
            stored.rename_column(label, kept)
            rest["names"][kept] = label
        if isinstance(column, Column) and isinstance(column.format, str):
            rest["formats"][label] = column.format  # FITS would add a width
        if isinstance(column, Column) and column.unit is not None and not _is_standard(column.unit):
            rest["units"][kept] = unit_text(column.unit)  # astropy would drop it
    buffer = io.BytesIO()
    try:
        with quietly():
            stored.write(buffer, format="fits", serialize_method={MaskedColumn: "data_mask"})
    except (TypeError, ValueError, fits.VerifyError) as error:
        raise ChiselError(f"The table {name} has a column that FITS cannot hold ({reason(error)}).") from error
    buffer.seek(BLOCK)
    header, cards = fits.Header.fromfile(buffer), [("EXTNAME", name)]
    for number in range(1, header["TFIELDS"] + 1):
        kept = header[f"TTYPE{number}"]
        about = {"TUNIT": rest["units"].get(kept), "TCOMM": getattr(stored.columns.get(kept), "description", None)}
        cards += [(f"{k}{number}", to_card(text)) for k, text in about.items() if text and f"{k}{number}" not in header]
    rows, header["NAXIS2"] = buffer.read(header["NAXIS1"] * header["NAXIS2"] + header["PCOUNT"]), length
    start = header.tostring(endcard=False, padding=False)
    return header_bytes([*cards, *_meta_cards(table.meta, rest)], start=start), rows


def _fits_names(names: list[str]) -> list[str]:
    """Names each column as FITS allows: in plain ASCII, and differing from the others in more than case."""
    chosen: dict[str, str] = {}
    given = {name.lower() for name in names}
    for number, name in enumerate(names, 1):
        is_allowed = re.fullmatch(r"[!-&(-~]([ -&(-~]{0,58}[!-&(-~])?", name)
        kept = name if is_allowed else "column"
        while kept.lower() in chosen or (kept != name and (kept == "column" or kept.lower() in given)):
            kept += f"_{number}"
        chosen[kept.lower()] = kept
    return list(chosen.values())


def _is_standard(unit: Any) -> bool:
    try:
        unit.to_string("fits")
    except (ValueError, TypeError):
        return False
    return True


def _unit(text: str) -> Any:
    return parse_unit(text) or units.Unit(text, parse_strict="silent")


def _recoding(column: Any) -> str | None:
    if not isinstance(column, Column):
        return f"time {column.scale} {column.format}" if type(column) is _time() else None
    if column.dtype.kind == "O":
        return "yaml"
    return column.dtype.str if column.dtype.kind in "UMm" or column.dtype.str[1:] in ("i1", "f2") else None


def _recoded(column: Any, kind: str) -> Column:
    if kind.startswith("time"):
        days = np.stack([np.asarray(column.jd1), np.asarray(column.jd2)], axis=-1)
        return Column(np.where(np.asarray(column.mask)[..., None], np.nan, days), unit="d")
    values = np.asarray(column)
    if kind == "yaml":
        values = np.array([_dumped(each) for each in values], str)
    if values.dtype.kind in "UM":
        values = np.char.encode(values.astype(str), "utf-8")
    else:
        values = values.astype("f4" if values.dtype.kind == "f" else "i8")
    return _like(column, values)


def _restored(column: Column, kind: str) -> Any:
    values = np.asarray(column)
    if kind.startswith("time"):
        (_, scale, form), missing = kind.split(), np.isnan(values[..., 0])
        times = _time()(*np.moveaxis(np.nan_to_num(values.astype(float)), -1, 0), format="jd", scale=scale)
        if missing.any():
            times[missing] = np.ma.masked
        return times.replicate(format=form)
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8")
    if kind != "yaml":
        return _like(column, values.astype(kind))
    objects = np.empty(len(values), object)
    for row, text in enumerate(values):
        objects[row] = _yaml().load(str(text))
    return _like(column, objects)


def _like(column: Column, values: np.ndarray) -> Column:
    about = {"name": column.name, "unit": column.unit, "description": column.description, "meta": column.meta}
    return (
        MaskedColumn(values, mask=column.mask, **about) if isinstance(column, MaskedColumn) else Column(values, **about)
    )


def _meta_cards(meta: dict[Any, Any], rest: dict[str, Any]) -> list[tuple[Any, ...]]:
    cards, others = {}, {}
    for key, value in meta.items():
        keyword, plain = str(key).upper(), value.item() if isinstance(value, np.generic) else value
        fits_a_card = isinstance(plain, str | int) or (isinstance(plain, float) and math.isfinite(plain))
        fits_a_card &= bool(re.fullmatch(r"[A-Z\d_-]{1,8}", keyword)) and not STRUCTURAL.fullmatch(keyword)
        if fits_a_card and keyword != REST and (key == keyword or keyword not in meta):
            cards[keyword] = to_card(plain) if isinstance(plain, str) else plain
        if key not in cards or (key == keyword and any(str(other).upper() == key != other for other in meta)):
            others[key] = value
    rest = rest | ({"meta": others} if others else {})
    return [*cards.items(), *([(REST, to_card(_dumped(rest)))] if rest else [])]


def _dumped(value: Any) -> str:
    try:
        return _yaml().dump(value, default_flow_style=True, width=2**30).removesuffix("...\n").strip()
    except Exception as error:  # YAML's own errors have no common base with Python's
        raise ChiselError(
            f"A table holds a {type(value).__name__} that cannot be written ({reason(error)})."
        ) from error


def _yaml() -> Any:
    from astropy.io.misc import yaml  # slow to import

    return yaml


def _time() -> Any:
    from astropy.time import Time

    return Time
