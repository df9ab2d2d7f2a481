"""A result in a few lines, as text and as HTML."""

from __future__ import annotations

import html
from collections.abc import Container
from typing import TYPE_CHECKING

from gpuchisel.common.text import printable
from gpuchisel.inputs.exposure import UNNAMED
from gpuchisel.products.findings import Findings

if TYPE_CHECKING:  # an image's run should not wait for the cubes' imports
    from gpuchisel.products.lines import LineFindings


def counts(findings: Findings) -> str:
    found = findings.counts
    phrases = [
        f"{found[n]} {n if found[n] != 1 else n[:-1]}" for n in ("detections", "objects", "clumps") if n in found
    ]
    if (sources := findings.primary_sources) is not None:
        phrases.insert(0, f"{sources} source{'s' * (sources != 1)}")
    if patches := found.get("diffuse"):
        phrases.append(f"{patches} diffuse {'patch' if patches == 1 else 'patches'}")
    return ", ".join(phrases)


def named(findings: Findings, text: str) -> str:
    return text if findings.name == UNNAMED else f"{findings.name}: {text}"


def _rows(findings: Findings) -> dict[str, str]:
    found = counts(findings)  # first, since it may take time and add notes
    seeing = findings.tables.as_it_is("sources").meta.get("SEEING") if "sources" in findings.tables else None
    unit = findings.calibration.unit or ""
    zeropoint, measured = findings.calibration.zeropoint, findings.last_step == "measure"
    time = f", {sum(findings.timings.values()):.2f} s" if findings.timings else ""
    return {
        "image": named(findings, f"{findings.shape[0]} x {findings.shape[1]} pixels"),
        "found": found,
        **({"seeing": f"{seeing:.2f} pixels"} if seeing else {}),
        "sky": f"{findings.sky_level:.6g}, deviation {findings.std_range.median:.4g} {unit}".strip(),
        **(
            {"zero": f"{zeropoint:.6g}" if zeropoint is not None else "none, so magnitudes are instrumental"}
            if measured
            else {}
        ),
        "run": f"{findings.params.preset} preset, {findings.backend} backend{time}",
    }


def as_text(findings: Findings, said_elsewhere: Container[str] = ()) -> str:
    return _as_lines(findings.kind, _rows(findings), findings.notes, said_elsewhere)


def lines_as_text(found: LineFindings, said_elsewhere: Container[str] = ()) -> str:
    (depth, height, width), count = found.values.shape, len(found.sources)
    rows = {"cube": f"{found.name}: {depth} channels of {height} x {width} pixels"}
    rows |= {"found": f"{count} source{'s' * (count != 1)}; noise alone would give up to {found.cards['NFALSE']:g}"}
    return _as_lines("Lines", rows | {"run": f"{found.cards['BACKEND']} backend"}, found.notes, said_elsewhere)


def _as_lines(kind: str, rows: dict[str, str], notes: list[str], said_elsewhere: Container[str]) -> str:
    shown = [*rows.items(), *(("note", note) for note in notes if note not in said_elsewhere)]
    return "\n".join([f"gpuchisel {kind}", *(f"  {name:6} {printable(text)}" for name, text in shown)])


def as_html(findings: Findings) -> str:
    rows = [*_rows(findings).items(), *(("note", note) for note in findings.notes)]
    left = 'style="text-align:left"'
    body = "".join(f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>" for name, text in rows)
    return f"<table><caption {left}><b>gpuchisel {findings.kind}</b></caption>{body}</table>"
