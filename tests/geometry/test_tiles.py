import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from gpuchisel.geometry.tiles import Axis, Grid
from gpuchisel.settings.params import make_params
from gpuchisel.stages.smoothing.interpolate import fill_tiles
from gpuchisel.stages.smoothing.neighbours import nearest_accepted
from tests.reference.pixels import render


@pytest.mark.parametrize(
    ("arguments", "sizes"),
    [
        ((100, 32, 1, 0.51), [32, 32, 36]),
        ((113, 32, 1, 0.51), [32, 32, 32, 17]),
        ((20, 32, 1, 0.51), [20]),
        ((140, 32, 2, 0.51), [32, 38, 32, 38]),
        ((92, 30, 1, 0.1, "ends"), [32, 30, 30]),
        ((101, 30, 1, 0.1, "ends"), [20, 30, 30, 21]),
    ],
)
def test_remainders_and_channels(arguments, sizes):
    assert Axis.cut(*arguments).sizes.tolist() == sizes


def test_channels_must_divide_the_image():
    with pytest.raises(gpuchisel.ChiselError, match="101 pixels do not divide into 2"):
        Axis.cut(101, 32, 2)


@pytest.mark.parametrize("metric", ["radial", "manhattan"])
@pytest.mark.parametrize("fraction", [0.01, 0.5])
def test_the_nearest_tiles_are_the_nearest(metric, fraction):
    rng = np.random.default_rng(0)
    accepted, wanted = rng.random((2, 23, 41)) < [[[fraction]], [[0.7]]]
    found = nearest_accepted(accepted, wanted, make_params(None, {"numnearest": 5, "interpmetric": metric}))
    for tile, nearest in zip(np.argwhere(wanted), found, strict=True):
        distances = np.linalg.norm(np.indices(accepted.shape).T - tile, ord=1 + (metric == "radial"), axis=2).T
        assert_array_equal(distances.take(nearest), np.sort(distances[accepted])[:5])
        assert accepted.take(nearest).all()


@pytest.mark.parametrize("metric", ["radial", "manhattan"])
def test_ties_fall_alike_among_few_and_many_accepted_tiles(metric):
    few, params = np.zeros((60, 30), bool), make_params(None, {"numnearest": 5, "interpmetric": metric})
    few[:12:3, ::6] = True
    many, wanted = few.copy(), np.zeros_like(few)
    many[45:], wanted[:12] = True, True  # too far away to be among the nearest
    assert_array_equal(nearest_accepted(few, wanted, params), nearest_accepted(many, wanted, params))


def test_the_papers_interpolation_fills_only_blank_tiles_with_a_median():
    grid, values = Grid.cut((1, 5), (1, 1)), np.array([1, 2, np.nan, 9, 30])
    filled = fill_tiles(grid, values, ~np.isnan(values), make_params("paper", {"numnearest": 3, "smoothwidth": 1}))
    assert filled.ravel().tolist() == [1, 2, 2, 9, 30]


@pytest.mark.parametrize("count", [1, 2, 3, 8, 9, 10, 15, 16, 17, 33, 100])
def test_each_tile_gets_the_median_of_its_neighbours_however_many_they_are(count):
    grid, rng = Grid.cut((19, 17), (1, 1)), np.random.default_rng(count)
    values, accepted = rng.standard_normal(grid.shape, np.float32), rng.random(grid.shape) < 0.6
    params = make_params("paper", {"numnearest": count, "smoothwidth": 1, "interponlyblank": False})
    neighbours = values.ravel()[nearest_accepted(accepted, accepted | True, params)]
    assert_array_equal(fill_tiles(grid, values, accepted, params).ravel(), np.median(neighbours, axis=1))


def test_a_gradient_is_kept_out_to_the_edges():
    grid = Grid.cut((330, 410), (32, 32))
    values = grid.rows.centres[:, None] * 0.3 - grid.columns.centres * 0.1
    filled = fill_tiles(grid, values, np.random.default_rng(0).random(grid.shape) < 0.8, make_params(None, {}))
    y, x = np.indices((330, 410))
    assert_allclose(render(grid.map(filled[0], smooth=True)), 0.3 * y - 0.1 * x, atol=1e-3)


@pytest.mark.parametrize("option", [None, "fullinterpolation", "fullsmooth"])
def test_channels_stay_apart_unless_a_full_option_joins_them(option):
    grid = Grid.cut((8, 16), (1, 1), (1, 2))
    values, accepted = np.repeat([[0, 100]], 8, axis=1).repeat(8, axis=0), np.ones(grid.shape, bool)
    accepted[:, 3:8] = False
    filled = fill_tiles(grid, values, accepted, make_params("paper", {option: True} if option else {}))[0]
    assert (filled[4, 7] == 0) == (option is None)
