"""Resuming, names, and summaries under trouble."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from astropy.wcs import WCS

import gpuchisel
from gpuchisel.batch import frames as naming
from gpuchisel.batch import resume, summary
from gpuchisel.cli import main
from gpuchisel.inputs import structure
from gpuchisel.outputs import write
from tests.batch.conftest import CPU, contents
from tests.conftest import tan


def statuses(names, folder="out", **options):
    return "".join(
        each[0] for each in gpuchisel.run_many(names, folder, resume=True, sources=False, **CPU, **options)["status"]
    )


def test_resuming_keeps_the_output_of_another_input(frames, image):
    Path("night2").mkdir()
    shutil.copy(frames[1], "night2/f0.fits")
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(image), fits.ImageHDU(image[::-1])]).writeto("chips.fits")
    assert statuses([frames[0], "chips.fits[1]"]) == "dd"
    gpuchisel.run(image, sources=False).write("out/f2_chisel.fits")
    before = contents("out")
    refused = gpuchisel.run_many(["night2", "chips.fits[2]", frames[2]], "out", resume=True, **CPU)
    for error, other in zip(refused["error"], ("frames/f0.fits", "another HDU", "an array"), strict=True):
        assert other in error and "--overwrite" in error
    assert contents("out") == before
    assert statuses("night2", overwrite=True) == "d"
    Path("night2").rename("moved")
    assert statuses("moved") == "s"


def test_a_pattern_does_not_catch_its_own_outputs():
    os.chdir("frames")
    assert (statuses("f[01]*.fits", "."), statuses("f[01]*.fits", ".")) == ("dd", "ss")
    assert statuses(sorted(Path().glob("f[01]*.fits")), ".") == "ss"  # as a shell hands them over
    assert statuses("f0_chisel.fits", ".") == "d"


@pytest.mark.parametrize(
    "pattern",
    [
        "frames/f?.fits",
        "frames/f[1-3].fits",
        "frames/f[!1].fit[s]",
        "~/frames/*2.fits",
        "fr*/f1.fits",
        "~/frames/f1.fits",
    ],
)
@pytest.mark.parametrize("hdu", ["", "[0]", "[SCI,1]"])
def test_a_pattern_means_what_it_does_in_a_shell(monkeypatch, tmp_path, pattern, hdu):
    monkeypatch.setenv("HOME", str(tmp_path))
    by_the_shell = subprocess.check_output(["sh", "-c", f"ls {pattern}"], text=True).split()
    Path("list.txt").write_text(pattern)
    for name in pattern, "@list.txt":
        assert naming.expand([name + hdu]) == naming.expand([each + hdu for each in by_the_shell])
    assert naming.expand([f"~/frames{hdu}"]) == naming.expand([f"frames/*.fits{hdu}"])


@pytest.mark.parametrize(
    ("page", "name"), [("cp1252", "été"), ("cp1250", "Łukasz"), ("cp932", "銀河"), ("cp850", "Ångström")]
)
def test_a_list_in_a_windows_code_page(frames, page, name):
    Path(frames[0]).rename(f"{name}.fits")
    Path("list.txt").write_bytes(f"{name}.fits\r\n".encode(page))
    assert [each.path.name for each in naming.expand(["@list.txt"])] == [f"{name}.fits"]


def test_no_text_file_takes_the_locale_s_encoding(frames):
    Path(frames[0]).rename("Łukasz.fits")
    line = "from gpuchisel.cli import main; main('run . -q --merged all.csv'.split())"
    line += "; main('run Łukasz.fits -q -o a.ecsv'.split())"
    strict = (
        "-X",
        "warn_default_encoding",
        "-W",
        "error::EncodingWarning:gpuchisel",
        "-W",
        "error::EncodingWarning:astropy.io",
    )
    subprocess.run([sys.executable, *strict, "-c", line], check=True)
    assert all("Łukasz" in Path(name).read_text("utf-8") for name in ("chisel_summary.ecsv", "all.csv"))
    assert Path("a.ecsv").exists()


ONES = np.ones((400, 420), "f4")
FORMS = {
    "a masked array": lambda n: {"weight": np.ma.masked_array(ONES, np.indices(ONES.shape)[0] == n)},
    "an NDData": lambda n: {"weight": NDData(ONES, mask=np.indices(ONES.shape)[0] == n)},
    "a quantity": lambda n: {"rms": (ONES + n * np.eye(400, 420)) * u.adu},
    "an HDU list": lambda n: {
        "mask": fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(n * np.eye(400, 420, dtype="i2"))])
    },
    "an HDU's BLANK": lambda n: {"mask": fits.PrimaryHDU(np.eye(400, 420, dtype="i2"), fits.Header({"BLANK": 5 + n}))},
    "a WCS": lambda n: {"wcs": WCS(tan(CRPIX1=200 + n / 1000))},
    "a header": lambda n: {"wcs": tan(CRPIX1=200 + n / 1000)},
    "a file": lambda n: fits.writeto("w.fits", ONES + n, overwrite=True) or {"weight": "w.fits"},
    "a kernel": lambda n: {"kernel": np.ones((3, 3)) + n * np.eye(3)},
    "a table": lambda n: {"table": ("objects", "clumps")[n]},
}


@pytest.mark.parametrize("form", FORMS)
def test_the_fingerprint_sees_a_change_in_any_form(frames, form):
    assert [statuses(frames[0], **FORMS[form](n)) for n in (0, 0, 1)] == ["d", "s", "d"]


@pytest.mark.parametrize("name", ["mosaic.fits", "mosaic.fits.gz"])
def test_a_mosaic_is_hashed_and_unpacked_once(image, monkeypatch, name):
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(image[:150], name="SCI") for _ in range(4))]).writeto(name)
    calls = []
    for module, function in (resume.hashlib, "file_digest"), (structure, "_unpacked"):
        real = getattr(module, function)
        monkeypatch.setattr(module, function, lambda *a, real=real: calls.append(real.__name__) or real(*a))
    assert statuses(name, hdu="all") == "dddd"
    assert calls.count("file_digest") == 1
    assert calls.count("_unpacked") <= 2  # once to list the chips
    assert not structure._kept


def test_two_batches_in_one_folder(frames, monkeypatch):
    writing, go, real, first = threading.Event(), threading.Event(), write.write_table, []

    def slow_disk(*arguments, **named):
        if not writing.is_set():
            writing.set()
            go.wait(100)
        real(*arguments, **named)

    monkeypatch.setattr(write, "write_table", slow_disk)
    thread = threading.Thread(target=lambda: first.append(statuses(frames[0])))
    thread.start()
    writing.wait(100)
    second, live = statuses(frames[0]), list(Path("out").glob(".*.part"))
    go.set()
    thread.join()
    assert (first, second, len(live)) == (["d"], "d", 1)
    assert list(contents("out")) == ["f0_chisel.fits"]


def test_a_summary_that_cannot_be_written_loses_no_rows(frames, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(summary, "write_lone_table", full)
    with pytest.warns(gpuchisel.ChiselWarning, match="No space left"):
        assert statuses(frames[:2]) == "dd"
    assert main(["run", *frames[:2], "-o", "out", "--resume", "--no-sources", "--backend", "numpy", "-q"]) == 1
    assert list(Table.read(capsys.readouterr().out, format="ascii.ecsv")["status"]) == ["skipped"] * 2
