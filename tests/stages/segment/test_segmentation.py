import numpy as np
import pytest

import gpuchisel
from bench import trials
from bench.accuracy import ours
from gpuchisel import mock

PRESETS = ["default", "paper", "gnuastro"]


def observed(*sources, seed=0):
    return mock.observe(mock.render(sources, (420, 420)), seed=seed)


def distinct(labels):
    return len(set(labels.ravel()) - {0})


@pytest.mark.parametrize("preset", PRESETS)
def test_two_blended_galaxies_are_two_objects(preset):
    result = gpuchisel.run(observed(mock.Sersic(190, 200, 1.2e5, 5), mock.Sersic(228, 200, 1e5, 5)), preset=preset)
    assert result.detections[200, 190] == result.detections[200, 228] > 0
    pair = result.catalog[result.objects[200, [190, 228]] - 1]
    assert pair["x"].tolist() == pytest.approx([190, 228], abs=2)  # each is drawn towards the other's wing
    assert pair["flux"].tolist() == pytest.approx([1.2e5, 1e5], rel=0.08)
    assert (pair["flags"] == 4).all()


@pytest.mark.parametrize("preset", PRESETS)
def test_a_clumpy_galaxy_is_one_object_with_its_clumps(preset):
    knots = [mock.Star(200 + dx, 200 + dy, 4e4) for dx, dy in [(-14, 3), (12, 9), (2, -15)]]
    result = gpuchisel.run(observed(mock.Sersic(200, 200, 1.5e6, 14), *knots), preset=preset)
    places = [200, 203, 209, 185], [200, 186, 212, 202]
    assert distinct(result.objects[places]) == 1
    assert distinct(result.clumps[places]) == 4
    assert set(result.clump_catalog["object_id"][result.clumps[places] - 1]) == {result.objects[200, 200]}


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("core", ["saturated", "masked"])
def test_a_saturated_or_masked_core_is_one_clump(preset, core):
    image = observed(mock.Sersic(191.5, 191.5, 6e7, 7, 1, 0.5, 40))  # on the corner of four tiles
    inside = image > 100_000
    image[inside] = 100_000 if core == "saturated" else np.nan
    result = gpuchisel.run(image, preset=preset)
    assert distinct(result.clumps[175:210, 175:210]) == 1
    assert not any("padding" in note for note in result.notes)
    assert not result.objects[np.isnan(image)].any()


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("width", [1, 3, 7])
def test_a_masked_column_does_not_cut_a_galaxy(preset, width):
    mask = np.zeros((420, 420), bool)
    mask[:, 200 : 200 + width] = True
    result = gpuchisel.run(observed(mock.Sersic(201, 200, 8e5, 10)), mask=mask, preset=preset)
    assert distinct(result.objects[185:215, 185:220]) == distinct(result.detections[185:215, 185:220]) == 1
    assert not (result.detections | result.clumps | result.objects)[mask].any()
    assert result.catalog["flags"][result.objects[200, 195] - 1] & 2


def test_the_default_clump_test():
    find = ours(gpuchisel.run)
    assert trials.close_pairs(find, 6, seed=1000)["split"] >= 0.9
    assert trials.saturated_stars(find, 1000)["one clump"] == 1
    assert trials.edge_stars(find, 1000)["has a clump"] == 1
    galaxies = trials.smooth_galaxies(find, 1000)
    assert galaxies["no clump"] == 0
    assert galaxies["false clumps"] < 1


def test_grownclumps_and_noobjects(result):
    grown, unsplit = gpuchisel.segment(result, grownclumps=True), gpuchisel.segment(result, noobjects=True)
    assert (grown.clumps[result.clumps > 0] > 0).all()
    alone = result.catalog[(result.catalog["n_clumps"] <= 1) & (result.catalog["flags"] & 4 == 0)]
    assert grown.clumps[np.isin(result.objects, alone["id"])].all()
    np.testing.assert_array_equal(unsplit.objects, result.detections)
    np.testing.assert_array_equal(unsplit.clumps, result.clumps)


@pytest.mark.parametrize("peak", [1e10, 1e12])
def test_the_noise_on_a_saturated_star_s_wings_makes_no_clumps(peak):
    y, x = np.ogrid[-600:600, -600:600]
    light = 1000 + peak * (1 + (y * y + x * x) / 9) ** -2.5
    image = np.minimum(np.random.default_rng(2000).normal(light, np.sqrt(light)), 65535).astype("u2")

    def clumps_of_the_star(**options):
        result = gpuchisel.run(image, **options)
        return result.catalog["n_clumps"][result.objects[600, 600] - 1]

    assert clumps_of_the_star() == 1 < clumps_of_the_star(clumppurity=0)


def test_a_star_s_masked_core_and_trail_do_not_split_it():
    y, x = np.ogrid[-150:150, -150:150]
    light = 1e6 * (1 + (y * y + x * x) / 9) ** -2.0
    image = light + np.random.default_rng(2000).standard_normal(light.shape)
    image[(light > 3000) | (np.abs(x) < 8 * (1 - np.abs(y) / 140))] = np.nan
    objects = gpuchisel.run(image).objects
    assert objects[150, 125] == objects[150, 175] > 0
