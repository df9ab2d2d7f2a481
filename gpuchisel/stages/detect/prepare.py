"""From pixels as they came to an image near zero and near unit noise, with every bad pixel blank."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import BELOW_EVERYTHING, LARGEST_VALUE, Backend, Image, Mask
from gpuchisel.common.errors import ChiselError
from gpuchisel.inputs.exposure import Exposure
from gpuchisel.settings.params import Params
from gpuchisel.stages.detect.padding import find_padding, pixels_near
from gpuchisel.stages.noise.sampling import SampleStatistics, noise_scale, sample_statistics
from gpuchisel.stages.state.job import Job, Units
from gpuchisel.stages.state.run_log import RunLog

MOSTLY = 0.5  # of the pixels: if more share one value, the noise is not continuous
FLOAT32_RANGE = 1e37  # with a margin below the largest float32, for sums
RMS_RANGE = 1e6  # a noise so many times above or below the typical one stands in for infinity or for zero
LARGE_SHARE = 0.25  # of the image: blanking more is likelier a mistake, so it is a warning


class Prepared(NamedTuple):
    job: Job
    image: Image
    rms: Image | None
    """Each pixel's noise, relative to a typical pixel's."""


def prepare(backend: Backend, params: Params, log: RunLog, exposure: Exposure) -> Prepared:
    sample = sample_statistics(exposure.pixels, exposure.bad)
    if sample is None or sample.constant:
        raise ChiselError(f"{exposure.name} has nothing to detect: every pixel is {'the same' if sample else 'blank'}.")
    if not (1 / FLOAT32_RANGE < sample.noise < FLOAT32_RANGE and abs(sample.level) < FLOAT32_RANGE):
        raise ChiselError(
            f"{exposure.name} has values near {sample.level:.3g} that vary by {sample.noise:.3g}, which the float32"
            " results cannot hold; rescale it."
        )
    units = Units(sample.level, 2.0 ** math.frexp(sample.noise)[1])
    image = backend.import_image(exposure.pixels, *units)
    finite = backend.above(image, BELOW_EVERYTHING)
    job = Job(backend, params, log, exposure.shape, units, finite)
    if exposure.bad is not None:
        masked = backend.select(backend.import_labels(exposure.bad, 1))
        job = _blanked(job, masked, "masked pixels were blanked")
    rms, unusable = _relative_noise(job, exposure, sample)
    if unusable is not None:
        job = _blanked(
            job, unusable, "pixels were blanked where the weight, variance or RMS is not positive, or is a stand-in"
        )
    noise, quiet = sample.noise / units.scale, (sample.quiet or sample.noise) / units.scale
    if not params.keeppadding and (padding := find_padding(job, image, noise, quiet)) is not None:
        job = _blanked(job, padding, "pixels of constant padding were blanked", "; keeppadding turns this off")
    job = replace(job, units=Units(units.offset + exposure.pedestal, units.scale))
    if not job.valid_pixels:
        raise ChiselError(f"{exposure.name} has nothing to detect: every pixel is blank, masked or padding.")
    if job.valid is not finite:
        image = backend.only(image, job.valid)
    _name_unfit_data(job, image, sample)
    return Prepared(job, image, rms)


def _blanked(job: Job, pixels: Mask, what: str, advice: str = "") -> Job:
    if not (count := job.count(pixels & job.valid)):
        return job
    share = count / math.prod(job.shape)
    (job.log.warn if share > LARGE_SHARE else job.log.note)(f"{count} {what} ({share:.1%} of the image){advice}.")
    return replace(job, valid=job.valid - pixels)


def _relative_noise(job: Job, exposure: Exposure, sample: SampleStatistics) -> tuple[Image | None, Mask | None]:
    """Imports the noise map, and marks the pixels to which it gives no usable noise."""
    if exposure.noise is None:
        return None, None
    backend, (values, power) = job.backend, exposure.noise
    scale = noise_scale(values, power, exposure.pixels, sample.noise)
    if scale is None:
        raise ChiselError(f"{exposure.name} has nothing to detect: its weight, variance or RMS is nowhere positive.")
    rms = backend.import_image(values, 0.0, scale.typical, power)
    usable = backend.above(rms, 1 / RMS_RANGE) - backend.above(rms, RMS_RANGE)
    for value in scale.stand_ins:
        if (
            1 / RMS_RANGE
            < (relative := 10 ** min(power * (math.log10(value) - math.log10(scale.typical)), 30))
            < 2 * RMS_RANGE
        ):
            usable -= pixels_near(job, rms, relative, 1e-5 * relative)
    return rms, ~usable


def _name_unfit_data(job: Job, image: Image, sample: SampleStatistics) -> None:
    """Warns of data that lack continuous noise around a sky level, which the method assumes."""
    if sample.commonest is not None:
        value = float(
            np.float32(np.clip((sample.commonest - sample.level) / job.units.scale, -LARGEST_VALUE, LARGEST_VALUE))
        )
        share = job.count(pixels_near(job, image, value, 0.0)) / job.valid_pixels
        if share > MOSTLY and not sample.smooth:
            job.log.fall_back(
                f"Input: {share:.0%} of the pixels are exactly {sample.commonest:g} (mostly zero counts, or noise"
                " below one step), which is outside the method's assumptions",
                "the detections, the sky and the errors are not reliable",
                "bin the image, or use a method made for Poisson counts",
            )
    if sample.alternating:
        job.log.fall_back(
            "Input: odd and even columns differ by more than the noise, as in a raw Bayer mosaic",
            "the noise is overestimated and faint sources are lost",
            "bin the image 2 x 2, or take one colour",
        )
    if sample.smooth:
        job.log.fall_back(
            "Input: the image has no noise, which is outside the method's assumptions",
            "the detections, the sky and the errors are not reliable",
            "add noise to a model image",
        )
