"""The GPU backend. `backends.protocol` defines what each operation means, and `kernels/` does the work."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache

import cupy

from gpuchisel.backends.cupy.memory import Array, DeviceLabels, DeviceMask, Uploads, download, full
from gpuchisel.backends.cupy.pixels import PixelOperations
from gpuchisel.backends.cupy.regions import RegionOperations
from gpuchisel.backends.cupy.sums import SumOperations
from gpuchisel.backends.cupy.tiles import DeviceTiles, TileOperations
from gpuchisel.backends.protocol import Operations
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import reason


class CupyBackend(
    PixelOperations,
    TileOperations,
    RegionOperations,
    SumOperations,
    Operations[Array, DeviceMask, DeviceLabels, DeviceTiles],
):
    name = "cupy"

    def __init__(self, device: int | None = None) -> None:
        try:
            cards = cupy.cuda.runtime.getDeviceCount()
            self.device = cupy.cuda.Device().id if device is None else device
        except RuntimeError as error:
            raise ChiselError(
                f"The cupy backend needs an NVIDIA driver and a GPU, and found none ({reason(error)})."
            ) from None
        if self.device >= cards:
            raise ChiselError(f"There is no GPU {self.device}: CUDA sees {cards}, counted from 0.")
        self.place = self.name, self.device
        self.uploads = Uploads()

    def active(self) -> AbstractContextManager[object]:
        return _on_device(self.device)

    def describe(self) -> str:
        runtime = cupy.cuda.runtime
        card = runtime.getDeviceProperties(self.device)["name"].decode()
        return (
            f"{card}; CuPy {cupy.__version__}, CUDA {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
        )

    def release(self) -> None:
        self.uploads = Uploads()
        with suppress(RuntimeError), cupy.cuda.Device(self.device):  # a full card may refuse even a context
            cupy.get_default_memory_pool().free_all_blocks()


@contextmanager
def _on_device(device: int) -> Iterator[None]:
    try:
        with cupy.cuda.Device(device):
            _check_kernels_run(device)
            yield
            cupy.cuda.get_current_stream().synchronize()  # so that the arrays may be used from any stream later
    except RuntimeError as error:  # what CuPy's pool does not allocate fails as a CUDA error
        if "out of memory" not in str(error):
            raise
        raise MemoryError(str(error)) from error


@cache
def _check_kernels_run(device: int) -> None:
    try:
        download(full(1, 0))
    except MemoryError:
        raise
    except Exception as error:  # a missing or mismatched library surfaces as almost any type
        if "out of memory" in str(error):
            raise
        raise ChiselError(
            f"CuPy cannot compile or run kernels on GPU {device} ({reason(error)});"
            " install gpuchisel's cuda12 or cuda13 extra, whichever the driver supports."
        ) from error
