"""Photometry at given positions."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from bench.sources import matched, star_light
from gpuchisel import Flags
from tests.conftest import assert_same_tables, tan
from tests.stages.sources.conftest import jittered, noise

SHAPE = (800, 800)
BRIGHT = jittered(SHAPE, 40)
FAINT = BRIGHT + 7 * np.column_stack([np.cos(np.arange(len(BRIGHT))), np.sin(np.arange(len(BRIGHT)))])
ONE_SIGMA = np.sum(star_light((41, 41), [(20, 20)], 1, 3.0) ** 2) ** -0.5
FAINT_FLUX = ONE_SIGMA * np.random.default_rng(0).uniform(0, 3, len(FAINT))
BRIGHT_FLUX = ONE_SIGMA * np.geomspace(50, 1000, len(BRIGHT))


@pytest.fixture(scope="module")
def pixels():
    image = star_light(SHAPE, BRIGHT, BRIGHT_FLUX, 3.0) + star_light(SHAPE, FAINT, FAINT_FLUX, 3.0) + noise(SHAPE)
    image[:10, :10] = np.nan
    return image


@pytest.fixture(scope="module")
def result(pixels):
    return gpuchisel.run(fits.PrimaryHDU(pixels, tan()), backend="numpy", zeropoint=25)


def test_faint_stars_beside_bright_ones_that_are_not_listed(result):
    table = gpuchisel.measure(result, at=FAINT, upnsigma=5)
    pulls = (table["flux"] - FAINT_FLUX) / table["flux_err"]
    assert abs(np.mean(pulls)) < 0.3 and 0.75 < np.std(pulls) < 1.3
    assert np.median(table["flux_err"]) == pytest.approx(ONE_SIGMA, rel=0.3)
    assert_array_equal(table["flags"] & Flags.NOT_POSITIVE > 0, table["flux"] <= 0)
    assert_allclose(table["upper_limit_mag"], 25 - 2.5 * np.log10(5 * table["flux_err"]), atol=1e-4)


def test_the_source_at_a_position_stays_however_often_it_is_listed(result):
    table = gpuchisel.measure(result, at=np.repeat(BRIGHT, 2, axis=0), apertures=5)
    assert_same_tables(table[::2], table[1::2])
    assert_array_equal(table["source_id"][::2], matched(result.sources, BRIGHT)[0]["id"])
    assert np.median(table["flux"][::2] / BRIGHT_FLUX) == pytest.approx(1, abs=0.015)
    within = np.hypot(*np.indices((41, 41)) - 20) <= 5
    share = star_light((41, 41), [(20, 20)], 1, 3.0)[within].sum()
    assert np.median(table["flux_aper_1"][::2] / BRIGHT_FLUX) == pytest.approx(share, abs=0.015)


def test_the_psf_stays_where_it_was_put_and_says_so(result):
    with pytest.warns(gpuchisel.ChiselWarning, match=r"offset of -1.[45]\d pixels in x"):
        table = gpuchisel.measure(result, at=BRIGHT[:60] + np.array([1.5, 0]))
    star, beside = (star_light((41, 41), [(20 + dx, 20)], 1, 3.0) for dx in (0, 1.5))
    overlap = np.sum(star * beside) / np.sum(star**2)
    assert np.median(table["flux"] / BRIGHT_FLUX[:60]) == pytest.approx(overlap, abs=0.05)
    assert (table["flags"] & Flags.OFF_CENTRE).all()


def test_a_place_with_no_data_gets_nan_and_a_flag(result):
    table = gpuchisel.measure(result, at=[(-3, 50), (4, 4), (np.nan, 1), (50, 1e9), (60, 60)], apertures=2)
    for ending in "", "_aper_1":
        assert_array_equal(np.isnan(table[f"flux{ending}"]), [1, 1, 1, 1, 0])
        assert_array_equal(table[f"flags{ending}"] & Flags.NO_DATA > 0, [1, 1, 1, 1, 0])
    assert len(gpuchisel.measure(result, at=np.zeros((0, 2)))) == 0


@pytest.mark.parametrize("frame", ["icrs", "galactic", "fk4"])
def test_coordinates_in_any_frame(result, frame):
    ra, dec = WCS(tan()).pixel_to_world_values(*FAINT[:9].T)
    after_the_antipode = SkyCoord([330, *ra], [-30, *dec], unit="deg")
    table = gpuchisel.measure(result, at=after_the_antipode.transform_to(frame))
    assert table["flags"][0] & Flags.NO_DATA and table["dec"][0] == pytest.approx(-30)
    assert_allclose(table["x"][1:], FAINT[:9, 0], atol=1e-3)
    assert_allclose(table["flux"][1:], gpuchisel.measure(result, at=FAINT[:9])["flux"], atol=0.01)


def test_the_user_s_columns_are_kept_in_the_order_given(result):
    ra, dec = WCS(tan()).pixel_to_world_values(*BRIGHT[[5, 2]].T)
    given = Table({"id": ["b", "a"], "ra": ra, "DEC": dec, "mag": [3, 4] * units.mag})
    table = gpuchisel.measure(result, at=given)
    assert table.colnames[:4] == ["id", "DEC", "mag_given", "x"]
    assert (list(table["id"]), list(table["mag_given"])) == (["b", "a"], [3, 4])
    assert_array_equal(table["ra"], ra)
    assert given.colnames == ["id", "ra", "DEC", "mag"]


def test_a_file_and_a_mosaic_give_the_same(result, pixels, tmp_path):
    expected = gpuchisel.measure(result, at=FAINT, apertures=3)
    result.write(tmp_path / "out.fits")
    in_strips = gpuchisel.run(fits.PrimaryHDU(pixels, tan()), zeropoint=25, max_memory="12MB", progress=False)
    for other in tmp_path / "out.fits", in_strips:
        found = gpuchisel.measure(other, at=FAINT, apertures=3)
        for name in "flux", "flux_err", "flux_aper_1":
            assert_allclose(found[name], expected[name], atol=0.01 * ONE_SIGMA)


def test_a_gpu_gives_the_same(cuda, pixels):
    places = np.vstack([FAINT, BRIGHT + 0.3])
    found, expected = (
        gpuchisel.measure(gpuchisel.run(pixels[:130, :170], backend=each), at=places, apertures=3)
        for each in ("cupy", "numpy")
    )
    assert_same_tables(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": SkyCoord(1, 2, unit="deg")}, "has no WCS"),
        ({"at": [1, 2, 3]}, "must be a SkyCoord, rows of"),
        ({"at": {"a": [1]}}, "needs ra and dec, or x and y; its columns are a"),
        ({"at": [(1, 2)], "table": "objects"}, "cannot be given with objects"),
    ],
)
def test_what_cannot_be_measured(image, options, message):
    with pytest.raises(gpuchisel.ChiselError, match=message):
        gpuchisel.measure(gpuchisel.run(image), **options)
