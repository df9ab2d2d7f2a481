"""Hits and hot pixels, which are sharper than any star."""

from __future__ import annotations

import numpy as np

from gpuchisel.common.compilation import compiled
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

SIDE = 5  # pixels: the peak is among the middle nine, and each of those needs its neighbours
OF_A_STAR = 0.5  # of the light that a star has beside its peak: its place in the pixel changes that by less
SHARP_SIGMAS = 3.0  # by which a peak must be sharper than that


def sharpness(job: Job, subtracted: Subtracted, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives the highest pixel at each place, and the mean of the two beside it along the axis where that is lower.

    A hot pixel falls off along both axes, and a cosmic ray's track along one at least.
    """
    pixels = job.backend.squares_at(subtracted.image, x, y, SIDE // 2)
    peak, beside = np.empty((2, len(x)))
    _peaks_and_sides(pixels, peak, beside)
    return peak, beside


@compiled
def _peaks_and_sides(squares: np.ndarray, peak: np.ndarray, beside: np.ndarray) -> None:
    for n in range(len(squares)):
        y, x, highest = 1, 1, -np.inf
        for row in range(1, SIDE - 1):
            for column in range(1, SIDE - 1):
                if squares[n, row, column] > highest:
                    y, x, highest = row, column, np.float64(squares[n, row, column])
        along_x = np.float64(squares[n, y, x - 1]) + squares[n, y, x + 1]
        along_y = np.float64(squares[n, y - 1, x]) + squares[n, y + 1, x]
        peak[n], beside[n] = squares[n, y, x], (along_x if along_x < along_y or np.isnan(along_y) else along_y) / 2


def too_sharp(peak: np.ndarray, beside: np.ndarray, noise: np.ndarray, of_a_star: float) -> np.ndarray:
    """Says which peaks clearly fall to under half of `of_a_star`, the share of its peak that a star has beside it."""
    limit = OF_A_STAR * of_a_star
    return limit * peak - np.maximum(beside, 0) > SHARP_SIGMAS * noise * np.sqrt(limit**2 + 0.5)
