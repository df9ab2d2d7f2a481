import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from gpuchisel.geometry.tiles import Grid
from gpuchisel.stages.detect.sky.polynomial import fit_polynomial
from gpuchisel.stages.detect.sky.surface import Samples, Stiffness, fit_surface
from gpuchisel.stages.detect.sky.tile_regions import label_tiles, spread, with_holes_filled
from gpuchisel.stages.smoothing.windows import smoothed

SHAPES = [(1, 1), (1, 9), (7, 2), (23, 41)]


@pytest.mark.parametrize("shape", SHAPES)
def test_smoothing_is_a_gaussian_sum(shape):
    values, (y, x) = np.random.default_rng(0).normal(size=shape), np.indices(shape).reshape(2, -1)
    window = np.exp(-((y - y[:, None]) ** 2 + (x - x[:, None]) ** 2) / (2 * 1.4**2))
    assert_allclose(smoothed(values, 1.4).ravel(), window @ values.ravel(), atol=0.03)


@pytest.mark.parametrize("shape", SHAPES)
def test_regions_holes_and_margins_are_scipys(shape):
    chosen = np.random.default_rng(1).random(shape) < 0.55
    assert_array_equal(label_tiles(chosen)[0], ndimage.label(chosen)[0])
    assert_array_equal(with_holes_filled(chosen), ndimage.binary_fill_holes(chosen))
    chosen[:, 1:] = False
    chosen[0, 0] = True
    assert_allclose(-spread(np.where(chosen, 0, -np.inf)), ndimage.distance_transform_edt(~chosen), rtol=0.09)


def test_a_paraboloid_with_steps_at_channels_is_fitted_exactly_across_a_gap():
    grid = Grid.cut((700, 1000), (32, 32), (1, 2))
    y, x = grid.rows.centres[:, None] / 700, grid.columns.centres / 1000
    truth = 3 * y - 5 * x * x + 2 * x * y + 7 * (x > 0.5)
    weights = np.where(np.hypot(y - 0.5, x - 0.4) < 0.25, 0, np.random.default_rng(0).uniform(0.5, 1, grid.shape))
    stages = fit_surface(grid, Samples(truth, weights, 1e-4), Stiffness(2.0, True, grid.channels()))
    assert_allclose(stages[-1].level, truth, atol=1e-4)


def test_a_clear_plane_and_its_variance_are_those_of_plain_least_squares():
    rng, grid, noise = np.random.default_rng(0), Grid.cut((300, 400), (32, 32)), 0.01
    y, x = np.indices(grid.shape)
    y, x, weights = grid.rows.centres[y], grid.columns.centres[x], rng.uniform(0.2, 1, grid.shape)
    values = 7 + y / 3 - x / 5 + noise * rng.normal(size=grid.shape) / np.sqrt(weights)
    whole = np.array([(0, grid.shape[0], 0, grid.shape[1])])
    found = fit_polynomial(grid, whole, values, weights, noise, degree=1, variance=True)
    terms = np.column_stack([np.ones(y.size), y.ravel(), x.ravel()])
    from_values = terms @ np.linalg.pinv(terms * np.sqrt(weights).reshape(-1, 1))
    assert_allclose(found.level.ravel(), from_values @ (values * np.sqrt(weights)).ravel(), atol=noise / 100)
    assert_allclose(found.variance.ravel(), noise**2 * np.sum(from_values**2, axis=1), rtol=1e-4)


def test_the_noise_is_measured_through_a_slope():
    rng, (y, x) = np.random.default_rng(0), np.indices((60, 60))
    weights = rng.uniform(0.2, 1, y.shape)
    values = x + 0.3 * rng.normal(size=y.shape) / np.sqrt(weights)
    assert Samples.of(values, weights, 0.01).noise == pytest.approx(0.3, rel=0.05)
