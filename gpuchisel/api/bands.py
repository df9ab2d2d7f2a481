"""One image's labels or sources, measured on several bands and joined."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel.api import pipeline
from gpuchisel.api.given_labels import opened, params_for_bands
from gpuchisel.api.grids import NEARLY_ALIGNED
from gpuchisel.api.owner import Owner
from gpuchisel.api.positions import at_positions, on_a_band, with_own_columns, with_sources
from gpuchisel.api.reference import labels_of
from gpuchisel.arrays.statistics import median_of
from gpuchisel.common.errors import UsageError, collected_warnings, warn
from gpuchisel.inputs.companions import for_image
from gpuchisel.inputs.exposure import Exposure
from gpuchisel.inputs.opening import open_exposure
from gpuchisel.inputs.positions import PositionList
from gpuchisel.products.columns import SOURCE_COLUMNS
from gpuchisel.products.findings import TABLES, Findings
from gpuchisel.products.joined import joined
from gpuchisel.products.source_model import source_model, stored_psf
from gpuchisel.products.tables import described_table
from gpuchisel.settings.options import Options, budget_in
from gpuchisel.settings.params import Params
from gpuchisel.stages.sources.alignment import ENOUGH_MARKS
from gpuchisel.stages.sources.colours import Worst, matched_fluxes
from gpuchisel.stages.sources.flags import UNFIT, Flags
from gpuchisel.stages.sources.model import SourceModel

if TYPE_CHECKING:
    from astropy.table import Table

CLEAR_SN = 20.0  # above it, a label's centroid is good to a tenth of a pixel or so


def measure_bands(
    source: object, images: Mapping[str, object], table: str, options: dict[str, Any]
) -> tuple[Table, tuple[Path, ...]]:
    """Measures each band with the labels of `source`, and joins the tables.

    An option may be a dictionary by band. Also returns every file that was read.
    """
    _check_names(images, options)
    source = opened(source, budget_in(options))
    if table == "sources" and isinstance(source, Findings):
        source = Owner(source).add_sources()
    labels, name = labels_of(source, table, options), TABLES[table]
    bands = _each_band(images, options, labels.params, partial(pipeline.from_labels, labels), name)
    if labels.sources is not None:
        _add_matched_fluxes(list(bands.values()), source_model(labels.sources, labels.shape)[0])
    reference = source.tables[name] if isinstance(source, Findings) and name in source.tables else None
    for band, findings in bands.items() if table != "sources" and reference is not None else ():
        _warn_of_an_offset(band, findings.tables[name], reference)
    return joined({band: each.tables[name] for band, each in bands.items()}, reference), _files_of(bands)


def measure_at(
    source: object, images: object, positions: PositionList, options: dict[str, Any]
) -> tuple[Table, tuple[Path, ...]]:
    """Measures positions on a result's own image, on one other, or on a dictionary of bands.

    Also returns every file that was read.
    """
    reference = with_sources(opened(source, budget_in(options)), options if images is None else {})
    files = (*reference.files, *filter(None, [positions.path]))
    if images is None:
        return with_own_columns(at_positions(reference, positions, options), positions), files

    def run(exposure: Exposure, parsed: Options) -> Findings:
        band = pipeline.from_image(exposure, parsed, "measure")
        return replace(band, tables=band.tables.including({"positions": on_a_band(reference, band, positions)}))

    params = replace(params_for_bands(reference), sources=True)
    if not isinstance(images, Mapping):
        parsed = for_image(Options.parse(options | {"sources": True}, params), images)
        band = run(open_exposure(images, parsed), parsed)
        return with_own_columns(band.tables["positions"], positions), files + band.files
    _check_names(images, options)
    bands = _each_band(images, options | {"sources": True}, params, run, "positions")
    table = joined({band: each.tables["positions"] for band, each in bands.items()}, None)
    table.remove_columns(["source_id", "blend_fraction"])  # they would be the first band's
    return with_own_columns(table, positions), files + _files_of(bands)


def _each_band(
    images: Mapping[str, object],
    options: dict[str, Any],
    params: Params | None,
    run: Callable[[Exposure, Options], Findings],
    table: str,
) -> dict[str, Findings]:
    """Runs each band and makes that table, with the band's name before its warnings."""
    parsed = {band: for_image(Options.parse(_for_band(options, band), params), image) for band, image in images.items()}
    bands = {}
    for band, image in images.items():
        with collected_warnings() as warnings:
            bands[band] = findings = run(open_exposure(image, parsed[band], f"The band {band}"), parsed[band])
            findings.tables[table].meta["INPUT"] = findings.name
        if findings.calibration.zeropoint is None:
            warnings.append("It has no zero point, so its magnitudes and colours are instrumental; give zeropoint.")
        for sentence in warnings:
            warn(f"Band {band}: {sentence}")
    return bands


def _files_of(bands: dict[str, Findings]) -> tuple[Path, ...]:
    return tuple(path for each in bands.values() for path in each.files)


def _warn_of_an_offset(band: str, measured: Table, reference: Table) -> None:
    """Labels cannot be moved by a fraction of a pixel, but the centroids under them show whether they should be."""
    if not {"id", "x", "y"} <= {*reference.colnames} or not np.array_equal(measured["id"], reference["id"]):
        return
    bright = np.asarray(measured["sn"]) > CLEAR_SN
    dx, dy = (median_of(np.asarray(measured[axis] - reference[axis])[bright]) for axis in "xy")
    if np.count_nonzero(bright) >= ENOUGH_MARKS and np.hypot(dx, dy) > NEARLY_ALIGNED:
        warn(
            f"Band {band}: Its light lies at an offset of {dx:+.2f} pixels in x and {dy:+.2f} in y from the labels', so"
            ' its fluxes are too low; table="sources" corrects that.'
        )


def _check_names(images: Mapping[str, object], options: dict[str, Any]) -> None:
    if not images:
        raise UsageError("No bands were given.")
    for band in images:
        if not isinstance(band, str) or not re.fullmatch(r"[\w.+-]+", band, re.ASCII):
            raise UsageError(f"A band's name ends its columns' names, so it must be letters or digits, not {band!r}.")
    for option, value in options.items():
        if isinstance(value, Mapping) and (unknown := [band for band in value if band not in images]):
            raise UsageError(f"{option} names the band {unknown[0]!r}, but the bands are {', '.join(images)}.")


def _for_band(options: dict[str, Any], band: str) -> dict[str, Any]:
    own = {name: value[band] for name, value in options.items() if isinstance(value, Mapping) and band in value}
    return {name: value for name, value in options.items() if not isinstance(value, Mapping)} | own


def _add_matched_fluxes(bands: list[Findings], reference: SourceModel) -> None:
    tables = [band.tables["sources"] for band in bands]
    scales = [table.meta["PIXRATIO"] for table in tables]
    widest = int(np.argmax([table.meta["SEEING"] / scale for table, scale in zip(tables, scales, strict=True)]))
    psf = stored_psf(bands[widest].tables)
    sizes = np.sqrt(np.fmax(reference.half_light**2 - reference.psf.half_light**2, 0)) * scales[widest] / psf.fwhm
    sound = np.all([(each["flags"] & UNFIT == 0) & ~(each["star_score"] < 0.5) for each in tables], axis=0)
    is_star = sound & np.any([each["star_score"] > 0.5 for each in tables], axis=0)
    stars = np.sort(np.asarray(tables[0]["id"])[is_star]) - 1
    for band, table, scale in zip(bands, tables, scales, strict=True):
        measure = partial(matched_fluxes, sizes=sizes, worst=Worst(psf, scale / scales[widest]), stars=stars)
        known = np.where(table["flags"] & Flags.NO_DATA, np.nan, 1.0)
        rows = {name: each[table["id"] - 1] * known for name, each in pipeline.remeasured(band, measure).items()}
        table.add_columns(list(described_table(rows, SOURCE_COLUMNS, band.calibration, {}).as_astropy().itercols()))
