"""Choosing a backend, and falling back from the GPU to the CPU."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from typing import TypeVar, cast

from gpuchisel.backends.protocol import Backend
from gpuchisel.errors import ChiselError
from gpuchisel.options import Options

Outcome = TypeVar("Outcome")

DEVICE_BYTES_A_PIXEL = 48


def cpu_backend(threads: int | None = None) -> Backend:
    from gpuchisel.backends.numpy import NumpyBackend

    return cast(Backend, NumpyBackend(threads))


def gpu_backend(device: int | None = None) -> Backend:
    """Raises a `ChiselError` that names what is missing."""
    if find_spec("cupy") is None:
        raise ChiselError(
            "The cupy backend needs CuPy, which is not installed; install gpuchisel's cuda12 or cuda13 extra."
        )
    try:
        from gpuchisel.backends.cupy import CupyBackend
    except ImportError as error:
        raise ChiselError(f"CuPy is installed but cannot be imported: {' '.join(str(error).split())[:200]}") from error
    return cast(Backend, CupyBackend(device))


def gpu_count() -> int:
    try:
        gpu_backend(0)
    except ChiselError:
        return 0
    return import_module("cupy").cuda.runtime.getDeviceCount()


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
