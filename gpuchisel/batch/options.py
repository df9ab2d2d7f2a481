"""What is to be done to every frame of a batch."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gpuchisel.api import pipeline
from gpuchisel.api.given_labels import GivenLabels
from gpuchisel.api.positions import at_positions, with_own_columns
from gpuchisel.inputs.positions import PositionList
from gpuchisel.outputs.write import WriteOptions
from gpuchisel.products.findings import Findings, Step
from gpuchisel.settings.options import Options


@dataclass(frozen=True)
class BatchOptions:
    options: Options
    writing: WriteOptions = field(default_factory=WriteOptions)
    last_step: Step = "measure"
    resume: bool = False
    labels: GivenLabels | None = None
    """Measured on each frame, in place of its own."""
    merged: Path | None = None
    report: Path | None = None
    positions: PositionList | None = None
    """Measured on each frame, as well as its sources."""

    @property
    def files(self) -> tuple[Path, ...]:
        """The inputs that every frame shares, and that its own findings do not know."""
        labels = self.labels.files if self.labels else ()
        return (*labels, *([self.positions.path] if self.positions is not None and self.positions.path else []))

    def compute(self, image: Any) -> Findings:
        if self.labels is not None:
            return pipeline.from_labels(self.labels, image, self.options)
        findings = pipeline.from_image(image, self.options, self.last_step)
        if self.positions is None:
            return findings
        table = with_own_columns(at_positions(findings, self.positions), self.positions)
        return replace(findings, tables=findings.tables.including({"positions": table}))
