import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpuchisel.backends.numpy import exports
from gpuchisel.backends.protocol import BELOW_EVERYTHING
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.tiles import Grid
from tests.backends.conftest import Case
from tests.reference import pixels as reference


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_import_normalises_blanks_caps_and_flushes(backend, dtype):
    array = np.array([[1, 5, np.nan, np.inf, -np.inf, 3e38, -3e38, -3]], dtype)
    expected = np.float32([[0, 2, np.nan, np.nan, np.nan, 1e24, -1e24, -2]])
    assert_array_equal(backend.export_image(backend.import_image(array, 1.0, 2.0), 0.0, 1.0, True), expected)
    tiny = np.array([[1e-25, 2.0**-130, -(2.0**-130)]], dtype)
    assert_array_equal(backend.export_image(backend.import_image(tiny), 0.0, 1.0, True), [[0, 0, 0]])
    assert_array_equal(backend.export_image(backend.import_image(tiny, 0.0, 2.0**-130), 0.0, 1.0, True)[0, 1:], [1, -1])


@pytest.mark.parametrize(("power", "expected"), [(0.5, [2, 0, np.nan, np.nan]), (-0.5, [0.5, np.nan, np.nan, np.nan])])
def test_import_takes_roots(backend, power, expected):
    image = backend.import_image(np.float32([[8, 0, -1, np.inf]]), 0.0, 2.0, power)
    assert_array_equal(backend.export_image(image, 0.0, 1.0, True)[0], expected)


@pytest.mark.parametrize("smooth", [False, True])
def test_tile_maps_in_export_standardize_and_above(backend, cases, smooth):
    for case in cases:
        grid, image = case.random_grid(), case.random_image(0.1, steps=2)
        level, spread = (grid.map(case.rng.integers(1, 4, grid.shape), smooth) for _ in range(2))
        spread = spread.without_overshoot()
        sky, std = reference.render(level), reference.render(spread)
        assert_array_equal(backend.export_image(level, 5.0, 4.0, True), np.float32(sky.astype(float) * 4 + 5))
        standardized = backend.standardize(case.image(image), level, spread, times=0.5)
        assert_array_equal(case.image_array(standardized), (image - np.float32(0.5) * sky) / std)
        wanted = case.random_mask(0.02)
        some = backend.standardize(case.image(image), level, within=case.mask(wanted))
        assert_array_equal(
            case.image_array(backend.only(some, case.mask(wanted))), np.where(wanted, image - sky, np.nan)
        )
        assert_array_equal(case.mask_array(backend.above(case.image(image), level, 0.5)), image > 0.5 * sky)
        assert_array_equal(case.mask_array(backend.above(level, case.image(image))), sky > image)
        within = case.mask(wanted)
        assert_array_equal(
            case.mask_array(backend.above(case.image(image), level, -1, within)), wanted & (image > -sky)
        )
        assert_array_equal(case.mask_array(backend.above(level, 1.5, within=within)), wanted & (sky > 1.5))
        assert_array_equal(case.mask_array(backend.above(case.image(image), BELOW_EVERYTHING)), ~np.isnan(image))


@pytest.mark.parametrize("keep_noise", [False, True])
@pytest.mark.parametrize("blanks", [0, 0.01, 0.7])
def test_convolve(backend, cases, blanks, keep_noise):
    for case in cases:
        image, lopsided = case.random_image(blanks), case.rng.uniform(0.1, 1, (3, 5)) ** 3
        gaussian = Kernel.gaussian(2.0)
        channels = Grid.cut(case.shape, case.shape, (2 - case.shape[0] % 2, 2 - case.shape[1] % 2))
        for kernel, weights in [
            (gaussian, gaussian.down.T @ gaussian.across),
            (Kernel.from_array(lopsided), lopsided),
        ]:
            smoothed = backend.convolve(case.image(image), kernel, channels, keep_noise)
            expected = reference.convolve(image, weights / weights.sum(), channels.boxes, keep_noise)
            assert_allclose(case.image_array(smoothed), expected, atol=2e-6)
        keep = case.random_mask(0.8, 1)
        smoothed = backend.convolve(case.image(image), kernel, channels, keep_noise, case.mask(keep))
        expected = reference.convolve(
            np.where(keep, image, np.nan), weights / weights.sum(), channels.boxes, keep_noise
        )
        assert_allclose(case.image_array(smoothed), expected, atol=2e-6)


@pytest.mark.parametrize("step", [2, 3, 8])
def test_convolve_gives_the_rows_that_are_wanted_as_if_all_were(backend, step):
    """The blanks are so rare that the weights of clean rows are used again between them."""
    case, kernel = Case(backend, (300, 40), 0), Kernel.gaussian(2.0)
    image, whole = case.image(case.random_image(0.002)), Grid.cut(case.shape, case.shape)
    every, some = (case.image_array(backend.convolve(image, kernel, whole, True, step=each)) for each in (1, step))
    assert_array_equal(some[::step], every[::step])


def test_convolve_with_the_widest_kernel(backend):
    case = Case(backend, (3, 300), 0)
    image, weights = case.random_image(), case.rng.uniform(0.1, 1, (1, 255))
    whole = Grid.cut(case.shape, case.shape)
    smoothed = backend.convolve(case.image(image), Kernel.from_array(weights), whole)
    assert_allclose(case.image_array(smoothed), reference.convolve(image, weights, whole.boxes, False), atol=2e-6)


@pytest.mark.parametrize(("factor", "keep_noise"), [(1, True), (2, False), (8, True)])
def test_shrink_and_enlarge(backend, cases, factor, keep_noise):
    for case in cases:
        image, keep = case.random_image(0.1), case.random_mask(0.6, 2)
        small = backend.shrink(case.image(image), case.mask(keep), factor, keep_noise)
        assert_allclose(case.image_array(small), reference.shrink(image, keep, factor, keep_noise), atol=2e-6)
        expected = np.kron(case.image_array(small) > 0, np.ones((factor, factor)))[: case.shape[0], : case.shape[1]]
        assert_array_equal(case.mask_array(backend.enlarge(backend.above(small, 0.0), factor, case.shape)), expected)


def test_only_and_paint(backend, cases):
    for case in cases:
        array, keep, (labels, count) = case.random_image(0.1), case.random_mask(0.5), case.random_labels()
        image = backend.only(case.image(array), case.mask(keep))
        backend.paint(image, case.labels(labels, count), np.arange(1, count + 1) / 2)
        assert_array_equal(case.image_array(image), np.where(labels, labels / 2, np.where(keep, array, np.nan)))


@pytest.mark.parametrize(("tolerance", "coverage"), [(0, 1), (1, 0.8)])
def test_flat(backend, cases, tolerance, coverage):
    for case in cases:
        image, within = case.random_image(0.01, steps=1, blur=2), case.random_mask(coverage)
        found = backend.flat(case.image(image), case.mask(within), tolerance)
        assert_array_equal(case.mask_array(found), reference.flat(image, within, tolerance))


def test_mask_logic(cases):
    for case in cases:
        a, b = case.random_mask(0.5), case.random_mask(0.5)
        x, y = case.mask(a), case.mask(b)
        for found, expected in [(x & y, a & b), (x | y, a | b), (x - y, a & ~b), (~x, ~a)]:
            assert_array_equal(case.mask_array(found), expected)


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("times", [0, 1, 3, 11])
def test_erode_and_dilate(backend, cases, times, connectivity):
    for case in cases:
        sparse = case.random_mask(0.1 / (1 + times) ** 2)
        dilated, eroded = (
            backend.dilate(case.mask(sparse), times, connectivity),
            backend.erode(case.mask(~sparse), times, connectivity),
        )
        assert_array_equal(case.mask_array(dilated), reference.dilate(sparse, times, connectivity))
        assert_array_equal(case.mask_array(eroded), thinned := reference.erode(~sparse, times, connectivity))
        opened = backend.opened(case.mask(~sparse), times, connectivity)
        assert_array_equal(case.mask_array(opened), reference.dilate(thinned, times, connectivity))


@pytest.mark.parametrize("connectivity", [4, 8])
def test_morphology_within_cells(backend, cases, connectivity):
    for case in cases:
        sparse, cells = case.random_mask(0.03), case.random_grid((9, 16))
        for name, array in ("dilate", sparse), ("erode", ~sparse):
            found = case.mask_array(getattr(backend, name)(case.mask(array), 2, connectivity, cells))
            for top, bottom, left, right in cells.boxes:
                cell = np.s_[top:bottom, left:right]
                assert_array_equal(found[cell], getattr(reference, name)(array[cell], 2, connectivity))


def test_brief_exports_hold_the_same_values_in_any_strips(backend, cases, monkeypatch):
    monkeypatch.setattr(exports, "PIXELS_A_SECTION", 200)
    for case in cases:
        pixels, (labels, count), grid = case.random_image(blanks=0.1), case.random_labels(), case.random_grid()
        tile_map = grid.map(case.rng.normal(size=grid.shape))
        smooth = case.image_array(tile_map)
        with backend.exporting_briefly():
            assert_array_equal(case.image_array(case.image(pixels)), pixels)
            assert_array_equal(case.image_array(tile_map), smooth)
            assert_array_equal(case.label_array(case.labels(labels, count)), labels)
