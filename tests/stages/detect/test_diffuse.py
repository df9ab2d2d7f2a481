"""The sky follows trends, and keeps diffuse light out. `bench/diffuse.py` prints the yardstick's figures."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal
from scipy import ndimage

import gpuchisel
from bench import diffuse, shared, trials
from bench.accuracy import ours
from gpuchisel import mock
from tests.conftest import assert_same_labels, assert_same_tables

SEEDS = range(2000, 2002)
SHAPE = (1024, 1024)
Y, X = np.indices(SHAPE) - 512.0
RADIUS = np.hypot(Y, X)


def disc(peak, radius, y=40, x=-70):
    return peak * np.exp(-1.678 * np.hypot(Y - y, X - x) / radius)


def observed(level, seed=0, sigma=1.0):
    return np.float32(100 + level + sigma * trials.noise(seed, SHAPE))


def absorbed(light, sky=0.0, **options):
    skies = [gpuchisel.detect(observed(sky + each), **options).sky for each in (light, 0)]
    inside = np.abs(light) > 0.0065 * np.abs(light).max()
    return np.nansum((skies[0] - skies[1])[inside]) / light[inside].sum()


@pytest.mark.parametrize("sky", ["flat", "slope", "vignetted", "waves"])
def test_the_yardsticks_skies(sky):
    found = trials.mean_of(lambda seed: diffuse.on_a_mock_sky(ours(), sky, seed), SEEDS)
    discs = shared.yardstick("diffuse").DISCS
    assert found["error"] <= (0.020 if sky == "waves" else 0.010)
    for each in discs:
        bound = 0.15 if each.peak == 2 else 0.25
        assert found["absorbed", each] >= -0.3 if sky == "waves" else abs(found["absorbed", each]) <= bound
    if sky == "flat":
        assert min(found["covered", each] for each in discs[1:]) >= 0.8
    assert sky == "waves" or found["false"] <= 0.2


@pytest.mark.parametrize("name", diffuse.REAL)
def test_bright_discs_on_real_skies(name):
    found = diffuse.on_a_real_sky(ours(), name, SEEDS[0])
    assert max(abs(share) for (_, each), share in found.items() if each.peak == 2) <= 0.2


def test_the_sky_under_giants():
    assert abs(diffuse.under_giants(ours(), SEEDS[0])["error"]) <= 0.12


@pytest.mark.parametrize(
    "sky",
    [
        -10 * RADIUS**2 / 724**2,
        20 * np.cos(np.arctan(RADIUS / 1200)) ** 4,
        -3 * (RADIUS / 724) ** 6,
        0.03 * X,
        20 * np.cos(np.arctan(np.hypot(X - 400, Y + 600) / 2000)) ** 4,
    ],
    ids=["paraboloid", "cosine", "dark corners", "steep slope", "off the axis"],
)
def test_vignetting_is_followed_to_the_corners(sky):
    found = gpuchisel.detect(observed(sky))
    assert np.abs(found.sky - 100 - sky).max() < 0.3
    assert np.abs(found.sky_std - 1).max() < 0.03
    assert np.mean(found.detections > 0) < 0.002
    assert not found.diffuse.any()


def test_the_old_sky_is_still_there():
    light = disc(0.4, 80)
    assert absorbed(light, skymodel="tiles") > 0.6
    assert abs(absorbed(light)) < 0.15
    assert not gpuchisel.detect(observed(light), skymodel="tiles").diffuse.any()


def test_skyscale_says_what_is_sky():
    ripples = 0.2 * np.sin(X / 35)
    errors = [np.std(gpuchisel.detect(observed(ripples), skyscale=scale).sky - ripples) for scale in (50, 800)]
    assert errors[0] < 0.04
    assert errors[1] > 0.13
    assert absorbed(disc(0.5, 150), skyscale=60) > 0.7
    assert abs(absorbed(disc(0.5, 80), skyscale=800)) < 0.15


def test_a_dark_patch_does_not_pull_the_sky_down():
    assert abs(absorbed(disc(-2, 70))) < 0.1
    found = gpuchisel.detect(observed(disc(-2, 70)))
    assert "dark patches" in found.notes[0]
    assert not found.diffuse.any()
    assert found.detections.max() <= 4


def test_both_lobes_of_a_difference_image_stay_out_of_the_sky():
    found = gpuchisel.detect(observed(disc(2, 50, 0, 150) - disc(2, 50, 0, -150)))
    assert np.abs(found.sky - 100).max() < 0.03


def test_with_weights_blanks_and_channels():
    rms, blank = np.where(Y < 0, 2.0, 1.0), (X + Y > 600) | (np.abs(X + 60) < 3)
    steps = np.array([0, 3, -2, 5])[(X + 512).astype(int) // 256]
    light = disc(1, 60)
    found = gpuchisel.detect(np.where(blank, np.nan, observed(steps + light, sigma=rms)), rms=rms, nch1=4)
    assert np.sqrt(np.mean((found.sky - 100 - steps)[~blank] ** 2)) < 0.02
    assert ((found.diffuse > 0) | (found.detections > 0))[(light > 0.2) & ~blank].mean() > 0.95
    assert not found.diffuse[blank].any()
    assert found.diffuse.max() == 1


@pytest.mark.parametrize("side", [70, 130, 260, 400])
def test_few_tiles(side):
    y, x = np.indices((side, side)) - side / 2
    noise = trials.noise(side, (side, side))
    galaxy = gpuchisel.detect(noise + 30 * np.exp(-np.hypot(y, x) * 20 / side))
    assert np.abs(galaxy.sky).max() < 0.1
    assert side < 100 or np.abs(gpuchisel.detect(noise + 1.0 * x / side).sky - x / side).max() < 0.1


@pytest.mark.parametrize(
    "make",
    [
        lambda: trials.nebula(0),
        lambda: observed(15 * np.exp(-((RADIUS / 500) ** 2))),
        lambda: observed(15 * np.exp(-RADIUS / 300)),
        lambda: observed(ndimage.zoom(np.random.default_rng(0).uniform(0, 12, (8, 8)), 128)),
    ],
    ids=["clouds", "dome", "giant", "cirrus"],
)
def test_light_that_fills_the_frame_is_named(make):
    assert any("cannot be told from" in note for note in gpuchisel.detect(make()).notes)


def test_the_skys_error_is_its_scatter():
    """On noise alone, and on a sky with structure of its own that is partly blank."""
    for amplitude in 0, 0.05:
        errors, quoted = [], []
        for seed in range(8):
            sky = ndimage.gaussian_filter(trials.noise(50 + seed, (32, 32)), 3)
            sky = (
                ndimage.zoom(sky * amplitude / sky.std(), 32, order=1)
                + X / 900
                - (RADIUS / 900) ** 2
                + X * Y / 1e6
                + Y / 700
            )
            found = gpuchisel.detect(np.where(RADIUS < 150, np.nan, observed(sky, seed)))
            errors.append(found.sky - 100 - sky)
            quoted.append(found.sky_err)
        for part in RADIUS < 100, RADIUS > 200:
            pull = np.sqrt(np.mean((np.array(errors) / quoted)[:, part] ** 2))
            assert 0.5 < pull < 2, (amplitude, pull)


@pytest.fixture(scope="module")
def with_a_disc():
    stars = mock.render([mock.Star(x, y, 300) for x in range(60, 1000, 130) for y in range(60, 1000, 130)], SHAPE)
    return gpuchisel.run(observed(disc(0.3, 130) + stars), keep_steps=True, upnum=50)


def test_small_objects_do_not_swallow_a_patch(with_a_disc):
    assert with_a_disc.diffuse.max() == 1
    assert with_a_disc.diffuse[disc(1, 130) > 0.19].all()
    assert with_a_disc.catalog["area"].max() < np.count_nonzero(with_a_disc.diffuse) / 10
    assert "1 diffuse patch" in repr(with_a_disc)
    under = ndimage.mean(with_a_disc.sky_err, with_a_disc.objects, with_a_disc.catalog["id"])
    np.testing.assert_allclose(with_a_disc.catalog["sky_err"], under, rtol=1e-5)


def test_a_patch_gives_no_noise_samples_and_takes_no_placements(with_a_disc, monkeypatch):
    inside = disc(1, 130) > 0.4
    assert not with_a_disc.steps["sky_clumps"][with_a_disc.diffuse > 0].any()
    assert not with_a_disc.steps["noise_pseudo_detections"][inside].any()
    seen, backend = [], type(with_a_disc._findings.resident.job.backend)
    original = backend.shifted_sums
    monkeypatch.setattr(backend, "shifted_sums", lambda *given: seen.append(given[2]) or original(*given))
    gpuchisel.measure(with_a_disc)
    assert np.isnan(seen[0][with_a_disc.diffuse > 0]).all()


@pytest.mark.parametrize("compact", [False, True])
def test_a_patch_is_written_and_drawn(with_a_disc, tmp_path, compact):
    with_a_disc.write(tmp_path / "out.fits", compact=compact)
    assert_array_equal(fits.getdata(tmp_path / "out.fits", "DIFFUSE"), with_a_disc.diffuse)
    loaded = gpuchisel.load(tmp_path / "out.fits")
    assert (loaded.diffuse.dtype, loaded.diffuse.max()) == (np.int32, 1)
    assert_array_equal(loaded.sky_err, with_a_disc.sky_err)
    if not compact:
        assert_same_labels(gpuchisel.segment(loaded), with_a_disc)
        assert_same_tables(gpuchisel.measure(loaded), with_a_disc.catalog)
        assert loaded.plot().legends[0].get_texts()[0].get_text() == "diffuse light"
        assert "Diffuse light" in [ax.get_title() for ax in with_a_disc.plot_steps().axes]


@pytest.mark.parametrize("turns", range(4))
def test_a_sky_that_turns_upwards_at_one_side_is_followed(turns):
    y, x = np.indices((1000, 1000)) / 1000
    sky = np.rot90(3 * x + 1.5 * y + 0.6 * np.sin(4 * y), turns)
    found = gpuchisel.detect(sky + np.random.default_rng(2000 + turns).standard_normal(sky.shape))
    assert np.sqrt(np.mean((found.sky - sky) ** 2)) < 0.04
    assert not found.diffuse.any()
