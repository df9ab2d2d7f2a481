"""Objects: grown clumps, joined where the river between them is bright (paper, section 3.2.2)."""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.indexing import linked_groups, numbering
from gpuchisel.backends.protocol import Image, Labels, Mask
from gpuchisel.stages.noise.significance import NoiseModel
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted


def grown_clumps(job: Job, subtracted: Subtracted, smoothed: Image, region: Mask, clumps: Labels) -> Labels:
    bright = job.backend.above(subtracted.image, subtracted.std, job.params.gthresh, within=region)
    grown = job.backend.grow(clumps, bright | (region - job.valid) if job.has_blanks else bright, smoothed, 4)
    job.show_labels("grown_clumps", grown)
    return grown


def joined_clumps(job: Job, subtracted: Subtracted, clumps: Labels, grown: Labels, noise: NoiseModel) -> Labels:
    params = job.params
    rivers = job.backend.borders(grown, subtracted.image)
    if not len(rivers.low):
        return grown
    sn = noise.around(clumps).at(rivers.low - 1).over_sky(1.0, rivers.mean)
    low, high, length = (each[sn > params.objbordersn] for each in (rivers.low, rivers.high, rivers.length))
    joining = params.riverbanks * length > params.minriverlength
    groups = linked_groups(grown.count, low[joining], high[joining])
    # Where knots crowd, every river is short, but a knot's rivers with the disc around it add up to a long one.
    while params.sumrivers:
        ends = np.sort([groups[low - 1], groups[high - 1]], axis=0).astype(np.int64)
        pair = np.unique(ends[0] * (grown.count + 1) + ends[1], return_inverse=True)[1]
        more = (params.riverbanks * np.bincount(pair, length)[pair] > params.minriverlength) & (ends[0] != ends[1])
        if not more.any():
            break
        joining |= more
        groups = linked_groups(grown.count, low[joining], high[joining])
    return job.backend.relabel(grown, groups)


def covering(job: Job, seeds: Labels, smoothed: Image, region: Mask) -> Labels:
    """Grow the seeds over their whole detections. A detection without one is an object by itself."""
    backend = job.backend
    seeded = backend.grow(seeds, region, smoothed, 8)
    return with_the_rest(job, seeded, region)


def with_the_rest(job: Job, labels: Labels, region: Mask) -> Labels:
    """Returns the labels, and one more for each connected part of the region that they leave."""
    backend = job.backend
    rest = backend.label(region - backend.select(labels), 8)
    return backend.overlay(labels, backend.relabel(rest, labels.count + np.arange(1, rest.count + 1)))


def grown_as_clumps(job: Job, grown: Labels, region: Mask) -> Labels:
    """Returns the grown clumps, except that a detection with one clump or none is a clump as a whole."""
    backend = job.backend
    detections = backend.label(region, 8)
    host = backend.hosts(grown, detections)
    shared = np.bincount(host, minlength=detections.count + 1) > 1
    several = backend.relabel(grown, numbering(shared[host]))
    return with_the_rest(job, several, backend.select(several) | backend.select(detections, ~shared[1:]))
