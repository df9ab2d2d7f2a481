"""The three ways to findings: from an image, from earlier findings, and from given labels on an image."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from functools import partial
from typing import Any

from gpuchisel.api.assemble import detected, forced, measured, resumed, segmented
from gpuchisel.api.backend_choice import on_a_backend
from gpuchisel.api.given_labels import GivenLabels
from gpuchisel.backends.protocol import Backend
from gpuchisel.common.errors import ChiselError, UsageError
from gpuchisel.host.arrays import is_on_device
from gpuchisel.inputs.opening import open_exposure
from gpuchisel.outputs.read import read_findings
from gpuchisel.products.findings import Findings, Step
from gpuchisel.settings.options import Options


def from_image(image: Any, options: Options, last_step: Step) -> Findings:
    exposure = open_exposure(image, options)
    if options.device is None and is_on_device(exposure.pixels):
        options = replace(options, device=exposure.pixels.device.id)

    def work(backend: Backend, warning: str | None) -> Findings:
        findings = detected(exposure, options, backend, warning)
        return findings if last_step == "detect" else measured(segmented(findings))

    return on_a_backend(options, exposure.name, exposure.pixels.size, work)


def from_earlier(source: Any, given: dict[str, Any], step: Step) -> Findings:
    """One more step on findings, or on their file. What is not given is as they had it."""
    earlier = read_findings(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(earlier, Findings):
        raise UsageError(f"{step} needs a result of gpuchisel or its file, not {type(source).__name__} alone.")
    options = Options.for_later_step(given, earlier.params, step)
    if earlier.on_backend is not None and not given.keys() & {"backend", "device"}:
        name, device = earlier.on_backend.job.backend.place
        options = replace(options, backend=name, device=device)

    def work(backend: Backend, warning: str | None) -> Findings:
        return (segmented if step == "segment" else measured)(resumed(earlier, options, backend, warning))

    return on_a_backend(options, earlier.name, math.prod(earlier.shape), work)


def from_labels(labels: GivenLabels, image: Any, options: Options) -> Findings:
    exposure = open_exposure(image, options)
    if exposure.shape != labels.objects.shape:
        mine, theirs = ("{} x {}".format(*shape) for shape in (exposure.shape, labels.objects.shape))
        raise ChiselError(f"{exposure.name} has the shape {mine}, but the labels have {theirs}; align them first.")
    exposure = replace(exposure, files=exposure.files + labels.files)
    return on_a_backend(options, exposure.name, exposure.pixels.size, partial(forced, exposure, options, labels))
