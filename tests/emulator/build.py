"""Compiling CUDA source, unchanged, for the emulator; and launching what was compiled."""

import ctypes
import hashlib
import os
import subprocess
import threading
from functools import cache
from pathlib import Path

import numpy as np

from gpuchisel.backends.cuda_source import signatures

HERE = Path(__file__).parent
BUILT = HERE.parents[1] / "build" / "emulator"
COMMON = [
    "-std=c++17",
    "-O2",
    "-fPIC",
    "-U_FORTIFY_SOURCE",
    "-fcf-protection=none",
    "-fno-strict-aliasing",
    "-fwrapv",
]
WATCHED = ["-fsanitize=thread,bounds", "--param=tsan-instrument-func-entry-exit=0"]
LIKE_CUDA = ["-ffp-contract=off", "-fvisibility=hidden", "-include", str(HERE / "cuda.h")]
_ONE_AT_A_TIME = threading.Lock()


class KernelFault(Exception):
    """A kernel did something that is undefined on a GPU."""


def _library(code, flags):
    digest = hashlib.sha256(repr((code, COMMON, flags, (HERE / "cuda.h").read_text())).encode()).hexdigest()[:16]
    library = BUILT / f"{digest}.so"
    if not library.exists():
        BUILT.mkdir(parents=True, exist_ok=True)
        compiled, linked = (BUILT / f"{digest}.{os.getpid()}.{suffix}" for suffix in ("o", "tmp"))
        subprocess.run(
            ["g++", *COMMON, *flags, "-c", "-x", "c++", "-", "-o", compiled], input=code, text=True, check=True
        )
        subprocess.run(["g++", "-shared", compiled, "-o", linked, "-ldl"], check=True)
        compiled.unlink()
        linked.replace(library)
    return str(library)


@cache
def _scheduler():
    flags = ["-fno-semantic-interposition"]
    scheduler = ctypes.CDLL(_library((HERE / "scheduler.cpp").read_text(), flags), ctypes.RTLD_GLOBAL)
    scheduler.emu_launch.restype = ctypes.c_char_p
    scheduler.emu_launch.argtypes = [
        *[ctypes.c_void_p] * 3,
        ctypes.c_int,
        ctypes.c_uint,
        ctypes.c_int,
        ctypes.c_uint64,
    ]
    return scheduler


@cache
def _module(code):
    _scheduler()
    exports = "".join(f"EMU_EXPORT({name})\n" for name in signatures(code))
    return ctypes.CDLL(_library(code + exports, [*WATCHED, *LIKE_CUDA]))


def run_kernel(code, name, blocks, threads, arguments, seed):
    """Arrays are passed as pointers and scalars as their bytes, with no checks, as a RawKernel does."""
    module, arrays = _module(code), [each for each in arguments if isinstance(each, np.ndarray)]
    ranges = np.array([(0, 0), *((each.ctypes.data, each.ctypes.data + each.nbytes) for each in arrays)], np.uint64)
    module.emu_shared_memory(ctypes.c_void_p(ranges.ctypes.data))
    values = (np.uint64(each.ctypes.data) if isinstance(each, np.ndarray) else each for each in arguments)
    slots = b"".join(value.tobytes().ljust(8, b"\0") for value in values)
    entry = ctypes.cast(getattr(module, f"emu_entry_{name}"), ctypes.c_void_p)
    with _ONE_AT_A_TIME:
        failure = _scheduler().emu_launch(entry, slots, ranges.ctypes.data, len(ranges), blocks, threads, seed)
    if failure:
        raise KernelFault(f"{name}: {failure.decode()}")
