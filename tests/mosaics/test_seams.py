"""An image in strips gives what it gives whole."""

import numpy as np
import pytest

import gpuchisel
from gpuchisel import mock
from gpuchisel.stages.sources.flags import Flags
from tests.backends.cuda.test_pipeline import hard_scene
from tests.conftest import assert_same_labels
from tests.mosaics.conftest import assert_same_result, assert_same_rows, both, in_strips


@pytest.mark.parametrize("preset", ["default", "paper", "gnuastro"])
def test_a_field(image, preset):
    strips, whole = both(image, 100, preset=preset, upnum=20, apertures=[3, 8], gain=1)
    assert_same_result(strips, whole)
    assert strips.notes == whole.notes
    np.testing.assert_allclose(strips.model, whole.model, 1e-3, 0.1)
    assert np.mean(strips.source_map != whole.source_map) < 1e-4


def test_blanks_padding_saturation_and_channels():
    assert_same_result(*both(hard_scene(), 30, nch1=2, smeshsize=16))


def test_a_mask_and_weights(image):
    weight = np.ones(image.shape, np.float32)
    weight[:, :90], weight[:25] = 0.3, 0
    assert_same_result(*both(image, 90, weight=weight, mask=np.random.default_rng(2000).random(image.shape) < 0.01))


def test_wide_empty_areas(image):
    holed = np.vstack([np.full((230, 420), np.nan), image[:150], np.zeros((260, 420)), image[150:]])
    assert_same_result(*both(holed.astype(np.float32), 100))


def test_a_giant_and_a_trail_that_cross_every_seam():
    shape = 700, 500
    light = mock.render([mock.Sersic(300, 350, 2e7, 70, 1, 0.5, 80)], shape)
    light += mock.render(mock.field(shape, seed=2)[1][9:], shape)
    light[:, 60:64] += 300
    strips, whole = both(mock.observe(light, seed=2), 40)
    assert np.any(whole.detections[5, 62] == whole.detections[-5, 58:66])
    np.testing.assert_array_equal(strips.detections, whole.detections)
    np.testing.assert_array_equal(strips.sky, whole.sky)

    giant = [each.sources[np.argmax(each.sources["flux"])] for each in (strips, whole)]
    assert giant[0]["flux"] == pytest.approx(giant[1]["flux"], abs=0.1 * giant[1]["flux_err"])
    assert len(strips.sources) == len(whole.sources)

    flagged = (strips.catalog["flags"] & Flags.INEXACT) > 0
    assert 0 < flagged.sum() < len(flagged) / 2
    assert not (whole.catalog["flags"] & Flags.INEXACT).any()
    objects = np.asarray(strips.objects)
    for number in strips.catalog["id"][~flagged]:
        mine = objects == number
        np.testing.assert_array_equal(mine, whole.objects == whole.objects[mine][0])


def test_later_steps(image, result):
    options = in_strips(100) | {"backend": "numpy"}
    assert_same_labels(gpuchisel.segment(gpuchisel.detect(image, **options)), result)
    other = image[::-1].copy()
    for table in "objects", "sources":
        expected = gpuchisel.measure(result, other, table=table, backend="numpy")
        assert_same_rows(gpuchisel.measure(result, other, table=table, **options), expected)


def test_a_profile_and_the_psf(image):
    strips, whole = both(image, 100)
    brightest = whole.sources["id"][np.argmax(whole.sources["flux"])]
    assert_same_rows(strips.profile(brightest), whole.profile(brightest))
    np.testing.assert_allclose(strips.psf, whole.psf, atol=1e-5)


def test_parts_on_a_gpu(cuda, image):
    pixels = image[130:250, 200:290]
    found = gpuchisel.run(pixels, backend="cupy", **in_strips(60, 90))
    assert found.backend == "cupy"
    assert_same_result(found, gpuchisel.run(pixels, backend="numpy"))


@pytest.mark.emulated
def test_parts_fit_the_card(machine, image):
    pixels = image[50:350, 150:350]
    machine.racing, machine.cards[0].capacity = False, 1.5e6
    found = gpuchisel.detect(pixels, backend="cupy", progress=False)
    assert found.backend == "cupy"
    assert not isinstance(found.detections, np.ndarray)
    assert machine.traffic.launches
    np.testing.assert_array_equal(found.detections, gpuchisel.detect(pixels, backend="numpy").detections)
