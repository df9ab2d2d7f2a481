"""The sources' model as a few small tables, from which they are drawn and measured again."""

from __future__ import annotations

import math
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuchisel.arrays.sections import Sections, sectionwise
from gpuchisel.arrays.types import Shape
from gpuchisel.backends import cpu_backend
from gpuchisel.backends.protocol import Backend
from gpuchisel.common.errors import ChiselError, GpuError
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.geometry.stars import FIRST_WEIGHT, FLUX
from gpuchisel.products.findings import Findings, Tables
from gpuchisel.products.maps import Maps
from gpuchisel.products.plain_table import PlainTable
from gpuchisel.products.psf_tables import psf_from_tables, psf_tables
from gpuchisel.stages.sources.model import PER_SOURCE, SourceModel
from gpuchisel.stages.sources.noise import Correlation
from gpuchisel.stages.sources.psf.shape import Psf

if TYPE_CHECKING:
    from astropy.table import Table

SOURCE_TABLES = ("sources", "source_ellipses", "source_rings", "source_psf", "source_psf_samples")
"""Files of format 2 lack the last."""
ELLIPSE_COLUMNS = ("x", "y", "a", "b", "c")
IN_WORKING_UNITS = ("floor", "noise", "pixel")


def model_tables(model: SourceModel, scale: float) -> dict[str, PlainTable]:
    """Stores a model as tables. `scale` is a power of two."""
    profiles, psf = model.profiles, model.psf
    columns = dict(zip(ELLIPSE_COLUMNS, profiles.ellipses.T.copy(), strict=True))
    columns["rings"] = profiles.counts.astype(np.int32)
    for name in PER_SOURCE:
        values = getattr(model, name)
        columns[name] = values.astype({"b": "?", "i": "i4", "f": "f4"}[values.dtype.kind])
    columns |= dict(zip(_star_columns(len(psf.core)), profiles.stars.T.copy(), strict=True))
    summary, samples = psf_tables(psf)
    for number, (width, factor) in enumerate(zip(*model.correlation, strict=True), 1):
        summary.meta.update({f"WIDTH{number}": width, f"NOISE{number}": factor})
    return {
        "source_ellipses": PlainTable(columns, {"SPACING": profiles.spacing.hex()}),
        "source_rings": PlainTable({"value": profiles.values}, {"LOG2UNIT": round(math.log2(scale))}),
        "source_psf": summary,
        "source_psf_samples": samples,
    }


def _star_columns(terms: int) -> list[str]:
    return ["star_flux", "star_reach", *(f"psf_weight_{term}" for term in range(terms))]


def tables_of_sources(tables: Tables | dict[str, Table]) -> dict[str, Table]:
    """Picks out the table of sources and those of their model."""
    return {name: tables[name] for name in SOURCE_TABLES if name in tables}


def stored_psf(tables: Tables | dict[str, Table]) -> Psf:
    return psf_from_tables(tables["source_psf"], tables.get("source_psf_samples"))


def stored_correlation(tables: Tables | dict[str, Table]) -> Correlation:
    cards = tables["source_psf"].meta
    return Correlation(*(tuple(cards[key] for key in cards if key.startswith(stem)) for stem in ("WIDTH", "NOISE")))


def source_model(
    tables: Tables | dict[str, Table], shape: Shape, scale: float | None = None
) -> tuple[SourceModel, float]:
    """Reads a model, in working units of that scale or else of the one that it was made in; and that scale."""
    ellipses, rings = tables["source_ellipses"], tables["source_rings"]
    own_scale = 2.0 ** rings.meta["LOG2UNIT"]
    factor = own_scale / (scale or own_scale)
    rows = np.column_stack([ellipses[name] for name in ELLIPSE_COLUMNS])
    empty = Profiles.empty(shape, float.fromhex(ellipses.meta["SPACING"]), rows, ellipses["rings"])
    not_in_format_2 = {"to_total": np.ones(len(ellipses)), "pixel": np.array(rings["value"])[empty.starts[:-1]]}
    stored = not_in_format_2 | dict(ellipses.columns)
    arrays = {name: np.array(stored[name], float if stored[name].dtype.kind == "f" else None) for name in PER_SOURCE}
    psf, stars = stored_psf(tables), np.zeros((len(ellipses), FIRST_WEIGHT + 1))
    if "star_flux" in ellipses.colnames:
        stars = np.column_stack([ellipses[name] for name in _star_columns(len(psf.core))])
        stars[:, FLUX] *= factor
    return SourceModel(
        profiles=empty.with_values(np.array(rings["value"]) * factor).with_stars(psf.tables, stars),
        psf=psf,
        correlation=stored_correlation(tables),
        **arrays | {name: arrays[name] * factor for name in IN_WORKING_UNITS},
    ), scale or own_scale


def source_index(findings: Findings, number: Any) -> int:
    count = len(findings.tables["source_ellipses"])
    if not isinstance(number, Integral) or not 1 <= int(number) <= count:
        raise ChiselError(f"There is no source {number}; the highest id is {count}.")
    return int(number) - 1


def source_maps(findings: Findings) -> Maps:
    """Returns the maps `model` and `source_map`, which are drawn from the tables."""
    if "sources" not in findings.drawn:
        model, scale = source_model(findings.tables, findings.shape)
        profiles, in_strips = model.profiles, findings.strips > 1  # `make` must not hold the findings in a cycle
        backend = findings.backend_at_hand or cpu_backend()

        def make(name: str, to_host: bool) -> Any:
            if in_strips:
                dtype = np.float32 if name == "model" else np.int32
                return Sections(
                    profiles.shape, dtype, lambda *span: partial(_drawn_rows, *profiles.window(*span), scale, name)
                )
            try:
                return _drawn(backend, profiles, scale, name, to_host)
            except GpuError:  # the CPU draws the very same
                return _drawn(cpu_backend(), profiles, scale, name, to_host)

        findings.drawn["sources"] = Maps({"model": make, "source_map": make}, findings.maps.device)
    return findings.drawn["sources"]


def residual(findings: Findings) -> Any:
    return sectionwise(np.subtract, findings.maps.on_host("subtracted"), source_maps(findings).on_host("model"))


def _drawn_rows(chosen: np.ndarray, profiles: Profiles, scale: float, name: str) -> np.ndarray:
    rows = _drawn(cpu_backend(), profiles, scale, name, True)
    return rows if name == "model" else np.append(0, chosen + 1).astype(np.int32)[rows]


def _drawn(backend: Backend, profiles: Profiles, scale: float, name: str, to_host: bool) -> Any:
    with backend.active():
        if name == "model":
            return backend.export_image(backend.draw_profiles(profiles), 0.0, scale, to_host)
        return backend.export_labels(backend.brightest_profiles(profiles), to_host)
