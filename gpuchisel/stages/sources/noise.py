"""How much noisier a sum of pixels is than it would be in white noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Correlation(NamedTuple):
    """The factor under Gaussians of several sigmas, in rising order. Faint, unresolved sources add to it too."""

    widths: tuple[float, ...] = ()
    factors: tuple[float, ...] = ()

    def with_width(self, width: float, factor: float) -> Correlation:
        return Correlation(*zip(*sorted((dict(zip(*self, strict=True)) | {width: factor}).items()), strict=True))

    def under_gaussian(self, width: np.ndarray | float) -> np.ndarray:
        return np.interp(np.log(width), np.log(self.widths or (1,)), self.factors or (1,))

    def within(self, radius: np.ndarray | float) -> np.ndarray:
        """Gives the factor for a circle.

        A Gaussian averages over as many pixels as a circle of twice its sigma.
        """
        return self.under_gaussian(np.asarray(radius) / 2)
