"""Lists of positions, from coordinates, arrays, tables or their files."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.common.errors import ChiselError, UsageError
from gpuchisel.common.text import printable, reason
from gpuchisel.inputs.celestial import pixels_at, sky_positions
from gpuchisel.inputs.fitsfile import Address, hdu_name, open_fits, quietly
from gpuchisel.inputs.text_tables import read_text_table

if TYPE_CHECKING:
    from astropy.table import Table

MOST_POSITIONS = 20_000_000  # rows; measuring each takes about 200 bytes, and a table of them 150 more
WANTED = "ra and dec, or x and y"
STATED_UNIT = re.compile(r"\s*[(\[](.*)[)\]]\s*$")
_FRACTIONAL = r"(\d+(?:[.,]\d*)?)"
SEXAGESIMAL = re.compile(
    rf"""([-+]?)\s*(\d+)\s*([hd°: ])\s*{_FRACTIONAL}\s*(?:[m'\u2032: ]\s*(?:{_FRACTIONAL}\s*(?:[s"\u2033]|'')?)?)?"""
)
DEGREES = {"rad": 180 / np.pi, "h": 15.0, "hr": 15.0, "hour": 15.0, "hours": 15.0, "hourangle": 15.0}
DEGREES |= {"": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0, "d": 1.0, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}


class Naming(NamedTuple):
    """The names of a pair of columns, in lower case and without punctuation. The first that matches is taken."""

    first: str
    second: str
    frame: str | None
    """As astropy names it. "" is the image's own equatorial frame, and None is pixels."""
    origin: int = 0


_ENDING = r"(j?2000|icrs)?(deg|degrees|rad|hms|dms|h|hours?)?"
_QUALIFIED = "(coord|obj|target|s|mean)?{}(win|mean|stack)?" + _ENDING
_RA, _DEC = "(ra|alpha|rightascension)", "(dec?|decl|delta|declination)"
NAMINGS = (
    Naming("ra", "dec", ""),
    Naming(_RA + _ENDING, _DEC + _ENDING, ""),
    Naming(
        _QUALIFIED.format(_RA),
        _QUALIFIED.format(_DEC),
        "",
    ),
    Naming(f"{_RA}b?1950", f"{_DEC}b?1950", "fk4"),
    Naming("(l|glon)(deg)?", "(b|glat)(deg)?", "galactic"),
    Naming(
        "x(centroid|center|centre|cen|pos|pix|pixel|fit)?", "y(centroid|center|centre|cen|pos|pix|pixel|fit)?", None
    ),
    Naming("x(win)?image", "y(win)?image", None, origin=1),
)


@dataclass(frozen=True, eq=False)
class PositionList:
    table: Table
    """The user's own columns, which may be none."""
    name: str
    on_the_sky: np.ndarray | None = None
    """Complex, as ra + i dec in degrees; NaN where a row has none."""
    is_icrs: bool = False
    """Whether those are known to be ICRS, and not simply in the image's own frame."""
    pixels: np.ndarray | None = None
    """Complex, as x + iy from 0."""
    path: Path | None = None

    def __len__(self) -> int:
        return len(self.on_the_sky if self.pixels is None else self.pixels)  # type: ignore[arg-type]

    def uses_the_sky(self, wcs: Any) -> bool:
        return self.on_the_sky is not None and sky_positions(wcs, np.zeros(1), np.zeros(1)).frame is not None

    def on_image(self, wcs: Any, shape: Shape, image: str) -> np.ndarray:
        """Gives the places in an image's pixels. Those far off it are NaN."""
        if self.uses_the_sky(wcs):
            assert self.on_the_sky is not None
            return pixels_at(wcs, shape, self.on_the_sky.real, self.on_the_sky.imag, self.is_icrs)
        if self.pixels is None:
            raise ChiselError(f"{image} has no WCS, so positions on the sky cannot be placed; give wcs, or x and y.")
        return self.pixels


def read_positions(source: Any, what: str = "The list of positions") -> PositionList:
    """Reads a SkyCoord, rows of (x, y), a table or its file. `what` names it in errors, if it is no file."""
    from astropy.table import Table

    if isinstance(source, PositionList):
        return source
    if isinstance(source, str | os.PathLike):
        address = Address.parse(source)
        return replace(_of_table(_read_table(address), printable(address.path)), path=address.path.absolute())
    if _is_a_coordinate(source):
        return _checked(PositionList(Table(), what, _in_icrs(source, what), is_icrs=True))
    try:
        if hasattr(source, "iloc") and not hasattr(source, "colnames"):
            table = Table.from_pandas(source)
        elif hasattr(source, "colnames") or isinstance(source, Mapping) or np.asarray(source).dtype.names:
            table = Table(source, copy=False)
        else:
            are_columns = isinstance(source, tuple) and all(isinstance(each, np.ndarray) for each in source)
            x, y = np.array(source, float) if are_columns else np.atleast_2d(np.array(source, float)).T
            if hasattr(source, "unit") or x.ndim != 1:
                raise ValueError
            return _checked(PositionList(Table(), what, pixels=x + 1j * y))
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be a SkyCoord, rows of (x, y), or a table or file with {WANTED}.") from None
    return _of_table(table, what)


def numbers_in(column: Any, name: str, table: str) -> np.ndarray:
    """Reads a column as floats, with NaN for empty cells."""
    values, empty = np.asarray(getattr(column, "value", column)), np.ma.getmaskarray(column)
    if values.ndim != 1:
        raise ChiselError(f"The column {printable(name)} of {table} has several values in each row.")
    if values.dtype.kind in "iuf":
        return np.where(empty, np.nan, values.astype(float))
    numbers = np.full(len(values), np.nan)
    for row, cell in enumerate(values.astype(str)):
        try:
            numbers[row] = np.nan if empty[row] or not cell.strip() else float(cell.replace(",", "."))
        except ValueError:
            raise _bad_cell(name, table, row, cell, "a number") from None
    return numbers


def plain_name(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", STATED_UNIT.sub("", name).lower())


def _read_table(address: Address) -> Table:
    from astropy.table import Table

    path, name = address.path, printable(address.path)
    try:
        with path.open("rb") as file:
            start = file.read(2000)
    except OSError as error:
        raise ChiselError(f"{name} cannot be read: {reason(error).lower()}.") from None
    if start.startswith(b"PK"):
        raise ChiselError(f"{name} is a workbook or an archive; save the table as CSV.")
    if start.startswith((b"SIMPLE ", b"\x1f\x8b", b"BZh")):
        with open_fits(path) as hdus:
            tables = {n: hdu for n, hdu in enumerate(hdus) if hasattr(hdu, "columns") and _pairs_in(hdu.columns.names)}
            wanted = str("SOURCES" if address.hdu is None else address.hdu).upper()  # in a file of ours
            named = [hdu for number, hdu in tables.items() if wanted in (str(number), hdu_name(hdu))]
            for hdu in named or (tables.values() if address.hdu is None else ()):
                _check_length(hdu.header["NAXIS2"], name)
                table = Table.read(hdu, unit_parse_strict="silent")
                table.convert_bytestring_to_unicode()
                return Table(table, copy=True)
        raise ChiselError(f"{name} holds no table with {WANTED}.")
    kind = "parquet" if start.startswith(b"PAR1") else "votable" if b"<VOTABLE" in start else None
    if kind is None:
        return read_text_table(path, lambda names: bool(_pairs_in(names)), WANTED)
    try:
        with quietly():
            return Table.read(path, format=kind, **({"use_names_over_ids": True} if kind == "votable" else {}))
    except Exception as error:  # astropy's readers raise almost any type
        raise ChiselError(f"{name} cannot be read as a table ({reason(error)}).") from error


def _pairs_in(names: Sequence[str]) -> list[tuple[Naming, str, str]]:
    """Lists each pair of columns that holds positions, from the likeliest."""
    plain, pairs = {plain_name(name): name for name in reversed(names)}, []
    for naming in NAMINGS:
        first, second = ([plain[key] for key in plain if re.fullmatch(form, key)] for form in naming[:2])
        if first and second:
            pairs.append((naming, first[-1], second[-1]))
    return pairs


def _of_table(table: Table, name: str) -> PositionList:
    _check_length(len(table), name)
    found = PositionList(table, name)
    if coordinates := [column for column in table.itercols() if _is_a_coordinate(column)]:
        found = replace(found, on_the_sky=_in_icrs(coordinates[0], name), is_icrs=True)
    for naming, first, second in _pairs_in(table.colnames):
        if naming.frame is None and found.pixels is None:
            x, y = (numbers_in(table[each], each, name) - naming.origin for each in (first, second))
            found = replace(found, pixels=x + 1j * y)
        elif naming.frame is not None and found.on_the_sky is None:
            angles = _angles(table, first, second, naming.frame, name)
            if np.isfinite(angles).any() or not len(table):  # a catalogue from an image with no WCS has only NaN
                found = replace(found, on_the_sky=angles, is_icrs=bool(naming.frame))
    if found.on_the_sky is None and found.pixels is None:
        raise ChiselError(f"{name} needs {WANTED}; its columns are {printable(', '.join(table.colnames[:12]))}.")
    return _checked(found)


def _angles(table: Table, first: str, second: str, frame: str, name: str) -> np.ndarray:
    longitude = _degrees(table[first], first, name, in_hours=frame != "galactic")
    latitude = _degrees(table[second], second, name, in_hours=False)
    for column, values, most in (first, longitude, 360), (second, latitude, 90):
        if len(wrong := np.flatnonzero(np.abs(values) > most)):
            raise _bad_cell(column, name, int(wrong[0]), table[column][wrong[0]], f"an angle of up to {most} degrees")
    if not frame:
        return longitude + 1j * latitude
    from astropy.coordinates import SkyCoord

    return _in_icrs(SkyCoord(longitude, latitude, unit="deg", frame=frame), name)


def _degrees(column: Any, name: str, table: str, in_hours: bool) -> np.ndarray:
    """Reads angles. Numbers are degrees unless a unit says otherwise; a sexagesimal right ascension is hours."""
    stated = STATED_UNIT.search(name) or re.search(r"[_ ](rad|h|hours?|deg)$", name, re.IGNORECASE)
    unit = str(getattr(column, "unit", None) or (stated[1] if stated else "")).strip().lower()
    if np.asarray(column).dtype.kind in "iuf":
        if unit not in DEGREES and not re.fullmatch(r"j?2000|icrs|.*deg.*", unit):
            raise ChiselError(f"The column {printable(name)} of {table} is in {printable(unit)}; give degrees.")
        return numbers_in(column, name, table) * DEGREES.get(unit, 1.0)
    degrees, empty = np.full(len(column), np.nan), np.ma.getmaskarray(column)
    for row, cell in enumerate(np.asarray(column).astype(str)):
        if empty[row] or not (text := cell.strip()):
            continue
        if parts := SEXAGESIMAL.fullmatch(text):
            whole, minutes, seconds = (float((parts[n] or "0").replace(",", ".")) for n in (2, 4, 5))
            is_hours = parts[3] == "h" or (in_hours and parts[3] in ": ")
            if max(minutes, seconds) > 60 or (is_hours and whole > 24):
                raise _bad_cell(name, table, row, cell, "an angle")
            degrees[row] = (
                (whole + minutes / 60 + seconds / 3600) * (15 if is_hours else 1) * (-1 if parts[1] == "-" else 1)
            )
            continue
        try:
            degrees[row] = float(text.rstrip("°d").replace(",", ".")) * DEGREES.get(unit, 1.0)
        except ValueError:
            raise _bad_cell(name, table, row, cell, "an angle") from None
    return degrees


def _is_a_coordinate(value: Any) -> bool:
    return hasattr(type(value), "transform_to")


def _in_icrs(coordinates: Any, name: str) -> np.ndarray:
    from astropy.coordinates import SkyCoord

    try:
        converted = SkyCoord(coordinates).icrs.spherical
    except Exception as error:  # a frame that lacks its time or place fails in many ways
        raise ChiselError(f"{name} cannot be converted to ICRS ({reason(error)}).") from error
    return np.ravel(converted.lon.deg + 1j * converted.lat.deg)


def _checked(positions: PositionList) -> PositionList:
    _check_length(len(positions), positions.name)
    return positions


def _check_length(rows: int, name: str) -> None:
    if rows > MOST_POSITIONS:
        raise ChiselError(f"{name} has {rows:,} rows, and at most {MOST_POSITIONS:,} can be taken; split it.")


def _bad_cell(column: str, table: str, row: int, cell: Any, kind: str) -> ChiselError:
    return ChiselError(f"In {table}, row {row + 1} of {printable(column)} is {printable(str(cell))!r}, not {kind}.")
