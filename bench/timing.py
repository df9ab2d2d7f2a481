"""Measuring time and memory, and printing the figures."""

import subprocess
import sys
import time

import numpy as np


def table(header, rows):
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def seconds(work, clock=time.perf_counter):
    start = clock()
    work()
    return clock() - start


def medians(works, rounds, clock=time.perf_counter, prepare=lambda: None):
    """Each work's median time. They take turns, so that a machine's changing load falls on all alike.

    `prepare` is called before each, and is not timed.
    """

    def timed(work):
        prepare()
        return seconds(work, clock)

    times = [{name: timed(work) for name, work in works.items()} for _ in range(rounds)]
    return {name: float(np.median([each[name] for each in times])) for name in works}


_MEMORY = """
import sys, numpy as np, gpuchisel
from gpuchisel import mock
def status(key):
    return 1024 * int(next(line for line in open("/proc/self/status") if line.startswith(key)).split()[1])
gpuchisel.run(mock.field((400, 400))[0], backend="numpy").sources
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS")
gpuchisel.run(np.load(sys.argv[1]), backend="numpy", threads=2).sources
print(status("VmHWM") - before)
"""


def peak_memory(path):
    """Bytes above a warm process, for one run of a saved array, the array included. Needs Linux."""
    return int(subprocess.run([sys.executable, "-c", _MEMORY, path], capture_output=True, check=True).stdout)
