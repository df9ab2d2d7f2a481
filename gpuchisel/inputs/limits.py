"""Refusing, from its shape alone, an image that is too large."""

from __future__ import annotations

import math
from contextlib import suppress
from pathlib import Path

import psutil

from gpuchisel.common.errors import ChiselError

MOST_PIXELS = 2**31 - 1
BYTES_A_PIXEL = 28
ALWAYS_FITS = 2**20


def check_size(name: str, shape: tuple[int, ...], on_host: bool = True) -> None:
    pixels = math.prod(shape)
    size = " x ".join(map(str, shape))
    if pixels > MOST_PIXELS:
        raise ChiselError(f"{name} is too large: {size} pixels is over the limit of 2^31 - 1; cut it into pieces.")
    if on_host and pixels > ALWAYS_FITS and (needed := pixels * BYTES_A_PIXEL) > (free := free_memory()):
        raise ChiselError(
            f"{name} is too large for the memory at hand: {size} pixels need about {needed / 1e9:.1f} GB"
            f" and {free / 1e9:.1f} GB is free; cut it into pieces."
        )


def free_memory() -> int:
    """The least that the machine, this process's limits and its container allow."""
    free, process = psutil.virtual_memory().available, psutil.Process()
    if hasattr(psutil, "RLIMIT_AS"):
        used = process.memory_info()
        for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, getattr(used, "data", used.rss)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free = min(free, limit - taken)
    with suppress(OSError, ValueError):
        group = Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip()
        free = min(free, int(Path("/sys/fs/cgroup", group, "memory.max").read_text()) - process.memory_info().rss)
    return max(free, 0)
