"""Morphology that is composed from the backend's operations."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.protocol import Backend, Labels, Mask
from gpuchisel.host.tiles import Grid
from gpuchisel.stages.job import Job
from gpuchisel.stages.subtracted import Subtracted

CORE_SIGMAS = 30.0


def without(mask: Mask, other: Mask | None) -> Mask:
    return mask if other is None else mask - other


def opened(backend: Backend, mask: Mask, depth: int, connectivity: int, cells: Grid | None = None) -> Mask:
    return backend.dilate(backend.erode(mask, depth, connectivity, cells), depth, connectivity, cells)


def reached(backend: Backend, mask: Mask, seeds: Mask, connectivity: int = 8) -> Mask:
    """The connected regions of the mask that hold a seed."""
    regions = backend.label(mask, connectivity)
    return backend.select(regions, backend.touching(regions, seeds))


def filled(backend: Backend, mask: Mask, connectivity: int, walls: Mask, largest: int | None = None) -> Mask:
    """The mask with its holes filled: the regions of background that do not reach the walls."""
    gaps = backend.label(~mask, connectivity)
    holes = ~backend.touching(gaps, walls)
    if largest is not None:
        holes &= backend.areas(gaps) <= largest
    return mask | backend.select(gaps, holes)


def bridged(job: Job, detected: Mask, subtracted: Subtracted | None = None) -> Mask:
    """The detected pixels, with the blanks that they enclose or that cut through them.

    Given the image, far wider blanks count between very bright pixels: they are a star's masked core and trail.
    """
    if not job.has_blanks:
        return detected
    backend, reach = job.backend, job.params.bridge
    closed = backend.erode(backend.dilate(detected, reach, 8), reach, 8)
    if subtracted is not None and (far := job.params.corebridge):
        cores = detected & backend.above(subtracted.image, subtracted.std, CORE_SIGMAS)
        closed |= backend.erode(backend.dilate(cores, far, 8), far, 8) - backend.dilate(job.valid - detected, 2, 8)
    spanned = detected | (closed - job.valid)
    return ~reached(backend, ~spanned, job.valid | job.image_edge, 4)


def in_reading_order(job: Job, labels: Labels) -> Labels:
    """The labels, off the blanks, numbered by their first pixels. One that lay wholly on blanks is dropped."""
    if job.has_blanks:
        labels = job.backend.restrict(labels, job.valid)
    return job.backend.relabel(labels, reading_order(job.backend, labels))


def reading_order(backend: Backend, labels: Labels) -> np.ndarray:
    boxes = backend.boxes(labels)
    present = np.flatnonzero(boxes.top >= 0)
    table = np.zeros(labels.count, np.int32)
    position = boxes.top[present].astype(np.int64) << 32 | boxes.first[present]
    table[present[np.argsort(position)]] = np.arange(1, len(present) + 1)
    return table
