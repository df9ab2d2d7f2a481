"""The public steps, and what results promise."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_array_equal

import gpuchisel
from gpuchisel import mock
from gpuchisel.backends.numpy import threads
from tests.conftest import assert_same_labels, assert_same_tables


def test_what_a_result_holds(result, image):
    assert not result.notes
    for name in "detections", "clumps", "objects", "sky", "sky_std", "subtracted":
        dtype = np.float32 if name in ("sky", "sky_std", "subtracted") else np.int32
        assert (getattr(result, name).shape, getattr(result, name).dtype) == (image.shape, dtype)
    for labels in result.detections, result.clumps, result.objects:
        numbers, first = np.unique(labels, return_index=True)
        assert_array_equal(numbers, np.arange(labels.max() + 1))
        assert (np.diff(first[1:]) > 0).all()
    assert_array_equal(result.objects > 0, result.detections > 0)
    assert (result.objects[result.clumps > 0] > 0).all()
    assert " ".join(result.catalog.colnames[:13]) == "id x y x_image y_image ra dec area flux flux_err sn mag mag_err"
    assert all(column.description for column in result.clump_catalog.itercols())
    np.testing.assert_allclose(result.subtracted + result.sky, image, rtol=1e-6)
    assert min(len(result.sn_sample), len(result.clump_sn_sample)) > 100
    assert {"threshold", "clumps", "catalog"} < result.timings.keys()


@pytest.mark.parametrize("preset", ["default", "paper", "gnuastro"])
def test_threads_change_nothing(image, preset, monkeypatch):
    monkeypatch.setattr(threads, "LEAST_PIXELS_A_TASK", 1000)
    one, many = (gpuchisel.run(image, preset=preset, backend="numpy", threads=count) for count in (1, 5))
    assert_same_labels(one, many)
    assert_array_equal(one.catalog.as_array().tobytes(), many.catalog.as_array().tobytes())


@pytest.mark.parametrize("power", [-100, -7, 3, 80])
def test_a_power_of_two_changes_no_label(image, result, power):
    scaled = gpuchisel.run(image * np.float32(2.0**power), backend="numpy")
    assert_same_labels(scaled, result)
    assert_array_equal(scaled.catalog["flux"], result.catalog["flux"] * 2.0**power)


@pytest.mark.parametrize(("scale", "offset"), [(3.7e-6, -0.037), (1e30, 0), (0.01, 1e9)])
def test_other_units_change_only_what_rounding_does(image, result, scale, offset):
    other = gpuchisel.run(image.astype(float) * scale + offset, backend="numpy")
    assert np.mean(other.objects != result.objects) < 1e-3
    np.testing.assert_allclose(other.catalog["flux"] / scale, result.catalog["flux"], rtol=0.02)


def test_step_by_step_equals_run(image, result):
    detection = gpuchisel.detect(image, backend="numpy")
    segmentation = gpuchisel.segment(detection)
    assert_same_labels(segmentation, result)
    assert_same_tables(gpuchisel.measure(segmentation), result.catalog)
    assert_same_tables(gpuchisel.measure(segmentation, image, clumps=True), result.clump_catalog)
    assert not hasattr(detection, "clumps")
    assert len(gpuchisel.measure(detection)) == detection.detections.max()


def test_segmenting_again_reuses_the_detection(result, monkeypatch):
    monkeypatch.setattr("gpuchisel.api.assemble.detect", None)
    before = result.objects.copy()
    again = gpuchisel.segment(result, objbordersn=1e9)
    assert again.objects.max() > result.objects.max()
    assert (again.params.objbordersn, result.params.objbordersn) == (1e9, 1)
    assert_array_equal(result.objects, before)
    assert gpuchisel.segment(result, preset="paper").params.clumptest == "mean"
    with pytest.raises(gpuchisel.ChiselError, match="qthresh belongs to an earlier step"):
        gpuchisel.segment(result, qthresh=0.4)


def test_a_segmentation_gives_its_tables(result, tmp_path):
    again = gpuchisel.segment(result, objbordersn=1e9)
    again.write(tmp_path / "labels.fits")
    expected = gpuchisel.measure(again)
    assert len(expected) == again.objects.max() > len(result.catalog)
    for each in again, gpuchisel.load(tmp_path / "labels.fits"):
        assert type(each) is gpuchisel.Segmentation
        assert_array_equal(each.catalog["area"], np.bincount(each.objects.ravel())[1:])
        np.testing.assert_allclose(each.catalog["flux"], expected["flux"], rtol=1e-4)
        assert (len(each.clump_catalog), len(each.sources)) == (each.clumps.max(), len(result.sources))
    again.objects[again.objects == 1] = 0
    again.write(tmp_path / "measured.fits")
    assert list(gpuchisel.load(tmp_path / "measured.fits").catalog["id"]) == list(expected["id"][1:])
    gpuchisel.segment(result).write(tmp_path / "objects.ecsv", table="objects")
    assert len(Table.read(tmp_path / "objects.ecsv")) == len(result.catalog)


def test_no_detections_is_a_normal_result(tmp_path):
    result = gpuchisel.run(mock.observe(np.zeros((300, 300)), seed=0), scalesigma=9, upnum=30)
    assert (result.objects.max(), len(result.catalog), len(result.clump_catalog)) == (0, 0, 0)
    result.write(tmp_path / "empty.fits")
    assert gpuchisel.load(tmp_path / "empty.fits").catalog.colnames == result.catalog.colnames


def test_a_kernel_as_an_array_or_a_file(image, result, tmp_path):
    fits.writeto(tmp_path / "psf.fits", mock.moffat(3))
    as_array, as_file = (gpuchisel.run(image, kernel=kernel) for kernel in (mock.moffat(3), tmp_path / "psf.fits"))
    assert_same_labels(as_array, as_file)
    assert (as_array.detections != result.detections).any()


def test_pickling(result):
    copy = pickle.loads(pickle.dumps(result))
    assert_same_labels(copy, result)
    assert_same_tables(copy.catalog, result.catalog)
    assert_same_labels(gpuchisel.segment(copy), result)
    assert repr(copy) == repr(result)


def test_photutils(result):
    converted = result.to_photutils()
    assert_array_equal(converted.areas, result.catalog["area"])
    assert_array_equal(result.to_photutils("clumps").data, result.clumps)
    assert_array_equal(gpuchisel.measure(converted, result.subtracted)["area"], result.catalog["area"])


def objects_of(image):
    return gpuchisel.run(image, backend="numpy", threads=2).objects


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_two_threads_at_once_and_a_forked_process(image, monkeypatch):
    monkeypatch.setattr(threads, "LEAST_PIXELS_A_TASK", 1000)
    images = [image, image[::-1]] * 2
    expected = list(map(objects_of, images))
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(list(pool.map(objects_of, images)), expected)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(objects_of, [image]).get(60), expected[0])
