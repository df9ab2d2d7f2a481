"""One row a galaxy, with all its light, whatever its shape; and nothing from the instrument."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from scipy import ndimage

import gpuchisel
from bench import real_data, shared
from bench import shapes as bench
from bench.sources import matched, star_light
from gpuchisel import Flags
from gpuchisel.stages import sources as stage
from tests.conftest import tan
from tests.stages.sources.conftest import drawn, galaxy, gaussian, jittered, noise, sources_of, strays

SHAPE = (500, 500)
Y, X = np.indices(SHAPE)


@pytest.mark.parametrize("kind", ["jwst", "undersampled", "varying"])
def test_stars_with_a_measured_psf(kind):
    figures = bench.star_figures(bench.ours, kind, [2000])
    assert figures["false"] <= 10
    assert abs(figures["bias"]) <= 0.02 and figures["scatter"] <= 0.02
    assert figures["found"] >= 0.99 and figures["called stars"] >= 0.97 and figures["companions"] >= 0.8


def test_hubble_galaxies():
    figures = bench.galaxy_figures(bench.ours, "Hubble", [2000, 2001])
    assert figures["split"] <= 0.18 and figures["within 0.2 mag"] >= 0.78


def test_sdss_galaxies_in_pairs_and_alone():
    pairs, alone = (bench.galaxy_figures(bench.ours, name, [2000]) for name in ("SDSS pairs", "SDSS alone"))
    assert pairs["within 0.2 mag"] >= 0.92 and pairs["silent"] <= 0.05
    assert alone["within 0.2 mag"] >= 0.96 and alone["unflagged"] >= 0.8


def test_real_fields_repeat():
    yardstick = shared.yardstick("shapes")
    assert max(yardstick.repeatability(bench.ours, yardstick.real_fields()[:4], 2000).values()) <= 0.06


@pytest.mark.parametrize(
    ("name", "box", "least"), [("viking", (140, 205, 100, 200), 4), ("a2744", (200, 290, 230, 300), 3)]
)
def test_groups_still_come_apart(name, box, least):
    rows = bench.ours(real_data.path_of(name))
    inside = (box[0] < rows["x"]) & (rows["x"] < box[1]) & (box[2] < rows["y"]) & (rows["y"] < box[3])
    assert np.count_nonzero(inside & (rows["peak_sn"] > 30)) >= least


def test_a_lopsided_galaxy_with_a_tail_is_one_row_with_all_its_light():
    along = np.linspace(0, 1, 40)
    tail = np.column_stack([250 + 110 * along, 250 + 70 * along**2])
    light = galaxy(SHAPE, 250, 250, 6e4, 10, 0.6, 20) + galaxy(SHAPE, 240, 256, 3e4, 12, 0.8, 100, n=0.6)
    light += drawn(SHAPE, tail, 900 * (1 - 0.6 * along), gaussian(12))
    sources = sources_of(light).sources
    [row] = sources[sources["primary"] & (sources["flux"] > 0.03 * light.sum())]
    assert row["flux"] == pytest.approx(light.sum(), rel=0.04)


def test_in_a_pair_each_keeps_its_halo_and_its_error_covers_the_doubt():
    places, flux = [(230, 250), (262, 258)], np.array([8e4, 4e4])
    light = galaxy(SHAPE, *places[0], flux[0], 10, 0.8, 0, n=1.5) + galaxy(SHAPE, *places[1], flux[1], 9, 0.7, 60)
    rows, distance = matched(sources_of(light).sources, places)
    assert distance.max() < 0.5
    assert_allclose(rows["flux"], flux, rtol=0.06)
    assert (np.abs(rows["flux"] - flux) < 2 * rows["flux_err"]).all()
    assert (rows["flags"] == Flags.BLENDED).all()


def test_stars_on_a_nebula_and_one_on_a_disc_stay_sources():
    places = jittered(SHAPE, 36)
    nebula = 80 * np.exp(-((X - 250) ** 2 + (Y - 250) ** 2) / (2 * 60**2))
    flux = np.random.default_rng(2000).uniform(500, 5000, len(places))
    assert (matched(sources_of(nebula, places, flux, seeing=None).sources, places)[1] < 1).mean() > 0.985
    assert matched(sources_of(galaxy(SHAPE, 250, 250, 3e5, 25), [(275, 260)], 4e3).sources, [(275, 260)])[1] < 0.2


def test_a_bright_nucleus_does_not_cost_a_galaxy_its_disc():
    field = jittered(SHAPE, 100) + 40
    light = galaxy(SHAPE, 200, 200, 4e4, 12) + star_light(SHAPE, [(200, 200)], 4e4, 3)
    sources = sources_of(light, field, 1e4, seeing=None).sources
    [row] = strays(sources, field)[strays(sources, field)["flux"] > 1e3]
    assert row["flux"] == pytest.approx(8e4, rel=0.05)


def test_the_stripe_in_kids_is_flagged_with_its_skirt():
    rows = gpuchisel.run(real_data.image("kids_r")[:2300]).sources
    beside_its_edge = 877 - rows["y"] / 220 - rows["x"]  # it is bright for 25 pixels on that side
    on_it = rows[(beside_its_edge > 0) & (beside_its_edge < 25)]
    assert np.mean(on_it["flags"] & Flags.TRAIL > 0) > 0.95
    assert 5 < np.count_nonzero(on_it["primary"]) < 0.4 * len(on_it)


def test_the_fit_settles_and_flags_what_has_not(monkeypatch):
    image = real_data.image("kids_r")
    rows = bench.ours(image)
    assert np.mean(rows["flags"] & Flags.UNSETTLED > 0) < 0.02
    monkeypatch.setattr(stage, "LAST_ROUNDS", 30)
    later, distance = matched(gpuchisel.run(image, backend="numpy").sources, np.column_stack([rows["x"], rows["y"]]))
    moved = (np.abs(later["flux"] - rows["flux"]) > rows["flux_err"]) | (distance > 1)
    assert np.mean(moved & (rows["flags"] & Flags.UNSETTLED == 0)) < 0.005
    assert np.mean(later["flags"] & Flags.UNSETTLED > 0) < 0.002
    monkeypatch.setattr(stage, "LAST_ROUNDS", 0)
    assert np.count_nonzero(bench.ours(image)["flags"] & Flags.UNSETTLED) > np.count_nonzero(rows["flags"] & 128)


@pytest.mark.parametrize("seeing", [None, 2.6], ids=["as stars", "as galaxies"])
def test_a_place_s_error_is_an_ellipse(seeing):
    shape, places = (700, 700), jittered((700, 700), 44)
    light = drawn(shape, places, 1000, gaussian(7.8, 2.6, 30))
    psf = {} if seeing is None else {"psf": drawn((21, 21), [(10, 10)], 1, gaussian(seeing))}
    rows, _ = matched(gpuchisel.run(light + noise(shape), **psf).sources, places)
    assert np.median(rows["err_angle"]) == pytest.approx(30, abs=3)
    offsets = (rows["x"] - places[:, 0] + 1j * (rows["y"] - places[:, 1])) * np.exp(-1j * np.radians(30))
    for scatter, name in (offsets.real, "err_major"), (offsets.imag, "err_minor"), (rows["x"] - places[:, 0], "x_err"):
        assert 0.75 < np.std(scatter / rows[name]) < 1.3, name


def test_ellipses_on_the_sky_hold_on_oblong_pixels():
    """On the sky, it is 3 by 1.5 arcsec at half its height, and points 40 degrees east of north."""
    east, north = -0.2 * (X - 250.3), 0.35 * (Y - 250.6)
    light = 2e3 * gaussian(3, 1.5, 90 - 40)(east, north, 0)
    result = gpuchisel.run(fits.PrimaryHDU(light + noise(SHAPE), tan(CD2_2=0.35 / 3600)), seeing=3)
    for table, major in (result.sources, 1.5), (result.catalog, 3 / 2.355), (result.clump_catalog, 3 / 2.355):
        row = table[np.argmax(table["flux"])]
        assert row["position_angle_sky"] == pytest.approx(40, abs=1.5)
        assert (row["semi_major_sky"], row["semi_minor_sky"]) == pytest.approx((major, major / 2), rel=0.06)
    row = result.sources[np.argmax(result.sources["flux"])]
    assert row["err_major_sky"] * row["err_minor_sky"] == pytest.approx(
        0.07 * row["err_major"] * row["err_minor"], 1e-3
    )


@pytest.mark.parametrize(("height", "width", "slope"), [(1.2, 1.7, 0.4), (30, 1.5, -0.1), (0.8, 4.0, 0.0)])
def test_a_trail_is_flagged_and_the_stars_on_it_stay(height, width, slope):
    shape = (500, 760)
    y, x = np.indices(shape)
    on_it = np.array([(each, 150 + slope * each) for each in (200.0, 500.0)])
    places = np.vstack([on_it, jittered(shape, 60)])
    trail = height * np.exp(-((y - 150 - slope * x) ** 2) / (2 * width**2))
    sources = sources_of(trail, places, 3000, seeing=None).sources
    assert len(strays(sources, places)) <= 2
    rows, distance = matched(sources, places)
    assert distance.max() < 0.5
    assert (rows["flags"][:2] & Flags.TRAIL).all() and np.count_nonzero(rows["flags"] & Flags.TRAIL) < 10
    assert_allclose(rows["flux_psf"][:2], 3000 + 25 * height, rtol=0.15)  # with the trail's light under them


def test_an_edge_on_galaxy_is_no_trail():
    light = ndimage.gaussian_filter(galaxy(SHAPE, 250, 250, 2e5, 15, 0.08, 25), 1.3)
    sources = sources_of(light).sources
    row = sources[np.argmax(sources["flux"])]
    assert (row["primary"], row["flux"]) == (True, pytest.approx(2e5, rel=0.03))
    assert not (sources["flags"] & Flags.TRAIL).any()


def test_the_clean_sample_is_primary_and_sound(result):
    sources = result.sources
    clean = sources[sources["flags"] & Flags.UNRELIABLE == 0]
    assert len(sources) > len(clean) > 0.7 * len(sources)
    assert clean["primary"].all() and (clean["flux"] > 0).all()
    assert [int(flag) for flag in Flags] == [2**bit for bit in range(15)]
