"""Running the stages that measure sources, and making their tables."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpuchisel.api.given_labels import GivenLabels
from gpuchisel.api.live import LiveFindings
from gpuchisel.api.stated_psf import stated_psf
from gpuchisel.backends.protocol import Labels
from gpuchisel.common.errors import ChiselError, collected_warnings
from gpuchisel.geometry.profiles import ROUND
from gpuchisel.inputs.celestial import pixel_matrix
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.inputs.kernels import segmentation_kernel
from gpuchisel.products.columns import SOURCE_COLUMNS, depends_on_the_band, source_columns
from gpuchisel.products.plain_table import PlainTable
from gpuchisel.products.source_model import model_tables, source_model
from gpuchisel.products.tables import make_table
from gpuchisel.stages.noise.error_maps import for_models
from gpuchisel.stages.segment import segment
from gpuchisel.stages.sources import find_sources
from gpuchisel.stages.sources.carrying import Mapping
from gpuchisel.stages.sources.forced import Band, forced_sources
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometer import Photometer
from gpuchisel.stages.sources.photometry import Circle, Columns
from gpuchisel.stages.state.run_log import RunLog

if TYPE_CHECKING:
    from astropy.table import Table


def own_sources(findings: LiveFindings) -> dict[str, PlainTable]:
    resident, job = findings.resident, findings.resident.job
    assert resident.objects is not None and resident.clumps is not None
    job.log.forget("Seeing", timings=("sources",))
    with job.log.timing("sources"):
        with job.backend.active():
            labels = resident.detections, resident.objects, resident.clumps
            model, columns = find_sources(
                job, resident.subtracted, *labels, resident.erased, circles(findings), stated_psf(findings)
            )
        for name in "detection", "object":
            columns[f"{name}_id"] = resident.own_ids(f"{name}s", columns[f"{name}_id"])
        return _tables(findings, findings.calibration, model, columns)


def given_sources(
    findings: LiveFindings, own_detections: Labels, given: GivenLabels, mapping: Mapping | None
) -> dict[str, PlainTable]:
    """Measures another image's sources on this one.

    The rows are those of the reference's table, in its order, with its positions and shapes.
    """
    assert given.sources is not None
    resident, job, rows = findings.resident, findings.resident.job, given.sources["sources"]
    if missing := {"id", "area", "position_angle"} - set(rows.colnames):
        raise ChiselError(f"The table of sources has lost its column {min(missing)}, which another band needs.")
    reference, calibration = source_model(given.sources, given.shape)[0], findings.calibration
    if given.calibration.pixel_area:
        calibration = replace(calibration, pixel_area=calibration.pixel_area or given.calibration.pixel_area)
        calibration = replace(calibration, wcs=given.calibration.wcs)
    with job.log.timing("sources"), job.backend.active():
        quiet = replace(job, log=RunLog())  # the band's own clumps only point to its stars
        with collected_warnings():
            clumps = segment(quiet, resident.subtracted, own_detections, segmentation_kernel(job.params))[0]
        calibrated = replace(findings, calibration=calibration)
        band = Band(job, resident.subtracted, own_detections, clumps, stated_psf(calibrated))
        model, columns, scale = forced_sources(
            band, reference, mapping, circles(replace(calibrated, shape=given.shape))
        )
    which = np.asarray(rows["id"]) - 1
    kept = [name for name in rows.colnames if name in SOURCE_COLUMNS and not depends_on_the_band(name)]
    columns = {name: column[which] for name, column in (columns | {"x": reference.x, "y": reference.y}).items()}
    tables = _tables(findings, calibration, model, {name: np.asarray(rows[name]) for name in kept} | columns)
    tables["sources"].meta.update({"PIXRATIO": scale} | alignment_notes(job.log.notes))
    return tables


def alignment_notes(notes: list[str]) -> dict[str, str]:
    """Gives a band's table what was found of its alignment, since a table has no other place for notes."""
    said = [note for note in notes if note.startswith("Alignment: ")]
    return {"NOTE": " ".join(said)} if said else {}


def photometer(findings: LiveFindings, tables: dict[str, Table]) -> Photometer:
    """Makes a photometer for the findings' image, and the sources that those tables describe."""
    resident = findings.resident
    job, subtracted = for_models(resident.job, resident.subtracted, resident.detections)
    model = source_model(tables, findings.shape, resident.job.units.scale)[0]
    return Photometer(job, subtracted, model, job.backend.draw_profiles(model.profiles))


def circles(findings: LiveFindings) -> list[Circle]:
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


def _tables(
    findings: LiveFindings, calibration: Calibration, model: SourceModel, columns: Columns
) -> dict[str, PlainTable]:
    params = findings.params
    table = make_table(columns, calibration, params, findings.std_range.median, source_columns(params.apertures))
    table.meta["SEEING"] = model.psf.fwhm
    return {"sources": table, **model_tables(model, findings.resident.job.units.scale)}
