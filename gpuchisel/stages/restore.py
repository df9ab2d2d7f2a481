"""Putting arrays that were saved, or that came from elsewhere, back on a backend."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpuchisel.backends.protocol import BELOW_EVERYTHING, Backend, Labels
from gpuchisel.host.arrays import numbering, on_host
from gpuchisel.host.glance import glance
from gpuchisel.journal import Journal
from gpuchisel.params import Params
from gpuchisel.stages.field import Field, StdRange
from gpuchisel.stages.job import Job, Units


def restore_field(
    backend: Backend, params: Params, journal: Journal, subtracted: Any, sky: Any, std: Any, std_range: StdRange
) -> tuple[Job, Field]:
    """The scale is a power of two, so the residual and the deviation are exactly what was saved."""
    seen = glance(sky[:1])
    units = Units(seen.level if seen else 0.0, 2.0 ** math.frexp(std_range.median)[1])
    residual, noise = (backend.import_image(array, 0.0, units.scale) for array in (subtracted, std))
    valid = backend.above(residual, BELOW_EVERYTHING) & backend.above(noise, 0.0)
    field = Field(
        backend.only(residual, valid), backend.import_image(sky, *units), noise, std_range.times(1 / units.scale)
    )
    return Job(backend, params, journal, subtracted.shape, units, valid), field


def restore_labels(backend: Backend, array: Any) -> tuple[Labels, np.ndarray | None]:
    """Labels with no gaps, and the ids that they had if there were gaps."""
    array = np.ascontiguousarray(on_host(array), np.int32)
    highest = int(array.max())
    if highest > array.size:  # per-label arrays up to so high an id would outweigh the image
        ids = np.unique(array[array > 0])
        return backend.import_labels(np.searchsorted(ids, array, side="right").astype(np.int32), len(ids)), ids
    labels = backend.import_labels(array, highest)
    present = backend.areas(labels) > 0
    return (
        (labels, None) if present.all() else (backend.relabel(labels, numbering(present)), np.flatnonzero(present) + 1)
    )
