"""Shapes, haloes, companions, knots, and the marks that bright stars leave."""

import numpy as np
import pytest

import gpuchisel
from bench.sources import matched, star_light
from tests.stages.sources.conftest import galaxy, noise, sources_of

SHAPE = (600, 600)


def test_a_galaxy_s_size_shape_and_flux():
    result = sources_of(galaxy(SHAPE, 300.3, 280.7, 1e5, 12, axis_ratio=0.5, degrees=30))
    [row], [distance] = matched(result.sources, [(300.3, 280.7)])
    assert distance < 0.05
    assert row["flux"] == pytest.approx(1e5, rel=0.02)
    assert row["half_light_radius"] == pytest.approx(12, rel=0.04)
    assert (row["semi_major"], row["semi_minor"]) == pytest.approx((12 * 2**0.5, 12 / 2**0.5), rel=0.04)
    assert row["axis_ratio"] == pytest.approx(0.5, abs=0.02)
    assert row["position_angle"] == pytest.approx(30, abs=1)
    assert row["area"] == pytest.approx(np.pi * row["aperture_radius"] ** 2, rel=0.03)
    assert abs(row["background"]) < 0.1
    assert (row["flags"], row["parent_id"]) == (0, 0)
    at = 281, 300
    assert (row["id"], row["detection_id"], row["object_id"]) == (
        result.source_map[at],
        result.detections[at],
        result.objects[at],
    )
    assert np.std((result.subtracted - result.model)[240:320, 260:340]) < 1.1


def test_a_giant_keeps_its_halo_and_its_companions_get_only_their_own_light():
    halo = galaxy(SHAPE, 300, 300, 4e5, 30, 0.8, 70, n=3)
    places = [(300 + r * np.cos(r), 300 + r * np.sin(r)) for r in range(30, 80, 7)]
    result = sources_of(halo, places, 600.0)
    [giant], _ = matched(result.sources, [(300, 300)])
    rows, distance = matched(result.sources, places)
    assert giant["flux"] == pytest.approx(4e5, rel=0.1)
    assert distance.max() < 0.3
    np.testing.assert_allclose(rows["flux"], 600, rtol=0.2)
    assert set(rows["parent_id"]) == {giant["id"]}

    star, (y, x) = star_light(SHAPE, places[:1], 600.0, 3.0), np.indices(SHAPE)
    window = np.hypot(x - places[0][0], y - places[0][1]) < rows["aperture_radius"][0]
    assert rows["blend_fraction"][0] == pytest.approx(np.sum(window * halo) / np.sum(window * (halo + star)), abs=0.07)
    assert rows["flags"][0] & 4


def test_knots_are_parts_of_their_disc_whose_flux_includes_them():
    places = [(300 + r * np.cos(r), 300 + r * np.sin(r)) for r in range(14, 40, 3)]
    sources = sources_of(galaxy(SHAPE, 300, 300, 3e5, 30), places, 1200.0).sources
    near = sources[np.hypot(sources["x"] - 300, sources["y"] - 300) < 60]
    [disc], knots = near[near["primary"]], near[~near["primary"]]
    assert len(knots) == len(places)
    assert set(knots["parent_id"]) == {disc["id"]}
    assert (knots["flags"] & 16).all()
    assert disc["flux"] == pytest.approx(3e5 + 1200 * len(places), rel=0.015)


@pytest.mark.parametrize(("radius", "peak"), [(15, 0.9), (50, 0.4)], ids=["dwarf", "diffuse"])
def test_faint_wide_light_gets_a_row(radius, peak):
    light = galaxy((1000, 1000), 500, 500, 1, radius, n=0.7)
    light *= peak / light.max()
    [row], [distance] = matched(sources_of(light).sources, [(500, 500)])
    assert distance < radius / 3
    assert row["flux"] == pytest.approx(light.sum(), rel=0.3)


def marked_star(mark):
    y, x = np.indices(SHAPE) - 300
    light = star_light(SHAPE, [(300, 300)], 3e6, 3.0) + 3e3 * (1 + (x * x + y * y) / 25) ** -1.5
    trail = np.abs(x) < 3 * (1 - np.abs(y) / 120)
    spikes = (np.exp(-((x - y) ** 2) / 6) + np.exp(-((x + y) ** 2) / 6)) * 3e4 / (100 + x * x + y * y)
    return {
        "saturated": np.minimum(light, 3000),
        "masked core": np.where(light > 3000, np.nan, light),
        "bleed trail": np.where(trail, 3000, np.minimum(light, 3000)),
        "masked trail": np.where(trail | (light > 3000), np.nan, light),
        "spikes": light + spikes * (1 + 0.4 * np.cos(np.hypot(x, y) / 2)),
    }[mark]


@pytest.mark.parametrize("mark", ["saturated", "masked core", "bleed trail", "masked trail", "spikes"])
def test_a_bright_star_is_one_source_whatever_marks_it_leaves(mark):
    sources = sources_of(marked_star(mark)).sources
    distance = np.hypot(sources["x"] - 300, sources["y"] - 300)[sources["primary"]]
    assert np.count_nonzero(distance < 125) == 1
    assert distance.min() < 1


def test_a_lone_saturated_star_is_not_taken_for_the_seeing():
    assert gpuchisel.run(np.minimum(marked_star("saturated"), 100) + noise(SHAPE)).seeing == 3.0
