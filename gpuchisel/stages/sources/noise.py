"""How much noisier a sum of pixels is than it would be in white noise."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.scalars import interpolated
from gpuchisel.common.compilation import helper


class Correlation(NamedTuple):
    """The factor under Gaussians of several sigmas, in rising order. Faint, unresolved sources add to it too."""

    widths: tuple[float, ...] = ()
    factors: tuple[float, ...] = ()

    def with_width(self, width: float, factor: float) -> Correlation:
        return Correlation(*zip(*sorted((dict(zip(*self, strict=True)) | {width: factor}).items()), strict=True))

    @property
    def table(self) -> np.ndarray:
        """A row of the widths' logs, and a row of the factors."""
        return _table(self)

    def under_gaussian(self, width: np.ndarray | float) -> np.ndarray:
        table = self.table
        return np.interp(np.log(width), table[0], table[1])

    def within(self, radius: np.ndarray | float) -> np.ndarray:
        """Gives the factor for a circle.

        A Gaussian averages over as many pixels as a circle of twice its sigma.
        """
        return self.under_gaussian(np.asarray(radius) / 2)


@lru_cache(maxsize=16)
def _table(correlation: Correlation) -> np.ndarray:
    widths, factors = correlation
    return np.array([[math.log(width) for width in widths or (1,)], factors or (1,)], np.float64)


@helper
def factor_under_gaussian(table: np.ndarray, width: float) -> float:
    """Reads a `Correlation.table` in a compiled loop."""
    return interpolated(math.log(width), table[0], table[1])
