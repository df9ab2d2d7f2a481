"""Stars as copies of one tabulated PSF, in the form that backends draw and fit.

Near the centre the PSF is a weighted sum of a few finely sampled terms, so that it can vary over the image. Further
out it is one table with a sample for each pixel. Both are read by bilinear interpolation.

A star is a float32 row of its flux, the radius out to which it is drawn, and the weight of each term.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gpuchisel.common.compilation import helper

FLUX, REACH, FIRST_WEIGHT = range(3)
"""The columns of a star's row."""

LIGHT, ALONG_X, ALONG_Y, WIDENING, PATTERNS = range(5)
"""What each sample of a table holds: the PSF, and its change as the star moves along each axis and as it widens."""

PsfArrays: TypeAlias = tuple[np.ndarray, int, np.ndarray]


@dataclass(frozen=True, eq=False)
class PsfTables:
    """Both tables are float32 squares of odd side, centred on the star. They hold a pixel's share of its flux."""

    core: np.ndarray
    """Of shape (terms, side, side, PATTERNS). It serves wherever it reaches."""
    samples_a_pixel: int
    wings: np.ndarray
    """Of shape (1, side, side, PATTERNS). There is no light beyond it."""

    @property
    def arrays(self) -> PsfArrays:
        """The tables as compiled loops take them."""
        return self.core, int(self.samples_a_pixel), self.wings


NO_PSF = PsfTables(np.zeros((1, 3, 3, PATTERNS), np.float32), 1, np.zeros((1, 3, 3, PATTERNS), np.float32))


@helper
def first_sample(centre: np.float32, samples: int, side: int) -> tuple[int, np.float32]:
    """Places pixel 0 in a table that is centred on `centre`: gives the sample before it, and the next one's share.

    Pixel n lies n * samples further on, with the same share.
    """
    whole = np.floor(centre)
    offset = (whole - centre) * np.float32(samples)
    return side // 2 - int(whole) * samples + int(np.floor(offset)), offset - np.floor(offset)


@helper
def _light_in(table: np.ndarray, samples: int, weights: np.ndarray, dx: np.float32, dy: np.float32) -> Any:
    """Sums a table's weighted terms at that offset from its centre; NaN if it does not reach there."""
    side = table.shape[1]
    (column, across), (row, down) = first_sample(-dx, samples, side), first_sample(-dy, samples, side)
    if not (0 <= column < side - 1 and 0 <= row < side - 1):
        return np.float32(np.nan)
    light = np.float32(0)
    for term in range(len(table)):
        upper, lower = table[term, row, :, LIGHT], table[term, row + 1, :, LIGHT]
        above = upper[column] + across * (upper[column + 1] - upper[column])
        below = lower[column] + across * (lower[column + 1] - lower[column])
        light += (weights[term] if len(weights) else np.float32(1)) * (above + down * (below - above))
    return light


@helper
def star_light(psf: PsfArrays, star: np.ndarray, dx: np.float32, dy: np.float32) -> Any:
    """Gives the light that is drawn for a star at that offset from its centre."""
    if not dx * dx + dy * dy < star[REACH] * star[REACH]:
        return np.float32(0)
    light = _light_in(psf[0], psf[1], star[FIRST_WEIGHT:], dx, dy)
    light = light if light == light else _light_in(psf[2], 1, star[:0], dx, dy)
    return star[FLUX] * light if light == light else np.float32(0)
