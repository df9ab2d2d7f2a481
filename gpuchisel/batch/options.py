"""What is to be done to every frame of a batch."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpuchisel.api import pipeline
from gpuchisel.api.given_labels import GivenLabels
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

    def compute(self, image: Any) -> Findings:
        if self.labels is None:
            return pipeline.from_image(image, self.options, self.last_step)
        return pipeline.from_labels(self.labels, image, self.options)
