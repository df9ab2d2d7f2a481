"""What a release wrote opens whole. The samples were written by that release, and never change."""

import gzip
import pickle
import pickletools
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.utils import minversion
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from gpuchisel.settings.params import FIELDS, UNRECORDED
from tests.conftest import assert_same_labels, assert_same_tables
from tests.released.test_interface import RELEASES

SAMPLES = Path(__file__).with_name("formats")
PICKLE = SAMPLES / "version-0.1.pickle.gz"
DETECTED = ["subtracted", "detections", "sky", "sky_std"]
SEGMENTED = [*DETECTED, "clumps", "objects"]


@pytest.fixture
def pickled():
    """From the same run as the "wcs" files."""
    if not minversion("astropy", "7.2"):
        pytest.skip("the pickle holds a WCS, which an older astropy than its own cannot read")
    return pickle.loads(gzip.decompress(PICKLE.read_bytes()))


@pytest.mark.parametrize("name", ["format-1.fits.gz", "format-1-compact.fits.gz"])
def test_files_of_every_released_format_open_whole(name):
    loaded = gpuchisel.load(SAMPLES / name)
    assert (loaded.params.preset, loaded.params.smeshsize, len(loaded.notes) > 0) == ("default", 16, True)
    assert [loaded.detections.max(), loaded.objects[30, 20], loaded.clumps.max()] == [1, 1, 2]
    assert_array_equal(np.bincount(loaded.objects.ravel())[1:], loaded.catalog["area"])
    assert (np.median(loaded.sky), np.median(loaded.sky_std)) == pytest.approx((10_000, 100), abs=10)


@pytest.mark.parametrize(
    ("form", "kind", "maps"),
    [
        ("full", gpuchisel.Result, SEGMENTED),
        ("compact", gpuchisel.Result, SEGMENTED[1:]),
        ("raw", gpuchisel.Result, SEGMENTED[1:]),
        ("segment", gpuchisel.Segmentation, SEGMENTED),
        ("detect", gpuchisel.Detection, DETECTED),
    ],
)
def test_each_form_of_file_holds_what_the_run_found(pickled, form, kind, maps, tmp_path):
    expected, loaded = pickled["result"], gpuchisel.load(SAMPLES / f"format-1-wcs-{form}.fits.gz")
    loaded.write(tmp_path / "again.fits")
    for found in loaded, gpuchisel.load(tmp_path / "again.fits"):
        assert type(found) is kind
        for name in maps:
            assert_array_equal(getattr(found, name), getattr(expected, name))
        assert (found.params, found.backend) == (expected.params, "numpy")
        assert found.notes == pickled["detection" if form == "detect" else "result"].notes
        assert found.sn_threshold == pytest.approx(expected.sn_threshold)
        for name in ("catalog", "clump_catalog") if kind is gpuchisel.Result else ():
            assert_same_tables(getattr(found, name), getattr(expected, name), rtol=0)
            assert getattr(found, name)["flux"].unit == "nJy"
    assert fits.getheader(tmp_path / "again.fits", "DETECTIONS")["CRVAL1"] == 150.1


def test_a_file_of_format_1_gets_sources_when_asked(pickled):
    for old in pickled["result"], gpuchisel.load(SAMPLES / "format-1-wcs-full.fits.gz"):
        rows = old.sources[old.sources["object_id"] > 0]
        assert set(rows["object_id"]) == set(old.catalog["id"])
        assert rows["flux"][rows["primary"]].sum() == pytest.approx(old.catalog["flux"].sum(), rel=0.2)
        assert np.isfinite(rows["ra"]).all()


def test_a_file_of_format_2_opens_whole():
    loaded = gpuchisel.load(SAMPLES / "format-2.fits.gz")
    assert (loaded.params.skymodel, loaded.params.sources, loaded.seeing) == ("trend", True, 3.0)
    assert_array_equal(np.bincount(loaded.objects.ravel())[1:], loaded.catalog["area"])
    assert (loaded.diffuse.shape, loaded.sky_err.min() > 0) == (loaded.sky.shape, True)
    assert_allclose(loaded.sources["flux"], [5e4, 2e5], rtol=0.1)  # as they were drawn
    assert loaded.model.sum() == pytest.approx(2.5e5, rel=0.1)
    assert (loaded.source_map[20, 25], loaded.source_map[60, 55]) == (1, 2)
    assert loaded.profile(2)["flux"][-1] == pytest.approx(2e5, rel=0.1)


@pytest.fixture
def pickled_2():
    """A result of version 0.2, with the model, the map and the PSF as that version drew them."""
    if not minversion("astropy", "7.2"):
        pytest.skip("the pickle holds a WCS, which an older astropy than its own cannot read")
    return pickle.loads(gzip.decompress((SAMPLES / "version-0.2.pickle.gz").read_bytes()))


def test_the_sources_of_format_2_are_drawn_as_they_were(pickled_2, tmp_path):
    compact = gpuchisel.load(SAMPLES / "format-2-compact.fits.gz")
    compact.write(tmp_path / "again.fits", compact=True)
    for found in pickled_2["result"], compact, gpuchisel.load(tmp_path / "again.fits"):
        assert_allclose(found.model, pickled_2["model"], rtol=1e-6)
        assert_array_equal(found.source_map, pickled_2["source_map"])
        assert_same_tables(found.sources, pickled_2["result"].sources, rtol=0)
        assert (found.params.findchannels, found.params.psf) == (False, None)
    assert_allclose(pickled_2["result"].psf, pickled_2["psf"], atol=1e-6)


def test_a_pickle_of_version_0_2_can_be_measured_again(pickled_2):
    old = pickled_2["result"]
    forced = gpuchisel.measure(old, old.subtracted + old.sky, table="sources")
    assert_allclose(forced["flux"].value, old.sources["flux"].value, rtol=0.1)


def test_a_file_of_format_3_opens_whole():
    """Its nine stars are trails of 4000 counts, seven pixels long, which only the stored PSF can draw."""
    loaded = gpuchisel.load(SAMPLES / "format-3.fits.gz")
    assert_allclose(loaded.sources["flux"], [4000] * 9, rtol=0.03)
    assert np.std(loaded.subtracted - loaded.model) == pytest.approx(1, abs=0.1)
    assert np.all(loaded.sources["axis_ratio"] < 0.6)
    assert loaded.psf.sum() == pytest.approx(1)


def test_a_pickle_is_whole_and_can_be_taken_further(pickled, tmp_path):
    result = pickled["result"]
    assert [type(pickled[name]).__name__.lower() for name in ("result", "segmentation", "detection", "mode")] == [
        *("result", "segmentation", "detection", "mode")
    ]
    assert_array_equal(result.subtracted, fits.getdata(SAMPLES / "format-1-wcs-full.fits.gz", "INPUT-NO-SKY"))
    assert (len(result.sn_sample), len(result.clump_sn_sample), "catalog" in result.timings) == (14, 13, True)
    assert "2 detections, 3 objects, 3 clumps" in repr(result)
    assert_same_labels(gpuchisel.segment(pickled["detection"]), result)
    measured = gpuchisel.measure(pickled["segmentation"])
    for name in "ra", "flux", "mag":
        assert_allclose(measured[name], result.catalog[name], rtol=1e-6)
    result.write(tmp_path / "out.fits", compact=True)
    assert_array_equal(gpuchisel.load(tmp_path / "out.fits").sky, result.sky)
    assert_same_labels(pickle.loads(pickle.dumps(result)), result)
    assert result.plot().axes and pickled["mode"].plot().axes
    assert isinstance(pickled["error"], gpuchisel.ChiselError)
    assert pickled["star"] == gpuchisel.mock.Star(1, 2, 3)


def test_a_pickle_loads_before_gpuchisel_is_imported(pickled):
    code = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1]))['result'].objects.max())"
    assert subprocess.check_output([sys.executable, "-c", code, PICKLE], text=True) == "3\n"


def test_todays_pickles_name_only_these_classes(result):
    """Moving or renaming one takes a line in common/moved.py."""
    operations = pickletools.genops(pickle.dumps(result, protocol=2))
    named = {name for operation, name, _ in operations if operation.name == "GLOBAL" and name.startswith("gpuchisel")}
    assert {name.removeprefix("gpuchisel.") for name in named} == {
        "api.results Result",
        "geometry.tiles Blend",
        "geometry.tiles TileMap",
        "inputs.exposure Calibration",
        "products.findings Findings",
        "products.findings Tables",
        "products.maps Maps",
        "products.sky_grids SkyGrids",
        "settings.params Params",
        "stages.state.job Units",
        "stages.state.subtracted StdRange",
    }


def test_every_newer_parameter_says_what_gives_the_old_behaviour():
    assert FIELDS.keys() - set(RELEASES["0.1"]["parameters"].split()) == UNRECORDED.keys()


def test_a_parameter_that_was_not_recorded_takes_that_value(result, tmp_path, monkeypatch):
    monkeypatch.setitem(UNRECORDED, "erode", 5)
    result.write(tmp_path / "out.fits")
    assert gpuchisel.load(tmp_path / "out.fits").params.erode == 2
    fits.delval(tmp_path / "out.fits", "ERODE")
    older = replace(result.params)
    del vars(older)["erode"]
    assert gpuchisel.load(tmp_path / "out.fits").params.erode == pickle.loads(pickle.dumps(older)).erode == 5
