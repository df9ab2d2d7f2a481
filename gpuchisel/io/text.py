"""Users' text, made safe for FITS headers and terminals."""

from __future__ import annotations

import os


def printable(text: str | os.PathLike[str]) -> str:
    """One line, with control characters spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in os.fspath(text))


def to_card(text: str) -> str:
    """Printable ASCII, which is all that FITS allows. & and ' are escaped because they steer long values."""
    return text.encode("unicode_escape").decode().replace("&", r"\x26").replace("'", r"\x27")


def from_card(text: str) -> str:
    return text.encode().decode("unicode_escape")


def reason(error: BaseException) -> str:
    """Why something failed, as a short clause."""
    lines = [
        line.strip() for line in (getattr(error, "strerror", None) or str(error)).splitlines() if line.strip()
    ]
    return printable(lines[-1][:160].split(". ")[0].rstrip(".")) if lines else type(error).__name__
