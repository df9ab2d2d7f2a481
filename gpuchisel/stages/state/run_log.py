"""What a run has to tell: its notes, its timings and, on request, its intermediate steps."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from gpuchisel.common.errors import ChiselError, warn


@dataclass
class RunLog:
    strict: bool = False
    keep_steps: bool = False
    notes: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    steps: dict[str, np.ndarray] = field(default_factory=dict)
    on_stage: Callable[[str], object] = lambda stage: None

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)
            warn(sentence)

    def forget(self, step: str, timings: tuple[str, ...]) -> None:
        """Drop what an earlier pass through a step said, before it is done again."""
        self.notes[:] = [note for note in self.notes if not note.startswith(f"{step}:")]
        for stage in timings:
            self.timings.pop(stage, None)

    def fall_back(self, problem: str, consequence: str, advice: str) -> None:
        """Say what happened, what it does to the result and what to change; or, if strict, refuse."""
        if self.strict:
            raise ChiselError(f"{problem}; {advice}.")
        self.warn(f"{problem}, so {consequence}; {advice}.")

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        self.on_stage(stage)
        start = time.perf_counter()
        yield
        self.timings[stage] = self.timings.get(stage, 0.0) + time.perf_counter() - start
