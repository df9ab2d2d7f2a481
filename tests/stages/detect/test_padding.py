import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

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
