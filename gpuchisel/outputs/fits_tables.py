"""astropy's tables to FITS and back, with whatever a user has added to them."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import from_card, reason, to_card
from gpuchisel.inputs.fitsfile import quietly
from gpuchisel.inputs.structure import BLOCK
from gpuchisel.inputs.units import parse_unit
from gpuchisel.outputs.hdus import header_bytes
from gpuchisel.outputs.plain_tables import REST, dumped, encoded_as_it_is, is_standard, meta_cards, unit_text, yaml
from gpuchisel.products.plain_table import PlainTable


def header_and_rows(name: str, table: Table, length: int | None = None) -> tuple[bytes, bytes]:
    """Encodes a table, without its padding. With a `length`, the header is for so many rows like these."""
    length = len(table) if length is None else length
    plain = _as_plain(table)
    encoded = None if plain is None else encoded_as_it_is(name, plain, length)
    return encoded or _through_astropy(name, table, length)


def read_table(hdu: Any) -> Table:
    rest = yaml().load(from_card(hdu.header[REST])) if REST in hdu.header else {}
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


def _as_plain(table: Table) -> PlainTable | None:
    """Gives the same table as plain arrays, or None if that would lose something."""
    columns = table.columns
    if any(type(each) is not Column or each.meta or each.format for each in columns.values()):
        return None
    labels = {name: (each.unit, each.description) for name, each in columns.items()}
    return PlainTable({name: np.asarray(each) for name, each in columns.items()}, table.meta, labels)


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
        if isinstance(column, Column) and column.unit is not None and not is_standard(column.unit):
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
    return header_bytes([*cards, *meta_cards(table.meta, rest)], start=start), rows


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
        values = np.array([dumped(each) for each in values], str)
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
        objects[row] = yaml().load(str(text))
    return _like(column, objects)


def _like(column: Column, values: np.ndarray) -> Column:
    about = {"name": column.name, "unit": column.unit, "description": column.description, "meta": column.meta}
    return (
        MaskedColumn(values, mask=column.mask, **about) if isinstance(column, MaskedColumn) else Column(values, **about)
    )


def _time() -> Any:
    from astropy.time import Time

    return Time
