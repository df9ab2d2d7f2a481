"""The table with a row for each frame."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from astropy.table import Table

from gpuchisel.batch.frames import Frame
from gpuchisel.batch.suspects import Figures, suspicions
from gpuchisel.common.atomic import remove_leftovers
from gpuchisel.common.errors import ChiselError, Warned, warn
from gpuchisel.common.text import printable, reason
from gpuchisel.common.version import FORMAT_VERSION
from gpuchisel.outputs.layout import FORMAT_KEYWORD
from gpuchisel.outputs.table_files import write_lone_table
from gpuchisel.products.findings import Findings
from gpuchisel.products.quality import Quality

Row = dict[str, Any]

SUMMARY = "chisel_summary.ecsv"
UNWRITTEN = "UNWRITTEN"
TIMES, QUALITY, WARNED = "_times", "_quality", "_warned"
"""The keys under which a row carries its `Times`, its `Quality` and its list of warnings. They are no columns."""
NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")
MOST_NAMED = 20  # suspect frames on the terminal: about a screenful
UNITS = {"seeing": "pix", "depth": "mag", "zeropoint": "mag"}


class WarningKind(NamedTuple):
    frames: int
    """How many gave it."""
    frame: str
    """The first of them."""
    example: str


def summary_row(frame: Frame, status: str, findings: Findings | None, quality: Quality, error: str = "") -> Row:
    counts, notes = (findings.counts, findings.notes) if findings else ({}, [])
    warned = [str(note) for note in notes if isinstance(note, Warned)]
    return {
        "input": frame.name,
        "output": printable(frame.output) if findings else "",
        "status": status,
        "sources": -1 if findings is None or findings.primary_sources is None else findings.primary_sources,
        **{name: counts.get(name, -1) for name in ("detections", "objects", "clumps")},
        "sky": findings.sky_level if findings else math.nan,
        "sky_std": findings.std_range.median if findings else math.nan,
        "sn_threshold": findings.sn_threshold if findings else math.nan,
        "clump_sn_threshold": findings.clump_sn_threshold if findings else math.nan,
        "backend": findings.backend if findings else "",
        "notes": " ".join(note for note in notes if not isinstance(note, Warned)),
        "seconds": 0.0,
        "error": error,
        **{name: getattr(quality, name) for name in ("seeing", "elongation", "depth", "zeropoint")},
        "warnings": " ".join(warned),
        "suspect": "",
        QUALITY: quality,
        WARNED: warned,
    }


def failed(frame: Frame, error: BaseException) -> Row:
    cause = error if isinstance(error, ChiselError) else f"{frame.name} met {type(error).__name__}: {reason(error)}."
    return summary_row(frame, "failed", None, Quality(), str(cause))


def mark_suspects(rows: list[Row]) -> None:
    """Fills in `suspect`, which only the whole batch can tell."""
    made = [row for row in rows if row["output"]]
    counts = [max(row["sources"] if row["sources"] >= 0 else row["detections"], 0) for row in made]
    figures = [Figures(row[QUALITY], count, row["sky_std"]) for row, count in zip(made, counts, strict=True)]
    for row, reason_to_look in zip(made, suspicions(figures), strict=True):
        row["suspect"] = reason_to_look


def kinds_of_warning(rows: list[Row]) -> list[WarningKind]:
    """Counts the warnings that differ only in their numbers and files as one kind. The commonest comes first."""
    kinds: dict[str, WarningKind] = {}
    for row in rows:
        file = row["input"].partition("[")[0]
        for kind, sentence in {NUMBER.sub("", each.replace(file, "")): each for each in row[WARNED]}.items():
            first = kinds.get(kind, WarningKind(0, row["input"], sentence))
            kinds[kind] = first._replace(frames=first.frames + 1)
    return sorted(kinds.values(), key=lambda kind: -kind.frames)


def warn_of_frames(rows: list[Row]) -> None:
    """Issues each kind of warning once, with its count, and then names the suspect frames."""
    for kind in kinds_of_warning(rows):
        who = kind.frame if kind.frames == 1 else f"such as {kind.frame}"
        warn(f"{kind.frames} of {len(rows)} frames, {who}: {kind.example}" if len(rows) > 1 else kind.example)
    suspects = [row for row in rows if row["suspect"]]
    for row in suspects[:MOST_NAMED]:
        warn(f"{row['input']} is suspect ({row['suspect']}).")
    if len(suspects) > MOST_NAMED:
        warn(f"{len(suspects) - MOST_NAMED} more frames are suspect; see the summary's column of that name.")


def is_a_summary(path: Path) -> bool:
    return path.is_file() and FORMAT_KEYWORD.encode() in path.read_bytes()


def write_summary(rows: list[Row], path: Path) -> Table:
    table = Table(
        [{name: row[name] for name in row if name[0] != "_"} for row in rows],
        units=UNITS,
        meta={FORMAT_KEYWORD: FORMAT_VERSION},
    )
    try:
        remove_leftovers(path)
        write_lone_table(table, "SUMMARY", path, True, ())
    except (ChiselError, OSError) as error:
        table.meta[UNWRITTEN] = True
        warn(f"{str(error).removesuffix('.')}, so the summary is only returned or printed.")
    return table
