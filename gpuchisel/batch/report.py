"""One page of HTML that shows how a batch went. It needs no network and no other file."""

from __future__ import annotations

import math
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuchisel.batch.frames import Frame
from gpuchisel.batch.summary import Row, kinds_of_warning
from gpuchisel.common.atomic import check_target, replacing
from gpuchisel.common.errors import ChiselError, UsageError
from gpuchisel.common.text import printable
from gpuchisel.common.version import __version__
from gpuchisel.inputs.planes import read_plane
from gpuchisel.outputs.thumbnails import Thumbnails, thumbnails
from gpuchisel.settings.options import Options

MARK = '<meta name="generator" content="gpuchisel'
MOST_PICTURES = 60  # frames: each is read again, and adds about 60 KB to the page
PAGE_ROWS = 200  # of the table that are shown at once; a browser takes seconds to lay out 10,000
CHART = 1000, 100  # the width and the height of a chart's own coordinates
FIGURES = {
    "seeing": ("Seeing (pixels)", ".2f"),
    "elongation": ("Elongation", ".2f"),
    "depth": ("5 sigma depth (mag)", ".2f"),
    "zeropoint": ("Zero point (mag)", ".3f"),
    "sources": ("Sources", "d"),
    "sky": ("Sky", ".5g"),
    "sky_std": ("Sky's deviation", ".4g"),
}
"""The summary's columns that are shown, with their headings and formats."""


class Chart(NamedTuple):
    """One figure against the frame's number."""

    title: str
    low: str
    high: str
    ordinary: str
    """An SVG path with a dot for each frame."""
    suspect: list[tuple[str, str]]
    """A dot for each suspect frame, and its name."""


class Picture(NamedTuple):
    number: int
    row: Row
    views: Thumbnails | None


def check_report_target(path: Path, overwrite: bool) -> None:
    """Refuses a name that cannot be written. A report describes the latest run, so it may replace an earlier one."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"The report is a web page, so {printable(path)} must end in .html.")
    check_target(path, overwrite or _is_a_report(path))


def write_report(frames: list[Frame], rows: list[Row], options: Options, path: Path, overwrite: bool) -> None:
    values = {name: np.array([_figure(row, name) for row in rows]) for name in FIGURES}
    shown = {name: column for name, column in values.items() if np.isfinite(column).any()}
    suspects = [index for index, row in enumerate(rows) if row["suspect"]]
    pictured = [*suspects[:MOST_PICTURES], *(_typical(rows, values["seeing"]) if suspects else [])]
    page = _template().generate(
        version=__version__,
        rows=rows,
        statuses=Counter(row["status"] for row in rows),
        suspects=len(suspects),
        warnings=kinds_of_warning(rows),
        headings=[FIGURES[name][0] for name in shown],
        cells=[[_spelt(column[index], name) for name, column in shown.items()] for index in range(len(rows))],
        charts=[_chart(name, column, rows) for name, column in shown.items()],
        pictures=[Picture(index + 1, rows[index], _views(frames[index], options)) for index in pictured],
        most_pictures=MOST_PICTURES,
        page_rows=PAGE_ROWS,
        chart_size=CHART,
    )
    with replacing(path, overwrite or _is_a_report(path)) as temporary:
        temporary.write_text("".join(page), "utf-8", "backslashreplace")


def _is_a_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return MARK.encode() in file.read(1000)


@cache
def _template() -> Any:
    import jinja2  # not imported for a batch without a report

    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    about = {"autoescape": True, "trim_blocks": True, "lstrip_blocks": True, "undefined": jinja2.StrictUndefined}
    return jinja2.Environment(loader=loader, **about).get_template("report.html")  # type: ignore[arg-type]


def _figure(row: Row, name: str) -> float:
    return math.nan if name == "sources" and row[name] < 0 else float(row[name])


def _spelt(value: float, name: str) -> str:
    form = FIGURES[name][1]
    return format(int(value) if form == "d" else value, form) if math.isfinite(value) else ""


def _chart(name: str, values: np.ndarray, rows: list[Row]) -> Chart:
    known = np.flatnonzero(np.isfinite(values))
    low, high = values[known].min(), values[known].max()
    heights = (values - low) / (high - low) if high > low else np.full(len(values), 0.5)
    dots = {at: f"M{CHART[0] * (at + 0.5) / len(rows):.1f} {CHART[1] * (1 - heights[at]):.1f}h.01" for at in known}
    ordinary = "".join(dot for at, dot in dots.items() if not rows[at]["suspect"])
    suspect = [(dot, f"{at + 1}: {rows[at]['input']}") for at, dot in dots.items() if rows[at]["suspect"]]
    return Chart(FIGURES[name][0], _spelt(low, name), _spelt(high, name), ordinary, suspect)


def _typical(rows: list[Row], seeing: np.ndarray) -> list[int]:
    """Picks the ordinary frame of median seeing, for comparison, if there is one."""
    ordinary = [index for index in np.argsort(seeing).tolist() if rows[index]["output"] and not rows[index]["suspect"]]
    return ordinary[len(ordinary) // 2 :][:1]


def _views(frame: Frame, options: Options) -> Thumbnails | None:
    try:
        return thumbnails(
            read_plane(frame.source, "The image", frame.hdu, options.plane, budget=options.max_memory).values
        )
    except ChiselError:  # it has gone since it was run
        return None
