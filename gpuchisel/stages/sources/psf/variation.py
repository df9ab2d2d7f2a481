"""How the PSF varies over the image: the weight of each of its terms is a polynomial in the place."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

MARGIN = 0.1  # of the stars' half span: a polynomial is trusted so far beyond them, and is held level from there


class Variation(NamedTuple):
    degree: int = 0
    middle: complex = 0j
    half_span: complex = 1 + 1j
    """Along x, and along y as the imaginary part. The polynomials' variables run from -1 to 1 over it."""
    coefficients: np.ndarray = np.ones((1, 1))
    """A row for each of the `monomials`, and a column for each term of the PSF."""

    @classmethod
    def over(cls, places: np.ndarray, degree: int) -> Variation:
        """Makes polynomials that span those complex places, as yet with no coefficients."""
        low, high = (complex(end(places.real), end(places.imag)) for end in (np.min, np.max))
        return cls(degree, (low + high) / 2, (1 + MARGIN) * (high - low) / 2 + 1 + 1j)

    @property
    def corners(self) -> np.ndarray:
        corner = self.half_span
        return self.middle + np.array([corner, -corner, corner.conjugate(), -corner.conjugate()])

    def monomials(self, places: np.ndarray) -> np.ndarray:
        """Gives a row for each place, in PSFEx's order: 1, x, x^2, y, xy, y^2 for the second degree."""
        x = np.clip((places - self.middle).real / self.half_span.real, -1, 1)
        y = np.clip((places - self.middle).imag / self.half_span.imag, -1, 1)
        return np.column_stack([x**i * y**j for j in range(self.degree + 1) for i in range(self.degree + 1 - j)])

    def weights(self, places: np.ndarray) -> np.ndarray:
        """Gives each place a row of its terms' weights."""
        if not self.degree:
            return self.coefficients.repeat(len(places), axis=0)
        return self.monomials(places) @ self.coefficients
