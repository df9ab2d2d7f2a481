import numpy as np
import pytest

import gpuchisel
from gpuchisel.stages.detect.mode_search import mirror_modes


@pytest.mark.parametrize("seed", range(5))
def test_the_mode_stays_with_the_noise_when_signal_skews_the_sample(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(100, 10, 100_000)
    pure = gpuchisel.mode(values)
    assert pure.value == pytest.approx(100, abs=1)
    assert pure.quantile == pytest.approx(0.5, abs=0.04)
    assert pure.symmetricity > 0.2
    values[:40_000] += rng.exponential(100, 40_000)
    value, quantile, symmetricity = gpuchisel.mode(values)
    assert value == pytest.approx(100, abs=2)
    assert np.median(values) > 106
    assert quantile < 0.4
    assert symmetricity > 0.2


def test_the_lower_of_two_peaks_is_the_mode():
    rng = np.random.default_rng(0)
    assert gpuchisel.mode(np.r_[rng.normal(0, 1, 20_000), rng.normal(30, 5, 30_000)]).value == pytest.approx(0, abs=0.2)


def test_a_search_that_ends_early_changes_no_verdict():
    counts, modes = np.full(500, 1024), np.arange(20, 520)
    whole, early = (mirror_modes(counts, lambda mirrors: abs(mirrors - modes), least) for least in (0, 0.45))
    passes = whole > 0.45 * 1023
    assert np.array_equal(early > 0.45 * 1023, passes)
    assert np.array_equal(early[passes], whole[passes])
    assert (early != whole).any()


@pytest.mark.parametrize("least", [0, 0.49])
def test_trying_many_mirrors_at_once_changes_no_mode(least):
    rng, calls = np.random.default_rng(0), []
    counts, strays = rng.integers(0, 1500, 300), rng.integers(0, 9, (1500, 300)) - np.arange(1500)[:, None] // 9 + 200

    def distance(mirrors):
        calls.append(len(mirrors))
        return np.take_along_axis(strays, mirrors, axis=0)

    one_by_one, steps = mirror_modes(counts, distance, least), len(calls)
    assert np.array_equal(mirror_modes(counts, distance, least, at_once=32), one_by_one)
    assert len(calls) - steps <= 3 < steps


def test_coarse_integers_and_large_offsets():
    noise = np.random.default_rng(0).normal(size=50_000)
    coarse = gpuchisel.mode(np.rint(50 + noise).astype(np.uint8))
    assert (coarse.value, coarse.symmetricity > 0.2) == (50, True)
    assert gpuchisel.mode(noise + 1e9).value - 1e9 == pytest.approx(gpuchisel.mode(noise).value, abs=0.02)


def test_blank_and_masked_values_are_left_out():
    noise = np.random.default_rng(0).normal(size=5000)
    spoilt = np.ma.masked_equal(np.r_[noise, [np.nan, np.inf, -99] * 3000], -99)
    assert gpuchisel.mode(spoilt) == gpuchisel.mode(noise)


@pytest.mark.parametrize("values", [[], [1, 2], "text", [np.nan] * 50])
def test_too_little_is_refused(values):
    with pytest.raises(gpuchisel.ChiselError, match="The mode needs"):
        gpuchisel.mode(values)
