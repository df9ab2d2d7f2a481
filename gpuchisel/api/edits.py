"""Honouring the changes that a user makes in place to a result's images."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpuchisel.common.errors import warn
from gpuchisel.products.findings import Findings

if TYPE_CHECKING:
    from astropy.table import Table

NESTED = ("detections", "objects", "clumps")
"""Each lies within the one before."""
SAME_ROW = 0.9  # in pixels, or in ids


def after_edits(findings: Findings) -> Findings:
    """Returns findings whose labels and counts follow the images as they now are; the same ones if none was edited.

    The tables are left as they were, for the caller to replace.
    """
    maps = findings.maps
    if not (edited := maps.edited()):
        return findings
    labels = {name: maps.on_host(name).clip(0) for name in (*NESTED, "diffuse") if name in maps}
    erased = maps.on_host("erased") > 0 if "erased" in maps else np.zeros(findings.shape, bool)
    for outer, name in enumerate(NESTED):
        if (before := edited.get(name)) is not None:
            gone = before & (labels[name] == 0)
            for inner in labels.keys() & NESTED[outer + 1 :]:
                labels[inner][gone] = 0
            if name != "clumps":
                erased = (erased | gone) & ~((labels[name] > 0) & ~before)
    if "clumps" in labels:
        _keep_within_one_object(labels["clumps"], labels["objects"])
    maps.settle(labels | ({"erased": erased.astype(np.int32)} if erased.any() or "erased" in maps else {}))

    grids = findings.sky_grids
    if grids is not None:
        grids = grids._replace(maps={name: grid for name, grid in grids.maps.items() if name not in edited})
    notes = [f"`{name}` was edited after it was made." for name in edited]
    return replace(
        Findings(**findings.recorded()),  # what a backend holds is out of date
        counts={name: len(np.unique(each[each > 0])) for name, each in labels.items()},
        sky_grids=grids,
        notes=findings.notes + [note for note in notes if note not in findings.notes],
    )


def _keep_within_one_object(clumps: np.ndarray, objects: np.ndarray) -> None:
    inside = np.flatnonzero(clumps)
    own, under = clumps.take(inside), objects.take(inside)
    _, which = np.unique(own, return_inverse=True)
    hosts = np.zeros(len(own), objects.dtype)
    np.maximum.at(hosts, which, under)
    clumps.put(inside[(under != hosts[which]) | (under == 0)], 0)


def carry_over(old: Table, new: Table, by_place: bool, ours: set[str]) -> None:
    """Copies the columns and metadata that the user added. Sources get new ids, so they are matched by place."""
    from astropy.table import Table, join
    from scipy.spatial import KDTree

    new.meta = old.meta | new.meta
    added, keys = [name for name in old.colnames if name not in ours], ["x", "y"] if by_place else ["id"]
    if not added or not len(new):
        return
    try:
        tree = KDTree(np.column_stack([old[key] for key in keys]))
        rows = tree.query(np.column_stack([new[key] for key in keys]), distance_upper_bound=SAME_ROW)[1]
        known = old[added][rows[rows < len(old)]]
        known["id"] = new["id"][rows < len(old)]
        carried = join(Table({"id": np.asarray(new["id"])}), known, "id", "left") if len(known) < len(new) else known
    except (KeyError, ValueError, NotImplementedError):
        return warn(f"The labels were edited, and the added columns {', '.join(added)} do not fit the new rows.")
    for name in added:
        new[name] = carried[name]
