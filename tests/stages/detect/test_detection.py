"""Detection against known truth. `bench/accuracy.py` prints the same figures, with the peers'."""

import numpy as np
import pytest

import gpuchisel
from bench import trials
from bench.accuracy import ours
from gpuchisel import mock

SEEDS = range(1000, 1012)


def scene(preset, name):
    return trials.mean_of(lambda seed: trials.paper_scene(ours(preset=preset), name, seed), SEEDS)


def test_the_paper_preset_on_the_papers_scenes():
    purity = scene("paper", "purity")
    assert purity["completeness"] >= 0.80
    assert purity["false"] <= 5
    assert purity["sky_bias"] <= 4.5
    assert scene("paper", "large")["sky_bias"] <= 3.2


def test_the_default_preset_on_the_papers_scenes():
    purity, large = scene("default", "purity"), scene("default", "large")
    assert purity["completeness"] >= 0.94
    assert abs(large["sky_bias"]) <= 1
    assert max(purity["false"], large["false"]) <= 1.2


def test_correlated_noise_calibrates_itself():
    assert trials.mean_of(lambda seed: trials.correlated_noise(ours(), seed), SEEDS)["false"] <= 2


def test_the_sky_has_no_steps_but_at_channel_borders():
    image = mock.observe(np.zeros((800, 420)), seed=0)
    tilted = image + np.linspace(0, 200, image.shape[1], dtype=np.float32) + 500 * (np.arange(image.shape[1]) >= 210)
    result = gpuchisel.detect(tilted, nch1=2)
    steps = np.abs(np.diff(result.sky, axis=1)).max(axis=0)
    assert steps[209] == pytest.approx(500, abs=25)
    assert np.delete(steps, 209).max() < 1
    assert np.abs(np.diff(result.sky_std, axis=0)).max() < 0.1


def test_fullconvolution_smooths_across_channels(image):
    stepped = image + 5000 * (np.arange(image.shape[1]) >= 210)
    apart, across = (gpuchisel.detect(stepped, nch1=2, fullconvolution=full, keep_steps=True) for full in (False, True))
    assert np.median(across.steps["smoothed"][:, 209] - apart.steps["smoothed"][:, 209]) > 1000


def test_a_bright_sharp_source_escapes_erosion():
    image = mock.observe(np.zeros((300, 300)), seed=0)
    image[148:153, 148:153] -= 400
    image[149:152, 149:152] += 1000
    assert gpuchisel.detect(image, peaksigma=None).detections[150, 150]
    assert not gpuchisel.detect(image, noerodequant=1, peaksigma=None).detections[150, 150]


def test_counts_a_second_and_a_subtracted_sky(image):
    """Section 3.3: the subtracted sky's variance is put back, and the exposure time is inferred."""
    counts = gpuchisel.detect(image, preset="paper")
    subtracted = gpuchisel.detect(image - 10_000, preset="paper", skysubtracted=True)
    assert np.median(subtracted.sn_sample) == pytest.approx(np.median(counts.sn_sample), rel=0.01)
    slow, fast = (gpuchisel.detect((image - 10_000) / seconds, preset="gnuastro") for seconds in (1e4, 1e6))
    assert slow.sn_threshold == pytest.approx(fast.sn_threshold, rel=0.02)


def test_weights_even_out_a_mosaics_shallow_edge():
    rms = np.where(np.arange(1000) < 300, np.float32(5), 1) * np.ones((1000, 1), np.float32)
    rms[np.arange(1000) % 100 < 7] = 4
    false = np.zeros(2)
    for seed in range(3):
        image = 500 + rms * trials.noise(seed)
        result = gpuchisel.detect(image, weight=rms**-2)
        false += result.detections.max(), gpuchisel.detect(image).detections.max()
    assert false[0] <= 6
    assert false[1] > 100
    np.testing.assert_allclose(result.sky_std, rms, rtol=0.05)
    np.testing.assert_allclose(result.subtracted + result.sky, image, rtol=1e-6)


def test_a_star_in_a_dark_lane_is_detected():
    model = mock.render([mock.Star(210, 210, 3e4)], (420, 420)) + 4000 * (
        1 - np.exp(-(((np.arange(420) - 210) / 15) ** 2))
    )
    image = mock.observe(model, seed=0)
    assert gpuchisel.detect(image).detections[210, 210]
    assert not gpuchisel.detect(image, peaksigma=None).detections[210, 210]


def test_the_rim_of_a_dead_column_is_not_a_peak():
    image = mock.observe(np.zeros((420, 420)), seed=0)
    image[:, 100] = image[300, 300] = 0
    assert gpuchisel.detect(image).detections.max() == gpuchisel.detect(image, peaksigma=None).detections.max()
