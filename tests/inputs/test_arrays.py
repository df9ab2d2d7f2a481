"""Every form of array gives the result of the clean image."""

import astropy.units as u
import numpy as np
import pytest
from astropy import nddata
from astropy.io import fits
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from tests.conftest import assert_same_labels
from tests.inputs.test_files import TANGENT


@pytest.fixture(scope="module")
def coarse(image):
    """Whole numbers from 0 to 127 with a deviation of 2.5, which every type holds exactly."""
    return np.clip(np.rint((image - 9000) / 40), 0, 127)


@pytest.fixture(scope="module")
def clean(coarse):
    return gpuchisel.run(coarse)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "g"])
def test_every_type(coarse, clean, dtype, order):
    found = gpuchisel.run(coarse.astype(order + dtype))
    assert_same_labels(found, clean)
    assert_array_equal(found.catalog["flux"], clean.catalog["flux"])


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "u8"])
@pytest.mark.parametrize("end", ["min", "max"])
def test_integers_near_their_limit(coarse, clean, dtype, end):
    base = getattr(np.iinfo(dtype), end) - 127 * (end == "max")
    found = gpuchisel.run(coarse.astype(dtype) + np.array(base, dtype))
    assert_same_labels(found, clean)
    assert_allclose(found.sky, clean.sky + float(base), rtol=1e-6)


def test_coarse_integers_find_what_the_fine_image_does(clean, result):
    assert clean.notes == ["The brightest pixels are clipped at 127, so they are flagged as saturated."]
    assert len(clean.catalog) == pytest.approx(len(result.catalog), rel=0.15)


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.frombuffer(b"\0" + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
        lambda a: a[None, :, None, :],
        np.ndarray.tolist,
        np.ma.masked_array,
        fits.ImageHDU,
        lambda a: fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(a)]),
    ],
)
def test_layouts_and_wrappers(image, result, form):
    assert_same_labels(gpuchisel.run(form(image), backend="numpy"), result)


@pytest.mark.parametrize(
    "form",
    [
        lambda a, bad: (np.where(bad, np.inf, a), {}),
        lambda a, bad: (np.where(bad, -np.inf, a), {}),
        lambda a, bad: (np.ma.masked_array(np.where(bad, 1e9, a), bad), {}),
        lambda a, bad: (Masked(a * u.ct, bad), {}),
        lambda a, bad: (nddata.CCDData(a, mask=bad, unit="adu"), {}),
        lambda a, bad: (a, {"mask": bad}),
        lambda a, bad: (a, {"mask": np.where(bad, np.nan, 0)}),
        lambda a, bad: (a, {"mask": np.where(bad, -32768, 2).astype(">i2"), "mask_bits": [1, 32768]}),
    ],
)
def test_every_way_of_marking_bad_pixels(image, form):
    bad = np.random.default_rng(0).random(image.shape) < 0.02
    bad[100:130, 300:340] = True
    expected = gpuchisel.run(np.where(bad, np.nan, image))
    data, options = form(image, bad)
    found = gpuchisel.run(data, **options)
    assert_same_labels(found, expected)
    assert not found.detections[bad].any()
    assert_array_equal(np.isnan(found.subtracted), bad)


def test_scattered_blanks_spoil_no_neighbour(image, result):
    bad = np.random.default_rng(0).random(image.shape) < 0.1
    found = gpuchisel.run(np.where(bad, np.nan, image))
    assert len(found.catalog) == pytest.approx(len(result.catalog), rel=0.15)
    assert np.isfinite(found.catalog["flux"]).all()


@pytest.mark.parametrize(
    ("kind", "power"), [("StdDevUncertainty", 1), ("VarianceUncertainty", 2), ("InverseVariance", -2)]
)
def test_a_ccddata_brings_its_uncertainty_wcs_and_unit(image, kind, power):
    rms = np.where(np.arange(image.shape[1]) < 100, 4.0, 1.0) * np.ones((image.shape[0], 1))
    pixels, wcs = (image - 10_000) * rms, WCS(TANGENT)
    found = gpuchisel.run(nddata.CCDData(pixels, uncertainty=getattr(nddata, kind)(rms**power), wcs=wcs, unit="uJy"))
    assert_same_labels(found, gpuchisel.run(pixels, rms=rms))
    table = found.catalog
    assert (table["flux"].unit, table.meta["ZEROPNT"]) == (u.uJy, pytest.approx(23.9))
    assert_allclose(table["dec"], wcs.pixel_to_world(table["x"].data, table["y"].data).dec.deg)


def test_zero_weight_is_blank(image):
    weight = np.ones(image.shape)
    weight[50:90], weight[200, 200] = 0, np.nan
    assert_array_equal(np.isnan(gpuchisel.detect(image, weight=weight).subtracted), weight != 1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.full((50, 50), np.nan), {}, "every pixel is blank"),
        (np.ones((50, 50)), {}, "every pixel is the same"),
        (np.ones(50), {}, "not a 2-D image"),
        (np.ones((0, 50)), {}, "not a 2-D image"),
        (np.ones((3, 50, 50)), {}, r"cube \(3 x 50 x 50\).*--plane"),
        (np.ones((5, 5), complex), {}, "real numbers"),
        (None, {}, "real numbers"),
        ([[1, 2], [3]], {}, "not a rectangular array"),
        (np.eye(50), {"mask": np.ones((50, 49))}, "mask has the shape 50 x 49, but the image has 50 x 50"),
        (np.eye(50), {"mask": np.ones((50, 50))}, "every pixel is blank"),
        (np.eye(50), {"mask": np.eye(50), "mask_bits": 1}, "must hold integers"),
        (np.eye(50), {"weight": np.zeros((50, 50))}, "nowhere positive"),
        (np.eye(50), {"hdu": 1}, "not a file"),
        (np.broadcast_to(np.float32(1), (50_000, 150_000)), {}, "no side may be over"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(gpuchisel.ChiselError, match=message):
        gpuchisel.run(data, **options)
