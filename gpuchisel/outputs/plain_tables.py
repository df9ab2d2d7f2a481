"""Plain tables as FITS, several times faster than astropy writes them, and without importing its tables."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import reason, to_card
from gpuchisel.outputs.hdus import extension_header
from gpuchisel.products.plain_table import PlainTable

FORMATS = {"f4": "E", "f8": "D", "i2": "I", "i4": "J", "i8": "K", "b1": "L"}
STRUCTURAL = re.compile(
    r"XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|THEAP|EXTNAME|SIMPLE|END|COMMENT|HISTORY|CONTINUE|LONGSTRN"
    r"|T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|DISP|DIM|COMM)\d+"
)
REST = "MORE"
"""The card that holds, as YAML, what FITS has no place for."""


def encoded_as_it_is(name: str, table: PlainTable, length: int) -> tuple[bytes, bytes] | None:
    """Gives the header for so many rows, and the table's rows; or None if a column must be recoded or renamed."""
    names_differ = len({*map(str.lower, table.columns)}) == len(table.columns)
    if not (names_differ and all(_suits_fits(*each) for each in table.columns.items())):
        return None
    return table_header(name, table, length), table_rows(table).tobytes()


def _suits_fits(name: str, column: np.ndarray) -> bool:
    has_a_format = column.dtype.str[1:] in FORMATS or (column.dtype.kind == "S" and column.itemsize > 0)
    return has_a_format and column.ndim == 1 and re.fullmatch(r"\w{1,68}", name, re.ASCII) is not None


def table_rows(table: PlainTable) -> np.ndarray:
    """Encodes the columns as FITS rows."""
    rows = np.empty(len(table), _row_type(table))
    for name, column in table.columns.items():
        rows[name] = column
        if column.dtype == bool:
            rows[name].view(np.uint8)[:] = np.where(column, ord("T"), ord("F"))
    return rows


def _row_type(table: PlainTable) -> np.dtype:
    return np.dtype([(name, each.dtype.newbyteorder(">"), each.shape[1:]) for name, each in table.columns.items()])


def table_header(name: str, table: PlainTable, length: int) -> bytes:
    """Makes the header for so many rows like the table's."""
    cards: list[tuple[Any, ...]] = [("TFIELDS", len(table.columns)), ("EXTNAME", name)]
    for number, (title, column) in enumerate(table.columns.items(), 1):
        code = f"{column.itemsize}A" if column.dtype.kind == "S" else FORMATS[column.dtype.str[1:]]
        unit, description = table.label_of(title)
        about = {"TTYPE": title, "TFORM": code, "TCOMM": description, "TUNIT": unit_text(unit)}
        if shape := column.shape[1:]:
            about |= {"TFORM": f"{math.prod(shape)}{code}", "TDIM": f"({','.join(map(str, shape[::-1]))})"}
        cards += [(f"{stem}{number}", to_card(text)) for stem, text in about.items() if text]
    return extension_header("BINTABLE", 8, (length, _row_type(table).itemsize), cards + meta_cards(table.meta, {}))


def unit_text(unit: Any) -> str:
    """Spells a unit as FITS does, if FITS can."""
    return "" if unit is None else unit.to_string("fits") if is_standard(unit) else str(unit)


def is_standard(unit: Any) -> bool:
    """Says whether FITS has a spelling for the unit."""
    try:
        unit.to_string("fits")
    except (ValueError, TypeError):
        return False
    return True


def meta_cards(meta: dict[Any, Any], rest: dict[str, Any]) -> list[tuple[Any, ...]]:
    """Gives a card to each item that fits one. The others go with the `rest` into the card REST."""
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
    return [*cards.items(), *([(REST, to_card(dumped(rest)))] if rest else [])]


def dumped(value: Any) -> str:
    """Spells a value as one line of YAML."""
    try:
        return yaml().dump(value, default_flow_style=True, width=2**30).removesuffix("...\n").strip()
    except Exception as error:  # YAML's own errors have no common base with Python's
        raise ChiselError(
            f"A table holds a {type(value).__name__} that cannot be written ({reason(error)})."
        ) from error


def yaml() -> Any:
    """Imports astropy's YAML module, which also knows units, times and arrays."""
    from astropy.io.misc import yaml  # slow to import

    return yaml
