"""Our own reader of RICE tiles gives astropy's values, and meets damage with an error."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

from bench import real_data
from gpuchisel import ChiselError
from gpuchisel.inputs import tiled
from gpuchisel.inputs.fitsfile import open_fits
from gpuchisel.inputs.planes import read_plane

SHAPE = (83, 157)
TILE_SHAPES = [(1, 157), (1, 40), (16, 33), (83, 157), (7, 1)]


def integers(dtype):
    """Has level rows, gentle noise, lone jumps and the whole range, so that every kind of block occurs."""
    rng, limits = np.random.default_rng(0), np.iinfo(dtype)
    values = rng.integers(limits.min, limits.max, SHAPE, dtype, endpoint=True)
    values[:20], values[20:60] = 7, rng.poisson(40, (40, SHAPE[1]))
    values[10:30:3, ::50] = min(limits.max, 3000)
    return values


def floats(dtype):
    values = np.random.default_rng(0).normal(100, 5, SHAPE).astype(dtype)
    values[3, 5:9], values[40], values[32:48, :33], values[9, ::7], values[70, 70] = np.nan, np.nan, 2.5, 0, 1e6
    return values


def packed(path, values, **options):
    fits.CompImageHDU(values, **{"compression_type": "RICE_1"} | options).writeto(path, overwrite=True)
    return path


def assert_as_astropy(path, indices=((), (slice(15, 50), slice(None)), (slice(82, 83), slice(None)))):
    expected = fits.getdata(path, 1, do_not_scale_image_data=True)
    with open_fits(path) as hdus:
        for index in indices:
            found = tiled.read_rice(hdus[1], "it", index, 3)
            assert found.dtype == expected.dtype.newbyteorder("=")
            assert_array_equal(found, expected[index])


@pytest.fixture(autouse=True)
def shared_between_threads(monkeypatch):
    monkeypatch.setattr(tiled, "COST_A_PIXEL", 1000)


@pytest.mark.parametrize("tile_shape", TILE_SHAPES)
@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4"])
def test_integers(tmp_path, dtype, tile_shape):
    path = packed(tmp_path / "a.fz", integers(dtype), tile_shape=tile_shape)
    assert_as_astropy(path)
    assert_array_equal(read_plane(path, "it").values, integers(dtype))


@pytest.mark.parametrize("tile_shape", TILE_SHAPES[:4])
@pytest.mark.parametrize("method", [-1, 1, 2])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_floats_under_each_dither(tmp_path, dtype, method, tile_shape):
    options = {"tile_shape": tile_shape, "quantize_method": method, "dither_seed": 9990}
    assert_as_astropy(packed(tmp_path / "a.fz", floats(dtype), **options))


def test_blank_integers_are_masked(tmp_path):
    path = packed(tmp_path / "a.fz", integers("i2"), header=fits.Header({"BLANK": 7}))
    assert_array_equal(read_plane(path, "it").masked, integers("i2") == 7)


def test_a_plane_of_a_cube(tmp_path):
    path = packed(tmp_path / "a.fz", np.array([floats("f4"), 2 * floats("f4")]), quantize_method=1)
    assert_as_astropy(path, [(1, slice(None), slice(None)), (0, slice(4, 9), slice(None))])


def test_an_archive_s_file():
    assert_as_astropy(real_data.path_of("decam"))


@pytest.mark.parametrize("options", [{"compression_type": "GZIP_2"}, {"tile_shape": (2, 5, 157)}])
def test_the_rest_is_left_to_astropy(tmp_path, options):
    cube = np.array([integers("i2"), integers("i2") // 2])
    with open_fits(path := packed(tmp_path / "a.fz", cube, **options)) as hdus:
        assert tiled.read_rice(hdus[1], "it", (1, slice(None), slice(None)), 1) is None
    assert_array_equal(read_plane(path, "it", plane=1).values, cube[1])


def damaged(whole, rng):
    """Spoils the table, the heap, or a number in the header; or cuts the file short."""
    data, start = bytearray(whole), -(-(whole.rindex(b"END" + b" " * 77) + 80) // 2880) * 2880
    kind, place = rng.integers(5), int(rng.integers(start, len(whole.rstrip(b"\0"))))
    if kind == 0:
        data[start + rng.integers(600)] = rng.integers(256)
    elif kind == 1:
        data[place] ^= 1 << rng.integers(8)
    elif kind == 2:
        data[place : place + 300] = bytes([rng.choice([0, 255])]) * len(data[place : place + 300])
    elif kind == 3:
        keyword = rng.choice(["ZTILE1", "ZTILE2", "ZVAL1", "ZVAL2", "ZNAXIS1", "ZNAXIS2", "NAXIS1", "NAXIS2", "PCOUNT"])
        value = rng.choice([0, -1, 1, 2, 3, 100, 10**5, 2**31, 2**62])
        at = whole.index(f"{keyword:8}= ".encode(), 2880) + 10
        data[at : at + 20] = f"{value:20}".encode()
    return bytes(data[:place] if kind == 4 else data)


def fuzz(folder):
    rng, path, refused = np.random.default_rng(0), folder / "damaged.fz", 0
    for values, tile_shape in (floats("f4"), (1, 157)), (integers("i2"), (16, 33)), (integers("u1"), (1, 157)):
        whole = packed(folder / "whole.fz", values, tile_shape=tile_shape, quantize_method=1).read_bytes()
        for _ in range(200):
            path.write_bytes(damaged(whole, rng))
            try:
                assert read_plane(path, "it").values.ndim == 2
            except ChiselError as error:
                assert "damaged.fz" in str(error)
                refused += 1
    return refused


def test_damage_gives_an_error_and_never_a_crash(tmp_path):
    """Rice's code has no checksum, so a flipped low bit cannot be seen. A crash must not take the other tests along."""
    job = f"import pathlib, {__name__} as t; print(t.fuzz(pathlib.Path({str(tmp_path)!r})))"
    done = subprocess.run([sys.executable, "-c", job], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 360
