"""Small square images about a star: reading them from the backend, and moving them onto other grids.

Every square has an odd side, and its places count from its middle. Interpolation is separable, so it is a matrix on
each side of a square, and a whole stack of squares takes two matrix products.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from gpuchisel.backends.protocol import Backend, Image
from gpuchisel.common.compilation import compiled

LANCZOS_LOBES = 3  # on each side: follows a star of two samples a FWHM to about 1%
AT_A_SAMPLE = 1e-6  # samples: so near to one, the kernel's formula would divide rounding by rounding


def offsets(reach: int) -> np.ndarray:
    """Lists the places along one side of a square."""
    return np.arange(-reach, reach + 1)


@lru_cache(maxsize=16)
def distances(side: int) -> np.ndarray:
    """Gives each sample of a square its distance from the middle."""
    squares = offsets(side // 2) ** 2.0
    shared = np.sqrt(squares + squares[:, None])
    shared.flags.writeable = False
    return shared


def cut_squares(backend: Backend, image: Image, centres: np.ndarray, reach: int) -> np.ndarray:
    """Reads the pixels about the one nearest each complex centre. Those beyond the image's edge are NaN."""
    columns, rows = (np.rint(each)[:, None] + offsets(reach) for each in (centres.real, centres.imag))
    has_row, has_column = (rows >= 0) & (rows < image.shape[0]), (columns >= 0) & (columns < image.shape[1])
    squares = backend.squares_at(image, centres.real, centres.imag, reach)
    return np.where(has_row[:, :, None] & has_column[:, None], squares, np.nan)


def phases(centres: np.ndarray) -> np.ndarray:
    """Gives each complex centre's offset from the middle of its pixel."""
    return centres - (np.rint(centres.real) + 1j * np.rint(centres.imag))


def interpolation(places: np.ndarray, count: int, linear: bool = False) -> np.ndarray:
    """Makes the matrix that reads a row of `count` samples at those places, by Lanczos's kernel or by straight lines.

    Places count in samples from the row's middle, and the row's end values continue beyond it.
    """
    matrix = np.zeros((np.size(places), count), np.float32)
    _fill_rows(
        np.ravel(places).astype(float) + (count - 1) / 2,
        1 if linear else LANCZOS_LOBES,
        np.empty(2 * LANCZOS_LOBES),
        matrix,
    )
    return matrix.reshape(*np.shape(places), count)


@compiled
def _fill_rows(places: np.ndarray, lobes: int, weights: np.ndarray, matrix: np.ndarray) -> None:
    last = matrix.shape[1] - 1
    for row in range(len(places)):
        first, total = math.floor(places[row]) + 1 - lobes, 0.0
        wave = math.sin(math.pi * (first - places[row]))  # at the other taps it only changes its sign
        for tap in range(2 * lobes):
            apart = first + tap - places[row]
            if lobes == 1 or abs(apart) < AT_A_SAMPLE:
                weights[tap] = 1 - abs(apart)
            else:
                weights[tap] = wave * math.sin(math.pi * apart / lobes) * lobes / (math.pi * apart) ** 2
            total, wave = total + weights[tap], -wave
        for tap in range(2 * lobes):
            matrix[row, 0 if first + tap < 0 else last if first + tap > last else first + tap] += weights[tap] / total


def resampled(squares: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Reads squares at the same places along both axes."""
    down, across = (interpolation(places, side) for side in squares.shape[-2:])
    return down @ squares.astype(np.float32) @ across.T


def shifted(squares: np.ndarray, by: np.ndarray, linear: bool = False) -> np.ndarray:
    """Moves each square's contents by its own complex offset, with zeros coming in."""
    side = squares.shape[-1]
    # Every row of a matrix is the one before it, moved on by one.
    diagonals = np.arange(side) - np.arange(side)[:, None] + side - 1
    across, down = (interpolation(-each, 2 * side - 1, linear)[:, diagonals] for each in (by.real, by.imag))
    return down @ squares.astype(np.float32) @ across.mT


def middle_of(squares: np.ndarray, reach: int) -> np.ndarray:
    """Cuts squares down to that reach, or pads them with zeros."""
    spare = squares.shape[-1] // 2 - reach
    if spare < 0:
        return np.pad(squares, [(0, 0)] * (squares.ndim - 2) + [(-spare, -spare)] * 2)
    return squares[..., spare : spare + 2 * reach + 1, spare : spare + 2 * reach + 1]


def envelope(squares: np.ndarray) -> np.ndarray:
    """Gives each sample the highest value among itself and its eight neighbours, or 0 if that is higher."""
    padded = np.pad(np.maximum(squares, squares.dtype.type(0)), [(0, 0)] * (squares.ndim - 2) + [(1, 1)] * 2)
    rows = np.maximum(np.maximum(padded[..., :-2, :], padded[..., 1:-1, :]), padded[..., 2:, :])
    return np.maximum(np.maximum(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:])
