"""The backend for images that do not fit in memory. The stages cannot tell it from another.

Its arrays lie in scratch files, and it does each operation strip by strip, on the CPU's or a GPU's backend.
"""

from __future__ import annotations

from contextlib import AbstractContextManager

from gpuchisel.backends.numpy.buffers import recycling
from gpuchisel.backends.parts.arrays import PartImage, PartLabels, PartMask
from gpuchisel.backends.parts.pixels import PartTiles
from gpuchisel.backends.parts.runner import Runner
from gpuchisel.backends.parts.sums import SumOperations
from gpuchisel.backends.protocol import Operations


class PartsBackend(SumOperations, Operations[PartImage, PartMask, PartLabels, PartTiles]):
    def __init__(self, runner: Runner, name: str) -> None:
        """`name` is that of the backend which works on the pixels."""
        self.runner, self.name, self.place = runner, name, (str(runner.scratch.folder), None)

    def active(self) -> AbstractContextManager[object]:
        return recycling()

    def announce(self, stage: str) -> None:
        self.runner.on_progress(stage)

    def describe(self) -> str:
        return f"{self.name}, in parts of {self.runner.part_pixels} pixels"

    def release(self) -> None:
        """Each part releases its own memory."""
