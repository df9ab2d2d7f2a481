"""Clumps: the peaks, with their slopes, that noise does not account for (paper, section 3.2.1).

The smoothed image is flooded from its brightest pixels down, which gives every peak a clump, with rivers between them.
The blank sky is flooded likewise, and only the clumps that are more significant than nearly all of its own are kept.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.indexing import numbering
from gpuchisel.backends.protocol import ABOVE_EVERYTHING, BELOW_EVERYTHING, Image, Labels, Mask
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.tiles import TileMap
from gpuchisel.stages.noise.significance import NoiseModel, Threshold, ThresholdRule, calibrate
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

SATURATED_HEIGHT = 10.0  # sigma: a level top that is lower is the noise's
SATURATED_FLATNESS = 0.1  # sigma: neighbours that differ by less, all round, cannot both have noise
WHITE_NOISE_AREA = 40  # pixels, of a clump at the 0.99 quantile in white noise
WHITE_NOISE_HEIGHT = 1.05  # sigma: its level above its river
WHITE_NOISE_CONTRAST = 2.9  # sigma of the smoothed noise: its peak above its highest river
FALSE_CLUMPS_LEFT = 0.02  # that a raised threshold lets pass in a detection, so that one in fifty has any


def smoothed_for_clumps(job: Job, subtracted: Subtracted, kernel: Kernel, region: Mask) -> Image:
    """Returns the smoothed image, with each saturated or masked core made one plateau, so that it gives one clump."""
    backend = job.backend
    smoothed = backend.convolve(subtracted.image, kernel, job.convolution_channels)
    bright = backend.above(subtracted.image, subtracted.std, SATURATED_HEIGHT, within=region)
    level = backend.flat(subtracted.image, bright, SATURATED_FLATNESS * subtracted.std_range.median)
    if job.has_blanks:
        level |= region - backend.above(smoothed, BELOW_EVERYTHING, within=region)
    cores = backend.label(backend.dilate(level, 1, 8) & region, 8)
    if cores.count:
        with backend.together():
            inside, rim = backend.reduce(cores, smoothed, "max"), backend.reduce_rim(cores, smoothed, "max")
        backend.paint(smoothed, cores, np.nan_to_num(np.fmax(inside, rim)))
    return smoothed


def clump_threshold(
    job: Job, subtracted: Subtracted, smoothed: Image, kernel: Kernel, region: Mask, noise: NoiseModel
) -> Threshold:
    """Returns the significance that few clumps of the blank sky reach."""
    params = job.params
    if params.clumpsnthresh is not None:
        return Threshold(params.clumpsnthresh)

    # Detections are flooded across the blanks that smoothing fills in, so the sky must be too.
    known = job.backend.above(smoothed, BELOW_EVERYTHING) if job.has_blanks and params.bridge else job.valid

    def in_the_sky(meshes: Mask) -> tuple[Labels, np.ndarray]:
        clumps = _flood(job, smoothed, job.backend.erode(known & meshes - region, 1, 8) - job.mesh_walls)
        job.show_labels("sky_clumps", clumps)
        # As in Segment, the mesh walls that stop the flood are not counted as rivers.
        inside = job.backend.only(smoothed, ~job.mesh_walls) if params.clumptest == "peak" else smoothed
        return clumps, _significance(job, clumps, subtracted, inside, noise)

    advice = "lower minnumfalse, segbfrac or segsnminarea, or give clumpsnthresh"
    rule = ThresholdRule("Clump S/N", params.segquant, 1.0, params.segbfrac, _white_noise(job, kernel, noise), advice)
    return calibrate(job, region, subtracted.diffuse, in_the_sky, rule)


def true_clumps(
    job: Job, subtracted: Subtracted, smoothed: Image, region: Mask, noise: NoiseModel, threshold: Threshold
) -> Labels:
    """Flood the detections, and keep the significant clumps. The `summit` test flattens their tops in `smoothed`."""
    backend = job.backend
    inland = backend.erode(region, 1, 8)
    if job.params.clumptest == "summit":
        summits = _summits(job, subtracted, smoothed, region, threshold.value)
        clumps = backend.flood(smoothed, inland | summits, keep_peaks_near_rivers=True)
        true = backend.touching(clumps, summits)
    else:
        # The paper puts a river along the image's edge; Segment does not.
        clumps = _flood(job, smoothed, inland - job.image_edge if job.params.clumptest == "mean" else inland)
        true = _significance(job, clumps, subtracted, smoothed, noise) > threshold.of(job, clumps)
    if job.log.keep_steps:
        job.show_mask("rivers", region - backend.select(backend.flood(smoothed, inland, keep_peaks_near_rivers=True)))
    return backend.relabel(clumps, numbering(true))


def _summits(job: Job, subtracted: Subtracted, smoothed: Image, region: Mask, depth: float) -> Mask:
    """Returns the tops of the peaks from which every path to a higher one first descends by `depth` sigma."""
    backend, kept = job.backend, 1 - job.params.clumpcontrast

    def clearing(std: Image | TileMap, within: Mask) -> Mask:
        floors = backend.standardize(smoothed, std, over=1 / kept, times=depth / kept, within=within)
        return backend.summits(smoothed, floors, within)

    summits = clearing(subtracted.std, region)
    tops = backend.label(summits, 8)
    if job.params.clumppurity and job.params.clumpsnthresh is None and job.params.segquant < 1:
        detections = backend.label(region, 8)
        with backend.together():
            areas, hosts = backend.areas(detections), backend.hosts(tops, detections)
        factors = _factors_for_purity(job, areas, hosts)
        if np.count_nonzero(factors > 1):
            doubtful = backend.select(detections, factors > 1)
            summits = summits - doubtful | clearing(_raised(job, subtracted, detections, factors, doubtful), doubtful)
            tops = backend.label(summits, 8)
    backend.paint(smoothed, tops, np.full(tops.count, ABOVE_EVERYTHING))
    return summits


def _raised(job: Job, subtracted: Subtracted, detections: Labels, factors: np.ndarray, within: Mask) -> Image:
    """Multiplies the deviation on each detection by that detection's factor."""
    inverses = job.backend.standardize(subtracted.image, 0.0, within=within)
    job.backend.paint(inverses, detections, 1 / factors)
    return job.backend.standardize(subtracted.std, 0.0, inverses, within=within)


def _factors_for_purity(job: Job, areas: np.ndarray, hosts: np.ndarray) -> np.ndarray:
    """Gives the factor that raises each detection's clump threshold, where too many of its clumps may be noise.

    Wide, smooth wings hold so many peaks of the noise that some always pass.

    Where those would be too great a share of the clumps, the threshold moves out along a Gaussian's tail.
    """
    chance = 1 - job.params.segquant
    false, beside_the_first = chance * areas / WHITE_NOISE_AREA, np.bincount(hosts, minlength=len(areas) + 1)[1:] - 1
    impure = (beside_the_first > 0) & (false > (1 - job.params.clumppurity) * beside_the_first)
    if not np.count_nonzero(impure):
        return np.ones(len(areas))
    return np.sqrt(1 - impure * np.log(np.maximum(false / FALSE_CLUMPS_LEFT, 1)) / np.log(chance))


def _flood(job: Job, smoothed: Image, within: Mask) -> Labels:
    clumps = job.backend.flood(smoothed, within, job.params.keepmaxnearriver)
    return job.backend.drop_small(clumps, job.params.segsnminarea)


def _significance(job: Job, clumps: Labels, subtracted: Subtracted, smoothed: Image, noise: NoiseModel) -> np.ndarray:
    backend = job.backend
    if job.params.clumptest == "mean":
        inside, river = (
            backend.reduce(clumps, subtracted.image, "mean"),
            backend.reduce_rim(clumps, subtracted.image, "mean"),
        )
        return noise.around(clumps).over_river(backend.areas(clumps), inside, river)
    with backend.together():
        peak, river = backend.reduce(clumps, smoothed, "max"), backend.reduce_rim(clumps, smoothed, "max")
        std = backend.reduce(clumps, subtracted.std, "mean")
    return (peak - river) / std


def _white_noise(job: Job, kernel: Kernel, noise: NoiseModel) -> float:
    if job.params.clumptest != "mean":
        return WHITE_NOISE_CONTRAST * float(np.linalg.norm(kernel.down.T @ kernel.across))
    typical = noise.typical()
    return float(typical.over_river(WHITE_NOISE_AREA, WHITE_NOISE_HEIGHT * typical.std, np.zeros(1))[0])
