"""Solving small least-squares problems within compiled loops."""

from __future__ import annotations

import numpy as np

from gpuchisel.common.compilation import helper


@helper
def solve_for(matrix: np.ndarray, term: int) -> None:
    """Adds one term to a least-squares fit, in place, by the sweep operator (Goodnight 1979).

    The symmetric matrix starts as the weighted products of the terms and the data. Among the terms solved for, it then
    holds minus the covariance, and their rows hold their coefficients. The rest of it holds the products of what they
    leave of the other terms.
    """
    pivot = matrix[term, term]
    for row in range(len(matrix)):
        if row != term and matrix[term, row] != 0:  # most of a detector's channels have nothing to do with this one
            for column in range(len(matrix)):
                if column != term:
                    matrix[row, column] -= matrix[term, row] * (matrix[term, column] / pivot)
    for other in range(len(matrix)):
        matrix[term, other] = matrix[other, term] = matrix[term, other] / pivot
    matrix[term, term] = -1 / pivot
