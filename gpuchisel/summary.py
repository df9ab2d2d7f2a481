"""A result in a few lines, as text and as HTML."""

from __future__ import annotations

import html
from collections.abc import Container
from typing import TYPE_CHECKING

from gpuchisel.exposure import UNNAMED
from gpuchisel.io.text import printable

if TYPE_CHECKING:
    from gpuchisel.results import Detection


def counts(result: Detection) -> str:
    found = result._facts.counts
    return ", ".join(
        f"{found[n]} {n if found[n] != 1 else n[:-1]}" for n in ("detections", "objects", "clumps") if n in found
    )


def named(result: Detection, text: str) -> str:
    return text if result._facts.name == UNNAMED else f"{result._facts.name}: {text}"


def _rows(result: Detection) -> dict[str, str]:
    facts = result._facts
    time = f", {sum(result.timings.values()):.2f} s" if result.timings else ""
    return {
        "image": named(result, f"{facts.shape[0]} x {facts.shape[1]} pixels"),
        "found": counts(result),
        "sky": f"{facts.sky_level:.6g}, deviation {facts.std_range.median:.4g} {facts.calibration.unit or ''}".strip(),
        "run": f"{result.params.preset} preset, {result.backend} backend{time}",
    }


def as_text(result: Detection, said_elsewhere: Container[str] = ()) -> str:
    rows = [*_rows(result).items(), *(("note", note) for note in result.notes if note not in said_elsewhere)]
    return "\n".join([f"gpuchisel {type(result).__name__}", *(f"  {name:6} {printable(text)}" for name, text in rows)])


def as_html(result: Detection) -> str:
    rows = [*_rows(result).items(), *(("note", note) for note in result.notes)]
    left = 'style="text-align:left"'
    body = "".join(f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>" for name, text in rows)
    return f"<table><caption {left}><b>gpuchisel {type(result).__name__}</b></caption>{body}</table>"
