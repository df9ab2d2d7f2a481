"""Sources and objects on other bands, and the table that joins them."""

import re
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import gpuchisel
from bench import measurements
from bench.positions import sky_through
from bench.sources import matched, star_light
from gpuchisel.cli import main
from tests.conftest import assert_same_tables, tan
from tests.stages.sources.conftest import drawn, galaxy, gaussian, jittered, noise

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


def test_so_does_a_crowded_field_row_by_row(deep):
    scene, result = deep
    again, rows = gpuchisel.measure(result, scene.image, table="sources", gain=1), result.sources
    ratios = (again["flux"] / rows["flux"])[rows["primary"]]
    assert np.mean((ratios > 10**-0.04) & (ratios < 10**0.04)) > 0.98


def turned(scale, degrees, side, **changes):
    """A header whose pixels are larger and turned, about the same centre as `tan`'s of SHAPE."""
    cos, sin = 0.2 / 3600 * scale * np.cos(np.radians(degrees)), 0.2 / 3600 * scale * np.sin(np.radians(degrees))
    return tan(
        **{"CD1_1": -cos, "CD1_2": sin, "CD2_1": sin, "CD2_2": cos, "CRPIX1": side / 2, "CRPIX2": side / 2} | changes
    )


def observed(header, side, fwhm, factor, seed):
    """The same sky through another WCS. `fwhm` is in the reference's pixels."""
    light = sky_through(header, turned(1, 0, 700), side, fwhm, STARS, GALAXIES)
    return fits.PrimaryHDU(factor * light + 0.5 * noise((side, side), seed), header)


@pytest.fixture(scope="module")
def upright():
    return gpuchisel.run(observed(turned(1, 0, 700), 700, 3.0, 1, 2000), apertures=8, backend="numpy")


@pytest.mark.parametrize(("scale", "degrees", "side", "mirrored"), [(1.5, 25, 480, False), (0.7, 100, 800, True)])
def test_a_band_on_its_own_pixels(upright, scale, degrees, side, mirrored):
    header = turned(scale, degrees, side)
    header["CD1_1"], header["CD2_1"] = (header[each] * (-1) ** mirrored for each in ("CD1_1", "CD2_1"))
    images = {"g": observed(header, side, 4.2, 0.5, 2001), "r": observed(turned(1, 0, 700), 700, 3.0, 1, 2000)}
    table = gpuchisel.measure(upright, images, table="sources", zeropoint=ZEROPOINTS)
    assert_array_equal(table["x"], upright.sources["x"])
    for places, tolerance in (STARS, 0.02), (GALAXIES, 0.04):
        rows = matched(table, places)[0]
        off_image = rows["flags_g"] & gpuchisel.Flags.NO_DATA > 0
        assert off_image.any() and np.isnan([rows[name][off_image] for name in ("flux_g", "color_g_r")]).all()
        rows = rows[rows["flags_g"] == 0]
        assert len(rows) > 30
        assert np.quantile(np.abs(rows["color_g_r"] - COLOUR), 0.9) < tolerance
        assert np.median(rows["mag_g"] - rows["mag_r"]) == pytest.approx(COLOUR, abs=tolerance)
        assert np.median(rows["mag_aper_1_g"] - rows["mag_aper_1_r"]) == pytest.approx(COLOUR + 0.05, abs=0.05)


def test_positions_on_bands_with_their_own_pixels(upright):
    band = observed(turned(1.5, 25, 480), 480, 4.2, 0.5, 2001)
    band.header["CRPIX1"] += 1  # a WCS that is a little off
    images = {"g": band, "r": observed(turned(1, 0, 700), 700, 3.0, 1, 2000)}
    table = gpuchisel.measure(upright, images, at=STARS, zeropoint=ZEROPOINTS)
    assert_array_equal(table["x"], STARS[:, 0])
    assert np.nanmedian(table["color_g_r"]) == pytest.approx(COLOUR, abs=0.02)
    assert "offset of -1.0" in table.meta["NOTE1"] or "offset of -0.9" in table.meta["NOTE1"]


@pytest.mark.parametrize(("shift", "warning"), [(1.5, None), (20, "a WCS is wrong or missing")])
def test_an_offset_is_corrected(shift, warning):
    r, g = (star_light(SHAPE, STARS + np.array([dx, 0]), 5e3, 3.0) + noise(SHAPE, 2000 + bool(dx)) for dx in (0, shift))
    result = gpuchisel.run(r, backend="numpy")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = gpuchisel.measure(result, {"g": g, "r": r}, table="sources", zeropoint=25)
    assert np.nanmedian(matched(table, STARS)[0]["color_g_r"]) == pytest.approx(0, abs=0.005)
    assert float(re.search(r"offset of (\S+) pixels in x", table.meta["NOTE1"])[1]) == pytest.approx(shift, abs=0.02)
    assert "NOTE2" not in table.meta
    assert [warning in str(each.message) for each in caught] == [True] * bool(warning)


def test_a_band_of_another_field_or_with_shifted_labels_is_a_warning(reference, bands):
    with pytest.warns(gpuchisel.ChiselWarning, match="match the reference's at no offset"):
        elsewhere = np.random.default_rng(0).uniform(20, 680, (60, 2))
        gpuchisel.measure(reference, star_light(SHAPE, elsewhere, 3e3, 3.0) + noise(SHAPE), table="sources")
    with pytest.warns(gpuchisel.ChiselWarning, match=r"Band r: Its light lies at an offset of \+1"):
        gpuchisel.measure(reference, {"r": np.roll(bands["r"], 2, axis=1)}, zeropoint=30)


def test_a_psf_that_varies_over_a_band():
    places = jittered(SHAPE, 36)
    r = drawn(SHAPE, places, 8e3, gaussian(3.0)) + noise(SHAPE)
    g = drawn(SHAPE, places, 8e3, gaussian(2.8 + 1.6 * places[:, 0] / 700)) + noise(SHAPE, 2001)
    table = gpuchisel.measure(gpuchisel.run(r, backend="numpy"), {"g": g, "r": r}, table="sources", zeropoint=25)
    rows = matched(table, places)[0]
    for side in rows["x"] < 150, rows["x"] > 550:
        assert np.median(rows["color_g_r"][side]) == pytest.approx(0, abs=0.015)
        assert np.median(rows["flux_g"][side]) == pytest.approx(8e3, rel=0.015)


@pytest.mark.parametrize("places", [STARS, GALAXIES])
def test_a_neighbour_that_only_the_band_shows_is_taken_away(reference, bands, joined, places):
    angles = np.arange(len(places[::2]))
    g = bands["g"] + star_light(SHAPE, places[::2] + 13 * np.transpose([np.cos(angles), np.sin(angles)]), 1.5e3, 4.2)
    rows = matched(gpuchisel.measure(reference, g, table="sources"), places[::2])[0]
    for name in "flux", "flux_kron":
        assert np.median(rows[name] / matched(joined, places[::2])[0][f"{name}_g"]) == pytest.approx(1, abs=0.05)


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
    with pytest.raises(
        gpuchisel.ChiselError, match=r"band g is not on the labels' pixels.*resample it.*table=.sources"
    ):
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


def test_colours_on_real_bands():
    bands = measurements.kids(np.s_[1000:2400, 1000:2400])
    assert abs(np.nanmedian(measurements.faint_colours(bands, 2000)[0])) < 0.06
    assert abs(np.median(measurements.colours_less_apertures(bands))) < 0.02
    for shifts in measurements.colour_shifts(bands, "r"):
        assert len(shifts) > 10
        assert abs(np.median(shifts)) < 0.03
