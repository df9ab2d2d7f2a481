import os
import re
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import gpuchisel
from gpuchisel.cli import main
from gpuchisel.settings.params import FIELDS
from tests.conftest import assert_same_labels, assert_same_tables

COMMAND = [sys.executable, "-m", "gpuchisel"]


def names(path):
    with fits.open(path) as hdus:
        return [hdu.name for hdu in hdus[1:]]


def test_run(chisel, result):
    assert f"{len(result.catalog)} objects" in chisel("run in.fits --backend numpy").out
    assert_same_labels(gpuchisel.load("in_chisel.fits"), result)
    assert "--overwrite" in chisel("run in.fits", status=1).err
    assert chisel(
        "run --strict in.fits --overwrite --quiet --qthresh 0.4 --dthresh -0.1 --smeshsize 30,40 --no-smoothmaps"
    ) == ("", "")
    params = gpuchisel.load("in_chisel.fits").params
    assert (params.strict, params.qthresh, params.dthresh, params.smeshsize, params.smoothmaps) == (
        True,
        0.4,
        -0.1,
        (30, 40),
        False,
    )


def test_one_step_at_a_time(chisel, result):
    chisel("detect in.fits -o d.fits")
    chisel("segment d.fits -o s.fits")
    chisel("catalog s.fits -o c.fits")
    assert [len(names(name)) for name in ("d.fits", "s.fits", "c.fits")] == [6, 8, 15]
    assert_same_tables(gpuchisel.load("c.fits").catalog, result.catalog)
    chisel("catalog s.fits in.fits -o band.ecsv --zeropoint 20")
    np.testing.assert_allclose(Table.read("band.ecsv")["mag"], result.catalog["mag"] + 20)


def test_catalog_takes_several_bands_and_any_label_image(chisel, result, image):
    fits.writeto("labels.fits", 10 * result.objects)
    fits.writeto("half.fits", image / 2)
    chisel("catalog labels.fits in.fits half.fits -o out")
    full, half = (gpuchisel.load(f"out/{name}_chisel.fits") for name in ("in", "half"))
    np.testing.assert_array_equal(half.objects, 10 * result.objects)
    np.testing.assert_array_equal(half.catalog["id"], 10 * result.catalog["id"])
    np.testing.assert_allclose(half.catalog["flux"], full.catalog["flux"] / 2)


def test_sky(chisel, result):
    chisel("sky in.fits -o sky.fits")
    assert names("sky.fits") == ["INPUT-NO-SKY", "SKY", "SKY_STD", "DIFFUSE", "SKY_ERR_GRID"]
    np.testing.assert_allclose(gpuchisel.load("sky.fits").sky, result.sky)


def test_rawoutput_and_noobjects(chisel, result):
    chisel("detect in.fits --rawoutput -o d.fits")
    assert "give the original image" in chisel("segment d.fits -o s.fits", status=1).err
    chisel("segment d.fits --image in.fits --rawoutput -o s.fits")
    chisel("segment d.fits --image in.fits --rawoutput --noobjects -o n.fits")
    assert list(map(names, ["d.fits", "s.fits", "n.fits"])) == [
        ["DETECTIONS", "SKY", "SKY_STD", "DIFFUSE", "SKY_ERR_GRID"],
        ["CLUMPS", "OBJECTS"],
        ["CLUMPS"],
    ]
    assert fits.getdata("n.fits").max() == gpuchisel.load("n.fits").clumps.max() == result.clumps.max()


def test_check_writes_the_steps(chisel, folder):
    chisel("run in.fits --check")
    assert {"SMOOTHED", "ACCEPTED_TILES", "ERODED", "RIVERS", "GROWN_CLUMPS"} < set(names("in_chisel_steps.fits"))
    assert (folder / "in_chisel_steps.png").read_bytes().startswith(b"\x89PNG")


def test_demo(chisel, folder):
    assert "sources have a row" in chisel("demo").out
    assert len(gpuchisel.load("demo_chisel.fits").catalog) > 50
    assert (folder / "demo_chisel.png").stat().st_size > 10_000


def test_selftest_names_the_backend(chisel):
    assert "`auto` uses the" in chisel("selftest").out


def test_a_fallback_is_one_warning_line_even_when_quiet(chisel):
    printed = chisel("run in.fits --quiet --segbfrac 1")
    assert printed.err.startswith("gpuchisel: warning: Clump S/N")
    assert printed.err.count("\n") == 1


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "COMMAND"),
        ("run", 2, "IMAGE"),
        ("run in.fits --qtresh 0.4", 2, "did you mean 'qthresh'"),
        ("run in.fits --qthresh 7", 2, "qthresh must be a number from 0 to 1"),
        ("run in.fits --threads many", 2, "threads must be a whole number"),
        ("run in.fits --snquant 0.9", 2, "write --detquant or --segquant"),
        ("run in.fits -h7 --tilesize=30,30", 1, "no 2-D image in HDU 7"),
        ("detect in.fits --gthresh 1", 2, "does not apply"),
        ("detect in.fits -o cat.csv", 2, "names a catalogue"),
        ("run in.fits in.fits -o out.fits", 2, "must be a folder"),
        ("run absent\x1b[2J.fits", 1, r"absent\x1b[2J.fits does not exist"),
        ("run in.fits -o in.fits --overwrite", 1, "is an input"),
        ("run absent.fits -o nowhere/out.fits", 1, "its folder does not exist"),
        ("run in.fits -o /proc/out.fits", 1, "cannot be written"),
        ("run in.fits --kernel absent.fits", 1, "absent.fits does not exist"),
        ("segment in.fits", 1, "is not an output"),
    ],
)
def test_refusals_are_one_line_and_leave_nothing(chisel, line, status, message):
    printed = chisel(line, status)
    assert message in printed.err
    assert printed.err.count("\n") == 1
    assert os.listdir() == ["in.fits"]


def test_help_shows_what_matters_and_help_all_the_rest(capsys):
    shown = {}
    for flag in "--help", "--help-all":
        with pytest.raises(SystemExit, match="0"):
            main(["run", flag])
        shown[flag] = {*re.findall(r"__(\w+)", capsys.readouterr().out.replace("-", "_"))} & FIELDS.keys()
    assert len(shown["--help"]) == 13
    assert shown["--help-all"] == FIELDS.keys()


def test_help_imports_nothing_heavy():
    code = "import sys; from gpuchisel.cli import main\ntry: main(['run', '--help'])\n"
    code += "finally: print({'numpy', 'astropy'} & {*sys.modules})"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "--skyscale" in printed
    assert printed.endswith("set()\n")


def test_a_warm_command_imports_no_compiler_no_scipy_and_no_astropy_tables(result):
    code = "import sys; from gpuchisel.cli import main; main()\n"
    code += "print({'numba.np.linalg', 'scipy.linalg', 'scipy.sparse', 'astropy.table'} & {*sys.modules})"
    command = [sys.executable, "-c", code, "run", "in.fits", "-q", "--backend=numpy", "--overwrite"]
    printed = [subprocess.check_output(command, text=True) for _ in range(2)]
    assert printed[1] == "set()\n"


def limited(kind, limit, *arguments):
    def restrict():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(kind, (limit, limit))

    return subprocess.run(
        [*COMMAND, *arguments], preexec_fn=restrict, capture_output=True, text=True, timeout=200, check=False
    )


def test_a_disk_that_fills(result):
    done = limited(resource.RLIMIT_FSIZE, 2_000_000, "run", "in.fits", "-q", "--backend", "numpy")
    assert (done.returncode, done.stderr) == (
        1,
        "gpuchisel: error: in_chisel.fits cannot be written: file too large.\n",
    )
    assert os.listdir() == ["in.fits"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_an_image_too_large_for_the_memory_is_done_in_strips(folder):
    with (folder / "big.fits").open("wb") as file:
        file.write(
            fits.Header([("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 2), ("NAXIS1", 28_800), ("NAXIS2", 10_000)])
            .tostring()
            .encode()
        )
        file.truncate(2880 + 288_000_000)
    done = limited(resource.RLIMIT_AS, 3 * 10**9, "run", "big.fits")
    assert done.stderr.startswith("big.fits is done in ")
    assert done.returncode == 1 and "memory" not in done.stderr  # it has no noise


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_while_writing_leaves_no_file(folder, result, stop):
    arguments = ["run", "in.fits", "-q", "-o", "out.fits.bz2", "--backend", "numpy"]  # slow to write
    with subprocess.Popen(
        [*COMMAND, *arguments], stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and not any(size_of(path) for path in folder.glob(".*.part")):
            time.sleep(0.002)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate()[1]
    assert (process.returncode, os.listdir()) == (130, ["in.fits"])


def size_of(path):
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0
