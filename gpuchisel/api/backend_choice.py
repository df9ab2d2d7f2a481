"""Choosing a backend, and falling back from the GPU to the CPU."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from gpuchisel.backends import cpu_backend, gpu_backend
from gpuchisel.backends.protocol import Backend
from gpuchisel.common.errors import ChiselError
from gpuchisel.settings.options import Options

Outcome = TypeVar("Outcome")

DEVICE_BYTES_A_PIXEL = 48


def choose_backend(options: Options) -> tuple[Backend, str | None]:
    """The backend to use, and a warning if `auto` passed over a GPU that is there."""
    if options.backend == "numpy":
        return cpu_backend(options.threads), None
    try:
        gpu = gpu_backend(options.device)
    except ChiselError:
        if options.backend == "cupy" or options.device is not None:
            raise
        return cpu_backend(options.threads), None
    if options.backend == "auto":
        from gpuchisel.backends.selftest import remembered_disagreement

        if problem := remembered_disagreement(gpu):
            return cpu_backend(
                options.threads
            ), f"The GPU failed its self-test ({problem}), so the CPU was used; run `gpuchisel selftest`."
    return gpu, None


def on_a_backend(options: Options, name: str, pixels: int, work: Callable[[Backend, str | None], Outcome]) -> Outcome:
    """Call work(backend, warning). Under `auto`, work that exhausts the GPU's memory is done again on the CPU."""
    backend, warning = choose_backend(options)
    try:
        with backend.active():
            return work(backend, warning)
    except MemoryError:
        pass  # leaving the handler drops the traceback, and with it the arrays that the work held
    if backend.name == "numpy":
        raise ChiselError(f"{name} is too large for the memory at hand; cut it into pieces.")
    backend.release()
    problem = f"{name} needs up to {pixels * DEVICE_BYTES_A_PIXEL / 1e6:,.1f} MB of GPU memory, which is not free"
    if options.backend == "cupy":
        raise ChiselError(f'{problem}; free some, or use backend="numpy".')
    on_cpu = replace(options, backend="numpy")
    return on_a_backend(on_cpu, name, pixels, lambda cpu, _: work(cpu, f"{problem}, so the CPU was used."))
