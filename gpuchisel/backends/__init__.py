"""The backends, each of which is imported only when it is asked for."""

from __future__ import annotations

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import cast

import numpy as np

from gpuchisel.backends.protocol import Backend
from gpuchisel.common.cupy_import import imported_cupy
from gpuchisel.common.errors import ChiselError, GpuError, NoGpu
from gpuchisel.common.text import reason

LARGEST_KEPT_BYTES = 1 << 23  # more than any table of a CCD frame's sources; twice this may be held


def cpu_backend(threads: int | None = None) -> Backend:
    from gpuchisel.backends.numpy import NumpyBackend

    _keep_freed_memory()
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

    _keep_freed_memory()
    return cast(Backend, CupyBackend(device))


@cache
def _keep_freed_memory() -> None:
    """Has the C library keep the memory of freed tables, instead of clearing new pages for each of the next.

    glibc keeps blocks up to the size of the largest that it has seen freed. This one is never touched.
    """
    np.empty(LARGEST_KEPT_BYTES, np.uint8)


def gpu_count() -> int:
    try:
        gpu_backend(0)
    except ChiselError:
        return 0
    return import_module("cupy").cuda.runtime.getDeviceCount()
