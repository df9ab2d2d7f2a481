"""Which input an output of ours was made from, by its primary header alone."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from astropy.io import fits

from gpuchisel.common.text import from_card
from gpuchisel.inputs.fitsfile import card, quietly
from gpuchisel.outputs.layout import FORMAT_KEYWORD

PART_KEYWORD = "JOBPART"


class Origin(NamedTuple):
    path: str | None
    """None for an array."""
    part: str | None
    """Its HDU and plane, if a batch recorded them."""


def origin_of(path: Path) -> Origin | None:
    """Reads what an output was made from. Returns None if it is not ours, or is so damaged that it cannot say."""
    with suppress(OSError, EOFError, ValueError), quietly(), path.open("rb") as file:
        if FORMAT_KEYWORD.encode() in file.read(2880):
            file.seek(0)
            header = fits.Header.fromfile(file)
            source = card(header, "SOURCE1")
            return Origin(source and os.path.realpath(from_card(source)), card(header, PART_KEYWORD))
    return None
