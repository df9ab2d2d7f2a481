"""Hits and hot pixels, which are sharper than any star."""

from __future__ import annotations

import numpy as np

from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

AROUND = np.arange(-2, 3)
OF_A_STAR = 0.5  # of the light that a star has beside its peak: its place in the pixel changes that by less
SHARP_SIGMAS = 3.0  # by which a peak must be sharper than that


def sharpness(job: Job, subtracted: Subtracted, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives the highest pixel at each place, and the mean of the two beside it along the axis where that is lower.

    A hot pixel falls off along both axes, and a cosmic ray's track along one at least.
    """
    columns, rows = np.broadcast_arrays(x[:, None, None] + AROUND, y[:, None, None] + AROUND[:, None])
    pixels = job.backend.values_at(subtracted.image, columns.ravel(), rows.ravel()).reshape(rows.shape)
    row, column = np.divmod(np.nan_to_num(pixels[:, 1:-1, 1:-1], nan=-np.inf).reshape(-1, 9).argmax(axis=1), 3)

    def at(down: int, across: int) -> np.ndarray:
        return pixels[np.arange(len(x)), row + 1 + down, column + 1 + across].astype(np.float64)

    return at(0, 0), np.fmin(at(0, -1) + at(0, 1), at(-1, 0) + at(1, 0)) / 2


def too_sharp(peak: np.ndarray, beside: np.ndarray, noise: np.ndarray, of_a_star: float) -> np.ndarray:
    """Says which peaks clearly fall to under half of `of_a_star`, the share of its peak that a star has beside it."""
    limit = OF_A_STAR * of_a_star
    return limit * peak - np.maximum(beside, 0) > SHARP_SIGMAS * noise * np.sqrt(limit**2 + 0.5)
