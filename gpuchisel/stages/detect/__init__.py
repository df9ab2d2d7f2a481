"""Detection, from a prepared image to its labels and its sky (paper, section 3.1).

A threshold below the sky leaves the noise porous and the signal solid, so erosion carves the noise away. What remains
is tested against the same measurement on blank sky. The true detections get their wings back, and the rest is sky.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuchisel.backends.protocol import Image, Labels, Level, Mask
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.stages.detect.confirm import signal_to_noise, true_pseudo_detections, with_wings
from gpuchisel.stages.detect.scales import confirmed_at_scales, sharp_peaks
from gpuchisel.stages.detect.sky.amplifiers import with_channels
from gpuchisel.stages.detect.sky.diffuse import diffuse_light, name_doubts
from gpuchisel.stages.detect.sky.levels import Sky, measure_sky
from gpuchisel.stages.detect.sky.patches import Patches
from gpuchisel.stages.detect.threshold import Thresholds, initial_detections, quantile_thresholds
from gpuchisel.stages.morphology import bridged, in_reading_order
from gpuchisel.stages.noise.significance import Threshold
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.run_log import RunLog
from gpuchisel.stages.state.subtracted import Subtracted

CROWDED = 0.85  # of the pixels: with more of them detected, too little is left to call sky


def detect(
    job: Job, image: Image, rms: Image | None, kernel: Kernel, wide_kernel: Kernel | None, known: Mask | None
) -> tuple[Job, Subtracted, Labels, Threshold]:
    """Detects, and returns first the job, which has gained channels if the image showed any.

    `known` marks sources found elsewhere, which are kept out of the sky even if they are not detected here.
    """
    backend, params, timing = job.backend, job.params, job.log.timing
    with timing("threshold"):
        even = image if rms is None else _with_even_noise(job, image, rms)
        initial, above_growth, thresholds = _carve(job, even, kernel, wide_kernel)
        if (stepped := with_channels(job, image, thresholds.tile_medians)) is not job:
            job, even = stepped, image if rms is None else _with_even_noise(stepped, image, rms)
            initial, above_growth, thresholds = _carve(job, even, kernel, wide_kernel)
        sky_tiles = thresholds.empty_tiles if params.skyfromempty else True
    with timing("first sky"):
        sky = measure_sky(job, even, initial, sky_tiles, "First sky", thresholds.patches, search=False)
        diffuse = diffuse_light(job, thresholds.patches)
    with timing("pseudo-detections"):
        # The first sky lacks the noise's high lumps, so the noise is symmetric about the median but not about it.
        reference = sky._replace(level=thresholds.median) if params.pseudonoise == "below" else sky
        significant, threshold = true_pseudo_detections(job, even, initial, reference, diffuse)
    with timing("confirmation"):
        detected = _confirmed(job, even, sky, initial, significant, diffuse)
    with timing("growth"):
        job.show_mask("true_detections", detected)
        detected = with_wings(job, detected, above_growth)
        if params.cleangrowndet:
            grown = backend.label(detected, 8)
            sn = signal_to_noise(job, grown, even, sky.noise_model(job))
            detected = backend.select(grown, sn > threshold.of(job, grown))
    with timing("sky"):
        subtracted = _subtract_sky(
            job,
            image,
            even,
            rms,
            detected if known is None else detected | job.off_blanks(known),
            sky_tiles,
            thresholds.patches,
        )
    with timing("growth"):
        detections = backend.label(bridged(job, detected, subtracted), 8)
    return job, subtracted, in_reading_order(job, detections)[0] if job.has_blanks else detections, threshold


def _carve(job: Job, image: Image, kernel: Kernel, wide_kernel: Kernel | None) -> tuple[Mask, Mask | None, Thresholds]:
    """Returns the initial detections, the pixels that true ones may grow into, and the thresholds behind both."""
    backend = job.backend
    smoothed = backend.convolve(image, kernel, job.convolution_channels)
    job.show_image("smoothed", smoothed, job.units.offset)
    widely_smoothed = None if wide_kernel is None else backend.convolve(image, wide_kernel, job.convolution_channels)
    thresholds = quantile_thresholds(job, smoothed, widely_smoothed)
    above_growth = backend.above(smoothed, thresholds.growth) if job.params.detgrowquant < 1 else None
    return initial_detections(job, smoothed, thresholds), above_growth, thresholds


def _confirmed(job: Job, image: Image, sky: Sky, initial: Mask, significant: Mask, diffuse: Mask | None) -> Mask:
    """Returns the initial detections that hold a significant pseudo-detection, or stand out at some scale."""
    backend, params = job.backend, job.params
    candidates = backend.label(initial, 8)
    true, peaks = backend.select_touching(candidates, significant), None
    if params.scales or params.peaksigma:
        standardized = backend.standardize(image, sky.level, sky.std)
        true = confirmed_at_scales(job, standardized, candidates, true, diffuse)
        peaks = sharp_peaks(job, standardized, params.peaksigma) if params.peaksigma else None
    return true if peaks is None else true | peaks


def _with_even_noise(job: Job, image: Image, rms: Image) -> Image:
    """Scale each pixel about a rough sky, so that deep and shallow parts are equally noisy."""
    rough = replace(job, log=RunLog())  # any fallback recurs, and is reported, for the real sky
    return job.backend.standardize(image, measure_sky(rough, image, ~job.valid, True, "Rough sky").level, rms)


def _subtract_sky(
    job: Job,
    image: Image,
    even: Image,
    rms: Image | None,
    detected: Mask,
    tiles: np.ndarray | bool,
    patches: Patches | None,
) -> Subtracted:
    backend = job.backend
    sky = measure_sky(job, image, detected, tiles, "Sky", patches)
    std: Level = sky.std
    if rms is not None:
        even_std = measure_sky(job, even, detected, tiles, "Sky", patches, search=False).std
        std = backend.standardize(backend.only(rms, job.valid), 0.0, even_std.with_values(1 / even_std.values))
    share = 1 - sky.undetected / job.valid_pixels
    if share > CROWDED:
        job.log.fall_back(
            f"Sky: {share:.0%} of the image is detected: it has almost no sky, which the method assumes",
            "the sky includes signal and fluxes are too low",
            "use a larger image",
        )
    subtracted = Subtracted(backend.standardize(image, sky.level, lasting=True), sky.level, std, sky.std_range)
    if sky.trend is None:
        return subtracted
    name_doubts(job, sky.trend, sky.std_range.median)
    diffuse = diffuse_light(job, sky.trend.patches)
    job.show_mask("diffuse_light", job.nothing if diffuse is None else diffuse)
    return subtracted._replace(sky_error=job.tile_map(sky.trend.error()).without_overshoot(), diffuse=diffuse)
