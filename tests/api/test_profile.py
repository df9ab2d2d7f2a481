import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from scipy import special

import gpuchisel
from bench.sources import star_light
from tests.conftest import assert_same_tables, tan
from tests.stages.sources.conftest import galaxy, noise

SHAPE, FLUX, SCALE_LENGTH = (500, 520), 2e5, 15 * 0.6


@pytest.fixture(scope="module")
def disc():
    """With a bright star on it, and a blank stripe."""
    image = galaxy(SHAPE, 250.3, 240.6, FLUX, 15, 0.5, 30) + star_light(SHAPE, [(235, 265)], 5e4, 3) + noise(SHAPE)
    image[:, 280:284] = np.nan
    result = gpuchisel.run(fits.PrimaryHDU(image, tan()), seeing=3, zeropoint=25, backend="numpy")
    return result, result.source_map[241, 250]


def test_an_exponential_disc(disc):
    result, number = disc
    profile = result.profile(number)
    radius, outer = np.asarray(profile["radius"]), np.asarray(profile["outer_radius"])
    true = FLUX / (2 * np.pi * SCALE_LENGTH**2) * np.exp(-np.hypot(radius, 1) / SCALE_LENGTH)
    for name in "intensity", "model":
        assert (np.abs(profile[name] - true) < 0.05 * true + 3 * profile["intensity_err"]).all(), name
    assert_allclose(profile["flux"][5:], FLUX * special.gammainc(2, outer / SCALE_LENGTH)[5:], rtol=0.03)
    assert_allclose(profile["area"][:8], np.pi * np.diff(outer**2, prepend=0)[:8], rtol=1e-4)
    assert_allclose(profile["semi_major"], radius * np.sqrt(2), rtol=0.02)
    assert_allclose(profile["radius_arcsec"], 0.2 * radius)
    assert_allclose(profile["surface_brightness"][:20], 25 - 2.5 * np.log10(true[:20] / 0.04), atol=0.06)
    assert_allclose(profile["surface_brightness_err"][:20], (1.0857 * profile["intensity_err"] / true)[:20], rtol=0.06)

    assert_allclose(profile["sky_err"], result.sky_err[241, 250], rtol=1e-4)
    clear = (radius < 10) | (radius > 60)
    expected = np.hypot(profile["area"] ** -0.5, profile["sky_err"])
    assert_allclose(profile["intensity_err"][clear], expected[clear], rtol=0.2)
    assert true[-1] < 3 * profile["intensity_err"][-1] and profile["intensity"][-1] < profile["intensity_err"][-1]


def test_a_file_gives_the_same_profile(disc, tmp_path):
    result, number = disc
    result.write(tmp_path / "out.fits")
    assert_same_tables(gpuchisel.load(tmp_path / "out.fits").profile(number), result.profile(number), rtol=1e-4)
    for wrong in 0, 999, 1.5:
        with pytest.raises(gpuchisel.ChiselError, match=f"no source {wrong}"):
            result.profile(wrong)


def test_the_pictures_show_the_profile_the_model_and_the_residual(disc):
    result, number = disc
    for figure in result.plot_source(number), result.plot_object(result.objects[241, 250]):
        panels = {ax.get_title(): ax for ax in figure.axes}
        assert {"Model", "Residual"} < panels.keys()
        points = panels[f"Profile of source {number}"].lines[0].get_ydata()
        assert_allclose(points[:20], result.profile(number)["surface_brightness"][:20])
        assert figure._repr_png_().startswith(b"\x89PNG")
