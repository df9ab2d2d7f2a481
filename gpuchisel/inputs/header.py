"""The cards that apply to an image: its own, and those that it inherits from the primary header."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from astropy.io import fits

Cards = dict[str, Any]

OBSERVATION = (
    *("OBJECT", "FILTER", "FILTER1", "FILTER2", "BAND", "EXPTIME", "DATE-OBS", "TIME-OBS", "MJD-OBS", "TIMESYS"),
    *("AIRMASS", "OBSERVAT", "TELESCOP", "INSTRUME", "DETECTOR", "OBSERVER", "PROPID", "OBSID", "EXPNUM", "CCDNAME"),
    "QRUNID",
)
OTHER_STARTS = {"MJD-BEG": 0.0, "EXPSTART": 0.0, "OBSMJD": 0.0, "MJDOBS": 0.0, "MJD": 0.0, "JD": 2400000.5}
"""Other keywords for when an exposure began, and what each has at MJD 0."""
FRAME = re.compile(r"RADESYS|RADECSYS|EQUINOX|EPOCH")
MATRIX = re.compile(r"(CD|PC)\d+_?\d+|(CDELT|CROTA)\d")
NEVER_INHERITED = re.compile(r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|BSCALE|BZERO|BLANK|BSOFTEN|BOFFSET|EXTNAME|EXTVER")
OF_ONE_IMAGE = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CNPIX)\d|(CD|PC|PV)\d.*|[AB]P?_.*|AMD.*|L..POLE|BUNIT")
AIPS_BEAM = re.compile(r"AIPS +CLEAN +BMAJ= *(\S+) +BMIN= *(\S+)")
UNREADABLE = "?"


def cards_of(header: Any) -> Cards:
    """Reads the cards of a FITS header or any mapping. A card that cannot be parsed is UNREADABLE."""
    if not isinstance(header, fits.Header):
        items = header.items() if isinstance(header, Mapping) else ()
        return {str(key).upper(): value for key, value in items if isinstance(value, str | int | float)}
    cards: Cards = {}
    beam: Cards = {}
    for each in header.cards:
        try:
            keyword, value = each.keyword.upper(), each.value
        except (fits.VerifyError, ValueError):
            cards.setdefault(each.keyword, UNREADABLE)
            continue
        if keyword == "HISTORY" and (match := AIPS_BEAM.search(str(value))):
            beam = {"BMAJ": match[1], "BMIN": match[2]}  # the last is that of the final image
        elif keyword not in ("COMMENT", "HISTORY", "") and isinstance(value, str | int | float):
            cards.setdefault(keyword, value)
    return beam | cards


def with_inherited(own: Cards, primary: Cards) -> Cards:
    """Adds the primary header's cards to an extension's.

    With INHERIT, it takes all that it lacks. If it is silent, it takes what a primary with no image says of the whole.
    """
    stated = own.get("INHERIT")
    if stated is False or (stated is not True and primary.get("NAXIS")):
        return {keyword: primary[keyword] for keyword in OBSERVATION if keyword in primary} | own
    # The keywords of a frame, or of a matrix, mean something only together.
    barred = [NEVER_INHERITED, *(group for group in (FRAME, MATRIX) if any(map(group.fullmatch, own)))]
    barred += [] if stated is True else [OF_ONE_IMAGE]
    return {key: value for key, value in primary.items() if not any(each.fullmatch(key) for each in barred)} | own


def number(cards: Cards, keyword: str) -> float | None:
    """Reads a card as a number, even if it was written as text."""
    value = cards.get(keyword)
    with suppress(ValueError):
        if value is not None and not isinstance(value, bool):
            parsed = float(value.upper().replace("D", "E") if isinstance(value, str) else value)
            return parsed if math.isfinite(parsed) else None
    return None


def positive(cards: Cards, keyword: str) -> float | None:
    value = number(cards, keyword)
    return value if value is not None and value > 0 else None


def text(cards: Cards, keyword: str) -> str:
    return str(cards.get(keyword, "")).strip().upper()


def observation_of(cards: Cards) -> tuple[tuple[str, Any], ...]:
    found = {keyword: cards[keyword] for keyword in OBSERVATION if cards.get(keyword, UNREADABLE) != UNREADABLE}
    if "DATE-OBS" in found and not is_a_date(found["DATE-OBS"]):  # it would make the output invalid
        found["OBS-DATE"] = found.pop("DATE-OBS")
    elif "OBS-DATE" in cards:
        found["OBS-DATE"] = cards["OBS-DATE"]
    for keyword in "OBJECT", "TELESCOP", "INSTRUME", "OBSERVER", "TIMESYS":
        found |= {keyword: str(found[keyword])} if keyword in found else {}
    if "MJD-OBS" in found:
        found["MJD-OBS"] = number(cards, "MJD-OBS")
    else:
        starts = (day - zero for keyword, zero in OTHER_STARTS.items() if (day := positive(cards, keyword)))
        found["MJD-OBS"] = next((day for day in starts if day > 0), None)
    return tuple((keyword, value) for keyword, value in found.items() if value is not None and value == value)


def start_mjd(cards: Cards) -> float:
    """Reads when the exposure began, as a modified Julian date on the header's own time scale; NaN if it is unsaid."""
    if (stated := number(cards, "MJD-OBS")) is not None:
        return stated
    date, time = text(cards, "DATE-OBS"), text(cards, "TIME-OBS")
    with suppress(ValueError):
        moment = datetime.fromisoformat(date if "T" in date or not time else f"{date}T{time}")
        return (moment.replace(tzinfo=None) - datetime(1858, 11, 17)) / timedelta(days=1)
    return math.nan


def filter_of(cards: Cards) -> str:
    """Reads the filter's name. Of two wheels, one that is clear is left out."""
    wheels = [
        name for key in ("FILTER1", "FILTER2") if not text(cards, key).startswith("CLEAR") and (name := cards.get(key))
    ]
    return str(cards.get("FILTER") or cards.get("BAND") or "+".join(map(str, wheels))).strip()


def is_a_date(value: Any) -> bool:
    day, month = r"(0[1-9]|[12]\d|3[01])", r"(0[1-9]|1[0-2])"
    time = r"(T([01]\d|2[0-3]):[0-5]\d:([0-5]\d|60)(\.\d+)?)?"
    return re.fullmatch(rf"\d{{4}}-{month}-{day}{time}|{day}/{month}/\d\d", str(value)) is not None


def saturation_of(cards: Cards) -> float | None:
    return positive(cards, "SATURATE") or positive(cards, "SATLEVEL")
