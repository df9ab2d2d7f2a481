"""Running frames on Dask. Workers read and write the files themselves, and only summary rows travel."""

from __future__ import annotations

import logging
import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from gpuchisel.backends import gpu_count
from gpuchisel.backends.numpy.threads import usable_cores
from gpuchisel.batch.frames import Frame
from gpuchisel.batch.work import Order, Row, failed, process
from gpuchisel.errors import ChiselError, optional_module
from gpuchisel.io.text import printable, reason

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 15


def process_on_dask(
    frames: list[Frame], order: Order, workers: int | None, scheduler: str | None, client: Any
) -> Generator[tuple[int, Row], None, None]:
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
            workers = min(workers, len(frames))
            client = stack.enter_context(local_client(distributed, workers, order))
            order = replace(
                order,
                options=replace(order.options, threads=order.options.threads or max(usable_cores() // workers, 1)),
            )
        futures = client.map(_process, frames, order=order, pure=False)
        stack.callback(client.cancel, futures)
        places = {future.key: index for index, future in enumerate(futures)}
        for future in distributed.as_completed(futures, loop=client.loop):
            index = places[future.key]
            try:
                yield index, future.result()
            except Exception as error:  # a frame that kills each worker it is given to
                yield index, failed(frames[index], error)


def _process(frame: Frame, order: Order) -> Row:
    """A worker with several threads runs as many frames at once, so each gets one core unless told otherwise."""
    from distributed import get_worker

    if order.options.threads is None and get_worker().state.nthreads > 1:
        order = replace(order, options=replace(order.options, threads=1))
    return process(frame, order)


@contextmanager
def local_client(distributed: Any, workers: int, order: Order) -> Iterator[Any]:
    """Nannies restart a worker that dies, with the same environment, and so with the same GPU."""
    options = {"nthreads": 1, "memory_limit": 0, "host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
    cards = visible_cards(order)
    specs = {
        index: {
            "cls": distributed.Nanny,
            "options": options | {"env": worker_environment(cards, index), "silence_logs": logging.ERROR},
        }
        for index in range(workers)
    }
    scheduler = {
        "cls": distributed.Scheduler,
        "options": {"host": LOOPBACK, "port": 0, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
    }
    with (
        distributed.SpecCluster(specs, scheduler, silence_logs=logging.ERROR) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def visible_cards(order: Order) -> list[str]:
    """The GPUs to share out, by the names that CUDA_VISIBLE_DEVICES uses."""
    if order.options.backend == "numpy" or order.options.device is not None:
        return []
    count, named = gpu_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return named.split(",")[:count] if named else list(map(str, range(count)))


def worker_environment(cards: list[str], index: int) -> dict[str, str]:
    return {"CUDA_VISIBLE_DEVICES": cards[index % len(cards)]} if cards else {}
