import numba
import numpy as np
import pytest

from gpuchisel.arrays.least_squares import solve_for
from gpuchisel.arrays.scalars import interpolated


@numba.njit
def interpolation(place, places, values):
    return interpolated(place, places, values)


@numba.njit
def swept(matrix):
    for term in range(1, len(matrix)):
        solve_for(matrix, term)
    return matrix


@pytest.mark.parametrize("count", [1, 2, 3, 50])
def test_interpolation_is_numpy_s(count):
    rng = np.random.default_rng(count)
    places, values = np.sort(rng.normal(size=count)), rng.normal(size=count)
    wanted = [-np.inf, *places, *rng.normal(0, 2, 30), np.inf]
    found = [interpolation(place, places, values) for place in wanted]
    np.testing.assert_allclose(found, np.interp(wanted, places, values), atol=1e-12)


def test_the_sweep_gives_the_coefficients_the_covariance_and_the_misfit():
    columns = np.random.default_rng(0).normal(size=(30, 6))
    data, terms = columns[:, 0], columns[:, 1:]
    coefficients, (misfit,), *_ = np.linalg.lstsq(terms, data)
    solved = swept(columns.T @ columns)
    np.testing.assert_allclose(solved[0], [misfit, *coefficients])
    np.testing.assert_allclose(-solved[1:, 1:], np.linalg.inv(terms.T @ terms))
