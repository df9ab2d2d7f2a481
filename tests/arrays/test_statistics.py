import numba
import numpy as np
import pytest

import gpuchisel
from gpuchisel.arrays import statistics
from gpuchisel.arrays.statistics import clipped_rows, median_in_place, ranked_in_place, without_sparse_tail
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.settings.params import make_params
from gpuchisel.stages.detect.outliers import outlying_tiles
from tests.reference.tiles import clipped


def test_the_sparse_tail_is_cut_at_its_second_wide_gap():
    body = np.cumsum([0, 3, 2, *[1] * 10, *[0.5] * 10, *[1] * 10])
    sample = np.r_[body, body[-1] + np.cumsum([2.5, 1, 5, 1])]
    assert len(without_sparse_tail(sample)) == len(body) + 2
    assert len(without_sparse_tail(body)) == len(body)


@pytest.mark.parametrize("tolerance", [0.05, 2])
def test_clipped_rows(tolerance):
    rng = np.random.default_rng(0)
    samples = np.where(rng.random((20, 60)) < 0.1, np.nan, rng.standard_t(2, (20, 60)))
    median, std = clipped_rows(samples, 2.5, tolerance)
    expected = np.array([clipped(row[~np.isnan(row)], 2.5, tolerance) for row in samples])
    np.testing.assert_allclose([std, median], expected[:, 1:].T)


def test_tiles_on_a_smooth_wing_are_outliers():
    y, x = np.indices((30, 30))
    values = np.random.default_rng(0).normal(size=x.shape) + 100 * np.exp(-np.hypot(x - 8, y - 8) / 2)
    outlying = outlying_tiles(values, np.ones(x.shape, bool), [np.s_[:, :]], make_params("gnuastro", {}))
    assert outlying[5:12, 5:12].all()
    assert 1 / 3 <= np.mean(~outlying) < 1


def test_the_papers_kernel():
    kernel = Kernel.gaussian(2.0)
    weights = kernel.down.T @ kernel.across
    assert weights.shape == (11, 11)
    assert weights.sum() == pytest.approx(1)
    assert np.sum(weights * np.arange(-5, 6) ** 2) == pytest.approx((2 / 2.3548) ** 2 + 1 / 12, rel=1e-3)


@pytest.mark.parametrize("weights", [np.ones((2, 3)), np.ones((1, 257)), np.array([[-1.0, 2, -1]])])
def test_unfit_kernels_are_refused(weights):
    with pytest.raises(gpuchisel.ChiselError, match="kernel"):
        Kernel.from_array(weights)


@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_medians_are_numpy_s(count):
    values = np.random.default_rng(count).normal(size=(count, 5)).astype(np.float32)
    assert statistics.median_of(values) == np.median(values)
    values[0, 1], values[:, 4] = np.nan if count > 1 else 0, np.nan
    assert np.isnan(statistics.median_of(values))
    np.testing.assert_allclose(statistics.medians_of_known(values), [*np.nanmedian(values[:, :4], axis=0), 0], 1e-6)


@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_quantiles_are_numpy_s(count):
    values = np.random.default_rng(count).normal(size=count)
    for fraction in 0, 0.1, 0.5, 0.95, 1:
        assert statistics.quantile_of(values, fraction) == pytest.approx(np.quantile(values, fraction))


@pytest.mark.parametrize("distinct", [1, 3, 1000])
def test_selection_in_place_agrees_with_sorting_even_among_ties(distinct):
    rng = np.random.default_rng(distinct)
    for count in range(1, 40):
        values = rng.integers(distinct, size=count).astype(float)
        for rank in range(count):
            moved = values.copy()
            ranked, median = selected(moved, rank, values.copy())
            assert (ranked, median) == (np.sort(values)[rank], np.median(values))
            assert (np.sort(moved) == np.sort(values)).all()


def test_selection_in_place_ends_on_blanks():
    assert np.isnan(selected(np.full(5, np.nan), 2, np.full(4, np.nan))[0])
    assert selected(np.array([np.nan, -np.inf, 2, 1, np.nan]), 1, np.zeros(0)) == (1, 0)


@numba.njit
def selected(values, rank, others):
    return ranked_in_place(values, rank), median_in_place(others)
