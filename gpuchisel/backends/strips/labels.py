"""Making labels and looking them up. Regions are labelled in each strip, and then joined across the seams."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from gpuchisel.arrays.indexing import linked_groups, numbering
from gpuchisel.arrays.sections import Sections, as_sections
from gpuchisel.backends.numpy.bits import BitMask
from gpuchisel.backends.numpy.runs import Runs
from gpuchisel.backends.strips.arrays import Local, StripLabels, StripMask, cropped, stored_labels, stored_mask
from gpuchisel.backends.strips.calls import Call, Worker, call
from gpuchisel.backends.strips.pixels import PixelOperations, on_cpu


class LabelOperations(PixelOperations):
    def import_labels(self, array: Any, count: int) -> StripLabels:
        reader = as_sections(array).reader
        return stored_labels(self.runner, array.shape, count, lambda *span: call(_imported, reader(*span), count))[0]

    def export_labels(self, labels: StripLabels, to_host: bool) -> Sections:
        return self.sections(labels.shape, np.int32, lambda *span: call(_exported, labels.rows(*span)))

    def label(self, mask: StripMask, connectivity: int) -> StripLabels:
        apart, rims = stored_labels(
            self.runner, mask.shape, 0, lambda *span: call(_labelled, mask.rows(*span), connectivity)
        )
        return joined_at_seams(apart, rims, connectivity)

    def drop_small(self, labels: StripLabels, least_area: int) -> StripLabels:
        return self.relabel(labels, numbering(labels.areas >= least_area))

    def relabel(self, labels: StripLabels, table: np.ndarray) -> StripLabels:
        lookup = np.concatenate([[0], table]).astype(np.int32)
        pieces = [each._replace(ids=lookup[each.ids]) for each in labels.pieces]
        return replace(labels, count=int(lookup.max()), pieces=pieces)

    def restrict(self, labels: StripLabels, keep: StripMask) -> StripLabels:
        def strip(*span: int) -> Call:
            return call(_restricted, labels.rows(*span), keep.rows(*span))

        return stored_labels(self.runner, labels.shape, labels.count, strip)[0]

    def overlay(self, first: StripLabels, second: StripLabels) -> StripLabels:
        def strip(*span: int) -> Call:
            return call(_overlaid, first.rows(*span), second.rows(*span))

        return stored_labels(self.runner, first.shape, max(first.count, second.count), strip)[0]

    def select(self, labels: StripLabels, chosen: np.ndarray | None = None) -> StripMask:
        kept = labels if chosen is None else self.relabel(labels, np.asarray(chosen, bool))
        return stored_mask(self.runner, labels.shape, lambda *span: on_cpu("select", kept.runs(*span)))

    def labels_at(self, labels: StripLabels, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.at_places(
            labels.shape, x, y, np.int32, lambda span, *places: call(_looked_up, labels.rows(*span), *places)
        )

    def areas(self, labels: StripLabels) -> np.ndarray:
        return labels.areas


def rims_of(worker: Worker, runs: Runs) -> np.ndarray:
    """Returns the labels on its first and last rows."""
    return np.vstack([worker.cpu.export_labels(cropped(runs, row, row + 1), True) for row in (0, runs.shape[0] - 1)])


def joined_at_seams(apart: StripLabels, rims: list[np.ndarray], connectivity: int) -> StripLabels:
    """Joins the labels that touch across the seams.

    Each strip's labels count from 1, with none missing. The joined ones are numbered by their first.
    """
    offsets = np.cumsum([0, *(len(each.ids) for each in apart.pieces)])
    pairs = [np.zeros((2, 0), np.int64)]
    for (upper, lower), (first, second) in zip(pairwise(rims), pairwise(offsets), strict=False):
        for shift in (-1, 0, 1) if connectivity == 8 else (0,):
            above, below = upper[1], np.pad(lower[0], 1)[1 + shift :][: lower.shape[1]]
            meeting = (above > 0) & (below > 0)
            meeting[1:] &= (above[1:] != above[:-1]) | (below[1:] != below[:-1])  # once a run
            pairs.append(np.array([above[meeting] + first, below[meeting] + second]))
    ends = np.hstack(pairs)
    on_seams, places = np.unique(ends, return_inverse=True)
    groups = linked_groups(len(on_seams), *(places.reshape(ends.shape) + 1))
    firsts = on_seams[np.unique(groups, return_index=True)[1]][groups - 1]

    leads = np.ones(offsets[-1], bool)
    leads[on_seams - 1] = on_seams == firsts
    ids = np.cumsum(leads, dtype=np.int32)
    count = int(ids.max(initial=0))
    ids[on_seams - 1] = ids[firsts - 1]
    pieces = [each._replace(ids=own) for each, own in zip(apart.pieces, np.split(ids, offsets[1:-1]), strict=True)]
    return replace(apart, count=count, pieces=pieces)


def _imported(worker: Worker, read: Any, count: int) -> tuple[Local, None]:
    return (Local(worker.cpu.import_labels(read(), count), np.arange(1, count + 1)), None)


def _exported(worker: Worker, labels: Local) -> np.ndarray:
    return worker.cpu.export_labels(worker.cpu.relabel(labels.runs, labels.ids), True)


def _labelled(worker: Worker, mask: BitMask, connectivity: int) -> tuple[Local, np.ndarray]:
    runs = worker.cpu.label(mask, connectivity)
    return Local(runs, np.arange(1, runs.count + 1)), rims_of(worker, runs)


def _restricted(worker: Worker, labels: Local, keep: BitMask) -> tuple[Local, None]:
    return Local(worker.cpu.restrict(labels.runs, keep), labels.ids), None


def _overlaid(worker: Worker, first: Local, second: Local) -> tuple[Local, None]:
    shifted = worker.cpu.relabel(second.runs, len(first.ids) + np.arange(1, len(second.ids) + 1))
    return Local(worker.cpu.overlay(first.runs, shifted), np.append(first.ids, second.ids)), None


def _looked_up(worker: Worker, labels: Local, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.append(0, labels.ids)[worker.cpu.labels_at(labels.runs, x, y)]
