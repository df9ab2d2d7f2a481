"""Segmentation, from detections to clumps and objects (paper, section 3.2)."""

from __future__ import annotations

from gpuchisel.backends.protocol import Labels
from gpuchisel.host.kernel import Kernel
from gpuchisel.stages.clumps import clump_threshold, smoothed_for_clumps, true_clumps
from gpuchisel.stages.field import Field
from gpuchisel.stages.job import Job
from gpuchisel.stages.noise import NoiseModel, Threshold
from gpuchisel.stages.objects import covering, grown_as_clumps, grown_clumps, joined_clumps
from gpuchisel.stages.shapes import bridged, in_reading_order


def segment(job: Job, field: Field, detections: Labels, kernel: Kernel) -> tuple[Labels, Labels, Threshold]:
    """The clumps, the objects, and the threshold that the clumps passed."""
    params, timing = job.params, job.journal.timing
    noise = NoiseModel(job, field.sky, field.std, field.std_range)
    with timing("clumps"):
        region = bridged(job, job.backend.select(detections))
        smoothed = smoothed_for_clumps(job, field, kernel, region)
        threshold = clump_threshold(job, field, smoothed, kernel, region, noise)
        clumps = true_clumps(job, field, smoothed, region, noise, threshold)
    with timing("objects"):
        if params.noobjects:
            return in_reading_order(job, clumps), detections, threshold
        grown = grown_clumps(job, field, smoothed, region, clumps)
        objects = covering(job, joined_clumps(job, field, clumps, grown, noise), smoothed, region)
        if params.grownclumps:
            clumps = grown_as_clumps(job, grown, region)
        return in_reading_order(job, clumps), in_reading_order(job, objects), threshold
