"""Work on one strip, as a small tree of calls that any process can carry out on a backend of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpuchisel.backends import cpu_backend, gpu_backend
from gpuchisel.backends.numpy.bits import BitMask
from gpuchisel.backends.numpy.runs import Runs
from gpuchisel.common.errors import GpuError, NoGpu


class Place(NamedTuple):
    """As in the options: each process finds its own GPU."""

    backend: str
    device: int | None
    threads: int | None


@dataclass(frozen=True)
class Call:
    """function(worker, *arguments), once the arguments that are calls themselves have been made."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def call(function: Callable[..., Any], *arguments: Any) -> Call:
    return Call(function, arguments)


def operation(name: str, *arguments: Any) -> Call:
    return call(Worker.operate, name, *arguments)


class Worker:
    """Images lie where the pixel work is done. Masks and labels are small, so they stay with the CPU between uses."""

    def __init__(self, cpu: Any, gpu: Any = None) -> None:
        self.cpu, self.backend = cpu, gpu or cpu

    def made(self, wanted: Any) -> Any:
        return wanted.function(self, *map(self.made, wanted.arguments)) if isinstance(wanted, Call) else wanted

    def operate(self, name: str, *arguments: Any) -> Any:
        backend = self.backend
        if backend is self.cpu:
            return getattr(backend, name)(*arguments)
        found = getattr(backend, name)(*map(self._sent, arguments))
        if name in ("above", "flat", "summits"):
            return self.cpu.select(self._fetched(backend.label(found, 8)))
        return self._fetched(found) if name in ("flood", "grow", "brightest_profiles") else found

    def image(self, array: np.ndarray) -> Any:
        return array if self.backend is self.cpu else self.backend.import_image(array)

    def array(self, image: Any) -> np.ndarray:
        return image if self.backend is self.cpu else self.backend.export_image(image, 0.0, 1.0, True)

    def _sent(self, argument: Any) -> Any:
        if isinstance(argument, BitMask):
            return self.backend.select(self.backend.import_labels(pixels_of(argument), 1))
        if isinstance(argument, Runs):
            return self.backend.import_labels(self.cpu.export_labels(argument, True), argument.count)
        return argument

    def _fetched(self, labels: Any) -> Runs:
        return self.cpu.import_labels(self.backend.export_labels(labels, True), labels.count)


def pixels_of(mask: BitMask) -> np.ndarray:
    return np.unpackbits(mask.words.view(np.uint8), axis=1, count=mask.width, bitorder="little")


def carry_out(place: Place, wanted: Call) -> tuple[Any, str | None]:
    """Carries out a call. Returns its outcome and, under `auto`, the trouble with a GPU that left it to the CPU."""
    cpu, trouble = cpu_backend(place.threads), None
    try:
        if (gpu := _gpu(place.backend, place.device)) is not None:
            with gpu.active():
                return Worker(cpu, gpu).made(wanted), None
    except (GpuError, MemoryError) as error:
        if place.backend == "cupy":
            raise GpuError(f'{str(error).removesuffix(".")}; lower max_memory, or use backend="numpy".') from None
        trouble = str(error).removesuffix(".") if isinstance(error, GpuError) else "The GPU's memory ran out"
    return Worker(cpu).made(wanted), trouble


@cache
def _gpu(backend: str, device: int | None) -> Any:
    if backend == "numpy":
        return None
    try:
        gpu = gpu_backend(device)
    except NoGpu:
        if backend == "cupy":
            raise
        return None
    if backend == "auto":
        from gpuchisel.backends.verdicts import require_agreement

        require_agreement(gpu)
    return gpu
