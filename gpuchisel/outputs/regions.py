"""DS9 regions: on the sky where there is a WCS, so that they can be laid on any image of the field."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpuchisel.common.version import FORMAT_VERSION
from gpuchisel.inputs.celestial import sky_positions, steps_on_the_sky
from gpuchisel.products.findings import TABLES, Findings

if TYPE_CHECKING:
    from astropy.table import Table

RMS_RADII = 3.0  # an object's ellipse, which then follows its outline, as SExtractor's do
HALF_LIGHT_RADII = 2.0  # a source's ellipse, which then holds most of its light
LEAST_RADIUS = 1.5  # pixels: a smaller ellipse cannot be seen


def regions(findings: Findings, table: str | None) -> str:
    """Writes DS9 regions. With no table named, they are the objects, and a cross on each clump."""
    wcs, rows = findings.calibration.wcs, findings.tables[TABLES[table or "objects"]]
    crosses = findings.tables["clump_catalog"] if table is None else rows[:0]
    x, y = (np.concatenate([np.asarray(each[name]) for each in (rows, crosses)]) for name in ("x", "y"))
    ra, dec, frame = sky_positions(wcs, x, y)
    on_the_sky = frame is not None and bool(np.isfinite(ra).all())
    places = [f"{a:.8f},{d:.8f}" for a, d in zip(ra, dec, strict=True)] if on_the_sky else _pixels(x, y)

    major, minor = _axes(rows, HALF_LIGHT_RADII if table == "sources" else RMS_RADII)
    if on_the_sky:
        major, minor = _on_the_sky(
            *(steps_on_the_sky(wcs, x[: len(rows)], y[: len(rows)], each) for each in (major, minor))
        )
    unit = '"' if on_the_sky else ""
    primary = rows["primary"] if "primary" in rows.colnames else np.ones(len(rows), bool)
    lines = ["# Region file format: DS9 version 4.1", f"# gpuchisel format {FORMAT_VERSION}"]
    lines.append(str(frame).lower() if on_the_sky else "image")
    for place, long, short, number, counts in zip(places, major, minor, rows["id"], primary, strict=False):
        shape = f"{abs(long):.3f}{unit},{abs(short):.3f}{unit},{np.degrees(np.angle(long)):.2f}"
        lines.append(f"ellipse({place},{shape}) # text={{{number}}}{'' if counts else ' color=cyan'}")
    lines += [f"point({place}) # point=cross color=red" for place in places[len(rows) :]]
    return "\n".join([*lines, ""])


def _pixels(x: np.ndarray, y: np.ndarray) -> list[str]:
    return [f"{column + 1:.3f},{row + 1:.3f}" for column, row in zip(x, y, strict=True)]


def _axes(rows: Table, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """Gives each ellipse's two semi-axes, as x + iy."""
    major, minor = (np.fmax(factor * np.asarray(rows[name]), LEAST_RADIUS) for name in ("semi_major", "semi_minor"))
    direction = np.exp(1j * np.radians(np.nan_to_num(np.asarray(rows["position_angle"], float))))
    return major * direction, 1j * minor * direction


def _on_the_sky(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the axes of the ellipse that two such steps span, as west + i north: DS9 counts angles from the west."""
    first, second = -first.conj(), -second.conj()
    turn = np.arctan2(2 * (first * second.conj()).real, np.abs(first) ** 2 - np.abs(second) ** 2) / 2
    return first * np.cos(turn) + second * np.sin(turn), second * np.cos(turn) - first * np.sin(turn)
