"""A result's maps as a backend holds them, between one step and the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuchisel.backends.protocol import Labels
from gpuchisel.stages.job import Job
from gpuchisel.stages.subtracted import Subtracted


@dataclass(frozen=True)
class BackendMaps:
    job: Job
    subtracted: Subtracted
    detections: Labels
    clumps: Labels | None = None
    objects: Labels | None = None
    diffuse: Labels | None = None
    object_ids: np.ndarray | None = None
    """The objects' own ids, where they came with gaps."""

    def export(self, name: str, to_host: bool) -> Any:
        """The map of that name, as a new array in the input's units."""
        backend, (offset, scale) = self.job.backend, self.job.units
        levels = {"subtracted": self.subtracted.image, "sky": self.subtracted.sky, "sky_std": self.subtracted.std}
        if self.subtracted.sky_error is not None:
            levels["sky_err"] = self.subtracted.sky_error
        with backend.active():
            if name in levels:
                return backend.export_image(levels[name], offset if name == "sky" else 0.0, scale, to_host)
            labels = getattr(self, name)
            if name == "objects" and self.object_ids is not None:
                labels = backend.relabel(labels, self.object_ids)
            return backend.export_labels(labels, to_host)
