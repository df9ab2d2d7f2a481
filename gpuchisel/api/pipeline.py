"""The three ways to findings: from an image, from earlier findings, and from given labels on an image."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from gpuchisel.api import mosaics
from gpuchisel.api.assemble import calibrated, detected, forced, resumed, segmented
from gpuchisel.api.backend_choice import allocator_for, on_a_backend
from gpuchisel.api.given_labels import GivenLabels
from gpuchisel.api.grids import on_other_pixels
from gpuchisel.api.known_stars import known_stars
from gpuchisel.api.live import LiveFindings
from gpuchisel.api.rehearsal import rehearsing
from gpuchisel.api.source_tables import photometer
from gpuchisel.arrays.devices import card_of
from gpuchisel.arrays.sections import Sections
from gpuchisel.backends.numpy.threads import usable_cores
from gpuchisel.backends.protocol import Backend
from gpuchisel.backends.strips import StripsBackend
from gpuchisel.common.errors import ChiselError, UsageError
from gpuchisel.inputs.companions import for_image
from gpuchisel.inputs.exposure import UNNAMED, Exposure
from gpuchisel.inputs.limits import fits_in_memory
from gpuchisel.inputs.opening import open_exposure
from gpuchisel.outputs.read import read_findings
from gpuchisel.products.findings import Findings, Step
from gpuchisel.products.source_model import tables_of_sources
from gpuchisel.settings.options import Options, budget_in
from gpuchisel.stages.sources.photometer import Photometer
from gpuchisel.stages.sources.psf.shape import Psf

Outcome = TypeVar("Outcome")


def from_image(image: object, options: Options, last_step: Step, psf: Psf | None = None) -> Findings:
    """Runs every step up to the last. `psf` is one that is already known."""
    options = for_image(options, image)
    _check_reference(options, last_step)
    exposure = _opened(image, options)
    options = _beside(exposure, options)

    from_a_file = isinstance(image, str | os.PathLike | Exposure) and exposure.name != UNNAMED

    def work(backend: Backend, warning: str | None) -> LiveFindings:
        with rehearsing() if _is_worth_a_rehearsal(options, backend, last_step) else nullcontext():
            findings = detected(exposure, options, backend, warning)
            findings = findings if psf is None else replace(findings, given_psf=psf)
            return findings if last_step == "detect" else calibrated(segmented(findings), options)

    return on_a_backend(
        options,
        exposure.name,
        exposure.shape,
        work,
        isinstance(exposure.pixels, Sections),
        exposure.files if from_a_file else (),
    )


def from_earlier(source: object, given: dict[str, Any], step: Step) -> Findings:
    """Takes findings, or their file, one step further. What is not given is as they had it."""
    earlier = read_findings(source, budget=budget_in(given)) if isinstance(source, str | os.PathLike) else source
    if not isinstance(earlier, Findings):
        raise UsageError(f"{step} needs a result of gpuchisel or its file, not {type(source).__name__} alone.")
    if step == "segment":
        return _continued(earlier, given, step, lambda findings, _: segmented(findings))
    return _continued(earlier, given, step, calibrated)


def remeasured(earlier: Findings, measure: Callable[[Photometer], Outcome]) -> Outcome:
    """Makes one more measurement of the sources that findings have, on their own pixels."""
    tables = tables_of_sources(earlier.tables)
    return on_own_pixels(earlier, lambda findings: measure(photometer(findings, tables)), {})


def on_own_pixels(earlier: Findings, work: Callable[[LiveFindings], Outcome], given: dict[str, Any]) -> Outcome:
    """Does some work with the findings' maps on a backend, under the options that are given."""
    outcomes = []

    def step(findings: LiveFindings, _: Options) -> LiveFindings:
        outcomes.append(work(findings))
        return findings

    _continued(earlier, {"progress": False} | given, "measure", step)
    return outcomes[-1]


def _is_worth_a_rehearsal(options: Options, backend: Backend, last_step: Step) -> bool:
    """Says whether the run will need the CPU's loops for `sources`, and has a core and memory to spare for them."""
    needs_them = last_step == "measure" and options.params.sources and backend.name == "numpy"
    return needs_them and (options.threads or usable_cores()) > 1 and not isinstance(backend, StripsBackend)


def _check_reference(options: Options, last_step: Step) -> None:
    """Refuses reference stars that cannot be used, before any work is done."""
    if options.reference is not None:
        if last_step != "measure":
            raise UsageError(f"reference needs the sources, which {last_step} does not measure; use run.")
        known_stars(options)


def _continued(
    earlier: Findings, given: dict[str, Any], step: Step, then: Callable[[LiveFindings, Options], LiveFindings]
) -> Findings:
    options = Options.for_later_step(given, earlier.params, step)
    _check_reference(options, step)
    if isinstance(at_hand := earlier.backend_at_hand, StripsBackend):
        return mosaics.continued(
            at_hand, options, earlier.name, lambda backend: then(resumed(earlier, options, backend, None), options)
        )
    too_large = earlier.maps.by_sections or not fits_in_memory(earlier.shape, options.max_memory, resident=True)
    if isinstance(earlier, LiveFindings) and not given.keys() & {"backend", "device"}:
        name, device = earlier.backend_at_hand.place
        options = replace(options, backend="auto" if earlier.may_fall_back and name == "cupy" else name, device=device)
    return on_a_backend(
        options, earlier.name, earlier.shape, lambda *place: then(resumed(earlier, options, *place), options), too_large
    )


def from_labels(labels: GivenLabels, image: object, options: Options) -> Findings:
    options = for_image(options, image)
    _check_reference(options, "measure")
    exposure = _opened(image, options)
    refusal, doubt = on_other_pixels(labels, exposure)
    if refusal and not labels.only_sources:
        raise ChiselError(refusal)
    warnings = (doubt,) if doubt and not labels.only_sources else ()
    exposure = replace(exposure, files=exposure.files + labels.files, warnings=exposure.warnings + warnings)
    options = _beside(exposure, options)
    work = partial(forced, exposure, options, labels, not refusal)
    return on_a_backend(options, exposure.name, exposure.shape, work, isinstance(exposure.pixels, Sections))


def _opened(image: object, options: Options) -> Exposure:
    if isinstance(image, str | os.PathLike):
        return open_exposure(image, options, allocate=allocator_for(options))
    return open_exposure(image, options)


def _beside(exposure: Exposure, options: Options) -> Options:
    """Chooses the GPU that the image is on, unless another is named."""
    return options if options.device is not None else replace(options, device=card_of(exposure.pixels))
