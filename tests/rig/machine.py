"""The simulated machine: what a test sets, and what it reads afterwards."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tests.rig.program import Program

CARD_NAME = "Simulated card"
OUT_OF_MEMORY, CARD_BUSY, NO_DEVICE, INVALID_DEVICE, NOT_READY, ILLEGAL_ADDRESS = 2, 46, 100, 101, 600, 700


@dataclass
class Card:
    capacity: float = np.inf
    error: int = 0
    """What every use of the card fails with, as when another job holds it or it has crashed."""
    touched: bool = False
    """Whether this process has asked for a context on it."""
    launches: int = 0
    allocated: int = 0


@dataclass
class Launch:
    program: Program
    counts: np.ndarray
    """How often each instruction ran: by warps, and by lanes."""
    array_bytes: int


@dataclass
class Traffic:
    launches: Counter = field(default_factory=Counter)
    executed: list[Launch] = field(default_factory=list)
    uploads: list[int] = field(default_factory=list)
    pageable_uploads: list[int] = field(default_factory=list)
    downloads: list[int] = field(default_factory=list)
    pageable_downloads: list[int] = field(default_factory=list)
    clearings: list[int] = field(default_factory=list)
    waits: int = 0
    peak_bytes: int = 0


@dataclass
class Machine:
    cards: list[Card] = field(default_factory=list)
    seed: int = 0
    racing: bool = True
    """Many blocks at once on weak memory; or else one at a time, which is several times faster."""
    pinned_capacity: float = np.inf
    driver_error: int = 0
    traffic: Traffic = field(default_factory=Traffic)
    answers: list[bytes] | None = None
    """If a list, it collects every download."""
    replay: Iterator[bytes] | None = None
    """If set, the card does nothing, and these are its answers. What is left of a run is the host's work."""
    calls: int = 0
    """So far, of those that use a card."""
    crash_at_call: int | None = None
    """From this call on, the card in use fails with ILLEGAL_ADDRESS."""
