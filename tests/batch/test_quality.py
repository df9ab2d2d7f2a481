"""A batch shows which frames are bad."""

import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.ndimage import gaussian_filter

import gpuchisel
from gpuchisel import mock
from gpuchisel.batch.suspects import Figures, suspicions
from gpuchisel.cli import main
from gpuchisel.products.quality import Quality
from tests.batch.conftest import CPU, write_night

FIGURES = ["seeing", "elongation", "depth", "zeropoint", "warnings", "notes", "suspect"]


def test_exactly_the_blurred_and_the_clouded_frame_are_suspect_and_that_survives_resuming():
    write_night("night", 12, {3: {"fwhm": 5.5}, 8: {"clear": 0.4}})
    with pytest.warns(gpuchisel.ChiselWarning) as said:
        summary = gpuchisel.run_many("night", "out", zeropoint="MAGZERO", **CPU)
    assert np.flatnonzero(summary["suspect"] != "").tolist() == [3, 8]
    assert summary["suspect"][3].startswith("blurred") and summary["suspect"][8].startswith("dimmed")
    assert [re.search(r"(f\d+).fits is suspect", str(each.message))[1] for each in said[-2:]] == ["f03", "f08"]

    Path("out/f08_chisel.fits").unlink()
    again = gpuchisel.run_many("night", "out", zeropoint="MAGZERO", resume=True, **CPU)
    assert list(again["status"]).count("skipped") == 11
    assert all(again[name].tolist() == summary[name].tolist() for name in FIGURES)


@pytest.mark.parametrize("same_field", [True, False])
def test_none_of_fifty_ordinary_frames_is_suspect(same_field):
    write_night("night", 50, {}, same_field)
    assert not any(gpuchisel.run_many("night", "out", table="sources", **CPU)["suspect"])


def test_the_figures_are_what_was_drawn():
    rng, sigmas = np.random.default_rng(0), (1.4, 2.1)
    light = np.zeros((400, 400))
    light[25::50, 25::50] = rng.uniform(2e3, 2e4, (8, 8))
    fits.writeto("long.fits", gaussian_filter(light, sigmas) + rng.normal(0, 2, light.shape))
    (row,) = gpuchisel.run_many("long.fits", "out", zeropoint=25, **CPU)
    assert row["elongation"] == pytest.approx(1.5, abs=0.03)
    assert row["seeing"] == pytest.approx(2.355 * np.sqrt(np.prod(sigmas)), rel=0.04)
    assert row["depth"] == pytest.approx(25 - 2.5 * np.log10(5 * 2 * np.sqrt(4 * np.pi * np.prod(sigmas))), abs=0.1)
    assert row["zeropoint"] == 25


def frame(seeing=3.0, depth=24.0, sources=400, noise=1.0, **more):
    return Figures(Quality(seeing, depth=depth, **{"elongation": 1.05, "zeropoint": 30} | more), sources, noise)


@pytest.mark.parametrize(
    ("odd", "word"),
    [
        (frame(elongation=1.6), "trailed"),
        (frame(zeropoint=29.4), "dimmed"),
        (frame(depth=23), "shallow"),
        (frame(noise=2), "noisy"),
        (frame(sources=0), "sparse"),
        (frame(sources=5000), "crowded"),
        (frame(zeropoint=np.nan, depth=-6), "uncalibrated"),
        (frame(seeing=1.8, depth=25, zeropoint=30.1), ""),
        (frame(seeing=4.2, doubt=1), ""),
    ],
)
def test_each_way_to_stand_out(odd, word):
    *ordinary, reason = suspicions([frame()] * 9 + [odd])
    assert not any(ordinary) and reason.partition(":")[0] == word and ";" not in reason


@pytest.mark.parametrize("kind", [{"filter": "u"}, {"exposure": 10}, {"pixels": 1e4}, {"instrument": "small"}])
def test_a_frame_is_compared_only_with_its_like(kind):
    shallow = frame(depth=21, sources=40, **kind)
    assert not any(suspicions([frame()] * 20 + [shallow] * 5))
    assert suspicions([frame()] * 20 + [shallow] * 5 + [frame(depth=20, sources=40, **kind)])[-1].startswith("shallow")


def test_the_terminal_ends_with_each_kind_of_warning_once(capsys, image):
    Path("cuts").mkdir()
    for n in range(6):
        fits.writeto(f"cuts/c{n}.fits", image[40 * n : 40 * n + 64, :64], fits.Header({"BUNIT": "adu"}))
    assert main(["run", "cuts", "-o", "out", "--quiet", "--backend", "numpy"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert "6 of 6 frames" in line and "too small to calibrate itself" in line
    summary = Table.read("out/chisel_summary.ecsv")
    assert all("too small" in row["warnings"] and "instrumental" not in row["warnings"] for row in summary)
    assert all("too small" not in row["notes"] and "instrumental" in row["notes"] for row in summary)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("side", [32, 64, 128])
def test_a_cut_out_that_is_given_what_it_asks_for_is_content(result, image, side):
    given = {"detsnthresh": result.sn_threshold, "clumpsnthresh": result.clump_sn_threshold, "psf": mock.moffat()}
    assert gpuchisel.run(image[:side, :side], sky=result.sky[:side, :side], **given).sources is not None
