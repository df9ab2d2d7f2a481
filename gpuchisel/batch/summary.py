"""The table with a row for each frame."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from astropy.table import Table

from gpuchisel.batch.frames import Frame
from gpuchisel.common.atomic import remove_leftovers
from gpuchisel.common.errors import ChiselError, warn
from gpuchisel.common.text import printable, reason
from gpuchisel.common.version import FORMAT_VERSION
from gpuchisel.outputs.layout import FORMAT_KEYWORD
from gpuchisel.outputs.table_files import write_lone_table
from gpuchisel.products.findings import Findings

Row = dict[str, Any]

SUMMARY = "chisel_summary.ecsv"
UNWRITTEN = "UNWRITTEN"
TIMES = "_times"
"""The key under which a row from a GPU carries its `Times`. It is no column."""


def summary_row(frame: Frame, status: str, findings: Findings | None, error: str = "") -> Row:
    counts = findings.counts if findings else {}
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
        "notes": " ".join(findings.notes) if findings else "",
        "seconds": 0.0,
        "error": error,
    }


def failed(frame: Frame, error: BaseException) -> Row:
    cause = error if isinstance(error, ChiselError) else f"{frame.name} met {type(error).__name__}: {reason(error)}."
    return summary_row(frame, "failed", None, str(cause))


def is_a_summary(path: Path) -> bool:
    return path.is_file() and FORMAT_KEYWORD.encode() in path.read_bytes()


def write_summary(rows: list[Row], path: Path) -> Table:
    table = Table(
        [{name: row[name] for name in row if name != TIMES} for row in rows], meta={FORMAT_KEYWORD: FORMAT_VERSION}
    )
    try:
        remove_leftovers(path)
        write_lone_table(table, "SUMMARY", path, True, ())
    except (ChiselError, OSError) as error:
        table.meta[UNWRITTEN] = True
        warn(f"{str(error).removesuffix('.')}, so the summary is only returned or printed.")
    return table
