"""The operations on cubes agree with their plain forms, to the last bit."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpuchisel.backends.numpy import cubes as loops
from gpuchisel.geometry.cubes import Field, Window
from tests.conftest import ON_CUDA
from tests.reference import cubes as reference

pytestmark = [
    pytest.mark.parametrize("backend", ["numpy", "threaded", *ON_CUDA], indirect=True),
    pytest.mark.parametrize("shape", [(1, 1, 1), (9, 1, 33), (5, 47, 50), (23, 14, 3)]),
]


@pytest.fixture
def rng(shape):
    return np.random.default_rng(shape)


@pytest.fixture
def voxels(shape, rng):
    return np.where(rng.random(shape) < 0.1, np.nan, rng.standard_normal(shape)).astype(np.float32)


def test_standardize_cube(backend, shape, rng, voxels):
    voxels.flat[::11], voxels.flat[5::13] = 3e38, 0
    minus = Field.of(rng.normal(0, 1e-3, (3, *shape[1:])) ** 9, rng.uniform(-1, 3, shape[0]), 1.0, 0.0)
    over = Field.of(rng.normal(1, 1, shape), np.arange(shape[0]), rng.random(shape[0]), 0.1)
    cube = backend.import_cube(array := voxels.copy())
    backend.standardize_cube(cube, minus, over)
    assert_array_equal(backend.export_cube(cube, array), reference.standardize_cube(voxels, minus, over))
    assert_array_equal(over.within((slice(None),) * 3), reference.field_values(over))


@pytest.mark.parametrize("fwhms", [(0, 0, 0), (3, 2, 4), (7, 10, 13)])
def test_smooth_cube(backend, shape, rng, voxels, fwhms, monkeypatch):
    monkeypatch.setattr(loops, "BAND_VOXELS", 1)
    monkeypatch.setattr(loops, "BAND_IN_REACHES", 1)
    windows = [Window.gaussian(fwhm, rng.random(side)) for fwhm, side in zip(fwhms, shape, strict=True)]
    smoothed, expected = (
        backend.smooth_cube(backend.import_cube(voxels), windows),
        reference.smooth_cube(voxels, windows),
    )
    assert_array_equal(backend.voxels_at(smoothed, np.arange(expected.size).reshape(smoothed.shape)), expected)


@pytest.mark.parametrize(("axis", "block", "limit"), [(0, 4, np.inf), (0, 99, 1.0), (1, 6, 1.5)])
def test_cube_sums(backend, shape, rng, voxels, axis, block, limit):
    arguments = axis, block, rng.random(shape[axis]), limit
    assert_array_equal(
        backend.cube_sums(backend.import_cube(voxels), *arguments), reference.cube_sums(voxels, *arguments)
    )


@pytest.mark.parametrize("level", [0.0, 1.5, 99.0])
def test_listing_reading_and_setting_voxels(backend, voxels, level):
    cube = backend.import_cube(array := voxels.copy())
    found = backend.voxels_beyond(cube, level)
    assert_array_equal(found, np.flatnonzero(np.abs(voxels) > level))
    backend.set_voxels(cube, found, -backend.voxels_at(cube, found))
    assert_array_equal(backend.export_cube(cube, array), np.where(np.abs(voxels) > level, -voxels, voxels))
