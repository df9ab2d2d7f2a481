"""The three ways to findings: from an image, from earlier findings, and from given labels on an image."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from typing import Any

from gpuchisel.api.assemble import detected, forced, measured, resumed, segmented
from gpuchisel.api.backend_choice import on_a_backend
from gpuchisel.api.given_labels import GivenLabels
from gpuchisel.backends.protocol import Backend
from gpuchisel.common.errors import ChiselError, UsageError
from gpuchisel.host.arrays import card_of
from gpuchisel.inputs.exposure import Exposure
from gpuchisel.inputs.opening import open_exposure
from gpuchisel.outputs.read import read_findings
from gpuchisel.products.findings import Findings, Step
from gpuchisel.products.source_model import SOURCE_TABLES
from gpuchisel.settings.options import Options


def from_image(image: Any, options: Options, last_step: Step) -> Findings:
    exposure = open_exposure(image, options)
    options = _beside(exposure, options)

    def work(backend: Backend, warning: str | None) -> Findings:
        findings = detected(exposure, options, backend, warning)
        return findings if last_step == "detect" else measured(segmented(findings), options.params.sources)

    return on_a_backend(options, exposure.name, exposure.shape, work)


def from_earlier(source: Any, given: dict[str, Any], step: Step) -> Findings:
    """One more step on findings, or on their file. What is not given is as they had it."""
    earlier = read_findings(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(earlier, Findings):
        raise UsageError(f"{step} needs a result of gpuchisel or its file, not {type(source).__name__} alone.")
    options = Options.for_later_step(given, earlier.params, step)
    if earlier.on_backend is not None and not given.keys() & {"backend", "device"}:
        name, device = earlier.on_backend.job.backend.place
        options = replace(options, backend="auto" if earlier.may_fall_back and name == "cupy" else name, device=device)

    def work(backend: Backend, warning: str | None) -> Findings:
        findings = resumed(earlier, options, backend, warning)
        return segmented(findings) if step == "segment" else measured(findings, options.params.sources)

    return on_a_backend(options, earlier.name, earlier.shape, work)


def with_sources(findings: Findings) -> Findings:
    """The same findings, which now have sources even if their run or their file made none."""
    if "sources" not in findings.tables:
        again = from_earlier(findings, {"sources": True}, "measure")
        findings.tables.made |= {name: again.tables[name] for name in SOURCE_TABLES}
        findings.notes[:] = again.notes
    return findings


def from_labels(labels: GivenLabels, image: Any, options: Options) -> Findings:
    exposure = open_exposure(image, options)
    if exposure.shape != labels.objects.shape:
        mine, theirs = ("{} x {}".format(*shape) for shape in (exposure.shape, labels.objects.shape))
        raise ChiselError(f"{exposure.name} has the shape {mine}, but the labels have {theirs}; align them first.")
    exposure, options = replace(exposure, files=exposure.files + labels.files), _beside(exposure, options)
    return on_a_backend(options, exposure.name, exposure.shape, partial(forced, exposure, options, labels))


def _beside(exposure: Exposure, options: Options) -> Options:
    """An image that is on a GPU is worked on there, unless another is named."""
    return options if options.device is not None else replace(options, device=card_of(exposure.pixels))
