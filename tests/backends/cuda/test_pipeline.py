"""The whole pipeline gives the CPU's results, on the rig and on a real device."""

import pickle

import numpy as np
import pytest

import gpuchisel
from bench import real_data
from gpuchisel import mock
from tests.conftest import assert_same_labels, assert_same_tables


def assert_backends_agree(image, **options):
    expected, found = (gpuchisel.run(image, backend=name, **options) for name in ("numpy", "cupy"))
    assert (found.backend, found.notes) == ("cupy", expected.notes)
    assert len(expected.clump_catalog) > 0
    assert_same_labels(found, expected)
    for name in ("sky", "sky_std", "subtracted", "sn_threshold", "clump_sn_threshold"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6)
    assert_same_tables(found.catalog, expected.catalog)
    assert_same_tables(found.clump_catalog, expected.clump_catalog)


def hard_scene():
    """A spiral arm, a saturated star, a masked core, blanks, padding and two channels, at a size that fits no block."""
    turns = np.linspace(2, 14, 150)
    arm = [mock.Star(50 + 2.9 * t * np.cos(t), 70 + 2.9 * t * np.sin(t), 900) for t in turns]
    stars = [mock.Star(140, 30, 8e6), mock.Star(130, 110, 2e6), mock.Sersic(165, 70, 4e4, 3)]
    image = np.minimum(mock.observe(mock.render(arm + stars, (149, 202)), seed=3), 40_000)
    image[:, 101:] += 150
    image[107:114, 127:134] = image[:, 60] = np.nan
    image[137:, :40] = 0
    return image


@pytest.mark.parametrize("preset", ["default", "paper", "gnuastro"])
def test_a_hard_mock(cuda, preset):
    assert_backends_agree(hard_scene(), preset=preset, nch1=2, smeshsize=16, upnum=25 * (preset == "default"))


def test_weights_masks_and_coarse_integers(cuda, image):
    weight = np.ones((130, 150))
    weight[:, :30], weight[:5] = 0.3, 0
    pixels = (image[120:250, 170:320] // 80).astype(np.int64)
    assert_backends_agree(pixels, weight=weight, mask=pixels % 37 == 0, segkernel=0, grownclumps=True, gain=80)


@pytest.mark.parametrize("name", ["decam", "jwst"])
def test_real_images(cuda, name):
    assert_backends_agree(real_data.path_of(name))


def test_a_cupy_array_in_gives_cupy_arrays_out(cuda, image, tmp_path):
    import cupy

    pixels = image[150:250, 200:290]
    given = cupy.asarray(np.ascontiguousarray(pixels))
    found, expected = gpuchisel.run(given, backend="cupy"), gpuchisel.run(pixels, backend="numpy")
    for name in ("detections", "clumps", "objects", "sky", "sky_std"):
        assert isinstance(getattr(found, name), cupy.ndarray)
        np.testing.assert_array_equal(getattr(found, name).get(), getattr(expected, name))
    np.testing.assert_array_equal(given.get(), pixels)
    assert isinstance(gpuchisel.detect(given, backend="numpy").sky, cupy.ndarray)
    found.write(tmp_path / "out.fits")
    assert_same_labels(gpuchisel.load(tmp_path / "out.fits"), expected)
    assert_same_labels(pickle.loads(pickle.dumps(found)), expected)


def test_later_steps_and_forced_photometry(cuda, image):
    pixels = image[150:250, 200:290]
    expected = gpuchisel.run(pixels, backend="numpy")
    assert_same_labels(gpuchisel.segment(expected, backend="cupy"), expected)
    assert_same_tables(gpuchisel.measure(expected, pixels, backend="cupy"), expected.catalog)


def test_values_near_the_smallest_float_are_not_flushed(cuda, small):
    tiny = ((small - 1e4).astype(float) * 1e-38).astype(np.float32)
    found, expected = (gpuchisel.detect(tiny, backend=name) for name in ("cupy", "numpy"))
    assert (np.abs(expected.subtracted) < np.finfo(np.float32).tiny).sum() > 20
    np.testing.assert_array_equal(found.subtracted, expected.subtracted)


def test_two_runs_differ_only_in_the_last_bits_of_their_sums(cuda, small):
    first, second = (gpuchisel.run(small, backend="cupy") for _ in range(2))
    assert_same_labels(first, second)
    for name in "flux", "flux_err", "x", "y":
        np.testing.assert_allclose(first.catalog[name], second.catalog[name], rtol=1e-13)


def test_work_in_flight_on_the_callers_stream(cuda, small):
    import cupy

    with cupy.cuda.Stream(non_blocking=True):
        result = gpuchisel.run(cupy.asarray(small) * 2, backend="cupy")
    np.testing.assert_array_equal(result.objects.get(), gpuchisel.run(small, backend="numpy").objects)


@pytest.mark.gpu
def test_a_large_field(gpu_backend):
    assert_backends_agree(mock.field((2100, 1900), seed=5)[0])
