"""What holds a batch back on a GPU, from the times of its frames."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

BUSY = 0.7  # of the time: a card that is waited for so long is full, since it also works while the host does
LEAST_FRAMES = 3  # the first one's time holds the compilation, and a median needs two more


class Times(NamedTuple):
    """Of one frame, in seconds."""

    reading: float = 0.0
    computing: float = 0.0
    writing: float = 0.0
    on_the_card: float = 0.0
    """The share of those three that went to waiting for it."""


def bottleneck(frames: Sequence[Times], workers: int, cards: int, room: int) -> str | None:
    """Says in a sentence or two what limits the batch. `room` is the number of workers that the machine could hold."""
    if len(frames) < LEAST_FRAMES:
        return None
    reading, computing, writing, card = (float(each) for each in np.median(frames, axis=0))
    # One process reads and writes while it computes; a worker does each in turn.
    whole = reading + computing + writing
    busy = card * workers / cards / (max(reading, computing, writing) if workers == 1 else whole)
    if busy >= BUSY:
        return "The GPU is busy nearly all the time, so more workers would not help."
    costs = {"reading": reading, "computing on the host": computing - card, "writing": writing}
    worst, enough = max(costs, key=costs.__getitem__), math.ceil(cards * whole / max(card, 1e-4))
    advice = f"there is room here for {room}"
    if min(enough, room) > workers:
        advice += ", which --workers auto starts"
    if worst == "writing":
        advice += "; --compact or --table writes far less"
    return (
        f"The GPU is busy about {busy:.0%} of the time: {worst} holds it back, at {costs[worst]:.2f} of a frame's"
        f" {whole:.2f} s. About {enough} workers would fill it, and {advice}."
    )
