"""Reaching a Dask cluster, or starting a local one."""

from __future__ import annotations

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

from gpuchisel.backends import gpu_backend, gpu_count
from gpuchisel.backends.numpy.threads import usable_cores
from gpuchisel.common.errors import ChiselError, optional_module
from gpuchisel.common.pool import Pool
from gpuchisel.common.text import printable, reason
from gpuchisel.inputs.limits import BUDGETED_BYTES, DEVICE_BYTES_A_PIXEL, free_memory
from gpuchisel.settings.options import Options

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 15  # a scheduler that is up answers far sooner, and a wrong address should not hang the run
WORKER_BYTES = 400e6  # that a process takes before it has read a frame
CONTEXT_BYTES = 500e6  # that CUDA takes on a card for each process


@contextmanager
def connected(options: Options, tasks: int) -> Iterator[Pool]:
    workers, scheduler, client, threads = options.workers, options.scheduler, options.client, options.threads
    distributed = optional_module("distributed", "More than one process", "gpuchisel's dask extra")
    with ExitStack() as stack:
        if scheduler is not None:
            try:
                client = stack.enter_context(
                    distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise ChiselError(
                    f"The Dask scheduler {printable(scheduler)} cannot be reached ({reason(error)})."
                ) from None
        elif workers is not None:
            workers = max(min(room_for_workers(options, 0) if workers == "auto" else workers, tasks), 1)
            client = stack.enter_context(local_client(distributed, workers, options))
            threads = threads or max(usable_cores() // workers, 1)
        yield Pool(client, workers is not None, threads)


@contextmanager
def local_client(distributed: Any, workers: int, options: Options) -> Iterator[Any]:
    """Nannies restart a worker that dies, with the same environment, and so with the same GPU."""
    common = {"nthreads": 1, "memory_limit": 0, "host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
    cards = visible_cards(options)
    specs = {
        index: {
            "cls": distributed.Nanny,
            "options": common | {"env": worker_environment(cards, index), "silence_logs": logging.CRITICAL},
        }
        for index in range(workers)
    }
    scheduler = {
        "cls": distributed.Scheduler,
        "options": {"host": LOOPBACK, "port": 0, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
    }
    # A worker that is slow to come back must not be given up, and one that Ctrl-C reached would print a traceback.
    patient = optional_module("dask.config", "Dask", "dask").set({"distributed.deploy.lost-worker-timeout": "365 days"})
    with patient, ExitStack() as stack:
        with _deaf_to_ctrl_c():
            cluster = stack.enter_context(distributed.SpecCluster(specs, scheduler, silence_logs=logging.CRITICAL))
        yield stack.enter_context(distributed.Client(cluster, set_as_default=False))


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Threads that start meanwhile stay deaf, as do the processes that they start. This one hears it afterwards."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # which would undo the mask, if it were left until later
    before, heard = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT}), []
    is_main = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, lambda *_: heard.append(True)) if is_main else None
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
    if heard:
        signal.raise_signal(signal.SIGINT)


def room_for_workers(options: Options, pixels: int) -> int:
    """Counts the workers, each with a frame of so many pixels, that the cores, the memory and the cards can hold."""
    room = min(usable_cores() // (options.threads or 1), free_memory() // (WORKER_BYTES + pixels * BUDGETED_BYTES))
    if options.backend != "numpy":
        with suppress(ChiselError, MemoryError):
            free = gpu_backend(options.device).free_memory()  # type: ignore[attr-defined]
            on_each = free // (CONTEXT_BYTES + pixels * DEVICE_BYTES_A_PIXEL)
            room = min(room, max(len(visible_cards(options)), 1) * on_each)
    return max(int(room), 1)


def visible_cards(options: Options) -> list[str]:
    """Returns the GPUs to share out, by the names that CUDA_VISIBLE_DEVICES uses."""
    if options.backend == "numpy" or options.device is not None:
        return []
    count, named = gpu_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return named.split(",")[:count] if named else list(map(str, range(count)))


def worker_environment(cards: list[str], index: int) -> dict[str, str]:
    return {"CUDA_VISIBLE_DEVICES": cards[index % len(cards)]} if cards else {}
