"""Segmentation, from detections to clumps and objects (paper, section 3.2)."""

from __future__ import annotations

from gpuchisel.backends.protocol import Labels
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.stages.morphology import bridged, in_reading_order
from gpuchisel.stages.noise.significance import NoiseModel, Threshold
from gpuchisel.stages.segment.clumps import clump_threshold, smoothed_for_clumps, true_clumps
from gpuchisel.stages.segment.objects import covering, grown_as_clumps, grown_clumps, joined_clumps
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted


def segment(job: Job, subtracted: Subtracted, detections: Labels, kernel: Kernel) -> tuple[Labels, Labels, Threshold]:
    """Returns the clumps, the objects, and the threshold that the clumps passed."""
    params, timing = job.params, job.log.timing
    noise = NoiseModel(job, subtracted.sky, subtracted.std, subtracted.std_range)
    with timing("clumps"):
        region = bridged(job, job.backend.select(detections), subtracted)
        smoothed = smoothed_for_clumps(job, subtracted, kernel, region)
        threshold = clump_threshold(job, subtracted, smoothed, kernel, region, noise)
        clumps = true_clumps(job, subtracted, smoothed, region, noise, threshold)
    with timing("objects"):
        if params.noobjects:
            return in_reading_order(job, clumps)[0], detections, threshold
        grown = grown_clumps(job, subtracted, smoothed, region, clumps)
        objects = covering(job, joined_clumps(job, subtracted, clumps, grown, noise), smoothed, region)
        if params.grownclumps:
            clumps = grown_as_clumps(job, grown, region)
        clumps, objects = in_reading_order(job, clumps, objects)
        return clumps, objects, threshold
