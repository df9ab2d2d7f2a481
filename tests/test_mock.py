import numpy as np
import pytest
from scipy import ndimage

from gpuchisel import mock


@pytest.mark.parametrize("source", [mock.Star(60.3, 70.8, 1e4), mock.Sersic(60.3, 70.8, 1e4, 5, 2, 0.5, 30)])
def test_flux_and_centre(source):
    model = mock.render([source], (150, 130))
    assert model.sum() == pytest.approx(1e4, rel=1e-4)
    assert ndimage.center_of_mass(model) == pytest.approx((70.8, 60.3), abs=0.02)


@pytest.mark.parametrize("n", [0.5, 1, 2])
def test_half_the_light_is_inside_the_effective_radius(n):
    model = mock.render([mock.Sersic(100, 100, 1, 15, n)], (201, 201), psf=np.ones((1, 1)))
    assert model[np.hypot(*np.ogrid[-100:101, -100:101]) <= 15].sum() == pytest.approx(0.5, abs=0.02)


def test_the_psf_has_its_fwhm():
    psf = mock.moffat(8, 2.5)
    assert psf[40, 44] / psf[40, 40] == pytest.approx(0.5)


def test_noise_is_that_of_the_counts_and_is_seeded():
    image = mock.observe(np.full((300, 300), 500.0), sky=400, seed=1)
    assert (image.mean(), image.std()) == pytest.approx((900, 30), rel=0.01)
    np.testing.assert_array_equal(image, mock.observe(np.full((300, 300), 500.0), sky=400, seed=1))


def test_a_source_off_the_image_leaves_its_wing():
    assert 0 < mock.render([mock.Sersic(-10, 20, 1, 8), mock.Star(900, -900, 1)], (40, 40)).sum() < 0.5
