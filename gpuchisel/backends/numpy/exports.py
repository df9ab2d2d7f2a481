"""Handing maps out in the input's units: whole, or a few rows at a time for a writer.

Rows that are made just before they are written never leave the cache, and need no new memory.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from gpuchisel.arrays.lanes import WORD, narrowed, store, widened
from gpuchisel.arrays.sections import Sections
from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.runs import LABEL, START, STOP, Runs
from gpuchisel.backends.numpy.surfaces import Surface, blended, surface
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled
from gpuchisel.geometry.tiles import TileMap

PIXELS_A_SECTION = 1 << 17  # half a megabyte, which the second cache holds


def image(threads: Threads, level: TileMap | np.ndarray, offset: float, scale: float) -> Sections:
    values = surface(threads, level, level.shape)

    def rows(top: int, bottom: int) -> np.ndarray:
        out = buffers.empty((bottom - top, level.shape[1]))
        threads.split(_scale_rows, len(out), out.size, top, values, float(offset), float(scale), out)
        return out

    return Sections(level.shape, np.float32, lambda *span: partial(rows, *span), PIXELS_A_SECTION)


def labels(threads: Threads, runs: Runs) -> Sections:
    begins = runs.row_begins

    def rows(top: int, bottom: int) -> np.ndarray:
        out = buffers.empty((bottom - top, runs.shape[1]), np.int32)
        threads.split(_draw_rows, len(out), out.size, top, runs.runs, begins, out)
        return out

    return Sections(runs.shape, np.int32, lambda *span: partial(rows, *span), PIXELS_A_SECTION)


def whole(sections: Sections) -> np.ndarray:
    return sections.reader(0, len(sections))()


@compiled
def _scale_rows(first: int, last: int, top: int, level: Surface, offset: float, scale: float, out: np.ndarray) -> None:
    for y in range(first, last):
        for x in range(0, out.shape[1], WORD):
            store(out[y], x, narrowed(widened(blended(level, top + y, x, WORD)) * scale + offset))


@compiled
def _draw_rows(first: int, last: int, top: int, runs: np.ndarray, begins: np.ndarray, out: np.ndarray) -> None:
    for y in range(first, last):
        row = out[y]
        for x in range(len(row)):
            row[x] = 0
        for r in range(begins[top + y], begins[top + y + 1]):
            span, label = row[runs[r, START] : runs[r, STOP]], runs[r, LABEL]
            for x in range(len(span)):
                span[x] = label
