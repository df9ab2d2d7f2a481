"""The backends, each of which is imported only when it is asked for."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from typing import cast

from gpuchisel.backends.protocol import Backend
from gpuchisel.common.cupy_import import imported_cupy
from gpuchisel.common.errors import ChiselError, GpuError, NoGpu
from gpuchisel.common.text import reason


def cpu_backend(threads: int | None = None) -> Backend:
    from gpuchisel.backends.numpy import NumpyBackend

    return cast(Backend, NumpyBackend(threads))


def gpu_backend(device: int | None = None) -> Backend:
    """Raises `NoGpu` if there is none to use, and a `GpuError` if there may be one that does not work."""
    if find_spec("cupy") is None:
        raise NoGpu("The cupy backend needs CuPy, which is not installed; install gpuchisel's cuda12 or cuda13 extra.")
    imported_cupy()
    try:
        from gpuchisel.backends.cupy import CupyBackend
    except ImportError as error:
        raise GpuError(f"CuPy is installed, but a part of it cannot be imported ({reason(error)}).") from error

    return cast(Backend, CupyBackend(device))


def gpu_count() -> int:
    try:
        gpu_backend(0)
    except ChiselError:
        return 0
    return import_module("cupy").cuda.runtime.getDeviceCount()
