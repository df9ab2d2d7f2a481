"""A mosaic is read and written by sections."""

import gc
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import dask.array
import numpy as np
import pytest
from astropy.io import fits

import gpuchisel
from gpuchisel import mock
from gpuchisel.backends.strips.scratch import Scratch
from gpuchisel.outputs.hdus import header_bytes
from tests.conftest import assert_same_labels
from tests.mosaics.conftest import assert_same_rows, in_strips

STRIPS = in_strips(100) | {"backend": "numpy"}


def as_fits(array, name):
    fits.writeto(f"{name}.fits", array)
    return f"{name}.fits"


def as_compressed(array, name):
    fits.CompImageHDU(array, tile_shape=(37, 64)).writeto(f"{name}.fits.fz")
    return f"{name}.fits.fz"


def as_mapped(array, name):
    np.save(name, array)
    return np.load(f"{name}.npy", mmap_mode="r")


@pytest.mark.parametrize(
    "stored", [as_fits, as_compressed, as_mapped, lambda array, _: dask.array.from_array(array, 90)]
)
def test_each_kind_of_input_with_its_mask_and_weights(image, stored):
    arrays = {"image": image.clip(0, 60_000).astype(np.uint16), "weight": np.ones(image.shape, np.int16)}
    arrays["weight"][:, 300:], arrays["mask"] = 2, (arrays["image"] % 97 == 0).astype(np.uint8)
    expected = gpuchisel.detect(**arrays, backend="numpy")
    found = gpuchisel.detect(**{name: stored(array, name) for name, array in arrays.items()}, **STRIPS)
    for name in "detections", "subtracted", "sky_std":
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("form", [{}, {"compact": True}, {"rawoutput": True}])
def test_the_output_is_the_usual_file(form):
    gpuchisel.run("in.fits", **STRIPS).write("strips.fits", **form)
    gpuchisel.run("in.fits", backend="numpy").write("whole.fits", **form)
    with fits.open("strips.fits") as strips, fits.open("whole.fits") as whole:
        assert [hdu.name for hdu in strips] == [hdu.name for hdu in whole]
        for mine, theirs in zip(strips[1:], whole[1:], strict=True):
            if theirs.is_image:
                np.testing.assert_array_equal(mine.data, theirs.data, err_msg=theirs.name)

    found, expected = gpuchisel.load("strips.fits"), gpuchisel.load("whole.fits")
    assert_same_rows(found.sources, expected.sources)
    for name in "objects", "sky", "model":
        mine, theirs = getattr(found, name), getattr(expected, name)
        assert not isinstance(mine, np.ndarray)
        for index in np.s_[170:230, 250:300], np.s_[::-7], np.s_[180, 252], np.s_[[3, 390], [5, 6]], np.s_[..., -1]:
            np.testing.assert_allclose(mine[index], theirs[index], 1e-3, 0.1)


def test_plots_pickles_and_later_steps_from_its_file(result):
    gpuchisel.detect("in.fits", **STRIPS).write("found.fits")
    assert_same_labels(gpuchisel.segment("found.fits", **STRIPS), result)
    strips = gpuchisel.run("in.fits", **STRIPS)
    strips.write("strips.fits")
    for each in strips, gpuchisel.load("strips.fits"):
        assert len(each.plot().axes) == len(result.plot().axes)
        assert len(each.plot_object(1).axes) == len(result.plot_object(1).axes)
        assert_same_labels(pickle.loads(pickle.dumps(each)), result)
    with pytest.raises(gpuchisel.ChiselError, match="cannot be edited"):
        strips.detections[0, 0] = 0


def test_no_array_of_the_images_size_is_ever_held():
    """It has its own process: after many other tests, one growth of Python's table of names alone takes 7.7 MB."""
    rng, shape = np.random.default_rng(2000), (4000, 1000)
    fits.writeto("tall.fits", mock.observe(mock.render([mock.Star(500, 2000, 1e5)], shape), seed=rng.integers(99)))
    program = """
import tracemalloc, gpuchisel
from gpuchisel.cli import main
command = "run {} -o out.fits --overwrite --max-memory 4MB --backend numpy -q"
assert main(command.format("in.fits").split()) == 0
tracemalloc.start()
assert main(command.format("tall.fits").split()) == 0
assert gpuchisel.load("out.fits").objects[2000, 500] > 0
print(tracemalloc.get_traced_memory()[1])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) < 2 * np.prod(shape)


def test_scratch_files_last_as_long_as_the_result():
    strips = gpuchisel.run("in.fits", **STRIPS)
    assert any(Path("scratch").iterdir())
    del strips
    gc.collect()
    assert not any(Path("scratch").iterdir())


def test_the_scratch_space_is_stated_and_suffices(capsys, monkeypatch):
    sizes, next_step = [], Scratch.next_step

    def measuring(self):
        sizes.append(sum(path.stat().st_size for path in self.folder.iterdir()))
        return next_step(self)

    monkeypatch.setattr(Scratch, "next_step", measuring)
    for options in {}, {"weight": np.ones((400, 420), np.float32)}:
        gpuchisel.run("in.fits", **STRIPS | options | {"progress": True})
        said = capsys.readouterr().err
        assert "in 4 strips" in said
        assert "sources" in said
        assert 0.5 < max(sizes) / (1e9 * float(said.split("up to ")[1].split()[0])) <= 1


def test_too_little_scratch_space(monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(gpuchisel.ChiselError, match="of scratch space"):
        gpuchisel.run("in.fits", **STRIPS)
    assert not any(Path("scratch").iterdir())


@pytest.mark.parametrize(
    ("options", "words"),
    [({"max_memory": "1kB"}, "raise max_memory"), ({"keep_steps": True}, "steps"), ({"scratch": "no"}, "scratch")],
)
def test_what_cannot_be_done_in_strips(options, words):
    with pytest.raises(gpuchisel.ChiselError, match=words):
        gpuchisel.run("in.fits", **STRIPS | options)


def test_the_size_limit_is_told_from_the_header():
    cards = [("SIMPLE", True), ("BITPIX", -32), ("NAXIS", 2), ("NAXIS1", 2**17 + 1), ("NAXIS2", 2**17)]
    Path("giant.fits").write_bytes(header_bytes(cards))
    with pytest.raises(gpuchisel.ChiselError, match="no side may be over 131072"):
        gpuchisel.run("giant.fits")
