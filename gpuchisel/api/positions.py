"""Tables of what lies at given positions: on a result's own image, or on other bands."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel.api import pipeline
from gpuchisel.api.grids import mapping_between
from gpuchisel.api.live import LiveFindings
from gpuchisel.api.owner import Owner
from gpuchisel.api.source_tables import alignment_notes, circles, photometer
from gpuchisel.arrays.statistics import median_of
from gpuchisel.common.errors import UsageError
from gpuchisel.inputs.celestial import sky_positions
from gpuchisel.inputs.positions import PositionList
from gpuchisel.products.columns import position_columns
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import source_model, tables_of_sources
from gpuchisel.products.tables import make_table
from gpuchisel.settings.params import FIELDS
from gpuchisel.stages.sources.alignment import alignment, marks_of, matched
from gpuchisel.stages.sources.carrying import Carrier
from gpuchisel.stages.sources.context import context_of
from gpuchisel.stages.sources.places import WELL_CENTRED, measured_places
from gpuchisel.stages.state.run_log import RunLog

if TYPE_CHECKING:
    from astropy.table import Table

NEED_NO_NEW_SOURCES = {"apertures", "upnsigma"}
GIVEN = "_given"
"""Ends the name of a user's column that one of ours has too."""


def with_sources(findings: object, given: Mapping[str, Any]) -> Findings:
    """Returns findings that have sources, measured again if the options would change them."""
    if not isinstance(findings, Findings):
        raise UsageError("at needs a result of gpuchisel or its file, whose sources are the neighbours; use run first.")
    if given.keys() & {*FIELDS, "preset", "reference"} - NEED_NO_NEW_SOURCES:
        return pipeline.from_earlier(findings, {**given, "sources": True}, "measure")
    return Owner(findings).ready_for("sources")


def at_positions(findings: Findings, positions: PositionList, given: Mapping[str, Any] | None = None) -> Table:
    """Measures the positions on the findings' own image."""
    places = positions.on_image(findings.calibration.wcs, findings.shape, findings.name)
    options = {name: value for name, value in (given or {}).items() if not name.startswith("reference")}
    log, model = RunLog(notes=findings.notes), source_model(findings.tables, findings.shape)[0]
    table = _measured(findings, places, options, log)
    _warn_of_an_offset(log, places, (model.x + 1j * model.y)[marks_of(model)], model.psf.fwhm)
    return _placed(table, findings, positions, places)


def on_a_band(reference: Findings, band: Findings, positions: PositionList) -> Table:
    """Measures the positions on a band that has been run. Pixels, and the columns x and y, are the reference's."""
    mapping, log = mapping_between(reference, band), RunLog(notes=band.notes)
    places = positions.on_image(reference.calibration.wcs, reference.shape, reference.name)
    theirs, ours = (source_model(each.tables, each.shape)[0] for each in (reference, band))
    if positions.uses_the_sky(reference.calibration.wcs) and mapping is not None:  # it may reach beyond the reference
        there = positions.on_image(band.calibration.wcs, band.shape, band.name)
    else:
        there = places if mapping is None else mapping(places)
    carrier = Carrier.of(theirs, mapping)
    expected = carrier.centre[marks_of(theirs, carrier.on_image(band.shape))]
    fwhm = max(ours.psf.fwhm, theirs.psf.fwhm * carrier.typical_scale)
    shift = alignment(log, expected, (ours.x + 1j * ours.y)[marks_of(ours)], fwhm)
    radii = [each if isinstance(each, str) else each * carrier.typical_scale for each in band.params.apertures]
    table = _measured(band, there + shift.at(there), {"apertures": radii}, log)
    table.meta |= {"INPUT": band.name} | alignment_notes(band.notes)
    return _placed(table, reference, positions, places)


def _measured(findings: Findings, places: np.ndarray, given: dict[str, Any], log: RunLog) -> Table:
    tables = tables_of_sources(findings.tables)

    def measure(live: LiveFindings) -> Table:
        meter = photometer(live, tables)
        context = context_of(meter.job, meter.subtracted, live.resident.detections, meter.model)
        columns = measured_places(meter, context, places, circles(live)) | {"x": places.real, "y": places.imag}
        described = position_columns(live.params.apertures)
        return make_table(columns, live.calibration, live.params, live.std_range.median, described).as_astropy()

    table = pipeline.on_own_pixels(findings, measure, given)
    table.meta["SEEING"] = tables["sources"].meta["SEEING"]
    if tables["source_psf"].meta["ORIGIN"] in ("guessed", "doubtful"):
        log.warn("The PSF is in doubt, and so is the flux at every position; give psf or seeing.")
    if len(places) and np.isnan(table["flux"]).all():
        log.warn(f"None of the {len(places)} positions lies on the data of {findings.name}.")
    return table


def _warn_of_an_offset(log: RunLog, places: np.ndarray, bright: np.ndarray, fwhm: float) -> None:
    """Warns if all the bright stars are off their positions. Those are never moved, since a user may mean them."""
    places = places[np.isfinite(places)]
    if (found := matched(places, bright, fwhm)) is not None:
        offsets = bright[found.second] - places[found.first]
        if abs(usual := complex(median_of(offsets.real), median_of(offsets.imag))) > WELL_CENTRED * fwhm:
            log.warn(
                f"{len(offsets)} bright sources lie at an offset of {usual.real:+.2f} pixels in x and {usual.imag:+.2f}"
                " in y from their given positions, so the fluxes are too low; check the WCS. Pixels count from 0."
            )


def _placed(table: Table, findings: Findings, positions: PositionList, places: np.ndarray) -> Table:
    """Gives the rows their places on the findings' image, and the very positions on the sky that were given."""
    table["x"][:], table["y"][:] = places.real, places.imag
    table["x_image"][:], table["y_image"][:] = places.real + 1, places.imag + 1
    if positions.on_the_sky is not None:
        table["ra"][:], table["dec"][:] = positions.on_the_sky.real % 360, positions.on_the_sky.imag
    else:
        table["ra"][:], table["dec"][:], _ = sky_positions(findings.calibration.wcs, places.real, places.imag)
    return table


def with_own_columns(table: Table, positions: PositionList) -> Table:
    """Puts the user's columns first. One that repeats ours is left out, and another of the same name is renamed."""
    columns, names = [], []
    for name, column in positions.table.columns.items():
        if (
            name in table.colnames
            and name in ("x", "y", "ra", "dec", "x_image", "y_image")
            and _same(column, table[name])
        ):
            continue
        new = name
        while new in table.colnames or (new != name and new in positions.table.colnames):
            new += GIVEN
        columns.append(column)
        names.append(new)
    table.add_columns(columns, [0] * len(names), names)
    return table


def _same(given: Any, ours: Any) -> bool:
    values = np.asarray(given)
    return values.dtype.kind in "iuf" and np.array_equal(np.where(np.ma.getmask(given), np.nan, values), ours, True)
