"""Running frames on Dask. Workers read and write the files themselves, and only summary rows travel."""

from __future__ import annotations

import logging
import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from gpuchisel.backends import gpu_count
from gpuchisel.backends.numpy.threads import usable_cores
from gpuchisel.batch.frames import Frame
from gpuchisel.batch.options import BatchOptions
from gpuchisel.batch.summary import Row, failed
from gpuchisel.batch.work import process
from gpuchisel.common.errors import ChiselError, UsageError, optional_module
from gpuchisel.common.text import printable, reason
from gpuchisel.settings import checks

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 15


class Cluster(NamedTuple):
    """One of: a number of local workers to start, a scheduler's address, or a client."""

    workers: int | None
    scheduler: str | None
    client: Any

    @classmethod
    def chosen(cls, workers: int | None, scheduler: str | None, client: Any = None) -> Cluster | None:
        cluster = cls(checks.checked("workers", checks.optional(checks.integer(1, 4096)), workers), scheduler, client)
        given = sum(each is not None for each in cluster)
        if given > 1:
            raise UsageError("Give only one of workers, scheduler and client.")
        return cluster if given else None


def process_on_dask(
    frames: list[Frame], batch: BatchOptions, cluster: Cluster
) -> Generator[tuple[int, Row], None, None]:
    workers, scheduler, client = cluster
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
            client = stack.enter_context(local_client(distributed, workers, batch))
            batch = replace(
                batch,
                options=replace(batch.options, threads=batch.options.threads or max(usable_cores() // workers, 1)),
            )
        futures = client.map(_process, frames, batch=batch, pure=False)
        stack.callback(client.cancel, futures)
        places = {future.key: index for index, future in enumerate(futures)}
        for future in distributed.as_completed(futures, loop=client.loop):
            index = places[future.key]
            try:
                yield index, future.result()
            except Exception as error:  # a frame that kills each worker it is given to
                yield index, failed(frames[index], error)


def _process(frame: Frame, batch: BatchOptions) -> Row:
    """A worker with several threads runs as many frames at once, so each gets one core unless told otherwise."""
    from distributed import get_worker

    if batch.options.threads is None and get_worker().state.nthreads > 1:
        batch = replace(batch, options=replace(batch.options, threads=1))
    return process(frame, batch)


@contextmanager
def local_client(distributed: Any, workers: int, batch: BatchOptions) -> Iterator[Any]:
    """Nannies restart a worker that dies, with the same environment, and so with the same GPU."""
    options = {"nthreads": 1, "memory_limit": 0, "host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
    cards = visible_cards(batch)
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


def visible_cards(batch: BatchOptions) -> list[str]:
    """The GPUs to share out, by the names that CUDA_VISIBLE_DEVICES uses."""
    if batch.options.backend == "numpy" or batch.options.device is not None:
        return []
    count, named = gpu_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return named.split(",")[:count] if named else list(map(str, range(count)))


def worker_environment(cards: list[str], index: int) -> dict[str, str]:
    return {"CUDA_VISIBLE_DEVICES": cards[index % len(cards)]} if cards else {}
