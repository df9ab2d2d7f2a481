"""Putting the rig under CuPy, for the life of the process."""

import gc
import os
import shutil
import threading
from contextlib import contextmanager
from ctypes.util import find_library
from functools import cache, partial, wraps
from importlib.util import find_spec

from tests.rig import build, hooks
from tests.rig.machine import Card, Machine
from tests.rig.runtime import DRIVER_CALLS, Runtime

MOST_CARDS = 8
_ONE_AT_A_TIME = threading.RLock()


def is_possible():
    return bool(find_spec("cupy_backends") and shutil.which("g++"))


def has_a_driver():
    return bool(find_library("cuda"))


def _error_without_a_driver(kind, status):
    """Its constructor would ask the driver for the error's name."""
    error = kind.__new__(kind, f"CUDA error {status}")
    error.status = status
    return error


@cache
def installed():
    """The simulated runtime. It has no card until `simulated` plugs one in."""
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    os.environ["CUPY_CACHE_DIR"] = str(build.BUILT / "cupy")
    os.environ["CUPY_ACCELERATORS"] = ""  # they are machine code, built into CuPy
    from cupy_backends.cuda.api import driver, runtime

    rig = Runtime(runtime.CUDARuntimeError, partial(_error_without_a_driver, driver.CUDADriverError))
    functions = {name: _locked(getattr(rig, name)) for name in dir(rig) if callable(getattr(rig, name))}
    # CuPy sizes its tables by the first count that it gets, and later tests plug in more cards.
    functions["getDeviceCount"] = lambda: rig.getDeviceCount() and MOST_CARDS
    modules = {name: driver if name in DRIVER_CALLS else runtime for name in functions}
    hooks.reroute([(module, name, functions[name]) for name, module in modules.items() if name in module.__pyx_capi__])
    runtime.getDeviceCount = rig.getDeviceCount
    import cupy.cuda.thrust

    cupy.cuda.thrust.sort = rig.thrust_sort
    cupy.RawKernel = rig.watched_kernels(cupy.RawKernel)
    cupy.cuda.set_allocator(_locked(partial(rig.watched, cupy.get_default_memory_pool())))
    return rig


@contextmanager
def simulated(cards=1, **settings):
    """A new `Machine`, as if in a new process."""
    rig = installed()
    import cupy

    machine = Machine([Card() for _ in range(cards)], **settings)
    rig.plug_in(machine)
    try:
        yield machine
    finally:
        rig.plug_in(Machine([Card() for _ in machine.cards]))
        for number in range(len(machine.cards)):
            with cupy.cuda.Device(number):
                if cupy.get_default_memory_pool().used_bytes():
                    gc.collect()  # arrays left in a cycle would count as the next machine's
                cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()
        rig.plug_in(Machine())


def _locked(function):
    @wraps(function)
    def locked(*arguments):
        with _ONE_AT_A_TIME:
            return function(*arguments)

    return locked
