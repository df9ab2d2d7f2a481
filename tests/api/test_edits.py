"""A result's images may be edited in place, and every later step and the file follow."""

import pickle

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from tests.conftest import assert_same_labels, assert_same_tables

TRAIL = np.s_[45:76]


@pytest.fixture(scope="module")
def with_a_trail(image):
    return image + 800 * np.exp(-((np.arange(len(image))[:, None] - 60) ** 2) / 8).astype("f4")


def loaded(result, folder, name="out.fits"):
    result.write(folder / name)
    return gpuchisel.load(folder / name)


def test_a_detection_s_edit_reaches_the_objects_and_the_sources(with_a_trail, tmp_path):
    detection = gpuchisel.detect(with_a_trail, backend="numpy")
    assert (np.abs(gpuchisel.measure(detection, table="sources")["y"] - 60) < 3).any()
    detection.detections[TRAIL] = 0
    live = gpuchisel.segment(detection)
    assert_array_equal(live.objects > 0, detection.detections > 0)
    for form in detection, pickle.loads(pickle.dumps(detection)), loaded(detection, tmp_path):
        again = gpuchisel.segment(form)
        assert_same_labels(again, live)
        assert not (np.abs(gpuchisel.measure(again, table="sources")["y"] - 60) < 10).any()


@pytest.mark.parametrize("name", ["detections", "objects"])
@pytest.mark.parametrize("form", ["fresh", "measured", "loaded"])
def test_a_result_s_edit_reaches_its_tables_and_its_file(with_a_trail, tmp_path, name, form):
    result = gpuchisel.run(with_a_trail, backend="numpy")
    result = loaded(result, tmp_path, "first.fits") if form == "loaded" else result
    if form != "fresh":
        result.catalog["mine"], result.sources["mine"] = 10 * result.catalog["id"], result.sources["x"] + 1
    getattr(result, name)[TRAIL] = 0
    if form == "fresh":
        assert not result.clumps[TRAIL].any()

    ids = np.unique(gpuchisel.measure(result)["id"])
    from_the_file = loaded(result, tmp_path)
    assert_same_labels(from_the_file, result)
    for each in result, from_the_file:
        assert not each.objects[TRAIL].any() and not each.clumps[TRAIL].any()
        for table, labels in (each.catalog, each.objects), (each.clump_catalog, each.clumps):
            assert_array_equal([table["id"], table["area"]], np.unique(labels[labels > 0], return_counts=True))
        assert_array_equal(each.catalog["detection_id"], [each.detections[each.objects == n][0] for n in ids])
        assert not (np.abs(each.sources["y"] - 60) < 10).any()
        if form != "fresh":
            assert_array_equal(each.catalog["mine"], 10 * ids)
            assert np.ma.median(each.sources["mine"] - each.sources["x"]) == pytest.approx(
                1, abs=0.1
            )  # they are fitted anew
    assert_array_equal(gpuchisel.measure(result, with_a_trail)["id"], ids)
    assert fits.getval(tmp_path / "out.fits", "NUMLABS", "OBJECTS") == len(ids)
    assert f"{len(ids)} objects" in repr(result)


def test_objects_that_are_merged_keep_their_light(image):
    result = gpuchisel.run(image, backend="numpy")
    before = result.catalog["flux"][1:3].sum()
    result.objects[result.objects == 3] = 2
    table = gpuchisel.measure(result)
    assert (table["id"][2], table["flux"][1]) == (4, pytest.approx(before))


def test_edited_pixels_and_noise_are_used_and_written(image, tmp_path):
    result = gpuchisel.run(image, backend="numpy")
    before = gpuchisel.measure(result)
    result.subtracted[...] *= 2
    result.sky_std[...] *= 3
    result.write(tmp_path / "out.fits", compact=True)
    again = gpuchisel.load(tmp_path / "out.fits")
    assert_allclose(
        [again.catalog["flux"], again.catalog["flux_err"]], [2 * before["flux"], 3 * before["flux_err"]], 1e-5
    )
    assert_array_equal(again.sky_std, result.sky_std)


def test_looking_is_not_editing(image, result):
    looked = gpuchisel.run(image, backend="numpy")
    table = looked.catalog
    assert looked.objects.any() and looked.sky.any()
    assert_same_tables(gpuchisel.measure(looked), result.catalog, rtol=0)
    assert looked.catalog is table and not any("edited" in note for note in looked.notes)


def test_an_edit_on_the_gpu(cuda, image, real_cupy):
    detection = gpuchisel.detect(real_cupy.asarray(image[130:230, 170:290]), backend="cupy")
    labels = detection.detections.get()
    labels[:50] = 0
    detection.detections.set(labels)
    assert_array_equal(gpuchisel.segment(detection, backend="numpy").objects.get() > 0, labels > 0)
