from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import gpuchisel
from gpuchisel import mock

CONFIG = """# Tuned for café data
 tilesize\t25,35   # FITS order
 numchannels 2,1
 hdu "1"
 sigmaclip 4,1/10
 snquant 0.98
 snquant 0.5
 workoverch 1
 cleangrowndet 0
 minmapsize 1000
"""


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("latin-1", "\r")]
)
def test_a_configuration_file(chisel, folder, encoding, newline):
    (folder / "a.conf").write_text(CONFIG, encoding, newline=newline)
    assert (
        "cannot change the result, and are not used: minmapsize"
        in chisel("detect in.fits --config a.conf --minskyfrac=0.5").err
    )
    params = gpuchisel.load("in_chisel.fits").params
    assert (params.preset, params.smeshsize, params.nch1, params.nch2) == ("gnuastro", (25, 35), 2, 1)
    assert (params.sigclipmultip, params.sigcliptolerance, params.detquant, params.minbfrac) == (4, 0.1, 0.98, 0.5)
    assert (params.fullconvolution, params.fullinterpolation, params.fullsmooth, params.cleangrowndet) == (
        True,
        True,
        True,
        False,
    )


def test_the_command_line_beats_the_first_file_which_beats_the_second(chisel, folder):
    (folder / "a.conf").write_text("erode 1\nsnquant 0.9\n")
    (folder / "b.conf").write_text("erode 3\nopening 2\n")
    chisel("detect in.fits --config a.conf --config b.conf --detquant 0.97")
    params = gpuchisel.load("in_chisel.fits").params
    assert (params.erode, params.opening, params.detquant) == (1, 2, 0.97)


def test_spellings_mean_what_their_program_means(chisel):
    fits.writeto("wide.fits", mock.moffat(4))
    chisel(
        "detect in.fits -o d.fits --snquant=0.9 -m12 --snthresh=6 --outliersclip=2,0.3 -w wide.fits --interpnumngb=9"
    )
    chisel(
        "segment d.fits -o s.fits --snquant=0.8 --snminarea=20 --kernel=none --gthresh=nan -v --largetilesize=100,150"
    )
    p = gpuchisel.load("s.fits").params
    assert (p.detquant, p.detsnminarea, p.detsnthresh, p.outliermultip, p.widekernel, p.numnearest) == (
        0.9,
        12,
        6,
        2,
        "wide.fits",
        9,
    )
    assert (p.segquant, p.segsnminarea, p.segkernel, p.kernel, p.keepmaxnearriver, p.lmeshsize) == (
        0.8,
        21,
        0,
        2,
        True,
        (100, 150),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("convolved conv.fits", "convolved in a.conf is not supported"),
        ("snquent 0.9", "'snquent' in a.conf; did you mean 'snquant'"),
        ("qthresh", "line 1: qthresh has no value"),
        ("tilesize 30, 40", "line 1: the value of tilesize has a space"),
        ("qthresh 0,3", "qthresh must be a number"),
        ("sigmaclip 3", "must be two values"),
        ("gthresh 1", "gthresh in a.conf does not apply"),
        ("config a.conf", "includes itself"),
    ],
)
def test_what_we_lack_or_cannot_read_is_named(chisel, folder, text, message):
    (folder / "a.conf").write_text(text)
    assert message in chisel("detect in.fits --config a.conf", status=2).err


def test_sextractor_s_configuration_is_named(chisel):
    Path("default.sex").write_text("# Mine\nCATALOG_NAME  test.cat  # its name\nPHOT_APERTURES 5, 8\n")
    assert (
        "SExtractor's" in (said := chisel("run in.fits --config default.sex", 2).err) and "docs/sextractor.md" in said
    )


def test_sextractor_s_filters_are_kernels(chisel, image):
    Path("mine.conv").write_bytes(b"CONV NORM\r\n# a comment\r\n1 2 1\r\n2.0e0\t4 2\r\n\r\n1 2 1\r\n")
    chisel("detect in.fits --kernel mine.conv")
    expected = gpuchisel.detect(image, kernel=np.outer([1, 2, 1], [1, 2, 1])).detections
    np.testing.assert_array_equal(gpuchisel.load("in_chisel.fits").detections, expected)
    for text, words in (
        ("CONV\n1 2 1\n1 2", "line 3"),
        ("CONV\n1 x 1", "line 2"),
        ("1 2 1", "not a filter"),
        ("", "not a"),
    ):
        Path("bad.conv").write_text(text)
        assert words in chisel("detect in.fits --kernel bad.conv --overwrite", 1).err
