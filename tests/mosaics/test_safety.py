"""Whatever works whole works in strips; no work is lost; and no result changes under its user."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray
from astropy import units
from astropy.io import fits
from astropy.nddata import NDData
from astropy.utils.masked import Masked

import gpuchisel
from gpuchisel.api import mosaics
from gpuchisel.backends.strips import runner
from gpuchisel.cli import main
from gpuchisel.inputs import limits
from tests.conftest import assert_same_labels
from tests.mosaics.conftest import in_strips


def mapped(values, file="pixels", mode="r", **more):
    writable = np.memmap(file, values.dtype, "w+", shape=values.shape, **more)
    writable[:] = values
    return writable if mode == "w+" else np.memmap(file, values.dtype, mode, shape=values.shape, **more)


def replaced(values):
    array = mapped(values)
    os.unlink("pixels")
    mapped(np.zeros_like(values))
    return array


def changed_in_memory(values):
    array = mapped(np.zeros_like(values), mode="c")
    array[:] = values
    return array


KINDS = {
    "a map": mapped,
    "a map that was just written": lambda values: mapped(values, mode="w+"),
    "a map with an offset": lambda values: mapped(values.astype(">f8"), offset=37),
    "a map by columns": lambda values: mapped(values, order="F"),
    "a slice of a map": lambda values: mapped(np.pad(values, 5))[5:-5, 5:-5],
    "a map's plane": lambda values: mapped(np.stack([0 * values, values]))[1],
    "a sum of maps": lambda values: mapped(values).copy(),
    "a map of a file with no name": lambda values: mapped(values, tempfile.TemporaryFile(), "w+"),  # noqa: SIM115
    "a map whose file was replaced": replaced,
    "a map that was changed in memory": changed_in_memory,
    "Dask": lambda values: da.from_array(values, 70),
    "xarray": xarray.DataArray,
    "xarray over Dask": lambda values: xarray.DataArray(da.from_array(values, 70)),
    "HDF5": lambda values: h5py.File("pixels.h5", "w").create_dataset("image", data=values),
    "a Quantity": lambda values: values * units.adu,
}
MASKED_KINDS = {
    "NumPy": np.ma.masked_array,
    "a map": lambda values, bad: np.ma.masked_array(mapped(values), bad),
    "astropy": Masked,
    "Dask": lambda values, bad: da.ma.masked_array(da.from_array(values, 70), bad),
    "Dask, unaware": lambda values, bad: da.from_array(np.ma.masked_array(values, bad), 70, meta=np.empty((0, 0))),
    "NDData of Dask": lambda values, bad: NDData(da.from_array(values, 70), mask=da.from_array(bad, 90)),
    "NDData of masked Dask": lambda values, bad: NDData(da.ma.masked_array(da.from_array(values, 70), bad)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_array(image, result, kind):
    array = KINDS[kind](image)
    for options in {}, in_strips(150):
        np.testing.assert_array_equal(gpuchisel.detect(array, backend="numpy", **options).detections, result.detections)


@pytest.mark.parametrize("kind", MASKED_KINDS)
def test_every_kind_of_mask(image, kind):
    bad = np.zeros(image.shape, bool)
    bad[140:160, 20:300] = True
    pixels = np.where(bad, 30000, image.clip(0, 30000)).astype("i2")
    array, expected = MASKED_KINDS[kind](pixels, bad), gpuchisel.detect(pixels, mask=bad, backend="numpy").detections
    for options in {}, in_strips(150):
        np.testing.assert_array_equal(gpuchisel.detect(array, backend="numpy", **options).detections, expected)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize("more", [[], ["--max-memory", "3MB"]])
def test_a_file_larger_than_the_limit_on_addresses(result, more):
    cards = {"XTENSION": "IMAGE", "BITPIX": 8, "NAXIS": 1, "NAXIS1": 2880 * 10**7, "PCOUNT": 0, "GCOUNT": 1}
    with open("in.fits", "ab") as file:  # a hole, which takes no room
        file.truncate(file.tell() + file.write(fits.Header(cards).tostring().encode()) + cards["NAXIS1"])
    command = [sys.executable, "-m", "gpuchisel", "detect", "in.fits", "--threads", "1", "--backend", "numpy", *more]
    subprocess.run(["sh", "-c", 'ulimit -v 8000000 && exec "$@"', "sh", *command], check=True)
    np.testing.assert_array_equal(fits.getdata("in_chisel.fits", "DETECTIONS"), result.detections)


def test_a_result_whose_file_was_replaced_says_so(image):
    gpuchisel.detect(image, **in_strips(150)).write("out.fits")
    loaded = gpuchisel.load("out.fits")
    gpuchisel.detect(image[::-1], **in_strips(150)).write("out.fits", overwrite=True)
    with pytest.raises(gpuchisel.ChiselError, match=r"out\.fits has changed since it was opened"):
        loaded.detections[:5]


@pytest.mark.parametrize("command", ["run", "detect", "sky", "run --rawoutput", "run --resume"])
def test_the_room_for_the_output_is_checked_first(monkeypatch, capsys, image, command):
    line = f"{command} in.fits -o out.fits --max-memory 4MB --backend numpy".split()
    assert main(line) == 0
    images = sum(hdu.size for hdu in fits.open("out.fits") if hdu.is_image)
    os.unlink("out.fits")
    for share, status in (0.95, 1), (1.05, 0):
        free = image.size * mosaics.SCRATCH_BYTES_A_PIXEL + share * images
        monkeypatch.setattr(shutil, "disk_usage", lambda path, free=free: SimpleNamespace(free=free))
        capsys.readouterr()
        assert main(line) == status
        said = capsys.readouterr().err
        assert ("for its output" in said and ", at " not in said) == bool(status)


@pytest.mark.parametrize("later", [2.5e6, 1e12])
def test_a_mosaic_is_resumed_whatever_memory_is_free(monkeypatch, capsys, result, later):
    def with_free(memory):
        for module in limits, mosaics:
            monkeypatch.setattr(module, "free_memory", lambda: memory)

    def stopping(*arguments):
        calls.append(1)
        if len(calls) == 200:
            raise KeyboardInterrupt
        return carry_out(*arguments)

    calls, carry_out, line = (
        [],
        runner.carry_out,
        ["run", "in.fits", "-o", "out.fits", "--resume", "--backend", "numpy"],
    )
    monkeypatch.setattr(runner, "carry_out", stopping)
    monkeypatch.setattr(limits, "ALWAYS_FITS", 0)
    with_free(4e6)
    assert main(line) == 130 and "started afresh, since no run was begun" in capsys.readouterr().err
    with_free(later)
    assert main(line) == 0 and "is resumed, after the" in capsys.readouterr().err
    assert_same_labels(gpuchisel.load("out.fits"), result)
    assert not list(Path().glob(".*"))
