"""The GPU backend. `backends.protocol` defines what each operation means, and `kernels/` does the work."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from typing import Any

import cupy
import numpy as np

from gpuchisel.backends.cupy import downloads
from gpuchisel.backends.cupy.cubes import CubeKernels
from gpuchisel.backends.cupy.labels import DeviceLabels
from gpuchisel.backends.cupy.masks import DeviceMask
from gpuchisel.backends.cupy.memory import Array
from gpuchisel.backends.cupy.pixels import PixelOperations
from gpuchisel.backends.cupy.profiles import ProfileOperations
from gpuchisel.backends.cupy.regions import RegionOperations
from gpuchisel.backends.cupy.sums import SumOperations
from gpuchisel.backends.cupy.tiles import DeviceTiles, TileOperations
from gpuchisel.backends.cupy.uploads import Uploads
from gpuchisel.backends.protocol import Operations
from gpuchisel.common.cards import on_card
from gpuchisel.common.errors import GpuError, NoGpu
from gpuchisel.common.text import reason

STUB_DRIVER = 34  # CUDA's status for a library that only stands in for the driver
UNFIT_DRIVER = 35  # its status for a driver that is missing or too old
OLDEST_FOR_CUDA_13 = 75  # compute capability 7.5; a V100 has 7.0
NO_CARD = 100  # its status for a machine with no GPU


class CupyBackend(
    PixelOperations,
    TileOperations,
    RegionOperations,
    SumOperations,
    ProfileOperations,
    CubeKernels,
    Operations[Array, DeviceMask, DeviceLabels, DeviceTiles],
):
    name = "cupy"

    def __init__(self, device: int | None = None) -> None:
        try:
            cards = cupy.cuda.runtime.getDeviceCount()
            self.device = cupy.cuda.runtime.getDevice() if device is None else device
        except RuntimeError as error:
            if _is_absence(error):
                raise NoGpu(
                    f"The cupy backend needs an NVIDIA driver and a GPU, and found none ({reason(error)})."
                ) from None
            raise GpuError(f"CUDA does not start ({reason(error)}).") from None
        if self.device >= cards:
            raise NoGpu(f"There is no GPU {self.device}: CUDA sees {cards}, counted from 0.")
        self.place = self.name, self.device
        self.uploads = Uploads()

    @contextmanager
    def active(self) -> Iterator[None]:
        with on_card(self.device), downloads.finishing():  # so that the arrays may be used from any stream later
            _check_kernels_run(self.device)
            yield

    def together(self) -> AbstractContextManager[object]:
        return downloads.together()

    def exporting_briefly(self) -> AbstractContextManager[object]:
        return downloads.briefly()

    def describe(self) -> str:
        runtime = cupy.cuda.runtime
        with on_card(self.device), _toolkit_checked(self.device):
            card = runtime.getDeviceProperties(self.device)["name"].decode()
            compiler = "{}.{}".format(*cupy.cuda.nvrtc.getVersion())
            cuda = f"CUDA {runtime.runtimeGetVersion()}, NVRTC {compiler}, driver {runtime.driverGetVersion()}"
        return f"{card}; CuPy {cupy.__version__}, {cuda}"

    def free_memory(self) -> int:
        """Returns the bytes that a run may take: the card's free ones and the pool's, within any limit on that."""
        with on_card(self.device):
            pool = cupy.get_default_memory_pool()
            free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            return min(free, max(pool.get_limit() - pool.used_bytes(), 0)) if pool.get_limit() else free

    def host_array(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Allocates a host array, pinned if it can be, so that it goes to the card with no further copy."""
        if math.prod(shape) * np.dtype(dtype).itemsize <= downloads.MOST_PINNED:
            with suppress(GpuError, MemoryError), on_card(self.device):
                return downloads.pinned(shape, dtype)
        return np.empty(shape, dtype)

    def release(self) -> None:
        self.uploads = Uploads()
        with suppress(GpuError, MemoryError), on_card(self.device):  # a full card may refuse even a context
            cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()


def _is_absence(error: RuntimeError) -> bool:
    """Says whether an error means that there is no GPU.

    One status stands both for no driver and for one that is too old.
    """
    status = getattr(error, "status", None)
    return status in (NO_CARD, STUB_DRIVER) or (status == UNFIT_DRIVER and not cupy.cuda.runtime.driverGetVersion())


@cache
def _check_kernels_run(device: int) -> None:
    with _toolkit_checked(device):
        _ = (~DeviceMask.blank((1, 1))).words


@contextmanager
def _toolkit_checked(device: int) -> Iterator[None]:
    try:
        yield
    except (MemoryError, cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError):
        raise
    except Exception as error:  # a missing or mismatched library surfaces as almost any type
        raise GpuError(
            f"CuPy cannot compile or run kernels on GPU {device} ({reason(error)}); {_remedy(device)}."
        ) from error


def _remedy(device: int) -> str:
    with suppress(Exception):  # the libraries that would tell may be what is broken
        too_old = int(cupy.cuda.Device(device).compute_capability) < OLDEST_FOR_CUDA_13
        if too_old and cupy.cuda.nvrtc.getVersion() >= (13, 0):
            return "CUDA 13 does not support so old a card, so install gpuchisel's cuda12 extra in place of cuda13"
    return "install gpuchisel's cuda12 or cuda13 extra, whichever the driver supports"
