"""Reading the PSF for several pixels of a row at once.

A star's pixels all lie alike between the table's samples, and so many samples apart as there are to a pixel. Each row
of a table is therefore dealt into that many piles, and neighbouring pixels then read neighbouring values of a strip.
"""

from __future__ import annotations

from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from gpuchisel.arrays.lanes import FEW, at, repeated, where
from gpuchisel.common.compilation import helper
from gpuchisel.geometry.stars import FIRST_WEIGHT, FLUX, LIGHT, PATTERNS, REACH, PsfTables, first_sample

F = np.float32
EVERY_LANE = np.uint64(2**FEW - 1)
DealtTable: TypeAlias = tuple[np.ndarray, int, int]
"""A table's piles, padded with FEW zeros at each end; its side; and its samples to a pixel."""
DealtPsf: TypeAlias = tuple[DealtTable, DealtTable]
"""The core's and the wings'."""

_DEALT: WeakKeyDictionary[PsfTables, DealtPsf] = WeakKeyDictionary()


def dealt_psf(psf: PsfTables) -> DealtPsf:
    if (piles := _DEALT.get(psf)) is None:
        piles = _DEALT[psf] = _dealt(psf.core, psf.samples_a_pixel), _dealt(psf.wings, 1)
    return piles


def _dealt(table: np.ndarray, samples: int) -> DealtTable:
    """Orders the piles by term, by pattern, by the table's row, and by their first sample."""
    terms, side = table.shape[:2]
    piles = np.zeros((terms, PATTERNS, side, samples, side // samples + 2 + 2 * FEW), F)
    for first in range(samples):
        values = np.moveaxis(table[:, :, first::samples], -1, 1)
        piles[:, :, :, first, FEW : FEW + values.shape[-1]] = values
    return piles.reshape(-1, piles.shape[-1]), int(side), int(samples)


@helper
def _placed(table: DealtTable, ellipse: np.ndarray) -> tuple[Any, ...]:
    """Works out, once for a star, where its pixels lie in one table."""
    _, side, samples = table
    (column, across), (row, down) = first_sample(ellipse[0], samples, side), first_sample(ellipse[1], samples, side)
    left, right = (column % samples, column // samples + FEW), ((column + 1) % samples, (column + 1) // samples + FEW)
    return row, down, across, left, right, -(column // samples), -((column - side + 1) // samples)


@helper
def placed(psf: DealtPsf, ellipse: np.ndarray) -> tuple[Any, Any]:
    return _placed(psf[0], ellipse), _placed(psf[1], ellipse)


@helper
def _reached(table: DealtTable, place: Any, y: int, x: int) -> np.uint64:
    """Marks the pixels from (y, x) on that the table reaches."""
    if not 0 <= y * table[2] + place[0] < table[1] - 1:
        return np.uint64(0)
    first, end = min(max(place[5] - x, 0), FEW), min(max(place[6] - x, 0), FEW)
    return np.uint64((1 << end) - (1 << first))


@helper
def _read(table: DealtTable, place: Any, plane: int, y: int, x: int) -> Any:
    """Interpolates one pattern of one term. The table must reach one of the pixels."""
    (piles, side, samples), (row, down, across, left, right) = table, place[:5]
    upper = (plane * side + y * samples + row) * samples
    lower = upper + samples
    above, below = at(piles, upper + left[0], x + left[1]), at(piles, lower + left[0], x + left[1])
    above = above + across * (at(piles, upper + right[0], x + right[1]) - above)
    below = below + across * (at(piles, lower + right[0], x + right[1]) - below)
    return above + down * (below - above)


@helper
def pattern_from(psf: DealtPsf, places: Any, star: np.ndarray, pattern: int, y: int, x: int) -> Any:
    """Gives one pattern of a star of unit flux, for FEW pixels from (y, x) on."""
    found, in_core = repeated(F(0), FEW), _reached(psf[0], places[0], y, x)
    if in_core == EVERY_LANE and len(star) == FIRST_WEIGHT + 1:
        return star[FIRST_WEIGHT] * _read(psf[0], places[0], pattern, y, x)
    if in_core:
        for term in range(len(star) - FIRST_WEIGHT):
            found = found + star[FIRST_WEIGHT + term] * _read(psf[0], places[0], term * PATTERNS + pattern, y, x)
        found = where(in_core, found, 0)
    in_wings = _reached(psf[1], places[1], y, x) & ~in_core
    return where(in_wings, _read(psf[1], places[1], pattern, y, x), found) if in_wings else found


@helper
def starlight_from(psf: DealtPsf, places: Any, star: np.ndarray, squared: Any, y: int, x: int) -> Any:
    """Gives the light that is drawn for a star on FEW pixels, which lie at those squared distances from it."""
    drawn = squared < star[REACH] * star[REACH]
    return where(drawn, star[FLUX] * pattern_from(psf, places, star, LIGHT, y, x), 0) if drawn else repeated(F(0), FEW)
