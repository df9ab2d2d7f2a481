"""Sources and objects on other bands, and the table that joins them."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import gpuchisel
from bench import measurements
from bench.sources import matched, star_light
from gpuchisel.cli import main
from tests.conftest import assert_same_tables, tan
from tests.stages.sources.conftest import galaxy, jittered, noise

SHAPE = (700, 700)
STARS, GALAXIES, DROPOUTS = (jittered(SHAPE, 44)[start::3] for start in range(3))
ZEROPOINTS, COLOUR = {"g": 31, "r": 30}, 1 + 2.5 * np.log10(2)


def band(fwhm, factor, seed, dropouts):
    discs = sum(galaxy(SHAPE, x, y, 3e3, 2.5, 0.6, x) for x, y in GALAXIES)
    blurred = signal.fftconvolve(discs, star_light((61, 61), [(30, 30)], 1, fwhm), "same")
    stars = star_light(SHAPE, STARS, 3e3, fwhm) + star_light(SHAPE, DROPOUTS, 300 * dropouts, fwhm)
    return factor * (blurred + stars) + noise(SHAPE, seed)


@pytest.fixture(scope="module")
def bands():
    return {"g": band(4.2, 0.5, 2001, dropouts=False), "r": band(2.8, 1, 2000, dropouts=True)}


@pytest.fixture(scope="module")
def reference(bands):
    return gpuchisel.run(bands["r"], apertures=5, backend="numpy")


@pytest.fixture(scope="module")
def joined(reference, bands):
    return gpuchisel.measure(reference, bands, table="sources", zeropoint=ZEROPOINTS, upnsigma=3)


@pytest.mark.parametrize("places", [STARS, GALAXIES])
def test_colours_and_totals_do_not_depend_on_the_seeing(joined, places):
    rows = matched(joined, places)[0]
    assert np.median(rows["color_g_r"]) == pytest.approx(COLOUR, abs=0.02)
    assert np.std(rows["color_g_r"]) / np.median(rows["color_err_g_r"]) == pytest.approx(1, abs=0.3)
    assert (np.median(rows["flux_g"]), np.median(rows["flux_r"])) == pytest.approx((1500, 3000), rel=0.05)
    assert np.std(rows["flux_g"]) / np.median(rows["flux_err_g"]) == pytest.approx(1, abs=0.3)
    assert_allclose(rows["mag_g"], 31 - 2.5 * np.log10(rows["flux_g"]))
    assert np.median(rows["mag_aper_1_g"] - rows["mag_aper_1_r"]) > COLOUR + 0.1  # what was corrected


def test_a_star_s_matched_and_psf_fluxes_are_its_total(joined):
    rows = matched(joined, STARS)[0]
    for name in "flux_matched", "flux_psf":
        assert (np.median(rows[f"{name}_g"]), np.median(rows[f"{name}_r"])) == pytest.approx((1500, 3000), rel=0.03)
    assert np.std(rows["flux_matched_g"]) / np.median(rows["flux_matched_err_g"]) == pytest.approx(1, abs=0.3)
    assert (joined.meta["BAND1"], joined.meta["ZP1"], joined.meta["SEEING1"]) == (
        "g",
        31,
        pytest.approx(4.27, rel=0.04),
    )


def test_an_absent_source_has_a_signed_flux_and_an_upper_limit(joined):
    rows = matched(joined, DROPOUTS)[0]
    for name in "flux", "flux_matched":
        pulls = rows[f"{name}_g"] / rows[f"{name}_err_g"]
        assert (np.mean(pulls), np.std(pulls)) == pytest.approx((0, 1), abs=0.35)
    assert_array_equal(np.isnan(rows["mag_g"]), rows["flux_g"] <= 0)
    assert_array_equal(rows["flags_g"] & 8 > 0, rows["flux_g"] <= 0)
    assert_allclose(rows["upper_limit_g"], 3 * rows["flux_err_g"])
    assert_allclose(rows["upper_limit_mag_g"], 31 - 2.5 * np.log10(3 * rows["flux_err_g"]), atol=1e-4)


def test_the_reference_s_own_image_gives_its_fluxes_again(reference, bands):
    again = gpuchisel.measure(reference, 4 * bands["r"], table="sources")
    assert_array_equal(again["x"], reference.sources["x"])
    for name in "flux", "flux_kron", "flux_petro", "flux_aper_1", "flux_psf":
        assert np.median(again[name] / reference.sources[name]) == pytest.approx(4, rel=0.01), name


def test_objects_are_joined_too(reference, bands):
    table = gpuchisel.measure(reference, bands, zeropoint=ZEROPOINTS)
    alone = gpuchisel.measure(reference, bands["g"], zeropoint=31)
    assert_array_equal(table["x"], reference.catalog["x"])
    assert_array_equal(table["mag_g"], alone["mag"])
    assert_allclose(table["color_g_r"], table["mag_g"] - table["mag_r"], atol=1e-5)
    assert_allclose(table["color_err_g_r"], np.hypot(table["mag_err_g"], table["mag_err_r"]), rtol=1e-5)


@pytest.mark.parametrize("bands_given", ["g=g.fits r=r.fits --zeropoint g=31,r=30", "g.fits r.fits --zeropoint 31,30"])
def test_one_command_gives_the_joined_table(reference, bands, joined, tmp_path, monkeypatch, bands_given):
    monkeypatch.chdir(tmp_path)
    reference.write("reference.fits", compact=True)
    for name, image in bands.items():
        fits.writeto(f"{name}.fits", image)
    assert main(f"catalog reference.fits {bands_given} --upnsigma 3 -o both.fits".split()) == 0
    assert_same_tables(Table.read("both.fits", mask_invalid=False), joined)


def test_rows_that_were_sorted_or_removed_are_followed(image):
    result = gpuchisel.run(image, backend="numpy")
    whole = gpuchisel.measure(result, {"a": image}, table="sources")
    result.sources.sort("flux")
    result.sources.remove_rows(slice(0, 5))
    assert_same_tables(gpuchisel.measure(result, {"a": image}, table="sources"), whole[result.sources["id"] - 1])


def test_a_band_on_other_pixels_is_refused_with_its_offset(image):
    result = gpuchisel.run(fits.PrimaryHDU(image, tan()), sources=False)
    with pytest.raises(gpuchisel.ChiselError, match=r"5.00 pixels \(-3.00 in x and \+4.00 in y; 1.00 arcsec\)"):
        gpuchisel.measure(result, fits.PrimaryHDU(image, tan(CRPIX1=203, CRPIX2=196)))
    with pytest.raises(gpuchisel.ChiselError, match="band g is not on the labels' pixels"):
        gpuchisel.measure(result, {"g": fits.PrimaryHDU(image, tan(CD1_2=1e-6))})
    with pytest.warns(gpuchisel.ChiselWarning, match="off by up to 0.30 pixels"):
        gpuchisel.measure(result, fits.PrimaryHDU(image, tan(CRPIX1=200.3)))


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        ([], {}, "No bands"),
        (["g r"], {}, "must be letters"),
        (["g"], {"zeropoint": {"G": 30}}, "zeropoint names the band 'G'"),
        (["g", "err_g"], {}, "Two columns would be named"),
    ],
)
def test_bands_that_cannot_be_joined(result, image, images, options, message):
    with pytest.raises(gpuchisel.ChiselError, match=message):
        gpuchisel.measure(result, dict.fromkeys(images, image), **options)


def test_what_makes_a_colour_doubtful_is_a_warning(result, image):
    with pytest.warns(gpuchisel.ChiselWarning) as caught:
        gpuchisel.measure(result, {"u": noise(image.shape)}, table="sources")
    said = " ".join(str(each.message) for each in caught)
    assert "Band u: It has no zero point" in said and "Band u: Seeing: the band has too few stars" in said
    with pytest.raises(gpuchisel.ChiselError, match="label image has no sources"):
        gpuchisel.measure(result.objects, image, table="sources")


def test_colours_on_real_bands(shared):
    bands = measurements.kids(np.s_[1000:2400, 1000:2400])
    assert abs(np.nanmedian(measurements.faint_colours(bands, 2000)[0])) < 0.06
    for shifts in measurements.colour_shifts(bands, "r"):
        assert len(shifts) > 10
        assert abs(np.median(shifts)) < 0.03
