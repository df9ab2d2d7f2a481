"""Elliptical apertures, sharp or tapered, and the sums over them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.records import Field, Sums

RADIUS, FLOOR, APERTURE_COLUMNS = range(5, 8)
"""The columns of `Apertures.rows` that follow the ellipse."""
SHARP = np.zeros(0, np.float32)
LEAST_AREA = 1e-9  # pixels: rounding can give so much, of either sign, to those that a sharp edge only passes by


class Apertures(NamedTuple):
    sources: np.ndarray
    """The index of the profile that each counts as its own."""
    rows: np.ndarray
    """float32 (x, y, a, b, c, radius, floor), with the ellipse as in `Profiles`."""
    boxes: np.ndarray
    """Only pixels in these count; as in `Profiles`."""
    taper: np.ndarray = SHARP
    """float32 weights at even steps from the centre to the radius, to be joined by straight lines.

    With none, a pixel's weight is the exact share of its square that lies in the ellipse.
    """


class ApertureSums(Sums):
    """Of each pixel's weight, times what is named. `own` is the aperture's profile, and `model` all of them."""

    known = Field()
    """1, where it is not blank."""
    blank = Field()
    squared = Field()
    """The weight again, where it is not blank."""
    residual = Field()
    """image - model - floor, where it is not blank."""
    own = Field()
    """Where it is not blank."""
    hidden = Field()
    """own, where it is blank."""
    own_squared = Field()
    """own times the weight, where it is not blank."""
    others = Field()
    """model - own, where it is not blank."""

    @property
    def flux(self) -> np.ndarray:
        """The source's own light, with its profile's on the blanks; NaN if all is blank."""
        return np.where(self.known > LEAST_AREA, self.residual + self.own + self.hidden, np.nan)
