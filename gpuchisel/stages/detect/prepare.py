"""From pixels as they came to an image near zero and near unit noise, with every bad pixel blank."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import BELOW_EVERYTHING, LARGEST_VALUE, Backend, Image
from gpuchisel.common.errors import ChiselError
from gpuchisel.host.sampling import SampleStatistics, sample_statistics
from gpuchisel.inputs.exposure import Exposure
from gpuchisel.settings.params import Params
from gpuchisel.stages.detect.padding import find_padding, pixels_near
from gpuchisel.stages.job import Job, Units
from gpuchisel.stages.run_log import RunLog

MOSTLY = 0.5
FLOAT32_RANGE = 1e37
LEAST_RELATIVE_RMS = 1e-6  # less is a stand-in for zero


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
    finite = valid = backend.above(image, BELOW_EVERYTHING)
    if exposure.bad is not None:
        valid -= backend.select(backend.import_labels(exposure.bad.astype(np.int32, order="C"), 1))
    rms = _relative_noise(backend, exposure)
    if rms is not None:
        valid &= backend.above(rms, LEAST_RELATIVE_RMS)

    job = Job(backend, params, log, exposure.shape, units, valid)
    if not params.keeppadding and (padding := find_padding(job, image, sample.noise / units.scale)) is not None:
        log.note(f"{job.count(padding)} pixels of constant padding were blanked; keeppadding turns this off.")
        job = replace(job, valid=valid - padding)
    if not job.valid_in_tiles.any():
        raise ChiselError(f"{exposure.name} has nothing to detect: every pixel is blank, masked or padding.")
    if job.valid is not finite:
        image = backend.only(image, job.valid)
    _name_unfit_data(job, image, sample)
    return Prepared(replace(job, units=Units(units.offset + exposure.pedestal, units.scale)), image, rms)


def _relative_noise(backend: Backend, exposure: Exposure) -> Image | None:
    if exposure.noise is None:
        return None
    values, power = exposure.noise
    sample = sample_statistics(values, positive=True)
    if sample is None:
        raise ChiselError(f"{exposure.name} has nothing to detect: its weight, variance or RMS is nowhere positive.")
    return backend.import_image(values, 0.0, sample.level, power)


def _name_unfit_data(job: Job, image: Image, sample: SampleStatistics) -> None:
    """The method assumes continuous noise around a sky level."""
    if sample.commonest is not None:
        value = float(
            np.float32(np.clip((sample.commonest - job.units.offset) / job.units.scale, -LARGEST_VALUE, LARGEST_VALUE))
        )
        share = job.count(pixels_near(job, image, value, 0.0)) / job.valid_in_tiles.sum()
        if share > MOSTLY and not sample.smooth:
            job.log.fall_back(
                f"Input: {share:.0%} of the pixels are exactly {sample.commonest:g} (mostly zero counts, or noise"
                " below one step), which is outside the method's assumptions",
                "the detections, the sky and the errors are not reliable",
                "bin the image, or use a method made for Poisson counts",
            )
    if sample.smooth:
        job.log.fall_back(
            "Input: the image has no noise, which is outside the method's assumptions",
            "the detections, the sky and the errors are not reliable",
            "add noise to a model image",
        )
