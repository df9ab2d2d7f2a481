"""Fluxes, places, their errors and the seeing, on stars whose truth is known."""

import numpy as np
import pytest
from scipy import ndimage

import gpuchisel
from bench.sources import flux_at, matched, star_light
from tests.stages.sources.conftest import jittered, noise, sources_of


def spread(values):
    return 1.4826 * np.median(np.abs(values - np.median(values)))


@pytest.mark.parametrize("fwhm", [1.5, 3.0, 8.0])
def test_any_seeing_is_measured_and_gives_total_fluxes(fwhm):
    step = int(10 * fwhm + 15)
    shape = (11 * step, 11 * step)
    places = jittered(shape, step)
    sn = np.resize([15, 40, 400], len(places))
    flux = flux_at(sn, 1.0, fwhm)
    result = gpuchisel.run(star_light(shape, places, flux, fwhm) + noise(shape))
    rows, distance = matched(result.sources, places)
    assert result.seeing == pytest.approx(np.hypot(fwhm, 0.75), rel=0.08)  # a pixel's own width adds to it
    assert not result.notes
    assert distance.max() < fwhm / 2
    assert len(result.sources) <= len(places) + 4
    for level, tolerance in (15, 0.1), (40, 0.05), (400, 0.02):
        assert np.median((rows["flux"] / flux)[sn == level]) == pytest.approx(1, abs=tolerance)
    assert np.median(rows["peak_sn"][sn == 40]) == pytest.approx(40, rel=0.15)


@pytest.mark.parametrize("blur", [0, 1.7], ids=["white", "correlated"])
def test_fluxes_and_places_scatter_as_their_errors_say(blur):
    shape, lumps = (800, 800), ndimage.gaussian_filter(noise((800, 800)), blur)
    places, flux = jittered(shape, 50), 600.0 if blur else 200.0
    result = gpuchisel.run(star_light(shape, places, flux, 4.0) + lumps / lumps.std())
    rows, distance = matched(result.sources, places)
    assert distance.max() < 1
    assert np.median(rows["flux"]) == pytest.approx(flux, rel=0.1)
    assert 0.75 < spread((rows["flux"] - flux) / rows["flux_err"]) < 1.3
    for axis, name in enumerate("xy"):
        assert 0.75 < np.std((rows[name] - places[:, axis]) / rows[f"{name}_err"]) < 1.3


def test_with_a_gain_the_errors_of_bright_stars_are_those_of_their_photons():
    shape, gain, electrons = (600, 600), 2.0, 1e5
    places = jittered(shape, 50)
    image = np.random.default_rng(2000).poisson(100 + star_light(shape, places, electrons, 3.0)) / gain
    rows, _ = matched(gpuchisel.run(image, gain=gain).sources, places)
    expected = np.sqrt(electrons + 100 * rows["area"]) / gain
    assert np.median(rows["flux_err"] / expected) == pytest.approx(1, abs=0.2)
    assert 0.7 < spread(rows["flux"]) / np.median(rows["flux_err"]) < 1.4
    assert 0.7 < np.std((rows["x"] - places[:, 0]) / rows["x_err"]) < 1.4


def test_a_close_pair_shares_its_light():
    places, flux = np.array([[100.3, 100.6], [106.1, 102.2]]), np.array([5000.0, 1500.0])
    rows, distance = matched(sources_of(np.zeros((200, 200)), places, flux).sources, places)
    np.testing.assert_allclose(rows["flux"], flux, rtol=0.07)
    assert distance.max() < 0.15
    assert rows["blend_fraction"][0] < rows["blend_fraction"][1]


def test_the_matched_filter_finds_stars_that_have_no_clump_and_little_else():
    shape = (700, 700)
    places = jittered(shape, 40)
    result = sources_of(np.zeros(shape), places, flux_at(7, 1.0, 3.0))
    rows, distance = matched(result.sources, places)
    assert np.mean(distance < 2) > 0.9
    assert len(result.sources) - np.count_nonzero(distance < 2) <= 3
    assert (result.clumps[rows["y"].round().astype(int), rows["x"].round().astype(int)] == 0)[distance < 2].any()


def test_without_stars_the_seeing_is_assumed_with_a_note_unless_it_is_given():
    result = gpuchisel.run(noise((300, 300)))
    assert (result.seeing, len(result.sources)) == (3.0, 0)
    assert "3.0 pixels was assumed" in result.notes[0]
    assert not result.model.any()
    assert not result.source_map.any()
    given = gpuchisel.run(noise((300, 300)), seeing=5)
    assert (given.seeing, list(given.notes)) == (5.0, [])


def test_flags_name_the_edge_blanks_and_a_blank_core():
    shape, places = (200, 300), np.array([[2.0, 100], [80, 100], [150, 100], [220, 100]])
    light = np.zeros(shape)
    light[100, 84] = light[99:102, 149:152] = np.nan
    rows, distance = matched(sources_of(light, places, 5000.0).sources, places)
    assert list(rows["flags"] & ~128) == [1, 2, 2 + 32, 0]
    assert distance[1:].max() < 0.2
    np.testing.assert_allclose(rows["flux"][[1, 3]], 5000, rtol=0.03)
