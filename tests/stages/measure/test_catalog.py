import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpuchisel
from bench import trials
from gpuchisel import mock

CENTRES = [(x + 0.3, y + 0.6) for y in range(40, 400, 80) for x in range(40, 400, 80)]


@pytest.fixture(scope="module")
def model():
    return mock.render([mock.Sersic(x, y, 3e4, 3) for x, y in CENTRES], (400, 400))


def test_measurements_match_the_truth():
    galaxy, round_one = mock.Sersic(100.3, 120.6, 3e6, 10, 0.5, 0.5, 30), mock.Sersic(300.2, 280.7, 3e6, 8, 1)
    sharp = mock.render([galaxy, round_one], (400, 400), psf=np.ones((1, 1)))
    result = gpuchisel.run(mock.observe(sharp, seed=0), zeropoint=25)
    first, second = result.catalog[result.objects[[120, 280], [100, 300]] - 1]
    sigma = 10 / np.sqrt(2 * np.log(2))
    assert (first["x"], first["y"], first["x_image"], first["y_image"]) == pytest.approx(
        (100.3, 120.6, 101.3, 121.6), abs=0.15
    )
    assert (first["flux"], first["semi_major"], first["axis_ratio"]) == pytest.approx((3e6, sigma, 0.5), rel=0.03)
    assert first["position_angle"] == pytest.approx(30, abs=1)
    assert first["mag"] == pytest.approx(25 - 2.5 * np.log10(3e6), abs=0.01)
    assert first["surface_brightness"] == pytest.approx(first["mag"] + 2.5 * np.log10(first["area"]))
    assert (first["sky"], first["sky_std"]) == pytest.approx((10_000, 100), abs=3)
    assert second["half_light_radius"] == pytest.approx(8, rel=0.03)
    rows, columns = np.nonzero(result.objects == first["id"])
    assert list(first["xmin", "xmax", "ymin", "ymax"]) == [columns.min(), columns.max(), rows.min(), rows.max()]
    assert first["peak"] == result.subtracted[rows, columns].max()
    assert result.catalog.meta["SBLIMIT"] == pytest.approx(25 - 2.5 * np.log10(3 * 100 / 10), abs=0.02)


def test_the_river_level_removes_what_lies_under_a_clump():
    model = mock.render([mock.Star(200, 200, 1e5)], (420, 420))
    model[160:240, 160:240] += 400
    result = gpuchisel.run(mock.observe(model, seed=0))
    clump = result.clump_catalog[result.clumps[200, 200] - 1]
    assert clump["river_level"] == pytest.approx(400, abs=60)
    assert clump["flux"] > 1.4e5
    assert clump["flux_above_river"] == pytest.approx(1e5, rel=0.1)


def test_quoted_errors_match_the_scatter_over_repeated_noise(model):
    labels = gpuchisel.run(mock.observe(model, seed=99)).objects
    rows = np.array(
        [gpuchisel.measure(labels, mock.observe(model, seed=seed), gain=1).as_array() for seed in range(20)]
    )
    for name in ("flux", "x", "y"):
        scatter = rows[name].std(axis=0, ddof=1) / rows[f"{name}_err"].mean(axis=0)
        assert np.sqrt(np.mean(scatter**2)) == pytest.approx(1, abs=0.15), name


def test_gain_adds_source_noise_and_changes_no_label(image, result):
    with_gain = gpuchisel.run(image, gain=2, backend="numpy")
    assert_array_equal(with_gain.objects, result.objects)
    assert_allclose(with_gain.catalog["flux_err"] ** 2, result.catalog["flux_err"] ** 2 + result.catalog["flux"] / 2)


def test_empirical_errors_stay_right_under_correlated_noise(model):
    labels = ndimage.label(model > 30)[0]

    def table(realisation, **options):
        return gpuchisel.measure(
            labels, model + 200 * ndimage.gaussian_filter(trials.noise(realisation, model.shape), 1), **options
        )

    scatter = np.sqrt(np.var([table(seed)["flux"] for seed in range(16)], axis=0, ddof=1).mean())
    measured = table(0, upnum=200, upnsigma=3)
    assert np.median(measured["flux_err_empirical"]) == pytest.approx(scatter, rel=0.15)
    assert np.median(measured["flux_err"]) < scatter / 2
    assert_allclose(measured["upper_limit"], 3 * measured["flux_err_empirical"])
    assert_array_equal(measured["upper_limit"], table(0, upnum=200, upnsigma=3)["upper_limit"])
    assert (measured["upper_limit"] != table(0, upnum=200, upnsigma=3, seed=1)["upper_limit"]).all()


def test_forced_photometry_uses_each_bands_own_sky(model):
    result = gpuchisel.run(mock.observe(model, seed=0))
    other = gpuchisel.measure(result, mock.observe(0.5 * model, sky=400, seed=1))
    assert_array_equal(other["area"], result.catalog["area"])
    truth = ndimage.sum_labels(0.5 * model, result.objects, other["id"])
    assert (np.abs(other["flux"] - truth) < 4 * other["flux_err"]).all()
    assert_allclose(other["sky"], 400, atol=1)
    with pytest.raises(gpuchisel.ChiselError, match="shape 400 x 399, but the labels have 400 x 400"):
        gpuchisel.measure(result, model[:, 1:])


@pytest.mark.parametrize("highest", [900, 2_000_000_000])
def test_any_label_image_keeps_its_ids_and_bad_objects_are_flagged(highest):
    image, labels = mock.observe(np.zeros((300, 300)), seed=0), np.zeros((300, 300), np.int64)
    labels[:5, 20:25], labels[50:55, 50:55], labels[100:105, 100:105], labels[200:205, 200:205] = 7, 3, 40, highest
    labels[250, 250] = -1
    image[:5, 20:25] += 500
    image[50:55, 50:55] -= 5000
    image[100:105, 100:105] = np.nan
    image[200:205, 200:205] += 500
    image[205, 205] = np.inf
    table = gpuchisel.measure(labels, image, upnum=30)
    assert table["id"].tolist() == [3, 7, 40, highest]
    assert table["flags"].tolist() == [8, 1, 10, 2]
    assert table["area"].tolist() == [25, 25, 0, 25]
    assert table["x"][[0, 2]].tolist() == [52, 102]
    assert np.isnan(table["mag"]).tolist() == [True, False, True, False]
