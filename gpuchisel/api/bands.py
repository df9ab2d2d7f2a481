"""One image's labels or sources, measured on several bands and joined."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel.api import pipeline
from gpuchisel.api.given_labels import opened
from gpuchisel.api.owner import Owner
from gpuchisel.api.reference import labels_of
from gpuchisel.common.errors import UsageError, collected_warnings, warn
from gpuchisel.inputs.opening import open_exposure
from gpuchisel.products.columns import SOURCE_COLUMNS
from gpuchisel.products.findings import TABLES, Findings
from gpuchisel.products.joined import joined
from gpuchisel.products.source_model import source_model
from gpuchisel.products.tables import described_table
from gpuchisel.settings.options import Options, budget_in
from gpuchisel.stages.sources.colours import matched_fluxes
from gpuchisel.stages.sources.flags import UNFIT

if TYPE_CHECKING:
    from astropy.table import Table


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
    parsed = {band: Options.parse(_for_band(options, band), labels.params) for band in images}
    bands: dict[str, Findings] = {}
    for band, image in images.items():
        with collected_warnings() as warnings:
            exposure = open_exposure(image, parsed[band], f"The band {band}")
            bands[band] = findings = pipeline.from_labels(labels, exposure, parsed[band])
            findings.tables[name].meta["INPUT"] = findings.name
        if findings.calibration.zeropoint is None:
            warnings.append("It has no zero point, so its magnitudes and colours are instrumental; give zeropoint.")
        for sentence in warnings:
            warn(f"Band {band}: {sentence}")
    if labels.sources is not None:
        _add_matched_fluxes(list(bands.values()), labels.sources)

    reference = source.tables[name] if isinstance(source, Findings) and name in source.tables else None
    files = tuple(path for each in bands.values() for path in each.files)
    return joined({band: each.tables[name] for band, each in bands.items()}, reference), files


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


def _add_matched_fluxes(bands: list[Findings], reference_tables: dict[str, Table]) -> None:
    reference = source_model(reference_tables, bands[0].shape)[0]
    worst = max((source_model(each.tables, each.shape)[0].psf for each in bands), key=lambda psf: psf.fwhm)
    tables = [band.tables["sources"] for band in bands]
    sound = np.all([(each["flags"] & UNFIT == 0) & ~(each["star_score"] < 0.5) for each in tables], axis=0)
    stars = (
        np.sort(np.asarray(tables[0]["id"])[sound & np.any([each["star_score"] > 0.5 for each in tables], axis=0)]) - 1
    )
    for band, table in zip(bands, tables, strict=True):
        columns = pipeline.remeasured(band, partial(matched_fluxes, reference=reference, worst=worst, stars=stars))
        rows = {name: column[np.asarray(table["id"]) - 1] for name, column in columns.items()}
        table.add_columns(list(described_table(rows, SOURCE_COLUMNS, band.calibration, {}).itercols()))
