"""Objects: grown clumps, joined where the river between them is bright (paper, section 3.2.2)."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.protocol import Image, Labels, Mask
from gpuchisel.host.arrays import numbering
from gpuchisel.host.groups import linked_groups
from gpuchisel.stages.job import Job
from gpuchisel.stages.significance import NoiseModel
from gpuchisel.stages.subtracted import Subtracted


def grown_clumps(job: Job, subtracted: Subtracted, smoothed: Image, region: Mask, clumps: Labels) -> Labels:
    bright = job.backend.above(subtracted.image, subtracted.std, job.params.gthresh)
    grown = job.backend.grow(clumps, region & (bright | ~job.valid if job.has_blanks else bright), smoothed, 4)
    job.show_labels("grown_clumps", grown)
    return grown


def joined_clumps(job: Job, subtracted: Subtracted, clumps: Labels, grown: Labels, noise: NoiseModel) -> Labels:
    params = job.params
    rivers = job.backend.borders(grown, subtracted.image)
    sn = noise.around(clumps).at(rivers.low - 1).over_sky(1.0, rivers.mean)
    strong = (params.riverbanks * rivers.length > params.minriverlength) & (sn > params.objbordersn)
    return job.backend.relabel(grown, linked_groups(grown.count, rivers.low[strong], rivers.high[strong]))


def covering(job: Job, seeds: Labels, smoothed: Image, region: Mask) -> Labels:
    """Grow the seeds over their whole detections. A detection without one is an object by itself."""
    backend = job.backend
    seeded = backend.grow(seeds, region, smoothed, 8)
    return with_the_rest(job, seeded, region)


def with_the_rest(job: Job, labels: Labels, region: Mask) -> Labels:
    """The labels, and one more for each connected part of the region that they leave."""
    backend = job.backend
    rest = backend.label(region - backend.select(labels), 8)
    return backend.overlay(labels, backend.relabel(rest, labels.count + np.arange(1, rest.count + 1)))


def grown_as_clumps(job: Job, grown: Labels, region: Mask) -> Labels:
    """The grown clumps, except that a detection with one clump or none is a clump as a whole."""
    backend = job.backend
    detections = backend.label(region, 8)
    host = backend.hosts(grown, detections)
    shared = np.bincount(host, minlength=detections.count + 1) > 1
    several = backend.relabel(grown, numbering(shared[host]))
    return with_the_rest(job, several, backend.select(several) | backend.select(detections, ~shared[1:]))
