"""Tasks on a Dask client, such that waiting always ends, and a task that kills its worker fails alone."""

from __future__ import annotations

import logging
import queue
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

POLL_SECONDS = 0.5  # between looks at whether the cluster still has workers
LOCAL_PATIENCE = 120.0  # seconds without a worker, on this machine, where a dead one is restarted at once
PATIENCE = 600.0  # the same on a cluster, which may have to queue for another
FIRST_PATIENCE = 86_400.0  # the same before its first worker, since a batch queue may take a day
FEW = 4  # tasks that are suspected of killing a worker are tried one by one; more are tried in so many groups


class WorkerLost(Exception):
    """Its text completes the sentence "It was not done: ..."."""


@dataclass
class Pool:
    client: Any
    is_local: bool
    threads: int | None = None
    """For each task."""
    _last_seen: float | None = None
    _gone: str | None = None

    def outcomes(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Generator[tuple[int, Any], None, None]:
        """Yields each item's index with its result or its exception, as they come.

        Dask blames every task that a dead worker held. Those are tried again: fewer at a time, and at last singly.
        """
        from distributed import KilledWorker

        waiting, size = list(range(len(items))), len(items)
        while waiting:
            suspects = []
            for first in range(0, len(waiting), size):
                group = waiting[first : first + size]
                for index, outcome in self._together(work, {index: items[index] for index in group}):
                    if not isinstance(outcome, KilledWorker):
                        yield index, outcome
                    elif len(group) > 1:
                        suspects.append(index)
                    else:
                        yield index, WorkerLost("it killed each worker that took it, most likely for lack of memory")
            waiting, size = sorted(suspects), 1 if len(suspects) <= FEW else max(min(size, len(suspects)) // FEW, 1)

    def _together(self, work: Callable[[Any], Any], items: dict[int, Any]) -> Generator[tuple[int, Any], None, None]:
        started, futures = time.monotonic(), {}
        finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        try:
            if not self._gone:
                futures = dict(zip(items, self.client.map(work, list(items.values()), pure=False), strict=True))
            for index, future in futures.items():
                future.add_done_callback(lambda _, index=index: finished.put(index))
            while items and not self._gone:
                try:
                    index = finished.get(timeout=POLL_SECONDS)
                except queue.Empty:
                    self._gone = self._why_none_will_finish(started)
                    continue
                del items[index]
                yield index, _outcome(futures.pop(index))
            for index in items:
                yield index, WorkerLost(self._gone)
        finally:
            if futures and self.client.status == "running":
                with suppress(OSError):
                    self.client.cancel(list(futures.values()))

    def _why_none_will_finish(self, started: float) -> str | None:
        if self.client.status in ("closing", "closed"):
            return "the Dask scheduler was lost"
        with suppress(OSError, AttributeError, RuntimeError):  # the client is trying to connect again
            if self.client.nthreads():
                self._last_seen = time.monotonic()
                return None
        patience = LOCAL_PATIENCE if self.is_local else FIRST_PATIENCE if self._last_seen is None else PATIENCE
        waited = time.monotonic() - (self._last_seen or started)
        if waited // POLL_SECONDS == 60 and not self.is_local:
            logging.getLogger("gpuchisel").warning("Waiting for a Dask worker.")
        return f"the Dask cluster has had no worker for {patience:g} seconds" if waited > patience else None


def _outcome(future: Any) -> Any:
    if future.cancelled():
        return WorkerLost("its task was cancelled, or the Dask scheduler was lost")
    try:
        return future.result()
    except Exception as error:  # the task's own, of any type
        return error


def threads_on_this_worker(wanted: int | None) -> int | None:
    """Chooses the number of threads for one task.

    A worker with several threads runs as many tasks at once, so each gets one core unless told otherwise.
    """
    from distributed import get_worker

    return 1 if wanted is None and get_worker().state.nthreads > 1 else wanted
