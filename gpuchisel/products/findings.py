"""The record of what a run found. Writers, plots and summaries take this; the result classes are faces over it.

A record is never changed: a further step or an edit gives a new one. Its images and tables are costly, so `Maps` and
`Tables` make each when it is first read. Making one may add to the notes and the timings.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gpuchisel.backends.protocol import Backend
from gpuchisel.common.errors import ChiselError
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.products.maps import Maps
from gpuchisel.products.plain_table import AnyTable, PlainTable
from gpuchisel.products.sky_grids import SkyGrids
from gpuchisel.settings.params import Params
from gpuchisel.stages.sources.psf.shape import Psf
from gpuchisel.stages.state.subtracted import StdRange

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
        makers: dict[str, Callable[[], Mapping[str, AnyTable]]] | None = None,
        made: Mapping[str, AnyTable] | None = None,
        superseded: dict[str, Table] | None = None,
    ) -> None:
        """Takes the tables that are made, and the makers of the rest.

        `superseded` are tables from before an edit, whose added columns the new ones take over.
        """
        self.makers, self._made, self.superseded = makers or {}, dict(made or {}), superseded or {}

    def __contains__(self, name: str) -> bool:
        return name in self._made or name in self.makers

    def __getitem__(self, name: str) -> Table:
        if isinstance(table := self.as_it_is(name), PlainTable):
            table = self._made[name] = table.as_astropy()
        return table

    def as_it_is(self, name: str) -> AnyTable:
        """Gives a table to a reader that takes either kind. It is plain unless someone has asked for astropy's."""
        if name not in self._made:
            try:
                self._made = {**self.makers[name](), **self._made}
            except MemoryError:
                raise ChiselError(
                    f"There is not enough free memory to make `{name}`; free some and ask again."
                ) from None
        return self._made[name]

    def is_made(self, name: str) -> bool:
        return name in self._made

    @property
    def made(self) -> dict[str, Table]:
        """The tables that are made so far, each wrapped as astropy's. `is_made` wraps none."""
        return {name: self[name] for name in self._made}

    def get(self, name: str) -> Table | None:
        return self[name] if name in self else None  # noqa: SIM401

    @property
    def names(self) -> list[str]:
        return list({**self.makers, **self._made})

    def including(self, made: dict[str, Table]) -> Tables:
        """Returns these tables and some more."""
        return Tables(self.makers, self.made | made, self.superseded)

    def make_all(self) -> None:
        """Measures every table, and leaves those that are plain as they are."""
        for name in self.names:
            self.as_it_is(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tables, (None, {name: self[name] for name in self.names})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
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
    given_psf: Psf | None = None
    """A PSF from an earlier step or run, which then needs neither the file nor the array of `params.psf`."""
    strips: int = 1
    """The number of strips that the image was done in. With several, its maps are read by sections."""
    drawn: dict[str, Maps] = field(default_factory=dict, init=False)
    """What has been drawn from the tables. A new record starts without it, so it is never out of date."""

    @property
    def kind(self) -> str:
        """The public class that presents these findings."""
        return {"detect": "Detection", "segment": "Segmentation", "measure": "Result"}[self.last_step]

    @property
    def backend_at_hand(self) -> Backend | None:
        """The backend that still holds the maps, if any does."""
        return None

    @property
    def primary_sources(self) -> int | None:
        columns = self.tables.as_it_is("sources").columns if "sources" in self.tables else {}
        return int(np.count_nonzero(columns["primary"])) if "primary" in columns else self.counts.get("sources")

    @property
    def main_labels(self) -> str:
        return "objects" if "objects" in self.maps else "detections"

    def recorded(self) -> dict[str, Any]:
        """Returns the arguments from which a plain `Findings` like this one is made."""
        return {each.name: getattr(self, each.name) for each in fields(Findings) if each.init}

    def __getstate__(self) -> dict[str, Any]:
        self.tables.make_all()  # first, since measuring adds to the timings and the notes
        return self.recorded() | {"given_psf": None, "strips": 1}

    def __setstate__(self, state: dict[str, Any]) -> None:
        known = {each.name for each in fields(Findings)}  # version 0.2 had others, which it left empty
        vars(self).update({name: state[name] for name in state.keys() & known}, drawn={})
