"""What the detector adds: saturation, and hits that are sharper than any star."""

from __future__ import annotations

import numpy as np

from gpuchisel.stages.job import Job
from gpuchisel.stages.sources.psf.shape import Psf
from gpuchisel.stages.subtracted import Subtracted

AROUND = np.arange(-2, 3)
OF_A_STAR, SHARP_SIGMAS = 0.5, 3.0


def sharpness(job: Job, subtracted: Subtracted, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest pixel next to each place; and the mean of the two beside it, along the axis where that is lower.

    A hot pixel falls off along both axes, and a cosmic ray's track along one at least.
    """
    columns, rows = np.broadcast_arrays(x[:, None, None] + AROUND, y[:, None, None] + AROUND[:, None])
    pixels = job.backend.values_at(subtracted.image, columns.ravel(), rows.ravel()).reshape(rows.shape)
    row, column = np.divmod(np.nan_to_num(pixels[:, 1:-1, 1:-1], nan=-np.inf).reshape(-1, 9).argmax(axis=1), 3)

    def at(down: int, across: int) -> np.ndarray:
        return pixels[np.arange(len(x)), row + 1 + down, column + 1 + across].astype(np.float64)

    return at(0, 0), np.fmin(at(0, -1) + at(0, 1), at(-1, 0) + at(1, 0)) / 2


def too_sharp(peak: np.ndarray, beside: np.ndarray, noise: np.ndarray, psf: Psf) -> np.ndarray:
    """Whether it falls to under half of what a star would, beyond doubt."""
    limit = OF_A_STAR * psf.sharpness
    return limit * peak - np.maximum(beside, 0) > SHARP_SIGMAS * noise * np.sqrt(limit**2 + 0.5)
