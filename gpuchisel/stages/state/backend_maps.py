"""A result's maps as a backend holds them, between one step and the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuchisel.backends.protocol import Labels, Mask
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted


@dataclass(frozen=True)
class BackendMaps:
    job: Job
    subtracted: Subtracted
    detections: Labels
    clumps: Labels | None = None
    objects: Labels | None = None
    diffuse: Labels | None = None
    ids: dict[str, np.ndarray | None] = field(default_factory=dict)
    """For each kind of label, their own ids, where they came with gaps."""
    erased: Mask | None = None
    """The pixels whose labels the user removed."""

    def own_ids(self, name: str, numbers: np.ndarray) -> np.ndarray:
        ids = self.ids.get(name)
        return numbers if ids is None else np.append(0, ids)[numbers]

    def export(self, name: str, to_host: bool) -> Any:
        """Returns the map of that name, as a new array in the input's units."""
        backend, (offset, scale) = self.job.backend, self.job.units
        levels = {"subtracted": self.subtracted.image, "sky": self.subtracted.sky, "sky_std": self.subtracted.std}
        if self.subtracted.sky_error is not None:
            levels["sky_err"] = self.subtracted.sky_error
        with backend.active():
            if name in levels:
                return backend.export_image(levels[name], offset if name == "sky" else 0.0, scale, to_host)
            labels = getattr(self, name)
            if (ids := self.ids.get(name)) is not None:
                labels = backend.relabel(labels, ids)
            return backend.export_labels(labels, to_host)
