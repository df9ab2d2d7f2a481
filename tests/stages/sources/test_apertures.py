"""Apertures and radii, against photutils, against SExtractor and against formulae."""

import shutil

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from photutils.aperture import CircularAperture, EllipticalAperture, aperture_photometry
from scipy import ndimage, optimize, special

import gpuchisel
from bench import measurements
from bench.sources import matched, star_light
from tests.conftest import require, tan
from tests.stages.sources.conftest import galaxy, jittered, noise, sources_of

SHAPE = (420, 400)


def by_photutils(image, aperture):
    return np.asarray(aperture_photometry(image.astype(float), aperture, method="exact")["aperture_sum"])


def test_apertures_of_isolated_sources_equal_photutils():
    places, radii = jittered(SHAPE, 70), [0.4, 2.5, 7.3]
    result = sources_of(np.zeros(SHAPE), places, np.geomspace(100, 1e4, len(places)), apertures=radii, zeropoint=25)
    rows = matched(result.sources, places)[0]
    for number, radius in enumerate(radii, 1):
        expected = by_photutils(result.subtracted, CircularAperture(measurements.places_of(rows), radius))
        assert_allclose(rows[f"flux_aper_{number}"], expected, rtol=1e-4)
        assert_allclose(rows[f"mag_aper_{number}"], 25 - 2.5 * np.log10(expected), atol=1e-3)
        assert not rows[f"flags_aper_{number}"].any()
    for row in rows:
        for name, radius in ("kron", 2.5 * row["kron_radius"]), ("petro", 2 * row["petro_radius"]):
            stretch, angle = row["axis_ratio"] ** -0.5, row["position_angle"] * u.deg
            ellipse = EllipticalAperture((row["x"], row["y"]), radius * stretch, radius / stretch, theta=angle)
            assert row[f"flux_{name}"] == pytest.approx(by_photutils(result.subtracted, ellipse)[0], rel=1e-3)
            assert row[f"mag_{name}"] == pytest.approx(25 - 2.5 * np.log10(row[f"flux_{name}"]), abs=1e-4)


def test_an_angle_is_a_circle_on_the_sky_even_on_oblong_pixels():
    image = star_light((200, 200), [(90.3, 110.6)], 1e4, 3) + noise((200, 200))
    header = tan(CD1_1=-0.2 / 3600, CD2_2=0.4 / 3600)
    result = gpuchisel.run(fits.PrimaryHDU(image, header), apertures=[3, 1 * u.arcsec, "1000mas"], seeing=3)
    row = matched(result.sources, [(90.3, 110.6)])[0][0]
    expected = by_photutils(result.subtracted, EllipticalAperture((row["x"], row["y"]), 5, 2.5))[0]
    assert (row["flux_aper_2"], row["flux_aper_3"]) == pytest.approx((expected, expected), rel=1e-4)
    with pytest.raises(gpuchisel.ChiselError, match="no WCS, so the aperture of 1arcsec"):
        gpuchisel.run(image, apertures=1 * u.arcsec)
    for wrong in 0, [3, -1], 2 * u.m, "wide", True, [np.nan]:
        with pytest.raises(gpuchisel.ChiselError, match="apertures must be radii"):
            gpuchisel.run(image, apertures=wrong)


def test_neighbours_are_taken_away_and_blanks_are_made_up_and_each_is_flagged():
    places = [(60.2, 60.4), (160.2, 60.4), (260.2, 60.4), (396.2, 200.4), (168.2, 60.4)]
    image = star_light(SHAPE, places, [3e3, 3e3, 3e3, 3e3, 2e4], 3) + noise(SHAPE)
    image[55:66, 262] = np.nan
    result = gpuchisel.run(image, apertures=6, seeing=3)
    rows = matched(result.sources, places[:4])[0]
    true = by_photutils(star_light(SHAPE, places[:1], 3e3, 3), CircularAperture(places[0], 6))[0]
    assert_allclose(rows["flux_aper_1"][:3], true, rtol=0.03)
    assert by_photutils(result.subtracted, CircularAperture(places[1], 6))[0] > 1.3 * true
    for name in "aper_1", "kron", "petro":
        assert rows[f"flags_{name}"].tolist() == [0, 4, 2, 1], name


def test_a_blank_that_an_aperture_just_misses_raises_no_flag():
    places, radius = jittered(SHAPE, 50), 8.0
    image, (y, x) = star_light(SHAPE, places, 1e5, 3) + noise(SHAPE), np.indices(SHAPE)
    for dx, dy in ((abs(x - place[0]), abs(y - place[1])) for place in places):
        nearest = np.hypot(np.maximum(dx - 0.5, 0), np.maximum(dy - 0.5, 0))
        image[(nearest > radius + 0.02) & (nearest < radius + 0.3)] = np.nan
    rows = matched(gpuchisel.run(image, apertures=[radius, radius + 0.35], seeing=3).sources, places)[0]
    assert len(rows) == len(places)
    assert not rows["flags_aper_1"].any()
    assert (rows["flags_aper_2"] == gpuchisel.Flags.BLANKS).all()


def test_a_galaxy_s_aperture_keeps_its_knots():
    disc, knots = galaxy(SHAPE, 200, 210, 3e5, 25), np.random.default_rng(2000).normal((200, 210), 20, (14, 2))
    result = sources_of(disc, knots, 3e3, apertures=100)
    row = result.sources[np.argmax(result.sources["flux"])]
    assert np.count_nonzero(~result.sources["primary"]) >= 8
    strays = result.sources["flux"][result.sources["primary"]].sum() - row["flux"]
    whole = by_photutils(result.subtracted, CircularAperture((row["x"], row["y"]), 100))[0]
    assert row["flux_aper_1"] == pytest.approx(whole - strays, rel=0.01)


@pytest.mark.parametrize(("blur", "flux", "gain"), [(0, 500, None), (0.8, 500, None), (0, 5000, 2)])
def test_errors_match_the_scatter(blur, flux, gain):
    shape, places = (900, 900), jittered((900, 900), 45)
    light, white = star_light(shape, places, flux, 3), ndimage.gaussian_filter(noise(shape), blur)
    image = light + white / white.std() * np.sqrt(1 + light / (gain or np.inf))
    rows = matched(gpuchisel.run(image, apertures=[2, 8], gain=gain).sources, places)[0]
    for name in "aper_1", "aper_2", "psf", "kron", "petro":
        fluxes, error = rows[f"flux_{name}"], rows[f"flux_{name}_err"]
        assert np.std(fluxes) / np.median(error) == pytest.approx(1, abs=0.3 if name in ("kron", "petro") else 0.2), (
            name
        )


@pytest.mark.parametrize("n", [0.5, 1, 2])
def test_radii_follow_sersic_s_formulae(n):
    size, steepness = 12.0, 2 * n - 1 / 3
    sources = sources_of(galaxy(SHAPE, 200.3, 210.6, 3e6, size, 0.6, 30, n)).sources
    row = sources[np.argmax(sources["flux"])]

    def within(radius):
        """The mock's centre is rounded off over a pixel."""
        whole, lost = special.gammainc(2 * n, steepness * (np.hypot([radius, 0], 1) / size) ** (1 / n))
        return (whole - lost) / (1 - lost)

    for share in 20, 50, 80, 90:
        expected = optimize.brentq(lambda r, share=share: within(r) - share / 100, 1, 200)
        assert row[f"radius_{share}"] == pytest.approx(expected, rel=0.06)
    petrosian = optimize.brentq(lambda r: (within(1.25 * r) - within(0.8 * r)) / 0.9225 / within(r) - 0.2, 2, 100)
    assert row["petro_radius"] == pytest.approx(petrosian, rel=0.04)
    assert row["flux_petro"] == pytest.approx(3e6 * within(2 * petrosian), rel=0.02)
    mean = size * steepness**-n * special.gamma(3 * n) / special.gamma(2 * n)
    assert row["kron_radius"] == pytest.approx(
        max(mean, 1.4 * size * steepness**-n * np.sqrt(special.gamma(4 * n) / special.gamma(2 * n) / 2)), rel=0.12
    )


def test_kron_fluxes_equal_sextractor_s(deep):
    require(shutil.which("source-extractor"), "SExtractor")
    ratios = measurements.kron_over_sextractor(deep[0], deep[1].sources)
    assert len(ratios) > 100
    assert np.median(ratios) == pytest.approx(1, abs=0.03)
