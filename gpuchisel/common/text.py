"""Users' text, read from files and made safe for FITS headers and terminals."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from gpuchisel.common.errors import ChiselError

CODE_PAGES = (1252, 1250, 1251, *range(1253, 1259), 850, 437, 852, 866, 874, 932, 936, 949, 950)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def printable(text: str | os.PathLike[str]) -> str:
    """Makes one line of it, with control characters spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in os.fspath(text))


def read_lines(path: Path) -> list[str]:
    """Reads a text file as any editor saves it. Bytes that are not UTF-8 are kept, as they are in a file's name."""
    try:
        data = path.read_bytes()
        marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
        text = data.decode(marked) if marked else data.decode("utf-8", "surrogateescape")
    except (OSError, UnicodeError) as error:
        raise ChiselError(f"{printable(path)} cannot be read: {reason(error).lower()}.") from None
    if "\0" in text:
        raise ChiselError(f"{printable(path)} is not plain text; save it as UTF-8.")
    return re.split(r"\r\n|\r|\n", text.replace("\ufeff", "").removesuffix("\x1a"))


def decodings(line: str) -> Iterator[str]:
    """Yields a line from `read_lines` as it is and, if it was not UTF-8, as each Windows code page would mean it."""
    yield line
    if re.search("[\udc80-\udcff]", line):
        for page in CODE_PAGES:
            with suppress(UnicodeError):
                yield line.encode("utf-8", "surrogateescape").decode(f"cp{page}")


def to_card(text: str) -> str:
    """Spells text in printable ASCII, which is all that FITS allows.

    Two things in ASCII mislead readers, and are escaped too: a final &, and a quote before a slash.
    """
    plain = text.encode("unicode_escape").decode()
    return re.sub(r"&(?= *$)|'(?=[ ']*/)", lambda found: rf"\x{ord(found[0]):x}", plain)


def from_card(text: str) -> str:
    return text.encode().decode("unicode_escape")


def reason(error: BaseException) -> str:
    """Why something failed, as a short clause."""
    lines = [line.strip() for line in (getattr(error, "strerror", None) or str(error)).splitlines() if line.strip()]
    return printable(lines[-1][:160].split(". ")[0].rstrip(".")) if lines else type(error).__name__
