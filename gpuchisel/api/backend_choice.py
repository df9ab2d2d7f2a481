"""Choosing a backend, and falling back from the GPU to the CPU."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuchisel.api import mosaics
from gpuchisel.api.live import LiveFindings
from gpuchisel.arrays.devices import is_on_device
from gpuchisel.backends import cpu_backend, gpu_backend
from gpuchisel.backends.protocol import Backend
from gpuchisel.common.errors import ChiselError, GpuError, NoGpu, collected_warnings
from gpuchisel.inputs.limits import DEVICE_BYTES_A_PIXEL
from gpuchisel.inputs.opening import Allocator
from gpuchisel.products.findings import Tables
from gpuchisel.products.maps import Maps
from gpuchisel.settings.options import NOISE_KINDS, Options
from gpuchisel.stages.state.run_log import RunLog

Work = Callable[[Backend, str | None], LiveFindings]
"""Takes the backend, and a warning if that is the CPU in place of a GPU."""

SMALLEST_FOR_A_CARD = 400 * 400  # pixels: on fewer, the CPU is done sooner than a card's calls and waits are
LEAST_CARD = 2**20  # free bytes: with fewer, strips would be so small that the CPU is quicker


def on_a_backend(
    options: Options,
    name: str,
    shape: tuple[int, int],
    work: Work,
    too_large: bool = False,
    files: tuple[Path, ...] = (),
) -> LiveFindings:
    """Does the work on the backend that the options choose. Under `auto`, the CPU redoes what fails on the GPU.

    An image that is `too_large` for the host, or that is for the GPU, is done in strips. `files` are all its inputs.
    """

    def by_strips(warning: str | None, on_the_card: int | None = None) -> LiveFindings:
        return mosaics.in_strips(options, name, shape, lambda backend: work(backend, warning), on_the_card, files)

    too_large = too_large or mosaics.was_begun(options, files)  # even if more memory is free by now
    on_the_cpu = by_strips if too_large else partial(_on_the_cpu, options, name, work)
    if options.backend == "numpy" or _too_small_for_a_card(options, shape):
        return on_the_cpu(None)
    gpu = None
    try:
        gpu = gpu_backend(options.device)
        if options.backend == "auto":
            from gpuchisel.backends.verdicts import require_agreement

            require_agreement(gpu)
        free, needed = gpu.free_memory(), math.prod(shape) * DEVICE_BYTES_A_PIXEL  # type: ignore[attr-defined]
        strips_fit = free >= max(LEAST_CARD, mosaics.least_budget(shape))
        if too_large:  # for the host, so strips are the only way
            if not strips_fit:
                raise MemoryError
            return by_strips(None, free)
        may_use_strips = strips_fit and not options.keep_steps
        if may_use_strips and needed > free:
            return by_strips(None, free)
        if (findings := _whole_if_it_fits(gpu, work, may_use_strips)) is None:
            return by_strips(None, max(needed // 2, mosaics.least_budget(shape)))
        return _guarded(findings, on_the_cpu) if options.backend == "auto" else replace(findings, may_fall_back=False)
    except NoGpu:
        on_other_machines = too_large and (options.scheduler is not None or options.client is not None)
        if (options.backend == "cupy" or options.device is not None) and not on_other_machines:
            raise
        problem = None
    except (GpuError, MemoryError) as error:
        problem = _problem(error, name, shape)
    # Leaving the handler has dropped the traceback, and with it the arrays that the work held.
    if gpu is not None:
        gpu.release()
    if options.backend == "cupy":
        raise GpuError(f'{problem}; backend="numpy" uses the CPU.')
    return on_the_cpu(problem and f"{problem}, so the CPU was used.")


def _too_small_for_a_card(options: Options, shape: tuple[int, ...]) -> bool:
    """Says whether `auto` should spare the card. One that is named, or that holds the image, is used all the same."""
    return options.backend == "auto" and options.device is None and math.prod(shape) < SMALLEST_FOR_A_CARD


def _whole_if_it_fits(gpu: Backend, work: Work, may_use_strips: bool) -> LiveFindings | None:
    """Does the work on the whole image. If the card runs out, and strips may be tried instead, it returns None."""
    try:
        with gpu.active():
            return work(gpu, None)
    except MemoryError:
        if not may_use_strips:
            raise
    gpu.release()  # only now has the traceback gone, and with it the work's arrays
    return None


def allocator_for(options: Options) -> Allocator:
    """Pinned memory, if the pixels are likely to go to a GPU. What is wrong with that one is said when it is used."""
    if options.backend != "numpy" and not any(is_on_device(getattr(options, name)) for name in ("mask", *NOISE_KINDS)):
        with suppress(ChiselError):
            pinned = gpu_backend(options.device).host_array  # type: ignore[attr-defined]
            return lambda shape, dtype: (np.empty if _too_small_for_a_card(options, shape) else pinned)(shape, dtype)
    return np.empty


def _on_the_cpu(options: Options, name: str, work: Work, warning: str | None) -> LiveFindings:
    backend = cpu_backend(options.threads)
    try:
        with backend.active():
            return work(backend, warning)
    except MemoryError:
        raise ChiselError(f"{name} is too large for the memory at hand; give a lower max_memory.") from None


def _problem(error: Exception, name: str, shape: tuple[int, int]) -> str:
    if isinstance(error, GpuError):
        return str(error).removesuffix(".")
    return (
        f"{name} needs up to {math.prod(shape) * DEVICE_BYTES_A_PIXEL / 1e6:,.1f} MB of GPU memory, which is not free"
    )


def _guarded(findings: LiveFindings, on_the_cpu: Callable[[str | None], LiveFindings]) -> LiveFindings:
    """Maps and tables are made long after the run. If the GPU fails by then, they come from a second run."""
    name, shape, notes = findings.name, findings.shape, findings.notes

    @cache
    def second_run() -> LiveFindings:
        with collected_warnings():  # the first run gave the same ones
            again = on_the_cpu(None)
        if not _same_run(findings, again):
            raise GpuError(f"The GPU failed, and {name} has changed since it was run; run it again.")
        return again

    def guard(make: Callable[..., Any], instead: Callable[[LiveFindings], Any], *arguments: Any) -> Any:
        try:
            return make(*arguments)
        except (GpuError, MemoryError) as error:
            sentence = f"{_problem(error, name, shape)}, so the CPU was used."
        made = instead(second_run())
        RunLog(notes=notes).warn(sentence)
        return made

    maps = {key: partial(guard, make, partial(_map, key)) for key, make in findings.maps.makers.items()}
    tables = {key: partial(guard, make, partial(_table, key)) for key, make in findings.tables.makers.items()}
    return replace(
        findings,
        maps=Maps(dict(maps), findings.maps.device, findings.maps.made),
        tables=Tables(dict(tables), findings.tables.made),
        may_fall_back=True,
    )


def _map(name: str, findings: LiveFindings) -> Any:
    return findings.maps.on_host(name)


def _table(name: str, findings: LiveFindings) -> dict[str, Any]:
    return {name: findings.tables[name]}


def _same_run(first: LiveFindings, second: LiveFindings) -> bool:
    """Says whether two runs found the same.

    The backends agree, so a difference means that the caller has since changed the image's array.
    """
    figures = [(*each.std_range, each.sky_level, each.sn_threshold) for each in (first, second)]
    return first.counts == second.counts and np.allclose(figures[0], figures[1], 1e-6, 0, equal_nan=True)
