"""Against the real programs."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpuchisel
from bench import agreement, peers, real_data, shared, trials
from bench.accuracy import gnuastro as their_detection
from bench.accuracy import ours
from gpuchisel.cli import main
from tests.conftest import assert_same_labels

pytestmark = pytest.mark.usefixtures("gnuastro")


@pytest.mark.parametrize(
    ("name", "configuration"),
    [
        (name, each)
        for name in ["field", *agreement.PROCESSED_BY_GNUASTRO]
        for each in agreement.configurations_for(name)
    ],
)
def test_the_preset_follows_noisechisel_and_segment(name, configuration):
    image = shared.field((900, 1000), seed=1000) if name == "field" else real_data.image(name)
    found = agreement.compare(image, configuration)
    assert found["overlap"] >= 0.95
    assert max(abs(found["detection S/N"]), abs(found["clump S/N"])) <= 0.03
    assert found["sky, worst"] <= 0.02
    assert abs(found["objects"]) <= 0.05


@pytest.mark.parametrize("kind", trials.SKIES)
def test_the_default_sky_is_no_worse(kind):
    mine, theirs = (
        trials.mean_of(lambda seed, f=find: trials.uneven_sky(f, kind, seed), range(1000, 1003))
        for find in (ours(), their_detection())
    )
    assert mine["sky error"] <= theirs["sky error"]


@pytest.fixture
def spoilt(image):
    return np.where(np.hypot(*np.ogrid[-50:350, -60:360]) < 12, np.nan, image)


def test_their_programs_read_our_files_and_agree_on_the_catalogue(tmp_path, spoilt):
    result = gpuchisel.run(spoilt, zeropoint=25)
    result.write(tmp_path / "ours.fits")
    peers.call("astsegment", "ours.fits", "--output=seg.fits", folder=tmp_path)
    assert_array_equal(fits.getdata(tmp_path / "seg.fits", "OBJECTS") > 0, result.detections > 0)

    shared = {"X": "x_image", "Y": "y_image", "AREA": "area", "SEMI_MAJOR": "semi_major", "SEMI_MINOR": "semi_minor"}
    shared |= {"POSITION_ANGLE": "position_angle", "SKY": "sky", "AXIS_RATIO": "axis_ratio"}
    options = [f"--{name.lower().replace('_', '')}" for name in shared]
    options += [
        "--ids",
        "--brightness",
        "--brightnessnoriver",
        "--magnitude",
        "--riverave",
        "--numclumps",
        "--minx",
        "--maxy",
    ]
    peers.call(
        "astmkcatalog", "ours.fits", "--clumpscat", "--zeropoint=25", "--output=cat.fits", *options, folder=tmp_path
    )
    objects, clumps = (Table.read(tmp_path / "cat.fits", hdu, unit_parse_strict="silent") for hdu in (1, 2))
    our_clumps = result.clump_catalog[result.clump_catalog.argsort(["object_id", "id_in_object"])]
    clumps.sort(["HOST_OBJ_ID", "ID_IN_HOST_OBJ"])
    for theirs, mine in (objects, result.catalog), (clumps, our_clumps):
        for their_name, name in shared.items():
            assert_allclose(mine[name], theirs[their_name], rtol=0, atol=0.01, err_msg=name)
        assert_array_equal([mine["xmin"] + 1, mine["ymax"] + 1], [theirs["MIN_X"], theirs["MAX_Y"]])
    assert_allclose(result.catalog["flux"], objects["BRIGHTNESS"], rtol=1e-4)
    assert_allclose(result.catalog["mag"], objects["MAGNITUDE"], atol=1e-4)
    assert_array_equal(result.catalog["n_clumps"], objects["NUM_CLUMPS"])
    assert_allclose(our_clumps["flux"], clumps["NO_RIVER_BRIGHTNESS"], rtol=1e-4)
    # MakeCatalog leaves out the part of a river that lies in another object.
    rims = (ndimage.binary_dilation(result.clumps == n, np.ones((3, 3))) for n in our_clumps["id"])
    inland = np.array([len(np.unique(result.objects[rim])) == 1 for rim in rims])
    assert inland.mean() > 0.5
    assert_allclose(our_clumps["flux_above_river"][inland], clumps["BRIGHTNESS"][inland], rtol=1e-4)


@pytest.mark.parametrize("options", [[], ["--label"], ["--rawoutput", "--oneelempertile"]])
def test_we_read_noisechisels_files(tmp_path, spoilt, options):
    peers.write_image(tmp_path / "in.fits", spoilt)
    peers.gnuastro_files(tmp_path, detect=options, segment=None)
    loaded = gpuchisel.load(tmp_path / "nc.fits", image=tmp_path / "in.fits" if "--rawoutput" in options else None)
    expected = gpuchisel.detect(spoilt, preset="gnuastro")
    assert_array_equal(loaded.detections, expected.detections)
    assert_allclose(loaded.subtracted, expected.subtracted, atol=0.01)
    assert gpuchisel.segment(loaded).objects.max() == gpuchisel.segment(expected).objects.max()


def test_we_read_segments_files(tmp_path, spoilt):
    peers.write_image(tmp_path / "in.fits", spoilt)
    peers.gnuastro_files(tmp_path)
    assert main(["catalog", str(tmp_path / "seg.fits"), "-o", str(tmp_path / "ours.fits")]) == 0
    mine = gpuchisel.load(tmp_path / "ours.fits")
    assert_allclose(mine.catalog["flux"], fits.getdata(tmp_path / "cat.fits", 1)["BRIGHTNESS"], rtol=1e-4)
    assert len(mine.clump_catalog) == len(fits.getdata(tmp_path / "cat.fits", 2))


def test_their_printed_parameters_are_the_preset(tmp_path, image, monkeypatch):
    monkeypatch.chdir(tmp_path)
    peers.write_image("in.fits", image)
    for program in "astnoisechisel", "astsegment":
        (tmp_path / f"{program}.conf").write_text(peers.call(program, "-P"))
    assert main(["detect", "in.fits", "--config", "astnoisechisel.conf", "-o", "nc.fits"]) == 0
    assert main(["segment", "nc.fits", "--config", "astsegment.conf", "-o", "seg.fits"]) == 0
    found, expected = gpuchisel.load("seg.fits"), gpuchisel.run(image, preset="gnuastro", khdu=1, whdu=1, segkhdu=1)
    assert found.params == expected.params
    assert_same_labels(found, expected)
