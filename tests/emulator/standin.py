"""A strict stand-in for the few CuPy calls that gpuchisel makes. It counts what crosses to and from the device."""

import sys
import weakref
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.emulator.build import run_kernel

POISON = 0x7F
GUARD_BYTES = 4096  # around each allocation, so that an overrun does not land in a neighbour


@dataclass
class Card:
    """The emulated machine. Tests set its limits, and read its counters."""

    seed: int = 0
    count: int = 1
    capacity: float = np.inf
    current: int = 0
    in_use: int = 0
    peak: int = 0
    uploads: list = field(default_factory=list)
    pinned_uploads: list = field(default_factory=list)
    downloaded: int = 0
    synchronisations: int = 0
    pool_releases: int = 0
    launches: Counter = field(default_factory=Counter)

    def free(self, size):
        self.in_use -= size


card = Card()


class OutOfMemoryError(MemoryError):
    pass


class Pinned(np.ndarray):
    pass


class ndarray:
    """A device array: it cannot be turned into a host array, or combined with one, except by `get` and `set`."""

    def __init__(self, values, device):
        self._values, self.device = values, device

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    size = property(lambda self: self._values.size)
    ndim = property(lambda self: self._values.ndim)
    flags = property(lambda self: SimpleNamespace(c_contiguous=self._values.flags.c_contiguous))
    __cuda_array_interface__ = property(lambda self: {"shape": self.shape})
    __array_ufunc__ = __iter__ = None

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __bool__(self):
        raise TypeError("The truth of a device array would be a hidden synchronisation.")

    def __getitem__(self, key):
        if not all(isinstance(part, int | slice) for part in (key if isinstance(key, tuple) else [key])):
            raise TypeError("Only basic indexing is emulated.")
        return ndarray(self._values[key], self.device)

    def __ne__(self, scalar):
        return _holding(self._values != _scalar(scalar))

    def __and__(self, scalar):
        return _holding(self._values & _scalar(scalar))

    def get(self):
        card.downloaded += self._values.nbytes
        card.synchronisations += 1
        return self._values.copy()

    def set(self, arr):
        if not isinstance(arr, np.ndarray) or (arr.shape, arr.dtype) != (self.shape, self.dtype):
            raise TypeError("set needs a host array of the same shape and dtype.")
        card.uploads.append(arr.nbytes)
        if isinstance(arr, Pinned):
            card.pinned_uploads.append(arr.nbytes)
        self._values[...] = arr

    def view(self, dtype=None):
        return ndarray(self._values.view(dtype), self.device)

    def copy(self):
        return _holding(self._values)

    def ravel(self):
        return ndarray((self if self.flags.c_contiguous else self.copy())._values.ravel(), self.device)

    def astype(self, dtype, order="K", casting=None, subok=None, copy=True):
        unchanged = self.dtype == dtype and (order != "C" or self.flags.c_contiguous)
        return self if unchanged and not copy else _holding(self._values.astype(dtype))


def _scalar(value):
    if not isinstance(value, int | float):
        raise TypeError(f"A device array cannot be combined with {type(value).__name__}.")
    return value


def _holding(values):
    array = empty(values.shape, values.dtype)
    array._values[...] = values
    return array


def empty(shape, dtype=float):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if card.in_use + size > card.capacity:
        raise OutOfMemoryError(f"Out of memory allocating {size} bytes.")
    memory = np.full(size + 2 * GUARD_BYTES, POISON, np.uint8)
    card.in_use += size
    card.peak = max(card.peak, card.in_use)
    weakref.finalize(memory, card.free, size)
    return ndarray(memory[GUARD_BYTES : GUARD_BYTES + size].view(dtype).reshape(shape), Device())


def zeros(shape, dtype=float):
    return _holding(np.zeros(shape, dtype))


def asarray(a):
    array = empty(a.shape, a.dtype)
    array.set(a)
    return array


def empty_pinned(shape, dtype=float):
    return np.empty(shape, dtype).view(Pinned)


class RawKernel:
    def __init__(self, code, name, options=()):
        self.code, self.name = code, name

    def __call__(self, grid, block, args):
        for each in args:
            if not isinstance(each, ndarray | np.generic) or (
                isinstance(each, ndarray) and each.device.id != card.current
            ):
                raise TypeError(f"{self.name} was given {type(each).__name__}, which is not on this device.")
        card.launches[self.name] += 1
        arguments = [each._values if isinstance(each, ndarray) else each for each in args]
        run_kernel(self.code, self.name, *grid, *block, arguments, card.seed * 1_000_003 + card.launches.total())


class Device:
    def __init__(self, device=None):
        self.id = card.current if device is None else device

    def __enter__(self):
        self._before, card.current = card.current, self.id

    def __exit__(self, *args):
        card.current = self._before


class Stream:
    def synchronize(self):
        card.synchronisations += 1


class MemoryPool:
    def free_all_blocks(self):
        card.pool_releases += 1


def getDeviceCount():
    if not card.count:
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return card.count


NAMES = {
    "cupy.__version__": "stand-in",
    "cupy.ndarray": ndarray,
    "cupy.empty": empty,
    "cupy.zeros": zeros,
    "cupy.asarray": asarray,
    "cupy.RawKernel": RawKernel,
    "cupy.get_default_memory_pool": lambda: MemoryPool(),
    "cupy.cuda.Device": Device,
    "cupy.cuda.Stream": Stream,
    "cupy.cuda.MemoryPool": MemoryPool,
    "cupy.cuda.memory.OutOfMemoryError": OutOfMemoryError,
    "cupy.cuda.get_current_stream": lambda: Stream(),
    "cupy.cuda.runtime.getDeviceCount": getDeviceCount,
    "cupy.cuda.runtime.getDeviceProperties": lambda device: {"name": b"Emulated card"},
    "cupy.cuda.runtime.runtimeGetVersion": lambda: 0,
    "cupy.cuda.runtime.driverGetVersion": lambda: 0,
    "cupyx.empty_pinned": empty_pinned,
}


def _modules():
    modules = {}
    for path, value in NAMES.items():
        parts = path.split(".")
        for depth in range(1, len(parts)):
            name = ".".join(parts[:depth])
            if name not in modules:
                modules[name] = ModuleType(name)
                modules[name].__spec__ = ModuleSpec(name, None)
                if depth > 1:
                    setattr(modules[name.rpartition(".")[0]], parts[depth - 1], modules[name])
        setattr(modules[name], parts[-1], value)
    return modules


@contextmanager
def emulated_card(**limits):
    """Within the block, `import cupy` gives the stand-in, and the unmodified backend is imported anew on top of it."""
    global card
    card = Card(**limits)

    def take_out():
        swapped = [name for name in sys.modules if name.startswith(("cupy", "gpuchisel.backends.cupy"))]
        return {name: sys.modules.pop(name) for name in swapped}

    real = take_out()
    sys.modules.update(_modules())
    try:
        yield card
    finally:
        take_out()
        sys.modules.update(real)
