import numpy as np
import pytest
from astropy.io import fits

import gpuchisel
from gpuchisel.api.mosaics import BYTES_A_STRIP_PIXEL
from gpuchisel.stages.sources.flags import Flags
from tests.conftest import assert_same_labels, tan


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, image):
    """The current folder, holding in.fits and an empty folder for scratch files."""
    monkeypatch.chdir(tmp_path)
    fits.writeto("in.fits", image, tan())
    (tmp_path / "scratch").mkdir()
    return tmp_path


def in_strips(rows, width=420):
    """The options that cut an image into strips of that many rows."""
    return {"max_memory": rows * width * BYTES_A_STRIP_PIXEL, "scratch": "scratch", "progress": False}


def both(image, rows, **options):
    options = {"backend": "numpy"} | options
    strips = gpuchisel.run(image, **in_strips(rows, image.shape[1]), **options)
    assert not isinstance(strips.objects, np.ndarray)
    return strips, gpuchisel.run(image, **options)


def assert_same_rows(found, expected):
    """Sums are added in another order, and positions are float32 from another origin."""
    assert (found.colnames, len(found)) == (expected.colnames, len(expected))
    for name in expected.colnames:
        mine, theirs = np.asarray(found[name]), np.asarray(expected[name])
        if name == "flags":
            mine = mine & ~Flags.INEXACT
        if name + "_err" in expected.colnames:
            assert not (np.abs(mine - theirs) > 0.01 * np.asarray(expected[name + "_err"])).any(), name
        else:
            np.testing.assert_allclose(mine, theirs, 2e-3, 2e-3, err_msg=name)


def assert_same_result(found, expected):
    assert_same_labels(found, expected)
    for name in "diffuse", "sky", "sky_std", "subtracted":
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), err_msg=name)
    for name in "catalog", "clump_catalog", "sources":
        assert_same_rows(getattr(found, name), getattr(expected, name))
