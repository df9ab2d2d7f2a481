"""The output file's conventions, which are Gnuastro's, for both the writer and the reader."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuchisel.host.arrays import rank_within
from gpuchisel.products.source_model import SOURCE_TABLES

MAP_HDUS = {
    "subtracted": "INPUT-NO-SKY",
    "detections": "DETECTIONS",
    "sky": "SKY",
    "sky_std": "SKY_STD",
    "clumps": "CLUMPS",
    "objects": "OBJECTS",
    "diffuse": "DIFFUSE",
    "erased": "ERASED",
    "sky_err": "SKY_ERR",
}
LABEL_MAPS = ("detections", "clumps", "objects", "diffuse", "erased")
TABLE_HDUS = {"catalog": "CATALOG", "clump_catalog": "CLUMP_CATALOG"}
TABLE_HDUS |= {name: name.upper() for name in SOURCE_TABLES}
ORDER = (
    *("subtracted", "detections", "sky", "sky_std", "clumps", "objects", "catalog", "clump_catalog"),
    *("diffuse", "sky_err", *SOURCE_TABLES, "erased"),
)
"""Of the HDUs. Programs may read them by number, so newer ones come last."""
STD_KEYWORDS = ("MINSTD", "MEDSTD", "MAXSTD")
FORMAT_KEYWORD = "CHISELFV"
OUTSIDE_CLUMPS = -1


def clumps_within_objects(clumps: np.ndarray, objects: np.ndarray) -> np.ndarray:
    """Clumps counted from 1 within each object, with OUTSIDE_CLUMPS on the rest of the object."""
    inside = np.flatnonzero(clumps != 0)
    clump = clumps.take(inside)
    owner = np.zeros(clump.max(initial=0) + 1, np.int32)
    owner[clump] = objects.take(inside)
    out = np.multiply(objects != 0, OUTSIDE_CLUMPS, dtype=np.int32)
    out.put(inside, rank_within(owner).take(clump))
    return out


def clumps_over_the_image(clumps: np.ndarray, objects: np.ndarray, table: Any = None) -> np.ndarray:
    """The reverse: one number a clump. They are the table's, if it has each, or else count by their first pixels."""
    inside = np.flatnonzero(clumps > 0)
    pairs = objects.take(inside).astype(np.int64) << 32 | clumps.take(inside)
    found, first, which = np.unique(pairs, return_index=True, return_inverse=True)
    ids = np.argsort(np.argsort(first)) + 1
    if table is not None and {"id", "object_id", "id_in_object"} <= {*table.colnames}:
        listed = np.asarray(table["object_id"], np.int64) << 32 | np.asarray(table["id_in_object"])
        ids = np.asarray(table["id"])[np.argsort(listed)] if np.array_equal(np.sort(listed), found) else ids
    out = np.zeros(clumps.shape, np.int32)
    out.put(inside, ids[which])
    return out
