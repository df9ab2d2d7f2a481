"""Wrappers that time each operation, and the work that threads share."""

import time
from collections import Counter
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

from bench.timing import seconds
from gpuchisel.backends.numpy import NumpyBackend
from gpuchisel.backends.numpy.bits import BitMask
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import Operations

MANY_THREADS = 32
OPERATIONS = [name for name, member in vars(Operations).items() if callable(member) and not name.startswith("_")]


@contextmanager
def timed_operations():
    """Seconds spent in each operation of the CPU backend. Whatever else a run takes is the host's share."""
    seconds = Counter()
    targets = [(NumpyBackend, name) for name in OPERATIONS]
    targets += [(BitMask, name) for name in ("__and__", "__or__", "__sub__", "__invert__")]
    originals, depth = [getattr(*target) for target in targets], 0

    def timed(name, operation):
        def call(*args, **kwargs):
            nonlocal depth
            depth, start = depth + 1, time.perf_counter()
            try:
                return operation(*args, **kwargs)
            finally:
                depth -= 1
                if not depth:
                    seconds["mask logic" if name.startswith("_") else name] += time.perf_counter() - start

        return call

    for (owner, name), original in zip(targets, originals, strict=True):
        setattr(owner, name, timed(name, original))
    try:
        yield seconds
    finally:
        for target, original in zip(targets, originals, strict=True):
            setattr(*target, original)


def serial_share(work):
    """The share of work(threads) that more cores cannot shorten: it is cut up for many, and run on one."""
    shared, each = 0.0, Threads.each

    def in_turn(self, task_work, tasks):
        nonlocal shared
        tasks, start = list(tasks), time.perf_counter()
        outcomes = each(Threads(1), task_work, tasks)
        shared += (time.perf_counter() - start) * (len(tasks) > 1)
        return outcomes

    with patch.object(Threads, "each", in_turn):
        serial = seconds(partial(work, threads=MANY_THREADS)) - shared
    return serial / seconds(partial(work, threads=1))
