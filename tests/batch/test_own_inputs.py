"""What each frame has of its own: weights, a zero point, a time; and the tables that gather the frames."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from bench.sources import star_light
from gpuchisel.cli import main
from tests.batch.conftest import CPU
from tests.conftest import tan
from tests.stages.sources.conftest import jittered, noise

SHAPE = (300, 300)
STARS = jittered(SHAPE, 44)
FLUX = np.geomspace(500, 2e4, len(STARS))
RA, DEC = WCS(tan()).pixel_to_world_values(*STARS.T)
CLEAR, VARIABLE = np.array([1.0, 0.5, 0.8]), np.array([1.0, 1.3, 0.6])
TIMES = [{"MJD-OBS": 60000.25}, {"DATE-OBS": "2023-02-26", "TIME-OBS": "12:00:30"}, {"JD": 2460003.0}]


@pytest.fixture
def night():
    """Three dithered frames through thin cloud, in which the last star varies."""
    Path("night").mkdir()
    for n, cards in enumerate(TIMES):
        fluxes = CLEAR[n] * np.append(FLUX[:-1], FLUX[-1] * VARIABLE[n])
        header = tan(CRPIX1=200 + 1.7 * n, FILTER="gr"[n % 2], EXPTIME=30.0, **cards)
        fits.writeto(
            f"night/f{n}.fits", star_light(SHAPE, STARS + np.array([1.7 * n, 0]), fluxes, 3.0) + noise(SHAPE), header
        )
    Table({"ra": RA, "dec": DEC, "mag": 25 - 2.5 * np.log10(FLUX)}).write("known.csv")


def blank_columns(output):
    return np.flatnonzero(np.isnan(gpuchisel.load(output).subtracted).all(axis=0)).tolist()


def with_a_hole(shape, column):
    weights = np.ones(shape, "f4")
    weights[:, column] = 0
    return weights


@pytest.mark.parametrize("ending", ["ecsv", "fits", "parquet", "csv"])
def test_a_light_curve(night, ending):
    names, remarks = ["Bételgeuse", "off the image"], MaskedColumn([1, 2], mask=[False, True])
    targets = Table({"name": names, "ra": [RA[-1], 10], "dec": [DEC[-1], 10], "filter": remarks})
    summary = gpuchisel.run_many("night", "out", at=targets, reference="known.csv", merged=f"curve.{ending}", **CPU)
    curve = Table.read(f"curve.{ending}")
    assert list(curve["frame"]) == np.repeat(summary["input"], 2).tolist() and list(curve["name"]) == names * 3
    assert_allclose(summary["zeropoint"], 25 + 2.5 * np.log10(CLEAR), atol=0.01)
    assert_allclose(curve["zeropoint"][::2], summary["zeropoint"], atol=1e-5)
    assert_allclose(curve["mag"][::2], 25 - 2.5 * np.log10(FLUX[-1] * VARIABLE), atol=0.01)
    assert_allclose(curve["mjd"][::2], [60000.25, Time("2023-02-26T12:00:30").mjd, 60002.5], 0, 1e-8)
    assert list(curve["filter"][::2]) == ["g", "r", "g"] and set(curve["exptime"]) == {30}
    assert all(curve["flags"][1::2] & gpuchisel.Flags.NO_DATA) and curve["filter_given"][0] == 1


def test_positions_and_known_stars_on_the_command_line(night):
    assert main(["run", "night", "-o", "out", "--at", "known.csv", "--reference", "known.csv", "--resume"]) == 0
    curve = Table.read("out/chisel_positions.ecsv")
    assert (
        main(
            [
                "run",
                "night/f0.fits",
                "-o",
                "one.ecsv",
                "--at",
                "known.csv",
                "--reference",
                "known.csv",
                "--reference-mag",
                "mag",
            ]
        )
        == 0
    )
    assert main(["catalog", "out/f0_chisel.fits", "-o", "again.ecsv", "--at", "known.csv"]) == 0
    for name in "one.ecsv", "again.ecsv":
        assert_allclose(Table.read(name)["mag"], curve["mag"][: len(STARS)], atol=1e-4)
    assert (
        main(
            [
                "catalog",
                "out/f0_chisel.fits",
                "a=night/f0.fits",
                "b=night/f1.fits",
                "-o",
                "bands.ecsv",
                "--at",
                "known.csv",
            ]
        )
        == 0
    )
    assert np.median(Table.read("bands.ecsv")["color_a_b"]) == pytest.approx(2.5 * np.log10(0.5), abs=0.01)

    Table.read("known.csv")[:20].write("known.csv", overwrite=True)
    assert main(["run", "night", "-o", "out", "--at", "known.csv", "--reference", "known.csv", "--resume"]) == 0
    assert len(Table.read("out/chisel_positions.ecsv")) == 60
    assert main(["run", "night/f0.fits", "-o", "known.csv", "--at", "known.csv", "--overwrite"]) == 1


def test_a_given_sky_on_the_command_line(night):
    fits.writeto("night/f0.sky.fits", np.full(SHAPE, 0.25))
    for sky in "0.25", "{stem}.sky.fits":
        assert main(["sky", "night/f0.fits", "--sky", sky, "--overwrite"]) == 0
        assert_allclose(fits.getdata("f0_chisel.fits", "SKY"), 0.25, atol=1e-6)


def test_a_pattern_gives_each_frame_its_own_weights_and_resuming_watches_them(night):
    for n in range(3):
        fits.writeto(f"night/f{n}.w.fits", with_a_hole(SHAPE, 10 + n))
    options = {"weight": "{stem}.w.fits", "resume": True, **CPU}
    summary = gpuchisel.run_many("night/*.fits", "out", **options)
    assert [blank_columns(each) for each in summary["output"]] == [[10], [11], [12]]
    assert np.isnan(gpuchisel.run("night/f1.fits", weight="{stem}.w.fits").subtracted[:, 11]).all()

    fits.writeto("night/f1.w.fits", with_a_hole(SHAPE, 99), overwrite=True)
    Path("night/f2.w.fits").unlink()
    summary = gpuchisel.run_many("night", "out", **options)
    assert list(summary["status"]) == ["skipped", "done", "failed"] and "f2.w.fits does not" in summary["error"][2]
    with pytest.raises(gpuchisel.ChiselError, match="not given by a file's name"):
        gpuchisel.run(np.ones(SHAPE), weight="{stem}.w.fits")


def test_weight_maps_and_masks_are_not_frames(night):
    for name in "f0.weight.fits", "f1_wht.fits", "f2.mask.fits.gz", "lost.weight.fits", "the_mask.fits":
        fits.writeto(f"night/{name}", noise(SHAPE))
    with pytest.warns(gpuchisel.ChiselWarning, match="4 of the files.*neither run nor used"):
        summary = gpuchisel.run_many("night", "out", **CPU)
    assert [Path(each).stem for each in summary["input"]] == ["f0", "f1", "f2", "the_mask"]
    assert len(gpuchisel.run_many("night/f0.weight.fits", "out", **CPU)) == 1


def test_a_zero_point_by_keyword_and_a_warning_of_mixed_magnitudes(night):
    fits.setval("night/f0.fits", "HIERARCH ESO QC ZP", value="26.5")
    summary = gpuchisel.run_many("night", "out", zeropoint="eso qc zp", **CPU)
    assert summary["zeropoint"][0] == 26.5 and "names the keyword ESO QC ZP" in summary["error"][1]
    fits.setval("night/f1.fits", "FLUXMAG0", value=1e10)
    with pytest.warns(gpuchisel.ChiselWarning, match="mixes calibrated magnitudes with instrumental ones, since 2 of"):
        gpuchisel.run_many("night", "other", merged="all.fits", **CPU)
    assert_array_equal(np.unique(fits.getdata("all.fits")["zeropoint"]), [25, np.nan])


@pytest.fixture
def camera():
    """Two chips with their weights. The second has a close pair of stars."""
    pair = star_light(SHAPE, STARS[14:15] + np.array([7, 0]), [5e3], 3.0)
    chips = [star_light(SHAPE, STARS, FLUX, 3.0) + noise(SHAPE) + n * pair for n in range(2)]
    primary = fits.PrimaryHDU(header=fits.Header({"QRUNID": "23Am05"}))
    images = [fits.ImageHDU(chip, tan(CRPIX1=200 - 320 * n)) for n, chip in enumerate(chips)]
    fits.HDUList([primary, *images]).writeto("camera.fits")
    weights = [fits.ImageHDU(with_a_hole(SHAPE, 3 + n)) for n in range(2)]
    fits.HDUList([fits.PrimaryHDU(), *weights]).writeto("camera.weight.fits")


def test_each_chip_takes_its_own_hdu_of_the_weights(camera):
    summary = gpuchisel.run_many("camera*.fits", "out", hdu="all", weight="{stem}.weight.fits", **CPU)
    assert [blank_columns(each) for each in summary["output"]] == [[3], [4]]


def test_one_ldac_file_holds_every_chip(camera):
    assert main(["run", "camera.fits", "--hdu", "all", "-o", "direct.ldac"]) == 0
    gpuchisel.run_many("camera.fits", "out", hdu="all", merged="merged.ldac", **CPU)
    for name in "direct.ldac", "merged.ldac":
        with fits.open(name) as hdus:
            assert [hdu.name for hdu in hdus[1:]] == ["LDAC_IMHEAD", "LDAC_OBJECTS"] * 2
            headers = [fits.Header.fromstring("\n".join(hdu.data[0][0]), "\n") for hdu in hdus[1::2]]
            assert [(each["QRUNID"], each["CRPIX1"]) for each in headers] == [("23Am05", 200), ("23Am05", -120)]
            first, second = (hdu.data[hdu.data["FLAGS"] & 2 > 0] for hdu in hdus[2::2])
            assert len(first) == 0
            assert_allclose(np.sort(second["XWIN_IMAGE"]), STARS[14, 0] + [1, 8], atol=0.2)
    with pytest.raises(gpuchisel.ChiselError, match="chips of one file"):
        gpuchisel.run_many("frames", "out", merged="many.ldac", **CPU)
