"""`gpuchisel selftest`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from gpuchisel.backends import cpu_backend, gpu_backend, verdicts
from gpuchisel.backends import selftest as operations
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.version import __version__


def selftest(args: Namespace, options: dict[str, Any]) -> int:
    cpu = cpu_backend()
    print(f"gpuchisel {__version__}\nnumpy backend: {cpu.describe()}")
    try:
        gpu = gpu_backend(args.device)
    except ChiselError as error:
        if args.device is not None:
            raise
        ran = operations.timed_operations(cpu, operations.SHORT)
        print(f"cupy backend: not available. {error}")
        print(
            f"`auto` uses the numpy backend. Its {len(ran)} groups of operations ran; there is no GPU to compare with."
        )
        return 0

    print(f"cupy backend: {gpu.describe()}")
    operations.compare(gpu, operations.SHORT)  # compiles, so that the timings below are warm
    checks = operations.compare(gpu, operations.FULL)
    print(f"\n{'operation':28}{'result':10}{'CPU ms':>9}{'GPU ms':>9}")
    for name, agrees, cpu_seconds, gpu_seconds in checks:
        print(f"{name:28}{'agrees' if agrees else 'DIFFERS':10}{1e3 * cpu_seconds:9.2f}{1e3 * gpu_seconds:9.2f}")
    verdicts.remember(gpu, checks)
    sound = all(check.agrees for check in checks)
    print(
        f"\nThe backends {'agree' if sound else 'disagree'}, so `auto` uses the {'cupy' if sound else 'numpy'} backend."
    )
    return int(not sound)
