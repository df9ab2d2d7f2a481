"""Putting arrays that were saved, or that came from elsewhere, back on a backend."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from gpuchisel.arrays.devices import on_host
from gpuchisel.arrays.indexing import numbering
from gpuchisel.arrays.sections import AnyImage, Sections, distinct_labels, highest, sectionwise
from gpuchisel.backends.protocol import BELOW_EVERYTHING, Backend, Labels
from gpuchisel.settings.params import Params
from gpuchisel.stages.noise.sampling import sample_statistics
from gpuchisel.stages.state.job import Job, Units
from gpuchisel.stages.state.run_log import RunLog
from gpuchisel.stages.state.subtracted import StdRange, Subtracted

MOST_IDS = 50_000_000  # above it, labels are numbered afresh, since an array by id would take hundreds of megabytes


def restore_subtracted(
    backend: Backend,
    params: Params,
    log: RunLog,
    subtracted: AnyImage,
    sky: AnyImage,
    std: AnyImage,
    std_range: StdRange,
) -> tuple[Job, Subtracted]:
    """Puts a sky-subtracted image and its noise on a backend.

    The scale is a power of two, so the image and the deviation are exactly what was saved.
    """
    sample = sample_statistics(sky[:1])
    units = Units(sample.level if sample else 0.0, 2.0 ** math.frexp(std_range.median)[1])
    image, noise = (backend.import_image(array, 0.0, units.scale) for array in (subtracted, std))
    valid = backend.above(image, BELOW_EVERYTHING) & backend.above(noise, 0.0)
    restored = Subtracted(
        backend.only(image, valid), backend.import_image(sky, *units), noise, std_range.times(1 / units.scale)
    )
    return Job(backend, params, log, subtracted.shape, units, valid), restored


def restore_labels(backend: Backend, array: AnyImage) -> tuple[Labels, np.ndarray | None]:
    """Labels with no gaps, and the ids that they had if there were gaps."""
    array = array if isinstance(array, Sections) else np.ascontiguousarray(on_host(array), np.int32)
    if (most := highest(array)) > min(array.size, MOST_IDS):  # per-label arrays up to that id would outweigh the image
        ids = distinct_labels(array)
        return backend.import_labels(sectionwise(partial(np.searchsorted, ids, side="right"), array), len(ids)), ids
    labels = backend.import_labels(array, most)
    present = backend.areas(labels) > 0
    return (
        (labels, None) if present.all() else (backend.relabel(labels, numbering(present)), np.flatnonzero(present) + 1)
    )
