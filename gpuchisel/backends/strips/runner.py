"""Cutting an image into strips, and having calls carried out: here, or by a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from gpuchisel.arrays.types import Shape
from gpuchisel.backends.numpy.buffers import recycling
from gpuchisel.backends.strips.calls import Call, Place, carry_out
from gpuchisel.backends.strips.scratch import MISSING, Scratch
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.pool import Pool, WorkerLost, threads_on_this_worker

Span = tuple[int, int]


@dataclass
class Runner:
    place: Place
    strip_pixels: int
    scratch: Scratch
    pool: Pool | None = None
    on_progress: Callable[[str | None], object] = lambda stage: None
    """Takes the name of a stage that begins, or None for a strip that is done."""
    troubles: list[str] = field(default_factory=list)

    def rows(self, shape: Shape) -> int:
        return max(self.strip_pixels // shape[1], 1)

    def spans(self, shape: Shape, multiple: int = 1) -> list[Span]:
        """Returns each strip's first row and the one after its last.

        They are about equal, and begin at such multiples.
        """
        strips = -(-shape[0] // self.rows(shape))
        rows = max(-(-shape[0] // strips) // multiple, 1) * multiple
        return [(top, min(top + rows, shape[0])) for top in range(0, shape[0], rows)]

    def each(self, spans: list[Any], make: Callable[..., Call]) -> list[Any]:
        """Carries out make(*span) for each span, and returns the outcomes.

        A call may be repeated, if its worker or the whole run is killed.
        """
        step = self.scratch.next_step()
        if self.scratch.journalled and (recalled := self.scratch.recalled(step)) is not MISSING:
            return recalled
        outcomes: list[Any] = [None] * len(spans)

        def note(index: int, outcome: Any, trouble: str | None) -> None:
            outcomes[index] = outcome
            if trouble and trouble not in self.troubles:
                self.troubles.append(trouble)
            self.on_progress(None)

        if self.pool is not None and len(spans) > 1:
            self._on_dask(self.pool, [make(*span) for span in spans], note)
        else:
            for index, span in enumerate(spans):
                note(index, *carry_out(self.place, make(*span)))
        self.scratch.record(step, outcomes)
        return outcomes

    def _on_dask(self, pool: Pool, calls: list[Call], note: Callable[..., None]) -> None:
        tasks = [_Task(self.place._replace(threads=pool.threads), each) for each in calls]
        with closing(pool.outcomes(_on_a_worker, tasks)) as done:
            for index, outcome in done:
                if isinstance(outcome, WorkerLost):
                    raise ChiselError(f"A strip of the image was not done: {outcome}; lower max_memory.")
                if isinstance(outcome, Exception):
                    raise outcome
                note(index, *outcome)


class _Task:
    """A plain class, since Dask looks through tuples and dataclasses for tasks of its own."""

    def __init__(self, place: Place, wanted: Call) -> None:
        self.place, self.wanted = place, wanted


def _on_a_worker(task: _Task) -> Any:
    with recycling():
        return carry_out(task.place._replace(threads=threads_on_this_worker(task.place.threads)), task.wanted)
