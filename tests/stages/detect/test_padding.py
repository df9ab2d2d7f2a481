import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal
from scipy import ndimage

import gpuchisel
from tests.conftest import assert_same_labels


@pytest.fixture(params=["border", "rotated"])
def outside(request, image):
    y, x = np.indices(image.shape) - 200
    return (x < -170) | (y > 150) if request.param == "border" else np.abs(3 * x + y) + np.abs(3 * y - x) > 760


@pytest.mark.parametrize(("sky", "padding"), [(10_000, 0), (0, 0), (10_000, -999), (10_000, 65_535)])
def test_padding_is_as_good_as_blank(image, outside, sky, padding):
    pixels = image + np.float32(sky - 10_000)
    found = gpuchisel.run(np.where(outside, padding, pixels))
    assert_array_equal(np.isnan(found.subtracted), outside)
    assert found.notes[0].startswith(f"{outside.sum()} pixels of constant padding")
    assert_same_labels(found, gpuchisel.run(np.where(outside, np.nan, pixels)))


@pytest.mark.parametrize("sky", [0, 10_000])
@pytest.mark.parametrize("level", [4, 16])
def test_padding_after_dithered_compression(tmp_path, image, outside, sky, level):
    hdu = fits.CompImageHDU(
        np.where(outside, 0, image + (sky - 10_000)), quantize_level=level, quantize_method=1, dither_seed=1
    )
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(tmp_path / "a.fits.fz")
    assert fits.getdata(tmp_path / "a.fits.fz")[outside].any()
    blank = np.isnan(gpuchisel.detect(tmp_path / "a.fits.fz").subtracted)
    assert blank[outside].mean() > 0.9999
    assert blank[~outside].mean() < 0.003


def test_keeppadding(image, outside):
    assert np.isfinite(gpuchisel.detect(np.where(outside, 0, image), keeppadding=True).subtracted).all()


@pytest.mark.parametrize("mean", [0.002, 0.05, 0.5, 3])
def test_true_zeros_are_not_padding(mean):
    assert np.isfinite(gpuchisel.detect(np.random.default_rng(0).poisson(mean, (300, 300))).subtracted).all()


def crowded(seed, shape=(260, 280)):
    """Stars of any number and brightness, on a sky from under one count to thousands."""
    rng = np.random.default_rng(seed)
    count, points = int(10 ** rng.uniform(0.5, 3.5)), np.zeros(shape)
    places = rng.normal(np.divide(shape, 2), rng.uniform(20, 70), (count, 2)).clip(0, np.subtract(shape, 1))
    np.add.at(points, tuple(places.astype(int).T), 10 ** rng.uniform(3, 6) * rng.lognormal(0, 1.5, count))
    light = ndimage.gaussian_filter(points, rng.uniform(0.8, 4), truncate=7)
    sky = 10 ** rng.uniform(-1.3, 3.5)
    return rng.poisson(sky + light).astype(np.float32), sky, rng


@pytest.mark.parametrize("seed", range(2000, 2040))
def test_nothing_with_noise_and_no_part_of_a_source_is_blanked(seed):
    image, sky, rng = crowded(seed)
    if seed % 4:
        level = max(np.quantile(image, rng.uniform(0.7, 0.999)), sky + 20 * np.sqrt(sky) + 20)
        cores = ndimage.binary_erosion(image >= level, iterations=2)
        image = np.where(cores, 0, image) if seed % 4 == 1 else np.minimum(image, level)  # some detectors fold back
    assert np.isfinite(gpuchisel.detect(image).subtracted).all()


@pytest.mark.parametrize("seed", range(2000, 2012))
def test_padding_is_found_however_crowded_the_image(seed):
    image, *_ = crowded(seed)
    padded = np.pad(image + 5, ((0, 30), (25, 0)))
    assert_array_equal(np.isnan(gpuchisel.detect(padded).subtracted), padded == 0)


@pytest.mark.parametrize("depth", [15, 100, 1e4])
@pytest.mark.parametrize("blur", [0, 1])
def test_a_patch_that_is_far_quieter_than_the_rest_is_data(depth, blur):
    image = ndimage.gaussian_filter(np.random.default_rng(2000).standard_normal((300, 300)), blur)
    image[100:180, 90:200] /= depth
    assert np.isfinite(gpuchisel.detect(image).subtracted).all()


def test_a_large_share_is_a_warning_and_a_sunken_core_is_named(image):
    with pytest.warns(gpuchisel.ChiselWarning, match=r"168000 pixels of constant padding were blanked \(50.0%"):
        gpuchisel.detect(np.pad(image, ((0, 400), (0, 0))))
    holed = image.copy()
    holed[174:187, 246:259] = 0
    with pytest.warns(gpuchisel.ChiselWarning, match="169 pixels inside bright sources are constant"):
        assert np.isfinite(gpuchisel.detect(holed).subtracted).all()
