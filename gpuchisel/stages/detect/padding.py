"""Finding the constant regions that pad a mosaic or a cut-out."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.protocol import Image, Mask
from gpuchisel.stages.job import Job
from gpuchisel.stages.morphology import reached

DITHER = 0.3  # in sigma: lossy compression scatters a constant by less than this
CORE_EROSIONS = 2
LEAST_CORE_AREA = 25
MOST_VALUES = 8
COMMON = 0.25
SATURATED_HEIGHT, SATURATED_SLOPES = 5.0, 0.1
TRAIL_SLOPE, TRAIL_SHARE = 0.5, 0.05


def find_padding(job: Job, image: Image, noise: float) -> Mask | None:
    """Regions that hold many flat 7 x 7 squares, and are neither saturated cores nor the gaps between counts."""
    backend = job.backend
    flat = backend.flat(image, job.valid, DITHER * noise)
    cores = backend.drop_small(backend.label(backend.erode(flat, CORE_EROSIONS, 8), 8), LEAST_CORE_AREA)
    if not cores.count:
        return None
    values = backend.reduce(cores, image, "mean")
    scatters = backend.reduce(cores, image, "max") - values
    waiting = scatters <= DITHER * noise  # more is a gentle slope, not a constant
    elsewhere = job.valid - backend.dilate(backend.select(cores), CORE_EROSIONS + 1, 8)
    many = COMMON * job.count(elsewhere)
    if job.count(backend.erode(elsewhere, 1, 4)) < many:
        return None  # what would be left is specks: sparse counts
    areas = backend.areas(cores)

    padding = None
    for _ in range(MOST_VALUES):
        if not waiting.any():
            break
        largest = np.argmax(areas * waiting)
        # The mean of a dithered constant is not quite its middle, so allow a little more than its scatter.
        value, scatter = float(values[largest]), 1.2 * float(scatters[largest])
        alike = waiting & (np.abs(values - value) <= scatter)
        waiting &= ~alike
        near = pixels_near(job, image, value, scatter)
        if job.count(near & elsewhere) >= many:
            continue
        regions = backend.label(reached(backend, near, backend.select(cores, alike), 4), 4)
        slopes = backend.reduce_rim(regions, image, "mean")
        # A bleed trail has slopes only where it leaves its star.
        trail = backend.reduce_rim(regions, image, "max") > TRAIL_SLOPE * value
        trail &= backend.areas(regions) < TRAIL_SHARE * job.shape[0] * job.shape[1]
        saturated = (value > SATURATED_HEIGHT * noise) & ((slopes > SATURATED_SLOPES * value) | trail)
        if not saturated.all():
            found = backend.select(regions, ~saturated)
            padding = found if padding is None else padding | found
    return padding


def pixels_near(job: Job, image: Image, value: float, tolerance: float) -> Mask:
    just_below = float(np.nextafter(np.float32(value - tolerance - 1e-30), -np.inf))
    return job.valid & job.backend.above(image, just_below) - job.backend.above(image, value + tolerance)
