"""The bounds that the source table is held to, on mock surveys and on real images."""

import numpy as np
import pytest

import gpuchisel
from bench import real_data
from bench import sources as bench


def test_a_deep_field():
    score = bench.score(bench.ours, "deep", False, range(2000, 2003))  # one seed scatters by 0.01
    assert score["all 10-inf good"] >= 0.89  # keeping real galaxies whole costs these ellipses about 0.01
    assert score["all 5-7 found"] >= 0.55
    assert score["unmatched"] <= 40
    assert abs(score["alone 10-30 bias"]) <= 0.12
    assert score["alone 10-30 offset"] <= 0.27
    assert 0.8 <= score["alone 10-30 pull"] <= 1.3


def test_a_cluster():
    score = bench.score(bench.ours, "cluster", False, [2000])
    assert score["all 10-inf good"] >= 0.85
    assert score["giant found"] == 1
    assert abs(score["giant bias"]) <= 0.15


def test_faint_stars_added_to_kids():
    _, bias, offset = bench.added_stars(real_data.image("kids_r")[1000:2000, 1000:2000], 10, 2000)["elsewhere"]
    assert abs(bias) < 0.08
    assert offset < 0.35


def test_stars_added_on_the_haloes_of_bright_stars():
    figures = bench.added_stars(real_data.image("dragonfly"), 30, 2000, step=25)
    assert figures["on haloes"][1] == pytest.approx(figures["elsewhere"][1], abs=0.15)
    assert figures["on haloes"][0] >= 0.9


def test_the_haloes_of_stars_far_brighter_than_the_rest_are_taken_away():
    result = gpuchisel.run(real_data.path_of("dragonfly"))
    residual, (y, x) = (result.subtracted - result.model) / result.sky_std, np.indices(result.sky.shape)
    for centre in 103 + 254j, 392 + 260j:
        for radius in range(30, 100, 10):  # the brighter has 30 sigma a pixel at the first
            assert abs(np.median(residual[np.abs(np.abs(x + 1j * y - centre) - radius) < 5])) < 1


def test_m51_is_one_source_and_one_object():
    result = gpuchisel.run(real_data.path_of("m51"))
    [nucleus], [distance] = bench.matched(result.sources, [(257, 258)])
    assert distance < 2
    assert nucleus["flux"] == pytest.approx(np.nansum(result.subtracted), rel=0.15)
    assert len(np.unique(result.objects[150:380, 150:400])) == 1
