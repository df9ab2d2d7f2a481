"""Findings whose maps still lie on the backend that made them, so that a further step need not import them again."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

from gpuchisel.backends.protocol import Backend
from gpuchisel.products.findings import Findings
from gpuchisel.stages.state.backend_maps import BackendMaps


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LiveFindings(Findings):
    resident: BackendMaps
    may_fall_back: bool = False
    """Whether `auto` chose the GPU, so that later steps may leave it too."""

    @property
    def backend_at_hand(self) -> Backend:
        return self.resident.job.backend

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles as plain findings, since a backend's state means nothing in another process."""
        return copy.copy, (Findings(**self.recorded()),)
