"""Calibrating findings by a list of known stars."""

from __future__ import annotations

import os
from functools import lru_cache
from pathlib import Path

from gpuchisel.inputs.exposure import Calibration
from gpuchisel.inputs.fitsfile import Address
from gpuchisel.inputs.positions import PositionList, read_positions
from gpuchisel.products.findings import Findings
from gpuchisel.products.zero_point import with_fitted_zero_point
from gpuchisel.settings.options import Options
from gpuchisel.stages.state.run_log import RunLog

WHAT = "The table of reference stars"


def known_stars(options: Options) -> PositionList:
    """Reads the reference stars. A batch's frames share one reading of their file."""
    if not isinstance(options.reference, str | os.PathLike):
        return read_positions(options.reference, WHAT)
    path = Address.parse(options.reference).path
    changed = (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None
    return _read(os.fsdecode(options.reference), path.absolute(), changed)


@lru_cache(maxsize=1)
def _read(name: str, path: Path, changed: object) -> PositionList:
    return read_positions(name, WHAT)


def fitted_calibration(findings: Findings, options: Options) -> Calibration:
    """Fits the zero point to the findings' sources, and says so in their notes."""
    known, log = known_stars(options), RunLog(notes=findings.notes)
    sources, calibration = findings.tables["sources"], findings.calibration
    return with_fitted_zero_point(
        calibration, sources, findings.shape, known, options.reference_mag, findings.name, log
    )
