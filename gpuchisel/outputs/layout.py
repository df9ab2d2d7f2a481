"""The output file's conventions, which are Gnuastro's, for both the writer and the reader."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gpuchisel.arrays.indexing import rank_within
from gpuchisel.arrays.sections import AnyImage, Sections, as_sections, sectionwise, strips
from gpuchisel.outputs.nested_labels import renumbered, with_owners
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
TABLE_HDUS |= {name: name.upper() for name in (*SOURCE_TABLES, "positions")}
ORDER = (
    *("subtracted", "detections", "sky", "sky_std", "clumps", "objects", "catalog", "clump_catalog"),
    *("diffuse", "sky_err", "sources", "source_ellipses", "source_rings", "source_psf", "erased"),
    *("source_psf_samples", "positions"),
)
"""Of the HDUs. Programs may read them by number, so newer ones come last."""
STD_KEYWORDS = ("MINSTD", "MEDSTD", "MAXSTD")
FORMAT_KEYWORD = "CHISELFV"
KIND_KEYWORD, LINES = "CHISELK", "lines"
"""The card that marks the file of a cube, and its value."""
OUTSIDE_CLUMPS = -1  # as in Gnuastro's Segment


def clumps_within_objects(clumps: AnyImage, objects: AnyImage) -> Any:
    """Clumps counted from 1 within each object, with OUTSIDE_CLUMPS on the rest of the object."""
    owner = np.zeros(1, np.int32)
    for own, under in _strips_of_both(clumps, objects):
        owner = with_owners(owner, own, under)
    return sectionwise(partial(renumbered, rank_within(owner).astype(np.int32), OUTSIDE_CLUMPS), clumps, objects)


def clumps_over_the_image(clumps: AnyImage, objects: AnyImage, table: Any = None, count: int | None = None) -> Any:
    """Gives each clump one number over the whole image.

    The numbers are the table's, if it has each, or else count by the clumps' first pixels.
    """
    listed = None
    if table is not None and {"id", "object_id", "id_in_object"} <= {*table.colnames}:
        listed = np.asarray(table["object_id"], np.int64) << 32 | np.asarray(table["id_in_object"])
    if listed is not None and isinstance(clumps, Sections) and len(listed) == count:
        return sectionwise(
            partial(_numbered, np.sort(listed), np.asarray(table["id"])[np.argsort(listed)]), clumps, objects
        )
    in_order = [_first_of_each(_pairs(*each)[1]) for each in _strips_of_both(clumps, objects)]
    seen = _first_of_each(np.concatenate(in_order))
    found, ids = np.sort(seen), np.argsort(seen) + 1
    if listed is not None and np.array_equal(np.sort(listed), found):
        ids = np.asarray(table["id"])[np.argsort(listed)]
    return sectionwise(partial(_numbered, found, ids), clumps, objects)


def _strips_of_both(clumps: AnyImage, objects: AnyImage) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return ((strip, as_sections(objects).reader(top, top + len(strip))()) for top, strip in strips(clumps))


def _pairs(clumps: np.ndarray, objects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inside = np.flatnonzero(clumps > 0)
    return inside, objects.take(inside).astype(np.int64) << 32 | clumps.take(inside)


def _first_of_each(values: np.ndarray) -> np.ndarray:
    return values[np.sort(np.unique(values, return_index=True)[1])]


def _numbered(found: np.ndarray, ids: np.ndarray, clumps: np.ndarray, objects: np.ndarray) -> np.ndarray:
    (inside, pairs), out = _pairs(clumps, objects), np.zeros(clumps.shape, np.int32)
    out.put(inside, ids[np.searchsorted(found, pairs)])
    return out
