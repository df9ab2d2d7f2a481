"""First guesses at sources: where each is, how high and how wide."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import Image, Labels
from gpuchisel.host.arrays import numbering
from gpuchisel.host.kernel import Kernel
from gpuchisel.stages.job import Job
from gpuchisel.stages.subtracted import Subtracted

SMOOTHING_FWHM = 1.5
HEART_OFFSET, HEART_FLOOR, LEAST_KNOTS = 0.25, 3.0, 4


class Seeds(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    half_width: np.ndarray
    """The radius at half the height."""
    reach: np.ndarray
    floor: np.ndarray
    noise: np.ndarray
    central: np.ndarray
    """Whether it lies at the heart of a large detection, whose light it may then claim past arms and rings."""

    def taken(self, chosen: np.ndarray) -> Seeds:
        return Seeds(*(each[chosen] for each in self))


def clump_seeds(job: Job, subtracted: Subtracted, detections: Labels, clumps: Labels) -> Seeds:
    """One for each clump, and for each detection that has none."""
    backend = job.backend
    bare = ~backend.touching(detections, backend.select(clumps))
    regions = backend.overlay(clumps, backend.relabel(detections, (numbering(bare) + clumps.count) * bare))
    smoothed = backend.convolve(subtracted.image, Kernel.gaussian(SMOOTHING_FWHM, 1.3), job.whole)
    floor = np.nan_to_num(backend.reduce_rim(regions, smoothed, "mean")).clip(0)
    seeds = peaks_of(job, regions, smoothed, floor)
    unsmoothed = np.sqrt(np.maximum(seeds.half_width**2 - (SMOOTHING_FWHM / 2) ** 2, seeds.half_width**2 / 4))
    seeds = seeds._replace(
        height=seeds.height * (seeds.half_width / unsmoothed) ** 2,
        half_width=unsmoothed,
        noise=backend.reduce(regions, subtracted.std, "mean").astype(np.float64),
    )
    seeds = seeds.taken(np.isfinite(seeds).all(axis=0) & (seeds.height > 0))
    return _with_hearts(job, subtracted, detections, seeds)


@np.errstate(divide="ignore", invalid="ignore")
def _with_hearts(job: Job, subtracted: Subtracted, detections: Labels, seeds: Seeds) -> Seeds:
    """A heart is the strongest seed near the middle of its detection's light."""
    with job.backend.together():
        boxes = job.backend.boxes(detections)
        sums = job.backend.moments(detections, subtracted.image, subtracted.std, boxes)
        host = job.backend.labels_at(detections, seeds.x, seeds.y)
    x, y = sums.wx / sums.w, sums.wy / sums.w
    spread = np.sqrt((sums.wxx + sums.wyy) / sums.w - x * x - y * y)
    host = host - 1
    near = np.hypot(seeds.x - (x + boxes.left)[host], seeds.y - (y + boxes.top)[host]) < HEART_OFFSET * spread[host]
    crowded = np.bincount(host + 1)[host + 1] >= LEAST_KNOTS
    candidates = np.flatnonzero(near & crowded & (host >= 0) & (seeds.floor > HEART_FLOOR * seeds.noise))
    strength = (seeds.height + seeds.floor) * seeds.half_width**2
    candidates = candidates[np.argsort(-strength[candidates], kind="stable")]
    hearts = candidates[np.unique(host[candidates], return_index=True)[1]]
    central, reach = np.zeros(len(host), bool), seeds.reach.copy()
    central[hearts], reach[hearts] = True, np.sqrt(sums.area[host[hearts]] / np.pi)
    return seeds._replace(central=central, reach=reach)


@np.errstate(divide="ignore", invalid="ignore")
def peaks_of(job: Job, regions: Labels, image: Image, floor: np.ndarray) -> Seeds:
    """From each region's pixels above half its height, whose middle holds even for a saturated or masked core."""
    backend = job.backend
    height = backend.reduce(regions, image, "max").astype(np.float64) - floor
    inside = backend.select(regions)
    halfway = backend.standardize(image, 0.0, within=inside)
    backend.paint(halfway, regions, np.nan_to_num(floor + height / 2))
    tops = backend.restrict(regions, inside & backend.above(image, halfway))
    with backend.together():
        boxes, areas = backend.boxes(tops), backend.areas(regions)
        sums = backend.moments(tops, image, image, boxes)
    x, y = sums.wx / sums.w, sums.wy / sums.w
    xx, yy, xy = sums.wxx / sums.w - x * x + 1 / 12, sums.wyy / sums.w - y * y + 1 / 12, sums.wxy / sums.w - x * y
    # The larger of the two is the true size where the core is blank.
    half_width = np.maximum(np.sqrt(sums.area / np.pi), np.sqrt(2) * np.maximum(xx * yy - xy * xy, 0) ** 0.25)
    reach = np.sqrt(areas / np.pi)
    return Seeds(
        x + boxes.left,
        y + boxes.top,
        height,
        half_width,
        reach,
        floor.astype(np.float64),
        np.ones(len(x)),
        np.zeros(len(x), bool),
    )
