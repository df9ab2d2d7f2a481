"""Telling, from its shape alone, whether an image fits in memory, can be done in strips, or is too large."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from gpuchisel.common.errors import ChiselError

MOST_PIXELS = 2**31 - 1  # labels and pixel indices are int32
LONGEST_SIDE = 2**17  # a source's float32 position is then good to 0.004 pixel
BYTES_A_PIXEL = 28  # that a run usually needs, with its input
BUDGETED_BYTES = 36  # a pixel, that it needs even in a crowded field
INPUT_BYTES = 4  # of those
DEVICE_BYTES_A_PIXEL = 56  # that CuPy's pool takes for a run whose arrays peak at 45, since it splits its blocks
ALWAYS_FITS = 2**20  # pixels: for so small an image, the free memory is not worth looking up
CONTROL_GROUPS = (
    ("/sys/fs/cgroup", "memory.max", "memory.current", ""),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def fits_in_memory(shape: tuple[int, ...], budget: int | None = None, resident: bool = False) -> bool:
    """Says whether it can be worked on whole.

    An image that is `resident` has taken its own share of the memory already.
    """
    pixels = math.prod(shape)
    if pixels > MOST_PIXELS or (budget is not None and pixels * BUDGETED_BYTES > budget):
        return False
    return pixels <= ALWAYS_FITS or pixels * (BYTES_A_PIXEL - INPUT_BYTES * resident) <= free_memory()


def check_sides(name: str, shape: tuple[int, ...]) -> None:
    """Refuses an image that is too large even to be done in strips."""
    if max(shape) > LONGEST_SIDE:
        raise ChiselError(f"{name} is too large: it has {_size(shape)} pixels, and no side may be over {LONGEST_SIDE}.")


def check_size(name: str, shape: tuple[int, ...]) -> None:
    """Refuses an image that can only be read whole, and is too large for that."""
    if not fits_in_memory(shape):
        raise ChiselError(
            f"{name} is too large to read whole: {_size(shape)} pixels need about"
            f" {math.prod(shape) * BYTES_A_PIXEL / 1e9:.1f} GB. As a plain or tile-compressed FITS file, it can be done"
            " in strips."
        )


def _size(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def addresses_are_limited() -> bool:
    return hasattr(psutil, "RLIMIT_AS") and psutil.Process().rlimit(psutil.RLIMIT_AS)[0] != psutil.RLIM_INFINITY


def free_memory() -> int:
    """Returns the least that the machine, this process's limits and its container allow."""
    machine, process = psutil.virtual_memory(), psutil.Process()
    free, used = machine.available, process.memory_info()
    if hasattr(psutil, "RLIMIT_AS"):
        for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, getattr(used, "data", used.rss)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free = min(free, limit - taken)
    return max(min([free, *_free_in_control_groups(used.rss, machine.total)]), 0)


def _free_in_control_groups(own: int, machine_total: int) -> Iterator[int]:
    """Yields the memory that is free under each limit, from this process's control group up, in both versions.

    Cached files give way, so they count as free. A limit above all the machine's memory stands for none.
    """
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, limit, usage, total = CONTROL_GROUPS[bool(controllers)]
        for folder in (Path(root, each) for each in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents)):
            if (most := _read(folder / limit)).isdecimal() and int(most) <= machine_total:
                stats = dict(each.split()[:2] for each in _read(folder / "memory.stat").splitlines())
                cached = sum(int(stats.get(f"{total}{kind}_file", 0)) for kind in ("active", "inactive"))
                used = int(_read(folder / usage) or 0) - cached
                yield int(most) - (used if stats and used > 0 else own)


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(encoding="utf-8").strip()
    return ""
