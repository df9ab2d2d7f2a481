"""Running the stages that measure sources, and making their tables."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpuchisel.api.given_labels import GivenLabels
from gpuchisel.api.stated_psf import stated_psf
from gpuchisel.backends.protocol import Labels
from gpuchisel.common.errors import ChiselError, collected_warnings
from gpuchisel.host.profiles import ROUND
from gpuchisel.inputs.celestial import pixel_matrix
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.inputs.kernels import segmentation_kernel
from gpuchisel.products.columns import SOURCE_COLUMNS, depends_on_the_band, source_columns
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import model_tables, source_model
from gpuchisel.products.tables import make_table
from gpuchisel.stages.run_log import RunLog
from gpuchisel.stages.segment import segment
from gpuchisel.stages.source_noise import for_models
from gpuchisel.stages.sources import find_sources
from gpuchisel.stages.sources.forced import forced_sources
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometer import Photometer
from gpuchisel.stages.sources.photometry import Circle, Columns

if TYPE_CHECKING:
    from astropy.table import Table


def own_sources(findings: Findings) -> dict[str, Table]:
    held, job = findings.held, findings.held.job
    assert held.objects is not None and held.clumps is not None
    job.log.forget("Seeing", timings=("sources",))
    with job.log.timing("sources"):
        with job.backend.active():
            labels = held.detections, held.objects, held.clumps
            model, columns = find_sources(
                job, held.subtracted, *labels, held.erased, circles(findings), stated_psf(findings)
            )
        for name in "detection", "object":
            columns[f"{name}_id"] = held.own_ids(f"{name}s", columns[f"{name}_id"])
        return _tables(findings, findings.calibration, model, columns)


def given_sources(findings: Findings, own_detections: Labels, given: GivenLabels) -> dict[str, Table]:
    """The rows are those of the reference's table, in its order, with its positions and shapes."""
    assert given.sources is not None
    held, job, rows = findings.held, findings.held.job, given.sources["sources"]
    if missing := {"id", "area", "position_angle"} - set(rows.colnames):
        raise ChiselError(f"The table of sources has lost its column {min(missing)}, which another band needs.")
    reference, calibration = source_model(given.sources, findings.shape)[0], findings.calibration
    if given.calibration.pixel_area:
        calibration = replace(calibration, wcs=given.calibration.wcs, pixel_area=given.calibration.pixel_area)
    with job.log.timing("sources"), job.backend.active():
        quiet = replace(job, log=RunLog())  # the band's own clumps only point to its stars
        with collected_warnings():
            clumps = segment(quiet, held.subtracted, own_detections, segmentation_kernel(job.params))[0]
        calibrated = replace(findings, calibration=calibration)
        asked = circles(calibrated), stated_psf(calibrated)
        model, columns = forced_sources(job, held.subtracted, own_detections, clumps, reference, *asked)
    which = np.asarray(rows["id"]) - 1
    kept = [name for name in rows.colnames if name in SOURCE_COLUMNS and not depends_on_the_band(name)]
    columns = {name: column[which] for name, column in (columns | {"x": model.x, "y": model.y}).items()}
    return _tables(findings, calibration, model, {name: np.asarray(rows[name]) for name in kept} | columns)


def photometer(findings: Findings, tables: dict[str, Table]) -> Photometer:
    """For the findings' image, and the sources that those tables describe."""
    held = findings.held
    job, subtracted = for_models(held.job, held.subtracted, held.detections)
    model = source_model(tables, findings.shape, held.job.units.scale)[0]
    return Photometer(job, subtracted, model, job.backend.draw_profiles(model.profiles))


def circles(findings: Findings) -> list[Circle]:
    def circle(radius: float | str) -> Circle:
        if not isinstance(radius, str):
            return Circle(radius, ROUND)
        matrix = pixel_matrix(findings.calibration.wcs, findings.shape)
        if np.isnan(matrix).any():
            raise ChiselError(f"{findings.name} has no WCS, so the aperture of {radius} has no size; give pixels.")
        _, scales, axes = np.linalg.svd(matrix)
        scale = np.sqrt(scales.prod())
        (a, b), (_, c) = axes.T @ np.diag(scales / scale) @ axes
        return Circle(float(radius.removesuffix("arcsec")) / scale, (a, b, c))

    return list(map(circle, findings.params.apertures))


def _tables(findings: Findings, calibration: Calibration, model: SourceModel, columns: Columns) -> dict[str, Table]:
    params = findings.params
    table = make_table(columns, calibration, params, findings.std_range.median, source_columns(params.apertures))
    table.meta["SEEING"] = model.psf.fwhm
    return {"sources": table, **model_tables(model, findings.held.job.units.scale)}
