"""Morphology that is composed from the backend's operations."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.protocol import Backend, Boxes, Labels, Mask
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

CORE_SIGMAS = 30.0  # a pixel: only a star's core is so bright on both sides of a wide mask


def without(mask: Mask, other: Mask | None) -> Mask:
    return mask if other is None else mask - other


def filled(backend: Backend, mask: Mask, connectivity: int, walls: Mask, largest: int | None = None) -> Mask:
    """Returns the mask with its holes filled: the regions of background that do not reach the walls."""
    return ~backend.reached(~mask, walls, connectivity, None if largest is None else largest + 1)


def bridged(job: Job, detected: Mask, subtracted: Subtracted | None = None) -> Mask:
    """Returns the detected pixels, with the blanks that they enclose or that cut through them.

    Given the image, far wider blanks count between very bright pixels: they are a star's masked core and trail.
    """
    if not job.has_blanks:
        return detected
    backend, reach = job.backend, job.params.bridge
    closed = backend.erode(backend.dilate(detected, reach, 8), reach, 8)
    if subtracted is not None and (far := job.params.corebridge):
        cores = backend.above(subtracted.image, subtracted.std, CORE_SIGMAS, within=detected)
        closed |= backend.erode(backend.dilate(cores, far, 8), far, 8) - backend.dilate(job.valid - detected, 2, 8)
    spanned = detected | (closed - job.valid)
    return ~backend.reached(~spanned, job.valid | job.image_edge, 4)


def in_reading_order(job: Job, *kinds: Labels) -> list[Labels]:
    """Takes each kind of labels off the blanks, and numbers them by their first pixels.

    One that lay wholly on blanks is dropped.
    """
    backend = job.backend
    kept = [backend.restrict(each, job.valid) if job.has_blanks else each for each in kinds]
    with backend.together():
        boxes = [backend.boxes(each) for each in kept]
    return [backend.relabel(labels, _reading_order(each)) for labels, each in zip(kept, boxes, strict=True)]


def _reading_order(boxes: Boxes) -> np.ndarray:
    present = np.flatnonzero(boxes.top >= 0)
    table = np.zeros(len(boxes.top), np.int32)
    position = boxes.top[present].astype(np.int64) << 32 | boxes.first[present]
    table[present[np.argsort(position)]] = np.arange(1, len(present) + 1)
    return table
