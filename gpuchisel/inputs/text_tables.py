"""Tables in text, as TOPCAT, VizieR, archives and spreadsheets save them.

astropy reads the cells. This finds the line of names among any titles and comments, and the delimiter that it uses.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable, read_lines, reason
from gpuchisel.inputs.fitsfile import quietly

if TYPE_CHECKING:
    from astropy.table import Table

DELIMITERS = ("\t", ";", "|", ",", " ")
MOST_PREAMBLE = 2000  # lines before the names: VizieR describes each of several hundred columns there
NO_CELLS = re.compile(r"""[\s,;|"']*""")
RULE = re.compile(r"[\s,;|+]*[-=]{2,}[-=\s,;|+]*")
UNIT = re.compile(r"""[\s"'\[(]*(deg(rees?)?|rad|hr?|hours?|h:m:s|d:m:s|mag|pix(els?)?|mas|arcsec)[\s"'\])]*""", re.I)
DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
MISSING = ("", "--", "null", "NULL", "None", "NA", "N/A", "n/a", "#N/A")


def read_text_table(path: Path, is_header: Callable[[Sequence[str]], bool], wanted: str) -> Table:
    """Reads the table whose names pass `is_header`. `wanted` says which names those are, for an error."""
    from astropy.io import ascii

    name, lines = printable(path), [_in_unicode(line) for line in read_lines(path)]
    units: dict[str, str] = {}
    options: dict[str, object]
    if kind := _own_format(lines):
        rows, options = [line for line in lines if line.strip()], {"format": kind}
    else:
        start, delimiter, names = _header(lines, is_header, name, wanted)
        rows, units = _rows(lines, start, delimiter, names, name)
        options = {"format": "no_header", "delimiter": delimiter, "names": names, "comment": None}
    try:
        with quietly():
            table = ascii.read(rows, guess=False, fill_values=[(each, "0") for each in MISSING], **options)
    except Exception as error:  # astropy's readers raise almost any type
        raise ChiselError(f"{name} cannot be read as a table ({reason(error)}).") from error
    for column in list(table.itercols()):
        if column.dtype.kind == "U":
            table[column.name] = _with_decimal_points(column)
        table[column.name].unit = units.get(column.name, column.unit)
    return table


def _in_unicode(line: str) -> str:
    """What is not UTF-8 is most likely from a spreadsheet on Windows. Typeset minus signs and spaces are made plain."""
    if line.isascii():
        return line
    if re.search("[\udc80-\udcff]", line):
        line = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    return re.sub(r"[\u2212\u2013](?=[\d.,])", "-", line).replace("\xa0", " ")


def _own_format(lines: list[str]) -> str | None:
    """Names the format of a table that describes itself."""
    start = [line for line in lines[:MOST_PREAMBLE] if line.strip()]
    if start and start[0].startswith("# %ECSV"):
        return "ecsv"
    if start and re.match(r"#\s+1\s+[A-Z]\w+", start[0]):
        return "sextractor"
    bars = [line.startswith("|") for line in start if not line.startswith("\\")]
    return "ipac" if bars and bars[0] and not all(bars) else None


def _header(
    lines: list[str], is_header: Callable[[Sequence[str]], bool], name: str, wanted: str
) -> tuple[int, str, list[str]]:
    """Finds the line of names, its delimiter and the names. A comment serves only if no other line does."""
    found = None
    for number, line in enumerate(lines[:MOST_PREAMBLE]):
        is_comment = line.lstrip().startswith("#")
        for delimiter in DELIMITERS:
            cells = _cells(line.lstrip().lstrip("#") if is_comment else line, delimiter)
            if is_header(cells):
                found = number, delimiter, cells
                break
        else:
            if found and not is_comment and re.search(r"\d", line):
                break
    if found is None:
        first = next((line for line in lines if not NO_CELLS.fullmatch(line) and not line.startswith("#")), None)
        begins = "it has no rows" if first is None else f"it begins with {printable(first[:70])!r}"
        raise ChiselError(f"{name} needs a line that names its columns, with {wanted}; {begins}.")
    number, delimiter, cells = found
    names = [cell or f"column_{place}" for place, cell in enumerate(cells, 1)]
    if repeated := [each for each in names if names.count(each) > 1]:
        raise ChiselError(f"{name} has two columns that are named {printable(repeated[0])!r}; rename one.")
    while not cells[len(names) - 1]:  # a spreadsheet's empty columns
        names.pop()
    return number, delimiter, names


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _rows(
    lines: list[str], start: int, delimiter: str, names: list[str], name: str
) -> tuple[list[str], dict[str, str]]:
    """Returns the lines of data after the names, each with a cell for every name; and any units that a line states."""
    rows: list[str] = []
    units, count = {}, len(names)
    for number, line in enumerate(lines[start + 1 :], start + 2):
        is_plain = delimiter != " " and line.count(delimiter) == count - 1 and '"' not in line
        if is_plain and rows and line[:1].isalnum() and line != lines[start]:
            rows.append(line)
            continue
        if NO_CELLS.fullmatch(line) or RULE.fullmatch(line) or line.lstrip().startswith("#") or line == lines[start]:
            continue
        cells = _cells(line, delimiter)
        if not rows and any(map(UNIT.fullmatch, cells)):
            stated = zip(names, map(UNIT.fullmatch, cells), strict=False)
            units = {column: unit[1] for column, unit in stated if unit and ":" not in unit[1]}
            continue
        if any(cells[count:]) or (len(cells) < count and (delimiter == " " or len(cells) == 1)):
            raise ChiselError(
                f"Line {number} of {name} has {len(cells)} cells under {count} names: {printable(line[:70])!r}. Remove"
                " it, or quote any cell that holds the delimiter."
            )
        quoted = ('"' + cell.replace('"', '""') + '"' for cell in [*cells, *[""] * count][:count])
        rows.append(delimiter.join(quoted))
    if not rows:
        raise ChiselError(f"{name} has names for its columns, but no rows.")
    return rows, units


def _with_decimal_points(column: np.ndarray) -> np.ndarray:
    """Turns text into numbers if it is numbers with decimal commas."""
    known = np.asarray(column)[~np.ma.getmaskarray(column)]
    if not DECIMAL_COMMA.fullmatch(next((str(cell) for cell in known if "," in cell), "")):
        return column
    try:
        values = np.char.replace(np.asarray(column), ",", ".").astype(float)
    except ValueError:
        return column
    return np.ma.masked_array(values, np.ma.getmask(column)) if np.ma.is_masked(column) else values
