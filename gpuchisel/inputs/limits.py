"""Refusing, from its shape alone, an image that is too large."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from gpuchisel.common.errors import ChiselError

MOST_PIXELS = 2**31 - 1
BYTES_A_PIXEL = 28
INPUT_BYTES = 4  # of those
ALWAYS_FITS = 2**20
CONTROL_GROUPS = (
    ("/sys/fs/cgroup", "memory.max", "memory.current", ""),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def check_size(name: str, shape: tuple[int, ...], on_host: bool = True, resident: bool = False) -> None:
    """An image that is `resident` has taken its own share of the memory already."""
    pixels, each = math.prod(shape), BYTES_A_PIXEL - INPUT_BYTES * resident
    size = " x ".join(map(str, shape))
    if pixels > MOST_PIXELS:
        raise ChiselError(f"{name} is too large: {size} pixels is over the limit of 2^31 - 1; cut it into pieces.")
    if on_host and pixels > ALWAYS_FITS and (needed := pixels * each) > (free := free_memory()):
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
    return max(min([free, *_free_in_control_groups(process.memory_info().rss)]), 0)


def _free_in_control_groups(own: int) -> Iterator[int]:
    """Under each limit from this process's group up, in both versions. Cached files give way, so they count as free."""
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, limit, usage, total = CONTROL_GROUPS[bool(controllers)]
        for folder in (Path(root, each) for each in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents)):
            if (most := _read(folder / limit)).isdecimal():
                stats = dict(each.split()[:2] for each in _read(folder / "memory.stat").splitlines())
                cached = sum(int(stats.get(f"{total}{kind}_file", 0)) for kind in ("active", "inactive"))
                used = int(_read(folder / usage) or 0) - cached
                yield int(most) - (used if stats and used > 0 else own)


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(encoding="utf-8").strip()
    return ""
