"""The primary header: a record of how a result was made."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from astropy.io import fits

from gpuchisel.io.layout import FORMAT_KEYWORD
from gpuchisel.io.text import from_card, to_card
from gpuchisel.params import FIELDS, PRESETS, Params
from gpuchisel.version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    from gpuchisel.results import Detection


def primary_cards(result: Detection, extra: dict[str, Any]) -> list[tuple[Any, ...]]:
    facts = result._facts
    return [
        ("SIMPLE", True),
        ("BITPIX", 8),
        ("NAXIS", 0),
        ("EXTEND", True),
        ("LONGSTRN", "OGIP 1.0"),
        (FORMAT_KEYWORD, FORMAT_VERSION, "gpuchisel's file format"),
        ("CHISELV", __version__, "gpuchisel's version"),
        ("BACKEND", result.backend),
        ("PRESET", result.params.preset),
        ("INPUT", to_card(facts.name)),
        *(("INUNIT", value) for keyword, value in facts.calibration.cards if keyword == "BUNIT"),
        ("SKYLEVEL", facts.sky_level, "Median sky"),
        ("ZPSOURCE", to_card(facts.calibration.zeropoint_source)),
        *([] if facts.calibration.zeropoint is None else [("ZEROPNT", facts.calibration.zeropoint)]),
        *((_keyword(name), _encoded(getattr(result.params, name))) for name in FIELDS),
        *((f"NOTE{number}", to_card(note)) for number, note in enumerate(result.notes, 1)),
        *((f"SOURCE{number}", to_card(str(path))) for number, path in enumerate(dict.fromkeys(facts.files), 1)),
        *extra.items(),
    ]


def recorded_params(header: fits.Header) -> Params:
    """A parameter that is newer than the file takes its preset's value."""
    found = {name: _decoded(header[name]) for name in FIELDS if name in header}
    return Params(preset=header["PRESET"], **PRESETS[header["PRESET"]] | found)


def recorded_texts(header: fits.Header, stem: str) -> list[str]:
    return [from_card(value) for keyword, value in header.items() if keyword.removeprefix(stem).isdecimal()]


def _keyword(name: str) -> str:
    return name.upper() if len(name) <= 8 else f"HIERARCH {name.upper()}"


def _encoded(value: Any) -> Any:
    """Numbers, flags and plain words stand as they are; anything that a card would alter is JSON text."""
    if isinstance(value, int) or (isinstance(value, float) and float(f"{value:.13g}") == value):
        return value
    if isinstance(value, str) and value.isascii() and value.isalpha() and value != "null":
        return value
    return to_card(json.dumps(value, separators=(",", ":")))


def _decoded(value: Any) -> Any:
    if not isinstance(value, str) or (value.isalpha() and value != "null"):
        return value
    return json.loads(from_card(value))
