"""Gnuastro's configuration files, and the output of its -P option."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from gpuchisel.cli.spellings import translate
from gpuchisel.common.errors import UsageError, warn
from gpuchisel.common.text import decodings, printable, read_lines

_LINE = re.compile(r'([^\s#]+)(?:\s+(?:"([^"]*)"|([^\s#]+)))?\s*(.*)')
_SEXTRACTOR = re.compile(
    r"\s*(CATALOG_(NAME|TYPE)|PARAMETERS_NAME|(DETECT|ANALYSIS|DEBLEND|BACK|PHOT|WEIGHT|CHECKIMAGE|FILTER|MAG)_[A-Z]+)\b"
)


def read_config(path: Path, command: str) -> dict[str, Any]:
    """Reads a file's options, under our names. As in Gnuastro, the first value of an option stands."""
    given: dict[str, str] = {}
    for name, value in _entries(path, ()):
        given.setdefault(name, value)
    if not given:
        warn(f"{printable(path)} holds no options.")
    return translate(given, command, f" in {printable(path)}")


def _entries(path: Path, including: tuple[Path, ...]) -> list[tuple[str, str]]:
    if path.resolve() in including:
        raise UsageError(f"{printable(path)} includes itself.")
    entries: list[tuple[str, str]] = []
    lines = read_lines(path)
    if any(map(_SEXTRACTOR.match, lines)):
        raise UsageError(
            f"{printable(path)} is a configuration of SExtractor's, and --config reads only Gnuastro's. Most of it is"
            ' not needed here; see "Coming from SExtractor, sep or photutils" in the manual (docs/sextractor.md).'
        )
    for number, line in enumerate(lines, 1):
        match = _LINE.fullmatch(line.strip())
        if match is None:
            continue
        name, value, rest = match[1], match[2] or match[3], match[4]
        where = f"{printable(path)}, line {number}"
        if value is None:
            raise UsageError(
                f"{where}: {printable(name)} has no value; write a name, white space and a value (1 or 0 for a switch)."
            )
        if re.match(r"[\d,]", rest):  # Gnuastro ignores what follows a value, but this was meant as part of it
            raise UsageError(f"{where}: the value of {printable(name)} has a space in it; remove the space.")
        value = next(filter(os.path.exists, decodings(value)), value)
        entries += _entries(Path(value), (*including, path.resolve())) if name == "config" else [(name, value)]
    return entries
