"""What a run has to tell: its notes, its timings and, on request, its intermediate steps."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from gpuchisel.common.errors import ChiselError, Warned, warn

CUT_OUT_PIXELS = 256 * 256  # up to this size, an image that lacks blank tiles or noise peaks has no room for them
TOO_SMALL = (
    "The image is too small to calibrate itself, so its sky, thresholds and PSF are uncertain; give it a cut-out of at"
    " least 300 x 300 pixels, or give it sky, detsnthresh, clumpsnthresh and psf from the frame that it was cut from."
)


@dataclass
class RunLog:
    strict: bool = False
    keep_steps: bool = False
    notes: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    steps: dict[str, np.ndarray] = field(default_factory=dict)
    on_stage: Callable[[str], object] = lambda stage: None
    pixels: float = math.inf
    """In the image."""
    sky_is_given: bool = False

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(Warned(sentence))
            warn(sentence)

    def warn_unless_too_small(self, sentence: str) -> None:
        """Warns of a shortage. It is only a note if the image has been called too small, which covers it."""
        (self.note if TOO_SMALL in self.notes else self.warn)(sentence)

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

    def fall_short(self, problem: str, consequence: str, advice: str, made_good: bool = False) -> None:
        """Falls back for lack of samples. All that a cut-out lacks is one warning, with the details in the notes.

        `made_good` says that the user has given what that warning would ask for.
        """
        if self.strict or self.pixels > CUT_OUT_PIXELS:
            return self.fall_back(problem, consequence, advice)
        if not made_good:
            self.warn(TOO_SMALL)
        self.note(f"{problem}, so {consequence}; {advice}.")

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        self.on_stage(stage)
        start = time.perf_counter()
        yield
        self.timings[stage] = self.timings.get(stage, 0.0) + time.perf_counter() - start
