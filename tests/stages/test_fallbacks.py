import numpy as np
import pytest

import gpuchisel
from bench import real_data, trials
from gpuchisel import mock


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(100, 10, shape)


@pytest.mark.parametrize("preset", ["default", "paper", "gnuastro"])
@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        ({"smeshsize": 150}, r"Threshold: only \d of 9 tiles look free of signal and 1. are needed.*smeshsize"),
        ({"minbfrac": 1}, r"First sky: only 0 of \d+ tiles are 100% undetected.*minbfrac"),
        ({"minnumfalse": 5000}, r"Detection S/N: the sky gave \d+ noise measurements and 5000 are needed.*minnumfalse"),
        ({"segbfrac": 1}, r"Clump S/N: the sky gave 0 noise measurements and 100 are needed.*segbfrac"),
    ],
)
def test_each_fallback_is_reported_or_raised(image, preset, options, sentence, tmp_path):
    with pytest.warns(gpuchisel.ChiselWarning, match=sentence) as caught:
        result = gpuchisel.run(image, preset=preset, **options)
    assert [str(warning.message) for warning in caught] == result.notes
    assert caught[0].filename == __file__
    assert result.objects[180, 252] > 0
    result.write(tmp_path / "out.fits")
    assert gpuchisel.load(tmp_path / "out.fits").notes == result.notes
    with pytest.raises(gpuchisel.ChiselError, match=sentence):
        gpuchisel.run(image, preset=preset, strict=True, **options)


@pytest.mark.parametrize("preset", ["default", "paper", "gnuastro"])
def test_the_stated_thresholds_are_those_of_white_noise(preset):
    white = mock.observe(np.zeros((900, 900)), seed=0)
    measured = gpuchisel.run(white, preset=preset, snpermesh=False)
    stated = gpuchisel.run(white[:24, :24], preset=preset)
    assert stated.sn_threshold == pytest.approx(measured.sn_threshold, rel=0.2)
    assert stated.clump_sn_threshold == pytest.approx(measured.clump_sn_threshold, rel=0.25)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: np.random.default_rng(0).poisson(0.05, (300, 300)), "mostly zero counts"),
        (lambda: np.random.default_rng(0).poisson(0.002, (300, 300)), "mostly zero counts"),
        (lambda: mock.render(mock.field((300, 300))[1], (300, 300)), "no noise"),
        (lambda: mock.render([mock.Star(50, 50, 1e4)], (300, 300)) + 100, "no noise"),
        (lambda: np.add.outer(np.arange(200.0), np.arange(200.0)), "no noise"),
        (lambda: mock.observe(mock.render([mock.Sersic(150, 150, 3e9, 80)], (300, 300)), seed=0), "no sky"),
    ],
)
def test_data_outside_the_assumptions_is_named(make, named):
    with pytest.warns(gpuchisel.ChiselWarning, match=named):
        gpuchisel.run(make())
    with pytest.raises(gpuchisel.ChiselError):
        gpuchisel.run(make(), strict=True)


@pytest.mark.parametrize("shape", [(1, 500), (500, 1), (3, 400), (5, 5), (2, 1), (31, 33)])
def test_images_narrower_than_a_tile_or_a_kernel(shape):
    result = gpuchisel.run(noise(shape))
    assert result.objects.shape == shape
    assert np.abs(result.sky - 100).max() < 15


def test_a_small_cutout_still_finds_its_source_and_little_else():
    counts = [
        gpuchisel.run(mock.observe(mock.render([mock.Star(25, 25, 1e4)], (51, 51)), seed=seed)) for seed in range(20)
    ]
    assert all(result.clumps[25, 25] for result in counts)
    assert sum(len(result.catalog) for result in counts) <= 21


@pytest.mark.parametrize("name", trials.real_data.IMAGES)
def test_every_real_image_gives_a_result_that_holds_its_bright_peaks(name):
    result = gpuchisel.run(real_data.path_of(name))
    assert len(result.catalog) > 0
    assert np.isfinite(result.sky).all()
    assert any("assumptions" in note for note in result.notes) == (name == "xmm")
    if name != "xmm":
        assert not trials.bright_peaks(lambda image: result, real_data.image(name))["inside"] < 0.98


@pytest.mark.parametrize("scene", [trials.nebula, trials.crowded_field])
@pytest.mark.parametrize("side", [200, 700])
def test_bright_peaks_are_detected_on_nebulosity_and_in_crowds(scene, side):
    assert trials.bright_peaks(gpuchisel.detect, scene(1000, (side, side)))["inside"] >= 0.98
