"""The sources' profiles as two small tables, from which their images are drawn."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from astropy.table import Table

from gpuchisel.backends import cpu_backend
from gpuchisel.backends.protocol import Backend
from gpuchisel.common.errors import GpuError
from gpuchisel.host.profiles import Profiles
from gpuchisel.products.findings import Findings
from gpuchisel.products.maps import Maps

SOURCE_TABLES = ("sources", "source_ellipses", "source_rings")
ELLIPSE_COLUMNS = ("x", "y", "a", "b", "c")


def profile_tables(profiles: Profiles, scale: float) -> dict[str, Table]:
    """`scale` is a power of two."""
    ellipses = Table(profiles.ellipses, names=ELLIPSE_COLUMNS, meta={"SPACING": profiles.spacing.hex()})
    ellipses["rings"] = profiles.counts.astype(np.int32)
    rings = Table({"value": profiles.values}, meta={"LOG2UNIT": round(math.log2(scale))})
    return {"source_ellipses": ellipses, "source_rings": rings}


def source_maps(findings: Findings) -> Maps:
    """`model` and `source_map`."""
    if findings.source_maps is None:
        ellipses, rings = findings.tables["source_ellipses"], findings.tables["source_rings"]
        rows = np.column_stack([ellipses[name] for name in ELLIPSE_COLUMNS])
        empty = Profiles.empty(findings.shape, float.fromhex(ellipses.meta["SPACING"]), rows, ellipses["rings"])
        profiles, scale = empty.with_values(np.array(rings["value"])), 2.0 ** rings.meta["LOG2UNIT"]
        backend = findings.on_backend.job.backend if findings.on_backend else cpu_backend()

        def make(name: str, to_host: bool) -> Any:
            try:
                return _drawn(backend, profiles, scale, name, to_host)
            except GpuError:  # the CPU draws the very same
                return _drawn(cpu_backend(), profiles, scale, name, to_host)

        findings.source_maps = Maps({"model": make, "source_map": make}, findings.maps.device)
    return findings.source_maps


def _drawn(backend: Backend, profiles: Profiles, scale: float, name: str, to_host: bool) -> Any:
    with backend.active():
        if name == "model":
            return backend.export_image(backend.draw_profiles(profiles), 0.0, scale, to_host)
        return backend.export_labels(backend.brightest_profiles(profiles), to_host)
