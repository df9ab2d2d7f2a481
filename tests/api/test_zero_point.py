"""A zero point from known stars, and a sky of the user's own."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from bench.sources import star_light
from tests.conftest import assert_same_labels, tan
from tests.stages.sources.conftest import jittered, noise

SHAPE, ZERO_POINT = (500, 500), 27.3
STARS = jittered(SHAPE, 44)
FLUX = np.random.default_rng(0).permutation(np.geomspace(100, 2e4, len(STARS)))


@pytest.fixture(scope="module")
def frame():
    return fits.PrimaryHDU(star_light(SHAPE, STARS, FLUX, 3.0) + noise(SHAPE), tan())


@pytest.fixture
def known():
    """A tenth are wrong by a magnitude, and all lie 0.4 arcsec east and 0.2 south of where the WCS has them."""
    ra, dec = WCS(tan()).pixel_to_world_values(*(STARS - np.array([2, 1])).T)
    mags = ZERO_POINT - 2.5 * np.log10(FLUX) + np.random.default_rng(1).normal(0, 0.03, len(FLUX))
    mags[::10] -= 1
    mags[1] = 99
    return Table({"RAJ2000": ra, "DEJ2000": dec, "rmag": mags, "e_rmag": 0 * mags, "gmag": mags + 1})


def test_the_zero_point_and_how_good_it_is(frame, known, tmp_path):
    known.write(tmp_path / "stars.csv")
    result = gpuchisel.run(frame, reference=tmp_path / "stars.csv", reference_mag="RMAG")
    meta = result.sources.meta
    assert meta["ZEROPNT"] == pytest.approx(ZERO_POINT, abs=0.02)
    assert 75 <= meta["ZPNSTARS"] <= 89 and meta["ZPSCAT"] == pytest.approx(0.035, abs=0.01)
    assert meta["ZPERR"] == pytest.approx(0.033 / np.sqrt(meta["ZPNSTARS"]), rel=0.3)
    assert (meta["ZPDRA"], meta["ZPDDEC"]) == pytest.approx((-0.4, 0.2), abs=0.01)

    given = gpuchisel.run(frame, zeropoint=meta["ZEROPNT"])
    result.write(tmp_path / "out.fits")
    for each in result, gpuchisel.load(tmp_path / "out.fits"):
        for ours, theirs in (each.sources, given.sources), (each.catalog, given.catalog):
            assert (ours.meta["ZPERR"], ours.meta["SBLIMIT"]) == pytest.approx((meta["ZPERR"], theirs.meta["SBLIMIT"]))
            for name in theirs.colnames:
                assert_allclose(ours[name], theirs[name], 1e-6, err_msg=name)
    with pytest.raises(gpuchisel.ChiselError, match="never overwritten"):
        result.write(tmp_path / "stars.csv", overwrite=True)


def test_each_band_and_an_earlier_result_get_their_own(frame, known):
    result = gpuchisel.run(frame)
    names = {"g": "gmag", "r": "rmag"}
    table = gpuchisel.measure(result, {"g": frame, "r": frame}, table="sources", reference=known, reference_mag=names)
    assert np.nanmedian(table["color_g_r"]) == pytest.approx(1, abs=1e-3)
    again = gpuchisel.measure(result, at=STARS, reference=known, reference_mag="rmag")
    assert again.meta["ZEROPNT"] == pytest.approx(table.meta["ZP2"], abs=2e-3)
    assert result.sources.meta["ZEROPNT"] == 0


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t[2:6], {"reference_mag": "rmag"}, "stars match, and 5 are needed"),
        (lambda t: Table([t["RAJ2000"] + 1, *t.columns[1:].values()]), {"reference_mag": "rmag"}, "0 of its"),
        (lambda t: t, {}, "give reference_mag one of rmag, gmag"),
        (lambda t: t, {"reference_mag": "imag"}, "has no one column imag"),
        (lambda t: t, {"zeropoint": 3}, "only one of zeropoint and reference"),
    ],
)
def test_what_gives_no_zero_point(frame, known, change, options, message):
    with pytest.raises(gpuchisel.ChiselError, match=message):
        gpuchisel.run(frame, reference=change(known), **options)


def test_unrelated_stars_do_not_match_by_chance(frame):
    x, y, mag = np.random.default_rng(0).uniform([0, 0, 15], [500, 500, 20], (3000, 3)).T
    with pytest.raises(gpuchisel.ChiselError, match="0 stars match"):
        gpuchisel.run(frame, reference={"x": x, "y": y, "mag": mag})


def test_a_level_is_subtracted_in_place_of_the_sky(image):
    usual = gpuchisel.run(image)
    level = float(np.median(usual.sky) - 0.2 * np.median(usual.sky_std))
    found = gpuchisel.run(image, sky=level)
    assert_allclose(found.sky, level, 1e-6)
    assert_allclose(found.subtracted, image - level, atol=1e-2)
    assert_array_equal(found.sky_std, usual.sky_std)
    assert_array_equal(found.detections, usual.detections)
    first = found.catalog[0]
    assert first["flux"] == pytest.approx((image - level)[found.objects == 1].sum(), 1e-4)
    assert any("lie +0.2" in note for note in found.notes)
    with pytest.warns(gpuchisel.ChiselWarning, match="check sky and its unit"):
        gpuchisel.detect(image, sky=0)


@pytest.mark.parametrize("options", [{}, {"max_memory": "3MB", "progress": False}])
def test_an_image_is_subtracted_before_detection(tmp_path, options):
    stripes = np.tile(20 * np.sin(np.arange(SHAPE[1]) / 5) + 300, (SHAPE[0], 1))
    stripes[:5] = np.nan
    plain = star_light(SHAPE, STARS, FLUX, 3.0) + noise(SHAPE)
    fits.writeto(tmp_path / "sky.fits", stripes)
    found = gpuchisel.run(plain + np.nan_to_num(stripes), sky=tmp_path / "sky.fits", **options)
    assert np.count_nonzero(found.sources["primary"]) == len(STARS)
    assert np.nanmedian(found.sky_std[:, :]) == pytest.approx(1, abs=0.03)
    found.write(tmp_path / "out.fits", compact=True)
    for each in found, gpuchisel.load(tmp_path / "out.fits", image=plain + stripes):
        assert_allclose(each.sky[:, :], stripes, 1e-6)
        assert_allclose(each.subtracted[:, :], plain + 0 * stripes, atol=1e-3)
        assert_same_labels(each, found)
