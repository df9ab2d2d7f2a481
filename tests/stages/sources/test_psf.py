"""The PSF is whatever shape the stars have in common, and nothing else sets it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, special

import gpuchisel
from bench.sources import matched, star_light
from gpuchisel import Flags
from tests.stages.sources.conftest import drawn, galaxy, gaussian, jittered, noise, strays

SHAPE = (520, 500)
PLACES = jittered(SHAPE, 70)
FLUX = np.random.default_rng(2000).permutation(np.geomspace(3e3, 2e5, len(PLACES)))


def observed(light, seed=2000):
    """With photon noise, on a sky of 100 electrons."""
    return np.random.default_rng(seed).poisson(100 + light).astype(float)


def said_of_the_psf(result):
    return [note for note in result.notes if note.startswith("Seeing")]


def airy(dx, dy, _):
    """A quarter of the aperture's width is obscured, and lambda over D is 3 pixels."""
    v = np.pi * (np.hypot(dx, dy) + 1e-6) / 3
    return (2 * (special.j1(v) - special.j1(v / 4) / 4) / v) ** 2 * np.pi / (4 * 9 * (1 - 1 / 16))


def ring(dx, dy, _):
    radius = np.hypot(dx, dy)
    return (special.erf((8 - radius) / 1.5) - special.erf((4 - radius) / 1.5)) / (2 * np.pi * (8**2 - 4**2))


def trail(dx, dy, number):
    return np.mean([gaussian(2.8)(dx - 0.6 * step, dy + 0.8 * step, 0) for step in np.linspace(-9, 9, 25)], axis=0)


def jump(dx, dy, _):
    """The telescope moved once during the exposure."""
    return 0.6 * gaussian(2.8)(dx, dy, 0) + 0.4 * gaussian(2.8)(dx - 7, dy - 3, 0)


def spiked(dx, dy, _):
    arms = sum(np.exp(-(a**2) / 1.5) * np.exp(-np.abs(b) / 7) * (1 + 0.8 * np.cos(b)) for a, b in ((dx, dy), (dy, dx)))
    return 0.9 * gaussian(2.5)(dx, dy, 0) + 0.1 * arms / 61.8


@pytest.mark.parametrize("form", [airy, ring, trail, jump, spiked, gaussian(6, 3, 30), gaussian(1.1)])
def test_each_star_is_one_row_with_its_flux_whatever_its_shape(form):
    light = drawn(SHAPE, PLACES, 5 * FLUX, form, reach=34, fine=5)
    result = gpuchisel.run(observed(light), gain=1)
    rows, distance = matched(result.sources, PLACES)
    assert not said_of_the_psf(result)
    assert len(strays(result.sources, PLACES)) <= 4
    assert distance.max() < 0.3
    total = drawn((99, 99), [(49, 49)], 1, form, reach=34, fine=5).sum()
    assert_allclose(rows["flux"], 5 * FLUX * total, rtol=0.06)
    assert (rows["star_score"] > 0.5).all()
    assert np.abs(result.model - light).max() < 0.04 * light.max()


def test_the_psf_follows_soft_corners():
    shape, places = (760, 760), jittered((760, 760), 48)
    outwards = (places - 380) @ [1, 1j] / 500
    form = gaussian(3 + 3 * np.abs(outwards) ** 2, None, 0)
    flux = np.random.default_rng(2000).uniform(2e4, 2e5, len(places))
    result = gpuchisel.run(observed(drawn(shape, places, flux, lambda *where: form(*where))), gain=1)
    rows, _ = matched(result.sources, places)
    assert_allclose(rows["flux_psf"], flux, rtol=0.04)
    assert_allclose(rows["fwhm"], np.hypot(3 + 3 * np.abs(outwards) ** 2, 0.68), rtol=0.06)
    assert np.mean(rows["star_score"] > 0.5) > 0.98
    for number in 16, len(places) // 2:
        found = result.psf_at(*places[number])
        true = drawn(found.shape, [(len(found) // 2,) * 2], 1, lambda dx, dy, _, n=number: form(dx, dy, n))
        assert_allclose(found, true, atol=0.04 * true.max())


def warm_pixels(spread):
    def add(image, rng):
        warm = np.zeros(SHAPE)
        warm[rng.integers(0, SHAPE[0], 300), rng.integers(0, SHAPE[1], 300)] = rng.uniform(300, 5000, 300)
        return image + ndimage.convolve(warm, np.outer(spread, spread))

    return add


def cosmic_rays(image, rng):
    lengths, angles = rng.exponential(2, 300) + 0.9, rng.uniform(0, 180, 300)
    places = rng.uniform(5, 495, (300, 2))
    return image + drawn(SHAPE, places, rng.uniform(1e3, 1e4, 300), gaussian(lengths, 0.9, angles), reach=12)


def galaxies(image, rng):
    shapes = zip(*(PLACES + np.array([35, 0])).T, rng.uniform(1.5, 4, len(PLACES)), strict=True)
    light = sum(galaxy(SHAPE, x, y + step, 1e5, radius, 0.7, step) for x, y, radius in shapes for step in (-18, 18))
    return image + ndimage.gaussian_filter(light, 3.5 / 2.355)


def round_twins(image, rng):
    return image + drawn(SHAPE, np.vstack([PLACES + 30, PLACES + np.array([30, 0])]), 2e5, gaussian(5.5))


def doubles(image, rng):
    middles, half = np.vstack([PLACES + 30, PLACES + np.array([30, 0])]), rng.normal(0, 1.3, (2 * len(PLACES), 2))
    return image + star_light(SHAPE, np.vstack([middles + half, middles - half]).clip(0, 499), 1e5, 3.5)


def saturated_stars(image, rng):
    places = np.vstack([PLACES + 30, PLACES + np.array([30, 0])])
    places = (places + rng.uniform(-4, 4, places.shape)).clip(0, 499)
    return np.minimum(image + star_light(SHAPE, places, rng.uniform(1e6, 1.3e6, len(places)), 3.5), 30_000)


@pytest.mark.parametrize(
    "spoil",
    [*map(warm_pixels, ([1], [0.5, 1, 0.5], [1, 1])), cosmic_rays, galaxies, round_twins, doubles, saturated_stars],
)
def test_what_outnumbers_the_stars_does_not_set_the_psf(spoil):
    rng = np.random.default_rng(2000)
    result = gpuchisel.run(spoil(observed(star_light(SHAPE, PLACES, FLUX, 3.5)), rng), gain=1)
    assert result.seeing == pytest.approx(np.hypot(3.5, 0.75), rel=0.04)
    rows, _ = matched(result.sources, PLACES)
    assert np.median(rows["flux_psf"] / FLUX) == pytest.approx(1, abs=0.04)


def test_without_stars_a_warning_doubts_the_psf():
    rng = np.random.default_rng(2000)
    shapes = zip(*jittered(SHAPE, 40).T, strict=True)
    light = sum(galaxy(SHAPE, x, y, 3e3, rng.lognormal(0.7, 0.4), rng.uniform(0.4, 1), y) for x, y in shapes)
    with pytest.warns(gpuchisel.ChiselWarning, match="Seeing: .* give psf or seeing"):
        _ = gpuchisel.run(ndimage.gaussian_filter(light, 1.3) + noise(SHAPE)).sources


def test_a_companion_on_a_bright_star_s_spike_is_found_and_measured():
    brightest = np.argsort(FLUX)[-12:]
    places = np.vstack([PLACES, PLACES[brightest] + [(0, 11), (12, 0), (9, 9), (-13, 0)] * 3 + noise((12, 2))])
    flux = np.append(20 * FLUX, 0.3 * FLUX[brightest])
    result = gpuchisel.run(observed(drawn(SHAPE, places, flux, spiked, reach=34)), gain=1)
    rows, distance = matched(result.sources, places[-12:])
    assert distance.max() < 0.5
    assert_allclose(rows["flux"], flux[-12:], rtol=0.15)


@pytest.mark.parametrize("apart", [0.5, 1.0, 1.3, 2.0], ids=lambda each: f"{each} FWHM")
def test_a_double_is_one_row_or_two_and_keeps_its_light(apart):
    middles, angles = PLACES[::2] + 33, np.linspace(0, 3, len(PLACES[::2]))
    half = 1.5 * apart * np.column_stack([np.cos(angles), np.sin(angles)])
    light = star_light(SHAPE, np.vstack([PLACES, middles + half, middles - half]).clip(0, 499), 1e5, 3)
    sources = gpuchisel.run(observed(light), gain=1).sources
    rows = sources[sources["primary"]]
    near = np.hypot(rows["x"] - middles[:, :1], rows["y"] - middles[:, 1:]) < 9
    whole = (middles < 485).all(axis=1)
    assert set(near.sum(axis=1)[whole]) <= ({2} if apart > 1.2 else {1, 2})
    assert_allclose((near @ np.asarray(rows["flux"]))[whole], 2e5, rtol=0.05)


def test_a_crowd_s_stars_are_measured():
    rng = np.random.default_rng(2000)
    places, flux = rng.uniform(0, 299, (1200, 2)), 2e3 * (1 + rng.pareto(1.0, 1200)).clip(0, 500)
    result = gpuchisel.run(observed(star_light((300, 300), places, flux, 3)), gain=1)
    rows, distance = matched(result.sources, places[flux > 4e3])
    assert result.seeing == pytest.approx(np.hypot(3, 0.75), rel=0.04)
    assert np.mean((distance < 1) & (np.abs(rows["flux"] / flux[flux > 4e3] - 1) < 0.2)) > 0.68  # a fifth have no peak


@pytest.mark.parametrize("ceiling", [65_535, 23_456.5])
def test_stars_at_a_common_ceiling_are_flagged_and_measured_from_their_wings(ceiling):
    flux = np.where(np.arange(len(PLACES)) % 6 == 0, 100 * ceiling, FLUX)
    result = gpuchisel.run(np.minimum(observed(star_light(SHAPE, PLACES, flux, 3)), ceiling), gain=1)
    rows, (x, y) = matched(result.sources, PLACES)[0], np.rint(PLACES).astype(int).T
    for table in rows, result.catalog[result.objects[y, x] - 1]:
        assert (table["flags"] & Flags.SATURATED > 0).tolist() == (flux > ceiling * 50).tolist()
    assert_allclose(rows["flux"][::6], flux[::6], rtol=0.05)
    assert len(strays(result.sources, PLACES)) <= 1
