"""Every form of file gives the result of the clean image, and its header's calibration."""

import bz2
import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from bench import real_data
from tests.conftest import assert_same_labels

TANGENT = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.1, "CRVAL2": 2.2, "CRPIX1": 100, "CRPIX2": 90}
TANGENT |= {"CD1_1": -1e-4, "CD2_2": 1e-4}
WCSES = {
    "SIP": {
        "CTYPE1": "RA---TAN-SIP",
        "CTYPE2": "DEC--TAN-SIP",
        "A_ORDER": 2,
        "B_ORDER": 2,
        "A_2_0": 1e-4,
        "B_1_1": 1e-4,
    },
    "TPV": {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 0.5, "PV2_5": 0.5},
    "galactic": {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"},
    "swapped": {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": 2.2, "CRVAL2": 150.1},
    "FK4": {"RADESYS": "FK4", "EQUINOX": 1950.0},
}


def written(path, *hdus):
    fits.HDUList([*([] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]), *hdus]).writeto(path)
    return path


def with_header(path, image, cards):
    return written(path, fits.PrimaryHDU(image, fits.Header(list(cards.items()))))


@pytest.mark.parametrize(
    "name", ["a.fit", "a.fts", "A.FIT", "a.fits.gz", "a.fits.bz2", "nuit d'été [1].fits", "a.fits.fz"]
)
def test_names_and_compression(tmp_path, image, result, name):
    lossless = {"compression_type": "GZIP_2", "quantize_level": 0}
    plain = written(
        tmp_path / "plain",
        fits.CompImageHDU(image.copy(), **lossless) if name.endswith("fz") else fits.PrimaryHDU(image),
    )
    pack = {"gz": gzip.compress, "bz2": bz2.compress}.get(name.rpartition(".")[2], bytes)
    (tmp_path / name).write_bytes(pack(plain.read_bytes()))
    assert_same_labels(gpuchisel.run(tmp_path / name, backend="numpy"), result)


def test_finding_the_hdu(tmp_path, image):
    crops = [image[: 100 + n, :100] for n in range(4)]
    names = [("PREVIEW", 1), ("SCI", 1), ("SCI", 2), ("ERR", 1)]
    table = fits.BinTableHDU(np.zeros(2, [("a", "f4")]))
    path = written(
        tmp_path / "m.fits", table, *(fits.ImageHDU(c, name=n, ver=v) for c, (n, v) in zip(crops, names, strict=True))
    )
    for suffix, hdu, rows in [
        ("", None, 101),
        ("", 2, 100),
        ("", "err", 103),
        ("[sci,2]", None, 102),
        ("[5]", None, 103),
        ("", ("SCI", 2), 102),
    ]:
        found = gpuchisel.detect(f"{path}{suffix}", hdu=hdu)
        assert len(found.sky) == rows
        assert any("HDU 3 (SCI) was taken" in note for note in found.notes) == (rows == 101)
    for hdu in (1, 9, "DQ"):
        with pytest.raises(gpuchisel.ChiselError, match=r"no 2-D image in HDU .*2 \(PREVIEW\), 3 \(SCI\)"):
            gpuchisel.detect(path, hdu=hdu)


@pytest.mark.parametrize(("scale", "zero"), [(0.5, 9000), (1, 32768), (1, 0)])
def test_bscale_bzero_and_blank(tmp_path, image, scale, zero):
    stored = np.rint((image - zero) / scale).clip(-32767, 32767).astype(np.int16)
    stored[40:45, 50:60] = -32768
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(BSCALE=scale, BZERO=zero, BLANK=-32768)
    found = gpuchisel.run(written(tmp_path / "s.fits", hdu))
    assert_same_labels(found, gpuchisel.run(np.where(stored == -32768, np.nan, stored * float(scale) + zero)))
    assert np.isnan(found.subtracted).sum() == 50


def test_masks_and_weights_from_the_same_file_or_another(tmp_path, image):
    quality, rms = np.zeros(image.shape, np.uint16), np.ones(image.shape, np.float32)
    quality[10:20], quality[30:40], rms[:, :50] = 4, 8, 2
    decoys = [fits.ImageHDU(np.ones_like(quality), name=name, ver=1) for name in ("SCI", "DQ")]
    path = written(
        tmp_path / "a.fits", *decoys, fits.ImageHDU(image, name="SCI", ver=2), fits.ImageHDU(quality, name="DQ", ver=2)
    )
    other = written(tmp_path / "w.fits", fits.PrimaryHDU(rms**2))
    expected = gpuchisel.run(image, mask=quality == 4, rms=rms)
    for mask in "[dq]", f"{path}[DQ,2]":
        assert_same_labels(gpuchisel.run(path, hdu="SCI,2", mask=mask, mask_bits="1,0x4", variance=other), expected)


@pytest.mark.parametrize("kind", WCSES)
def test_sky_positions_and_their_wcs_in_the_output(tmp_path, image, kind):
    header = TANGENT | WCSES[kind]
    found = gpuchisel.run(with_header(tmp_path / "a.fits", image, header))
    found.write(tmp_path / "out.fits")
    table = found.catalog
    for source in header, fits.getheader(tmp_path / "out.fits", "OBJECTS"):
        expected = WCS(source).pixel_to_world(table["x"].data, table["y"].data).icrs
        assert_allclose([table["ra"], table["dec"]], [expected.ra.deg, expected.dec.deg], rtol=0, atol=1e-9)
    assert np.abs(table["ra"] - WCS(TANGENT).all_pix2world(table["x"], table["y"], 0)[0]).max() > 1e-4


def test_axes_of_length_one_and_planes_of_a_cube(tmp_path, image, result):
    header = TANGENT | {"CTYPE3": "FREQ", "CRVAL3": 1e9, "CD3_3": 1e6, "CTYPE4": "STOKES", "CD4_4": 1}
    flat = gpuchisel.run(with_header(tmp_path / "a.fits", image[None, None], header), backend="numpy")
    plane = gpuchisel.run(
        with_header(tmp_path / "b.fits", np.array([[0 * image, image]]), header), plane=1, backend="numpy"
    )
    for found in flat, plane:
        assert_same_labels(found, result)
        assert_allclose(found.catalog["ra"], WCS(TANGENT).all_pix2world(found.catalog["x"], found.catalog["y"], 0)[0])
    flat.write(tmp_path / "out.fits")
    assert WCS(fits.getheader(tmp_path / "out.fits", "SKY")).naxis == 2


@pytest.mark.parametrize(
    ("card", "broken"),
    [
        (b"OBSERVER= 'unterminated", False),
        (b"bad key!= 1", False),
        (b"OBJECT  = 'caf\xe9'", False),
        (b"BUNIT   = furlongs / ?", False),
        (b"CRVAL1  = 'ten o clock'", True),
        (b"CRPIX1  = 1.2.3", True),
        (b"CTYPE1  = 'RA---XYZ'", True),
    ],
)
def test_bad_cards_cost_one_warning_at_most(tmp_path, image, result, card, broken, recwarn):
    path = with_header(tmp_path / "a.fits", image, TANGENT | {"SPARE": 0})
    data = path.read_bytes()
    at = data.index(card[:8] if card[:8] in data[:2880] else b"SPARE   ")
    path.write_bytes(data[:at] + card.ljust(80) + data[at + 80 :])
    found = gpuchisel.run(path, backend="numpy")
    found.write(tmp_path / "out.fits")
    assert [warning.category for warning in recwarn] == [gpuchisel.ChiselWarning] * broken
    assert np.isnan(found.catalog["ra"]).all() == broken
    assert_same_labels(gpuchisel.load(tmp_path / "out.fits"), result)


@pytest.mark.parametrize(
    ("cards", "zeropoint", "unit"),
    [
        ({}, 0, "None"),
        ({"MAGZPT": 25.0, "BUNIT": "ADU"}, 0, "adu"),
        ({"BUNIT": "nanomaggy"}, 22.5, "nmgy"),
        ({"BUNIT": "nJy"}, 31.4, "nJy"),
        ({"BUNIT": "JY/BEAM"}, 0, "Jy / beam"),
        ({"BUNIT": "MJy/sr"} | TANGENT, 8.9 - 2.5 * np.log10(1e6 * np.radians(1e-4) ** 2), "MJy / sr"),
        ({"BUNIT": "ELECTRONS/S", "PHOTFLAM": 1.9275e-20, "PHOTPLAM": 15369.2}, 25.946, "electron / s"),
        ({"BUNIT": "ELECTRONS", "PHOTFLAM": 1.9275e-20, "PHOTPLAM": 15369.2}, 0, "electron"),
        ({"FLUXMAG0": 1e12}, 30, "None"),
    ],
)
def test_units_and_zero_points(tmp_path, image, cards, zeropoint, unit):
    found = gpuchisel.run(with_header(tmp_path / "a.fits", image, cards))
    found.write(tmp_path / "out.fits")
    loaded = gpuchisel.load(tmp_path / "out.fits")
    for table in found.catalog, loaded.catalog, gpuchisel.measure(loaded):
        assert_allclose(table["mag"] + 2.5 * np.log10(table["flux"].data), zeropoint, atol=1e-3)
        assert str(table["flux"].unit) == unit
        assert ("none given" in table.meta["ZPSOURCE"]) == (zeropoint == 0)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")  # astropy's own reading of its old keywords
def test_the_sdss_frame():
    found = gpuchisel.run(real_data.path_of("sdss"), preset="paper", skysubtracted=True)
    assert found.detections.max() == pytest.approx(559, rel=0.15)
    assert np.mean(found.detections > 0) == pytest.approx(0.10, abs=0.02)
    table, wcs = found.catalog, WCS(fits.getheader(real_data.path_of("sdss")), fix=False)
    assert_array_equal([table["ra"], table["dec"]], wcs.all_pix2world(table["x"], table["y"], 0))


def test_a_cube_is_refused_even_beside_2d_maps():
    with pytest.raises(gpuchisel.ChiselError, match=r"cube \(500 x 30 x 30\); pick a plane from 0 to 499 with --plane"):
        gpuchisel.run(real_data.path_of("muse_udf_cube.fits"))


def test_refusals(tmp_path, image):
    whole = written(tmp_path / "whole.fits", fits.ImageHDU(image)).read_bytes()
    giant = (
        fits.Header([("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 2), ("NAXIS1", 160_000), ("NAXIS2", 60_000)])
        .tostring()
        .encode()
    )
    for content, message in [
        (None, "does not exist"),
        (b"", "is empty"),
        (b"x,y\n1,2\n" * 999, "is not a FITS file"),
        (whole[:1000], "is truncated"),
        (whole[:4000], "is truncated"),
        (whole[:100_000], "is truncated"),
        (gzip.compress(whole)[:100_000], "is truncated"),
        (bz2.compress(whole)[:100_000], "is truncated"),
        (
            written(tmp_path / "t.fits", fits.BinTableHDU(np.zeros(2, [("a", "f4")]))).read_bytes(),
            "holds no 2-D image, only tables",
        ),
        (written(tmp_path / "c.fits", fits.PrimaryHDU(np.ones((40, 40)))).read_bytes(), "has nothing to detect"),
        (giant, "is too large"),
        (gzip.compress(giant), "is too large"),
    ]:
        if content is not None:
            (tmp_path / "bad.fits").write_bytes(content)
        with pytest.raises(gpuchisel.ChiselError, match=rf"bad\.fits {message}[^\n]*\.$"):
            gpuchisel.run(tmp_path / "bad.fits")
