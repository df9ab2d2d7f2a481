"""FITS cards that come close to any smooth WCS: a tangent plane, with SIP polynomials of rising order."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.inputs.celestial import sky_positions
from gpuchisel.inputs.header import Cards

POINTS_A_SIDE = 41  # of the grid that is fitted, which has thirty times as many points as the polynomial has terms
HIGHEST_ORDER = 9  # of the polynomials, which is the most that readers of SIP usually take
WIDEST = 60.0  # degrees from the centre


def fitted_cards(wcs: Any, shape: Shape) -> Iterator[Cards]:
    middle, size = (np.array(shape[::-1]) - 1) / 2, max(shape) / 2
    closer_at_the_ends = np.cos(np.linspace(0, np.pi, POINTS_A_SIDE))
    dx, dy = (each.ravel() for each in np.meshgrid(*((half + 0.5) * closer_at_the_ends for half in middle)))
    centre = sky_positions(wcs, middle[:1], middle[1:])
    offsets = centre.offsets_to(sky_positions(wcs, middle[0] + dx, middle[1] + dy)) / 3600
    known = np.abs(offsets) < WIDEST
    if known.sum() < len(known) / 2:
        return
    dx, dy, offsets = dx[known], dy[known], offsets[known]
    plane = np.degrees(np.tan(np.radians(np.abs(offsets)))) * np.exp(1j * np.angle(offsets))

    for order in range(1, HIGHEST_ORDER + 1):
        powers = [(total - q, q) for total in range(1, order + 1) for q in range(total + 1)]
        terms = np.column_stack([(dx / size) ** p * (dy / size) ** q for p, q in powers])
        solution = np.linalg.lstsq(terms, np.column_stack([plane.real, plane.imag]))[0].T / size ** np.sum(powers, 1)
        matrix, ending = solution[:, :2], "-SIP" * (order > 1)
        cards: Cards = {"CTYPE1": f"RA---TAN{ending}", "CTYPE2": f"DEC--TAN{ending}", "RADESYS": centre.frame}
        cards |= {"CRVAL1": centre.ra[0], "CRVAL2": centre.dec[0], "CRPIX1": middle[0] + 1, "CRPIX2": middle[1] + 1}
        cards |= {"LONPOLE": 180.0} | {f"CD{i + 1}_{j + 1}": matrix[i, j] for i in range(2) for j in range(2)}
        for stem, values in zip("AB", np.linalg.solve(matrix, solution[:, 2:]), strict=True):
            cards |= {f"{stem}_{p}_{q}": value for (p, q), value in zip(powers[2:], values, strict=True)}
        yield cards
