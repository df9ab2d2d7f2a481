"""The primary header: a record of how a result was made."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from astropy.io import fits

from gpuchisel.common.errors import Warned
from gpuchisel.common.text import from_card, to_card
from gpuchisel.common.version import FORMAT_VERSION, __version__
from gpuchisel.inputs.header import Cards, cards_of
from gpuchisel.outputs.layout import FORMAT_KEYWORD
from gpuchisel.products.findings import Findings
from gpuchisel.settings.checks import UNSAVED_ARRAY, Pixels
from gpuchisel.settings.params import FIELDS, UNRECORDED, Params

FIRST_CARDS: list[tuple[Any, ...]] = [
    ("SIMPLE", True),
    ("BITPIX", 8),
    ("NAXIS", 0),
    ("EXTEND", True),
    ("LONGSTRN", "OGIP 1.0"),
    (FORMAT_KEYWORD, FORMAT_VERSION, "gpuchisel's file format"),
    ("CHISELV", __version__, "gpuchisel's version"),
]


def primary_cards(findings: Findings, extra: dict[str, Any]) -> list[tuple[Any, ...]]:
    count = findings.primary_sources  # first, since it may add to the notes
    return [
        *FIRST_CARDS,
        ("BACKEND", findings.backend),
        ("PRESET", findings.params.preset),
        ("INPUT", to_card(findings.name)),
        *(("INUNIT", value) for keyword, value in findings.calibration.cards if keyword == "BUNIT"),
        *observation_cards(findings),
        *([("NPARTS", findings.strips, "Strips that it was done in")] if findings.strips > 1 else []),
        ("SKYLEVEL", findings.sky_level, "Median sky"),
        *([] if count is None else [("NSOURCES", count, "Primary sources")]),
        ("ZPSOURCE", to_card(findings.calibration.zeropoint_source)),
        *([] if findings.calibration.zeropoint is None else [("ZEROPNT", findings.calibration.zeropoint)]),
        *findings.calibration.zeropoint_fit,
        *((_keyword(name), _encoded(getattr(findings.params, name))) for name in FIELDS),
        *note_cards(findings.notes),
        *text_cards("SOURCE", dict.fromkeys(map(str, findings.files))),
        *extra.items(),
    ]


def note_cards(notes: list[str]) -> list[tuple[str, str]]:
    warned = ",".join(str(number) for number, note in enumerate(notes, 1) if isinstance(note, Warned))
    return [*text_cards("NOTE", notes), *([("WARNINGS", warned)] if warned else [])]


def text_cards(stem: str, texts: Iterable[str]) -> list[tuple[str, str]]:
    return [(f"{stem}{number}", to_card(text)) for number, text in enumerate(texts, 1)]


def observation_cards(findings: Findings) -> list[tuple[str, Any]]:
    return [(keyword, to_card(v) if isinstance(v, str) else v) for keyword, v in findings.calibration.observation]


def recorded_params(header: fits.Header) -> Params:
    """Reads the parameters that a header records.

    A parameter that is newer than the file takes the value that gives the behaviour from before it existed.
    """
    found = {name: _decoded(header[name]) for name in FIELDS if name in header}
    return Params(preset=header["PRESET"], **UNRECORDED | found)


def recorded_texts(header: fits.Header, stem: str) -> list[str]:
    return [from_card(value) for keyword, value in header.items() if keyword.removeprefix(stem).isdecimal()]


def recorded_cards(header: fits.Header) -> Cards:
    """Reads the cards of a primary header of ours, with their text as it was given."""
    return {
        keyword: from_card(value) if isinstance(value, str) else value for keyword, value in cards_of(header).items()
    }


def recorded_notes(header: fits.Header) -> list[str]:
    warned = str(header.get("WARNINGS", "")).split(",")
    notes = enumerate(recorded_texts(header, "NOTE"), 1)
    return [Warned(note) if str(number) in warned else note for number, note in notes]


def _keyword(name: str) -> str:
    return name.upper() if len(name) <= 8 else f"HIERARCH {name.upper()}"


def _encoded(value: Any) -> Any:
    """Numbers, flags and plain words stand as they are; anything that a card would alter is JSON text."""
    if isinstance(value, Pixels):
        return UNSAVED_ARRAY
    if isinstance(value, int) or (isinstance(value, float) and float(f"{value:.13g}") == value):
        return value
    if isinstance(value, str) and value.isascii() and value.isalpha() and value != "null":
        return value
    return to_card(json.dumps(value, separators=(",", ":")))


def _decoded(value: Any) -> Any:
    if not isinstance(value, str) or (value.isalpha() and value != "null"):
        return value
    return json.loads(from_card(value))
