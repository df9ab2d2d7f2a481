"""What a user can say of the PSF, the seeing and the gain; and what a header says."""

import pickle
import shutil
import subprocess

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from bench.sources import matched, star_light
from gpuchisel.cli import main
from tests.conftest import require, tan
from tests.stages.sources.conftest import drawn, gaussian, jittered, noise

SHAPE, FORM = (200, 210), gaussian(4.5, 2.4, 20)
PAIR = np.array([(60.3, 70.8), (140.6, 120.1)])
"""Too few to measure a PSF from."""


@pytest.fixture(scope="module")
def pair():
    return drawn(SHAPE, PAIR, 1e4, FORM) + noise(SHAPE)


@pytest.fixture(scope="module")
def stars():
    return star_light((400, 400), jittered((400, 400), 50), 5e3, 3) + noise((400, 400))


def sampled(oversample, side):
    offsets = (np.arange(side) - (side - 1) / 2) / oversample
    return 7 * FORM(offsets, offsets[:, None], 0)


@pytest.mark.parametrize(("oversample", "side"), [(1, 25), (4, 101), (4, 100), (2.5, 63)])
def test_an_array_or_its_file_is_the_psf(pair, tmp_path, oversample, side):
    psf = drawn((25, 25), [(12, 12)], 7, FORM) if oversample == 1 else sampled(oversample, side)
    fits.writeto(tmp_path / "psf.fits", psf)
    first, second = (gpuchisel.run(pair, psf=each, psf_oversample=oversample) for each in (psf, tmp_path / "psf.fits"))
    rows, distance = matched(first.sources, PAIR)
    assert distance.max() < 0.03
    assert_allclose(rows["flux"], 1e4, rtol=0.01)
    assert (rows["star_score"] > 0.5).all() and not any("Seeing" in note for note in first.notes)
    assert_allclose(
        first.psf, drawn(first.psf.shape, [(len(first.psf) // 2,) * 2], 1, FORM), atol=0.02 * first.psf.max()
    )
    assert_array_equal(first.model, second.model)


def test_a_given_psf_outlives_its_array_and_its_file(pair, tmp_path):
    fits.writeto(tmp_path / "psf.fits", sampled(4, 101))
    for psf in sampled(4, 101), tmp_path / "psf.fits":
        result = gpuchisel.run(pair, psf=psf, psf_oversample=4)
        result.write(tmp_path / "out.fits", overwrite=True)
        if not isinstance(psf, np.ndarray):
            psf.unlink()
        for later in gpuchisel.load(tmp_path / "out.fits"), pickle.loads(pickle.dumps(result)):
            assert_array_equal(later.psf, result.psf)
            again = gpuchisel.measure(later, table="sources", apertures=3)
            assert_allclose(again["flux_psf"], result.sources["flux_psf"], rtol=1e-3)


def test_the_command_takes_a_psf_and_never_overwrites_it(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("in.fits", pair)
    fits.writeto("psf.fits", sampled(4, 101))
    line = ["run", "in.fits", "--psf", "psf.fits", "--psf-oversample", "4", "--quiet"]
    assert main(line) == 0
    assert_allclose(matched(gpuchisel.load("in_chisel.fits").sources, PAIR)[0]["flux_psf"], 1e4, rtol=0.01)
    assert main([*line, "-o", "psf.fits", "--overwrite"]) != 0
    assert_array_equal(fits.getdata("psf.fits"), sampled(4, 101))


def test_psfex_s_model_is_followed_over_the_image(tmp_path):
    require(shutil.which("psfex"), "PSFEx")
    shape, places = (600, 600), jittered((600, 600), 40)
    widths = 3 + places[:, 0] / 1200 + places[:, 1] / 3000
    image = drawn(shape, places, 2e4, gaussian(widths)) + noise(shape)
    gpuchisel.run(image, gain=1000).write(tmp_path / "cat.ldac")
    options = "-CHECKPLOT_TYPE NONE -CHECKIMAGE_TYPE NONE -WRITE_XML N -SAMPLE_VARIABILITY 0.5 -PSF_SIZE 35"
    subprocess.run(["psfex", "cat.ldac", *options.split()], cwd=tmp_path, check=True, capture_output=True)
    result = gpuchisel.run(image, psf=tmp_path / "cat.psf")
    for number in 0, 13, len(places) - 1:
        found = result.psf_at(*places[number])
        true = drawn(found.shape, [(len(found) // 2,) * 2], 1, gaussian(widths[number]))
        assert_allclose(found, true, atol=0.04 * true.max())
    assert_allclose(matched(result.sources, places)[0]["flux_psf"], 2e4, rtol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psf": np.ones(9)}, "psf must be a 2-D array"),
        ({"psf": np.ones((2, 2))}, "at least 3 pixels"),
        ({"psf": -np.ones((9, 9))}, "must be positive"),
        ({"psf": np.full((9, 9), np.nan)}, "must be positive"),
        ({"psf": np.pad([[1.0]], (0, 20))}, "centred"),
        ({"psf": "missing.psf"}, "missing.psf"),
        ({"psf": np.ones((9, 9)), "seeing": 3}, "only one of psf and seeing"),
        ({"psf": np.ones((9, 9)), "psf_oversample": 0}, "psf_oversample must be"),
        ({"seeing": 0.9 * u.arcsec}, "no WCS, so the seeing of 0.9arcsec"),
        ({"seeing": 2 * u.m}, "seeing must be"),
    ],
)
def test_what_cannot_be_a_psf_is_refused_at_once(pair, options, message):
    with pytest.raises(gpuchisel.ChiselError, match=message):
        gpuchisel.run(pair, **options)


@pytest.mark.parametrize("seeing", [0.62 * u.arcsec, "620mas", 3.1])
def test_the_seeing_may_be_an_angle(stars, seeing):
    result = gpuchisel.run(fits.PrimaryHDU(stars, tan()), seeing=seeing)
    assert result.seeing == pytest.approx(3.1, rel=1e-4)
    assert not result.notes


@pytest.mark.parametrize(
    ("options", "seeing", "message"),
    [
        ({"seeing": 0.9}, 3.1, "their own PSF was used"),
        ({"seeing": 4.5}, 4.5, "leave seeing out"),
        ({"psf": star_light((41, 41), [(20, 20)], 1, 6)}, 6.05, "check psf and psf_oversample"),
    ],
)
def test_what_the_stars_belie_is_a_warning(stars, options, seeing, message):
    with pytest.warns(gpuchisel.ChiselWarning, match=rf"stars have a FWHM of 3\.[01].*{message}"):
        assert gpuchisel.run(stars, **options).seeing == pytest.approx(seeing, rel=0.03)


@pytest.mark.parametrize(
    ("cards", "dtype", "gain", "said"),
    [
        ({"GAIN": 1.5, "BUNIT": "ADU"}, "f4", 1.5, "a gain of 1.5 electrons a count, from GAIN"),
        ({"GAIN": 1.5}, "i2", 1.5, "a gain of 1.5"),
        ({"GAIN": 120, "EGAIN": 0.25}, "u2", 0.25, "from EGAIN"),
        ({"GAIN": 2.0, "BUNIT": "electrons"}, "f4", 1.0, "are in electrons"),
        ({"GAIN": 1.5}, "f4", None, "nothing says"),
        ({"GAIN": 1.5, "BUNIT": "nJy"}, "f4", None, "nothing says"),
        ({"GAIN": 120}, "u2", None, "not a usual number"),
        ({"GAIN": 1.5, "BUNIT": "ADU", "NCOMBINE": 5}, "f4", None, "a stack"),
        ({"GAIN": 1.5, "CCDGAIN": 4, "BUNIT": "DN"}, "f4", None, "another gain"),
    ],
)
def test_a_header_s_gain_is_used_or_named(pair, tmp_path, cards, dtype, gain, said):
    fits.writeto(tmp_path / "in.fits", (1000 + 10 * pair).astype(dtype), fits.Header(cards))
    result = gpuchisel.run(tmp_path / "in.fits")
    assert result.params.gain == gain
    assert sum(said in note for note in result.notes) == 1
    given = gpuchisel.run(tmp_path / "in.fits", gain=gain or 0)
    assert not any(said in note for note in given.notes)
    assert_array_equal(given.catalog["flux_err"], result.catalog["flux_err"])
