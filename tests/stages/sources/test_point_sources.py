"""The PSF, the star/galaxy score, saturation and cosmic rays."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import vstack
from numpy.testing import assert_allclose
from scipy import ndimage

import gpuchisel
from bench import measurements, shared
from bench.sources import flux_at, matched, star_light
from tests.stages.sources.conftest import galaxy, jittered, noise

SHAPE = (600, 600)
PLACES = jittered(SHAPE, 60)
SATURATED, COSMIC_RAY = 256, 512


@pytest.mark.parametrize("fwhm", [2.0, 3.0, 6.0])
def test_stars_get_their_flux_their_width_and_a_high_score(fwhm):
    flux = flux_at(200, 1, fwhm)
    result = gpuchisel.run(star_light(SHAPE, PLACES, flux, fwhm) + noise(SHAPE), zeropoint=25)
    rows = matched(result.sources, PLACES)[0]
    assert_allclose(rows["flux_psf"], flux, rtol=0.04)
    assert_allclose(rows["mag_psf"], 25 - 2.5 * np.log10(rows["flux_psf"]), atol=1e-4)
    assert np.median(rows["fwhm"]) == pytest.approx(np.hypot(fwhm, 0.75), rel=0.04)  # a pixel widens it
    assert (rows["star_score"] > 0.9).all()
    assert not (rows["flags"] & (SATURATED | COSMIC_RAY)).any()


def test_the_psf_keeps_the_stars_shape():
    def smeared(light):
        return ndimage.gaussian_filter1d(light, 1.0, axis=1)

    psf = gpuchisel.run(smeared(star_light(SHAPE, PLACES, 5e3, 3)) + noise(SHAPE)).psf
    true = smeared(star_light(psf.shape, [(len(psf) // 2,) * 2], 1, 3))
    assert psf.sum() == pytest.approx(1)
    assert_allclose(psf, true, atol=0.02 * true.max())
    assert np.abs(true - true.T).max() > 0.1 * true.max()


def test_the_score_follows_a_psf_that_widens_across_the_image():
    light = sum(star_light(SHAPE, [place], 2e3, 2.7 + 0.6 * place[0] / 600) for place in PLACES)
    rows = matched(gpuchisel.run(light + noise(SHAPE)).sources, PLACES)[0]
    assert (rows["star_score"] > 0.9).all()
    assert_allclose(rows["flux_psf"], 2e3, rtol=0.05)


def test_the_score_says_when_it_cannot_tell():
    faint, discs = PLACES[::2] + 25, PLACES[1::9] + 25
    light = star_light(SHAPE, PLACES, 2e3, 3) + star_light(SHAPE, faint, flux_at(7, 1, 3), 3)
    only_galaxies = ndimage.gaussian_filter(sum(galaxy(SHAPE, x, y, 2e3, 3) for x, y in discs), 1.4)
    sources = gpuchisel.run(light + only_galaxies + noise(SHAPE)).sources
    rows, distance = matched(sources, faint)
    assert np.isnan(rows["star_score"][distance < 2]).mean() > 0.8
    assert (matched(sources, discs)[0]["star_score"] < 0.01).all()

    starless = gpuchisel.run(galaxy(SHAPE, 300, 300, 1e4, 4) + noise(SHAPE))
    assert np.isnan(starless.sources["star_score"]).all() and np.isnan(starless.sources["flux_psf"]).all()
    with pytest.raises(gpuchisel.ChiselError, match="fewer than 3 clear stars"):
        _ = starless.psf


def test_stars_and_galaxies_in_deep_fields():
    scenes = [shared.survey_scene("deep", seed) for seed in (2000, 2001, 2002)]
    truth = vstack([measurements.scored(each, gpuchisel.run(each.image, gain=1).sources) for each in scenes])
    stars, galaxies = measurements.called_stars(truth)
    assert stars >= 0.95
    assert galaxies < 0.03


@pytest.mark.parametrize("where", ["header", "primary", "option"])
def test_saturation_is_flagged_in_every_table(where):
    flux = np.where(np.arange(len(PLACES)) % 9 == 0, 1e6, 2e5)
    image = np.minimum(
        1000 + star_light(SHAPE, PLACES, flux, 3) + 30 * noise(SHAPE), 44_000 if where == "option" else 65_535
    )
    cards = {name: fits.Header({"SATURATE": 44_000} if name == where else {}) for name in ("primary", "header")}
    hdus = fits.HDUList([fits.PrimaryHDU(header=cards["primary"]), fits.ImageHDU(image, cards["header"])])
    result = gpuchisel.run(hdus, **({"saturation": 44_000} if where == "option" else {}))
    rows, (x, y) = matched(result.sources, PLACES)[0], np.rint(PLACES).astype(int).T
    for table in rows, result.catalog[result.objects[y, x] - 1], result.clump_catalog[result.clumps[y, x] - 1]:
        assert (table["flags"] & SATURATED > 0).tolist() == (flux == 1e6).tolist()
    assert np.isnan(rows["star_score"]).tolist() == (flux == 1e6).tolist()


def test_a_saturation_level_in_the_noise_is_a_warning(image):
    with pytest.warns(gpuchisel.ChiselWarning, match="saturation level, 1, is not above"):
        assert not (gpuchisel.run(image, saturation=1).catalog["flags"] & SATURATED).any()


@pytest.mark.parametrize("fwhm", [1.8, 4.0])
def test_cosmic_rays_are_flagged_and_do_not_set_the_seeing(fwhm):
    image, rng = star_light(SHAPE, PLACES[::3], 3e3, fwhm) + noise(SHAPE), np.random.default_rng(2000)
    hits = np.rint(np.delete(PLACES, np.s_[::3], axis=0)).astype(int)
    for number, (x, y) in enumerate(hits):
        steps, (dx, dy) = np.arange(-(number % 3), number % 3 + 1), [(1, 0), (0, 1), (1, 1), (1, -1)][number % 4]
        image[y + dy * steps, x + dx * steps] += rng.uniform(100, 400, len(steps))
    result = gpuchisel.run(image)
    sources = result.sources
    at_a_hit = np.hypot(*(measurements.places_of(sources)[:, None] - hits).T).min(axis=0) < 4
    assert at_a_hit.sum() > 0.8 * len(hits)
    assert (sources["flags"][at_a_hit] & COSMIC_RAY > 0).all() and not sources["primary"][at_a_hit].any()
    assert (matched(sources, PLACES[::3])[1] < 0.1).all()
    assert result.seeing == pytest.approx(np.hypot(fwhm, 0.75), rel=0.06)


def test_a_star_that_was_hit_is_flagged_and_still_counts():
    image = star_light(SHAPE, PLACES, 3e3, 4) + noise(SHAPE)
    image[round(PLACES[0, 1]), round(PLACES[0, 0])] += 400
    row = matched(gpuchisel.run(image).sources, PLACES[:1])[0][0]
    assert (row["flags"] & COSMIC_RAY, row["flux"]) == (COSMIC_RAY, pytest.approx(3400, rel=0.1))


def test_undersampled_stars_are_not_cosmic_rays():
    sources = gpuchisel.run(star_light(SHAPE, PLACES, 1e4, 1.2) + noise(SHAPE)).sources
    assert not (sources["flags"] & COSMIC_RAY).any()
