"""First guesses at sources: where each is, how high and how wide."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.indexing import numbering
from gpuchisel.arrays.scalars import at_least
from gpuchisel.backends.protocol import Image, Labels
from gpuchisel.common.compilation import compiled
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

SMOOTHING_FWHM = 1.5  # pixels: steadies a peak's height, and blurs an undersampled star but little
WINDOW_RADIUS = 3.2  # of the backends' window, in sigmas of the Gaussian that it resembles
PIXEL_VARIANCE = 1 / 12  # square pixels: of light that is spread evenly over one pixel
BRIGHT_HEIGHT = 6.0  # sigma at the smoothed peak: a fainter source's size is known to no better than 5%
HEART_OFFSET = 0.25  # of a detection's RMS radius: its heart lies no further from the middle of its light
HEART_FLOOR = 3.0  # sigma a pixel: a heart stands on a body at least so bright
HEART_STRENGTH = 0.5  # of its detection's strongest seed: the star that lies amid a cluster is no heart
LEAST_KNOTS = 4  # in a detection with a heart; fewer seeds are likelier a group of galaxies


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

    @classmethod
    def lone(cls, x: np.ndarray, y: np.ndarray, height: np.ndarray, half_width: np.ndarray, noise: np.ndarray) -> Seeds:
        """Makes seeds that stand on the sky, leaving out any that blanks have spoilt."""
        seeds = cls(x, y, height, half_width, 3 * half_width, np.zeros(len(x)), noise, np.zeros(len(x), bool))
        return seeds.taken(np.logical_and.reduce(np.isfinite(seeds)))

    @classmethod
    def none(cls) -> Seeds:
        nothing = np.zeros(0)
        return cls(nothing, nothing, nothing, nothing, nothing, nothing, nothing, np.zeros(0, bool))

    def joined(self, other: Seeds) -> Seeds:
        return Seeds(*map(np.concatenate, zip(self, other, strict=True)))

    def taken(self, chosen: np.ndarray) -> Seeds:
        """Gives the seeds at those indices, or for which `chosen` is true."""
        if chosen.dtype == bool and np.count_nonzero(chosen) == len(chosen):
            return self
        return Seeds(*[each[chosen] for each in self])


def clump_seeds(job: Job, subtracted: Subtracted, detections: Labels, clumps: Labels) -> tuple[Seeds, Seeds]:
    """Gives a seed to each clump, and to each detection that has none. Also gives the bright blobs.

    A blob is all that stands above half of a peak, however many clumps a defocused or a trailed star makes of it.
    """
    backend = job.backend
    bare = ~backend.touching(detections, backend.select(clumps))
    regions = backend.overlay(clumps, backend.relabel(detections, (numbering(bare) + clumps.count) * bare))
    smoothed = backend.convolve(subtracted.image, Kernel.gaussian(SMOOTHING_FWHM, 1.3), job.whole)
    floor = np.fmax(backend.reduce_rim(regions, smoothed, "mean"), 0)
    seeds = peaks_of(job, regions, smoothed, floor)
    seeds = _unsmoothed(seeds)._replace(noise=backend.reduce(regions, subtracted.std, "mean").astype(np.float64))

    lit = backend.above(smoothed, subtracted.std, BRIGHT_HEIGHT / 2)
    joined = backend.label(backend.summits(smoothed, backend.standardize(smoothed, 0.0, 2.0, within=lit), lit), 8)
    heights = backend.reduce(joined, smoothed, "max").astype(np.float64)
    blobs = _unsmoothed(_seeds_of_tops(job, joined, joined, smoothed, heights, np.zeros(joined.count)))
    noise = backend.reduce(joined, subtracted.std, "mean").astype(np.float64)
    blobs = blobs._replace(noise=noise).taken(heights > BRIGHT_HEIGHT * noise)
    seeds, blobs = (each.taken(np.isfinite(each).all(axis=0) & (each.height > 0)) for each in (seeds, blobs))
    return _with_hearts(job, subtracted, detections, seeds), blobs


@np.errstate(divide="ignore", invalid="ignore")
def _unsmoothed(seeds: Seeds) -> Seeds:
    """Takes the smoothing out of the widths and the heights."""
    half_width = np.sqrt(np.maximum(seeds.half_width**2 - (SMOOTHING_FWHM / 2) ** 2, seeds.half_width**2 / 4))
    return seeds._replace(height=seeds.height * (seeds.half_width / half_width) ** 2, half_width=half_width)


@np.errstate(divide="ignore", invalid="ignore")
def _with_hearts(job: Job, subtracted: Subtracted, detections: Labels, seeds: Seeds) -> Seeds:
    """Marks the hearts. A heart is the strongest seed near the middle of its detection's light."""
    on_a_body = seeds.floor > HEART_FLOOR * seeds.noise
    if not np.count_nonzero(on_a_body):
        return seeds
    with job.backend.together():
        boxes = job.backend.boxes(detections)
        sums = job.backend.moments(detections, subtracted.image, subtracted.std, boxes)
        host = job.backend.labels_at(detections, seeds.x, seeds.y)
    x, y = sums.wx / sums.w, sums.wy / sums.w
    spread = np.sqrt((sums.wxx + sums.wyy) / sums.w - x * x - y * y)
    host = host - 1
    near = np.hypot(seeds.x - (x + boxes.left)[host], seeds.y - (y + boxes.top)[host]) < HEART_OFFSET * spread[host]
    crowded = np.bincount(host + 1)[host + 1] >= LEAST_KNOTS
    strength, strongest = (seeds.height + seeds.floor) * seeds.half_width**2, np.zeros(detections.count + 1)
    np.maximum.at(strongest, host + 1, strength)
    on_a_body &= host >= 0
    candidates = np.flatnonzero(near & crowded & on_a_body & (strength > HEART_STRENGTH * strongest[host + 1]))
    candidates = candidates[np.argsort(-strength[candidates], kind="stable")]
    hearts = candidates[np.unique(host[candidates], return_index=True)[1]]
    central, reach = np.zeros(len(host), bool), seeds.reach.copy()
    central[hearts], reach[hearts] = True, np.sqrt(sums.area[host[hearts]] / np.pi)
    return seeds._replace(central=central, reach=reach)


def peaks_of(job: Job, regions: Labels, image: Image, floor: np.ndarray) -> Seeds:
    """Makes a seed of each region's pixels above half its height, whose middle holds even for a saturated core."""
    backend = job.backend
    height = backend.reduce(regions, image, "max").astype(np.float64) - floor
    tops = backend.restrict_above(regions, image, np.where(np.isnan(height), 0, floor + height / 2))
    return _seeds_of_tops(job, regions, tops, image, height, floor)


def _seeds_of_tops(
    job: Job, regions: Labels, tops: Labels, image: Image, height: np.ndarray, floor: np.ndarray
) -> Seeds:
    backend = job.backend
    with backend.together():
        boxes, areas = backend.boxes(tops), backend.areas(regions)
        sums = backend.moments(tops, image, image, boxes)
    x, y, half_width = np.empty(len(areas)), np.empty(len(areas)), np.empty(len(areas))
    _find_centres_and_widths(sums.rows, boxes.left, boxes.top, x, y, half_width)
    reach, noise, central = np.sqrt(areas / np.pi), np.ones(len(x)), np.zeros(len(x), bool)
    return Seeds(x, y, height, half_width, reach, floor.astype(float), noise, central)


@compiled
def _find_centres_and_widths(
    moments: np.ndarray, left: np.ndarray, top: np.ndarray, x: np.ndarray, y: np.ndarray, half_width: np.ndarray
) -> None:
    for n in range(len(moments)):
        sums = moments[n]
        dx, dy = sums.wx / sums.w, sums.wy / sums.w
        xx, yy = sums.wxx / sums.w - dx * dx + PIXEL_VARIANCE, sums.wyy / sums.w - dy * dy + PIXEL_VARIANCE
        xy = sums.wxy / sums.w - dx * dy
        x[n], y[n] = dx + left[n], dy + top[n]
        # The larger of the two is the true size where the core is blank.
        of_the_spread = math.sqrt(2) * at_least(xx * yy - xy * xy, 0.0) ** 0.25
        half_width[n] = at_least(of_the_spread, math.sqrt(sums.area / np.pi))
