"""The record of what a run found. Writers, plots and summaries take this; the result classes are faces over it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gpuchisel.common.errors import ChiselError
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.products.maps import Maps
from gpuchisel.products.sky_grids import SkyGrids
from gpuchisel.settings.params import Params
from gpuchisel.stages.backend_maps import BackendMaps
from gpuchisel.stages.sources.psf.shape import Psf
from gpuchisel.stages.subtracted import StdRange

if TYPE_CHECKING:
    from astropy.table import Table

Step = Literal["detect", "segment", "measure"]

TABLES = {"objects": "catalog", "clumps": "clump_catalog", "sources": "sources"}
"""What users call each table, and its name here."""


def no_sample() -> np.ndarray:
    return np.empty(0, np.float32)


class Tables:
    """The catalogues by name. A maker gives one or several, when one of those is first asked for."""

    def __init__(
        self,
        makers: dict[str, Callable[[], dict[str, Table]]] | None = None,
        made: dict[str, Table] | None = None,
        superseded: dict[str, Table] | None = None,
    ) -> None:
        """`superseded` are tables from before an edit, whose added columns the new ones take over."""
        self.makers, self.made, self.superseded = makers or {}, made or {}, superseded or {}

    def __contains__(self, name: str) -> bool:
        return name in self.made or name in self.makers

    def __getitem__(self, name: str) -> Table:
        if name not in self.made:
            try:
                self.made = self.makers[name]() | self.made
            except MemoryError:
                raise ChiselError(
                    f"There is not enough free memory to make `{name}`; free some and ask again."
                ) from None
        return self.made[name]

    def get(self, name: str) -> Table | None:
        return self[name] if name in self else None  # noqa: SIM401

    def make_all(self) -> dict[str, Table]:
        return {name: self[name] for name in {**self.makers, **self.made}}

    def __reduce__(self) -> tuple[Any, ...]:
        return Tables, (None, self.make_all())


@dataclass(eq=False, repr=False, kw_only=True)
class Findings:
    last_step: Step
    name: str
    shape: tuple[int, int]
    calibration: Calibration
    files: tuple[Path, ...]
    """Every file that was read, so that none is overwritten."""

    params: Params
    backend: str
    notes: list[str]
    timings: dict[str, float] = field(default_factory=dict)
    steps: dict[str, np.ndarray] = field(default_factory=dict)

    sky_level: float
    std_range: StdRange
    counts: dict[str, int]
    """Of the labels in each map."""
    sn_threshold: float = math.nan
    sn_sample: np.ndarray = field(default_factory=no_sample)
    clump_sn_threshold: float = math.nan
    clump_sn_sample: np.ndarray = field(default_factory=no_sample)

    maps: Maps
    sky_grids: SkyGrids | None = None
    tables: Tables = field(default_factory=Tables)
    source_maps: Maps | None = None
    """Drawn from the tables, on first use."""
    given_psf: Psf | None = None
    """A PSF from an earlier step or run, which then needs neither the file nor the array of `params.psf`."""
    on_backend: BackendMaps | None = None
    """Where the last step left the maps, so that the next need not import them again."""
    parts: int = 1
    """That it was done in. With several, its maps are read by sections."""
    may_fall_back: bool = False
    """Whether `auto` chose the GPU, so that later steps may leave it too."""

    @property
    def kind(self) -> str:
        """The public class that presents these findings."""
        return {"detect": "Detection", "segment": "Segmentation", "measure": "Result"}[self.last_step]

    @property
    def held(self) -> BackendMaps:
        assert self.on_backend is not None  # every step leaves one for the next
        return self.on_backend

    @property
    def primary_sources(self) -> int | None:
        if "sources" not in self.tables or "primary" not in self.tables["sources"].colnames:
            return self.counts.get("sources")
        return int(np.count_nonzero(self.tables["sources"]["primary"]))

    @property
    def main_labels(self) -> str:
        return "objects" if "objects" in self.maps else "detections"

    def __getstate__(self) -> dict[str, Any]:
        self.tables.make_all()  # first, since measuring adds to the timings and the notes
        return self.__dict__ | {"on_backend": None, "source_maps": None, "given_psf": None, "parts": 1}
