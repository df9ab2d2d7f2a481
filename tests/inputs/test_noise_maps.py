"""Weight, variance and RMS maps under each convention."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from bench.sources import matched, star_light
from tests.stages.sources.conftest import jittered, noise

POWERS = {"rms": 1, "variance": 2, "weight": -2}


@pytest.mark.parametrize("kind", POWERS)
@pytest.mark.parametrize("stand_in", [0, np.inf, 1e15, 9999, 1e-15, "largest"])
@pytest.mark.parametrize(("border", "scale", "true_units"), [(10, 1, True), (70, 1e-9, True), (70, 30, False)])
def test_a_stand_in_blanks_its_own_pixels_and_no_others(kind, stand_in, border, scale, true_units):
    rng, shape = np.random.default_rng(2000), (260, 280)
    good = np.pad(np.ones(np.subtract(shape, 2 * border), bool), border)
    depth = np.linspace(1, 2, shape[1]) * np.ones(shape) if border == 10 else np.ones(shape)
    image = scale * (rng.standard_normal(shape) * np.where(good, depth, rng.integers(2)) + 100 * good)
    with np.errstate(divide="ignore", over="ignore", under="ignore"):
        bad = np.finfo("f4").max if stand_in == "largest" else np.float64(stand_in) ** POWERS[kind]
        values = np.where(good, (depth * (scale if true_units else 1)) ** POWERS[kind], bad)
    found = gpuchisel.detect(image, **{kind: values})
    assert_array_equal(np.isfinite(found.subtracted), good)
    assert_allclose(found.sky_std[good], scale * depth[good], rtol=0.1)
    assert found.notes[0].startswith(f"{(~good).sum()} pixels were blanked where the weight")


def test_a_part_that_is_truly_a_thousand_times_noisier_is_kept():
    rms = np.where(np.arange(300) < 100, 1000.0, 1.0) * np.ones((300, 1))
    assert np.isfinite(gpuchisel.detect(rms * noise(rms.shape), rms=rms).subtracted).all()


def test_a_mask_says_how_much_it_blanked(image):
    with pytest.warns(gpuchisel.ChiselWarning, match=r"84000 masked pixels were blanked \(50.0%"):
        gpuchisel.detect(image, mask=np.indices(image.shape)[0] < 200)


@pytest.mark.parametrize(("holds", "gain"), [(True, 2), (True, None), (False, 2)])
def test_source_noise_counts_once(holds, gain):
    shape, places = (700, 700), jittered((700, 700), 50)
    light, sky_variance = star_light(shape, places, 2e5, 3), 100 + 20 * np.linspace(0, 1, 700) * np.ones(shape)
    variance = sky_variance + light / 2
    image = light + np.sqrt(variance) * noise(shape)
    result = gpuchisel.run(image, variance=variance if holds else sky_variance, gain=gain, apertures=8)
    row = result.catalog[np.argmax(result.catalog["flux"])]
    assert row["flux_err"] == pytest.approx(np.sqrt(variance[result.objects == row["id"]].sum()), rel=0.05)
    assert any("not counted again" in note for note in result.notes) == bool(holds and gain)
    rows = matched(result.sources, places)[0]
    assert np.median(rows["flux_err"]) == pytest.approx(np.sqrt(1e5 + 110 * np.median(rows["area"])), rel=0.2)
    assert np.std(rows["flux_aper_1"]) / np.median(rows["flux_aper_1_err"]) == pytest.approx(1, abs=0.2)
