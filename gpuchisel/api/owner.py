"""The life of a result: what is made when, and what an edit undoes.

Each result has one `Owner`, which holds its current findings and is the only one to replace them.

| When                                               | What is made                                                  |
|----------------------------------------------------|---------------------------------------------------------------|
| `detect`, `segment` or `run` returns               | The labels and the sky, on the backend                        |
| An image is first read                             | Its array, which the user may then edit in place              |
| A table of a `Segmentation` is first read          | The means to make every table, as `run` would have left them  |
| A table is first read or written                   | That table; for `sources`, also the tables of their model     |
| `sources` is read, and the run or file had none    | The sources, which the findings keep from then on             |
| `model` or `source_map` is first read              | That image, drawn from the model's tables                     |

Before anything is made, the images that were handed out are checked for edits. An edit undoes the backend's copy of
the maps, the counts, the tile grid of an edited sky, every table, and all that was drawn from the tables. The tables
are measured again when they are next read, and take over the columns that the user added. What has already been
handed out is given again without that check, which would cost a pass over each image.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from gpuchisel.api import pipeline
from gpuchisel.api.edits import NESTED, after_edits, carry_over
from gpuchisel.products.columns import COLUMNS, source_columns
from gpuchisel.products.findings import TABLES, Findings, Tables
from gpuchisel.products.source_model import SOURCE_TABLES, source_maps, tables_of_sources

if TYPE_CHECKING:
    from astropy.table import Table


class Owner:
    def __init__(self, findings: Findings) -> None:
        self.findings = findings

    def follow_edits(self) -> Findings:
        """Brings the findings into line with the images as the user has left them."""
        edited = after_edits(self.findings)
        if edited is not self.findings:
            measured = edited.last_step == "measure"
            self.findings = replace(edited, tables=_measured_again(edited)) if measured else edited
        return self.findings

    def add_tables(self) -> Findings:
        """Gives tables to findings that were only segmented."""
        if self.findings.last_step == "segment":
            again = pipeline.from_earlier(self.findings, {}, "measure")
            self.findings = replace(
                self.findings, last_step="measure", tables=again.tables, notes=again.notes, timings=again.timings
            )
        return self.findings

    def add_sources(self) -> Findings:
        """Measures the sources, if the run or the file had none."""
        if "sources" not in self.findings.tables:
            again = pipeline.from_earlier(self.findings, {"sources": True}, "measure")
            tables = self.findings.tables.including(tables_of_sources(again.tables))
            self.findings.notes[:] = again.notes  # the same list, to which the other tables' makers will add
            self.findings = replace(self.findings, tables=tables)
        return self.findings

    def ready_for(self, table: str) -> Findings:
        """Returns findings that can give that table."""
        if not self.findings.tables.is_made(table):
            self.follow_edits()
        self.add_tables()
        return self.add_sources() if table in SOURCE_TABLES else self.findings

    def table(self, name: str) -> Table:
        return self.ready_for(name).tables[name]

    def image(self, name: str) -> np.ndarray:
        """Hands out an image, which the user may edit."""
        if name in ("model", "source_map"):
            return source_maps(self.ready_for("source_rings"))[name]
        if name in NESTED and not self.findings.maps.is_lent(name):
            self.follow_edits()
        return self.findings.maps[name]


def _measured_again(edited: Findings) -> Tables:
    """Returns the same tables, to be measured on the edited images when one is first read."""
    old, bare = edited.tables, replace(edited, tables=Tables())
    names, earlier = old.names, old.superseded | old.made

    @cache
    def again() -> Findings:
        return pipeline.from_earlier(bare, {"sources": "sources" in names}, "measure")

    def make(name: str) -> dict[str, Table]:
        table = again().tables[name]
        if name in earlier and name in TABLES.values():
            carry_over(earlier[name], table, name == "sources", {*COLUMNS, *source_columns(bare.params.apertures)})
        return {name: table}

    return Tables({name: partial(make, name) for name in names}, superseded=earlier)
