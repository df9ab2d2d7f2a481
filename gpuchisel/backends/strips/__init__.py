"""The backend for images that do not fit in memory. The stages cannot tell it from another.

Its arrays lie in scratch files, and it does each operation strip by strip, on the CPU's or a GPU's backend.
"""

from __future__ import annotations

from contextlib import AbstractContextManager

from gpuchisel.backends.numpy.buffers import recycling
from gpuchisel.backends.protocol import Operations
from gpuchisel.backends.strips.arrays import StripImage, StripLabels, StripMask
from gpuchisel.backends.strips.pixels import StripTiles
from gpuchisel.backends.strips.runner import Runner
from gpuchisel.backends.strips.sums import SumOperations


class StripsBackend(SumOperations, Operations[StripImage, StripMask, StripLabels, StripTiles]):
    def __init__(self, runner: Runner, name: str) -> None:
        """Sets up the backend. `name` is that of the one which works on the pixels."""
        self.runner, self.name, self.place = runner, name, (str(runner.scratch.folder), None)

    def active(self) -> AbstractContextManager[object]:
        return recycling()

    def announce(self, stage: str) -> None:
        self.runner.on_progress(stage)

    def describe(self) -> str:
        return f"{self.name}, in strips of {self.runner.strip_pixels} pixels"

    def release(self) -> None:
        """Does nothing, since each strip releases its own memory."""
