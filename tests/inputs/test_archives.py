"""The conventions of the main archives, on headers made to their manuals; and fitsverify on the real images."""

import gzip
import shutil
import subprocess
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

import gpuchisel
from bench import real_data
from gpuchisel.inputs import limits, planes
from tests.conftest import require, tan
from tests.inputs.test_wcs import IMAGE

A_PIXEL = 8.9 - 2.5 * np.log10(1e6 * np.radians(0.2 / 3600) ** 2)  # of 1 MJy/sr
HUBBLE = {"TELESCOP": "HST", "PHOTFLAM": 1.9275e-20, "PHOTPLAM": 15369.2, "EXPTIME": 100.0}
BEAM = {"BMAJ": 1 / 3600, "BMIN": 0.5 / 3600}
A_BEAM = 2.5 * np.log10(2 * np.pi * (5 / 2.35482) * (2.5 / 2.35482))
CONVENTIONS = {
    "Hubble, drizzled": (HUBBLE | {"BUNIT": "ELECTRONS/S", "NDRIZIM": 4}, 25.946),
    "Hubble, one exposure": (HUBBLE | {"BUNIT": "ELECTRONS"}, 30.946),
    "Hubble, a stale unit": (HUBBLE | {"BUNIT": "ELECTRONS", "DRIZCORR": "COMPLETE"}, "PHOTFLAM"),
    "JWST and Spitzer": ({"BUNIT": "MJy/sr"}, A_PIXEL),
    "JWST with no WCS": (dict.fromkeys(tan()) | {"BUNIT": "MJy/sr", "PIXAR_A2": 0.04}, A_PIXEL),
    "DECam": ({"BUNIT": "adu", "MAGZERO": 29.8, "MAGZPT": 25.4}, "MAGZERO = 29.8, MAGZPT = 25.4"),
    "Legacy Surveys and SDSS": ({"BUNIT": "nanomaggies", "MAGZERO": 22.5}, 22.5),
    "HSC": ({"FLUXMAG0": 63095734448.0194}, 27),
    "LSST": ({"BUNIT": "nJy"}, 31.4),
    "Pan-STARRS": ({"HIERARCH FPA.ZP": 25.0, "EXPTIME": 1000.0, "STK_ID": 1}, 32.5),
    "maggies": ({"BUNIT": "maggy"}, 0),
    "2MASS": ({"ORIGIN": "2MASS", "MAGZP": 20.9}, 20.9),
    "WISE": ({"TELESCOP": "WISE", "BUNIT": "DN", "MAGZP": 20.5}, 20.5),
    "ZTF": ({"INSTRUME": "ZTF/MOSAIC", "MAGZP": 26.3, "MAGZPUNC": 0.01}, 26.3),
    "another's MAGZP": ({"MAGZP": 26.3, "MAGZPUNC": 0.01}, "MAGZP = 26.3 was"),
    "radio": (BEAM | {"BUNIT": "JY/BEAM"}, 8.9 + A_BEAM),
    "radio, in mJy": (BEAM | {"BUNIT": "MJY/BEAM"}, 16.4 + A_BEAM),
    "AIPS": ({"BUNIT": "JY/BEAM", "HISTORY": "AIPS   CLEAN BMAJ=  2.7778E-04 BMIN=  1.3889E-04 BPA= 0"}, 8.9 + A_BEAM),
    "radio with no beam": ({"BUNIT": "Jy/beam"}, "BMAJ"),
    **{unit: ({"BUNIT": unit}, A_PIXEL) for unit in ("MJY/SR", "MJy/Sr", "MJy sr-1", "MJy/steradian", "[MJy/sr]")},
    **{unit: ({"BUNIT": unit}, 23.9) for unit in ("microJy", "UJY", "muJy/Pixel", "10**-6 Jy", "Micro-Jansky")},
    "a square arcsecond": ({"BUNIT": "JY/ARCSEC^2"}, 8.9 - 2.5 * np.log10(0.04)),
    "an unknown unit": ({"BUNIT": "furlongs"}, "the unit furlongs"),
}


@pytest.mark.parametrize("archive", CONVENTIONS)
def test_a_zero_point_is_right_or_its_absence_is_named(archive):
    cards, expected = CONVENTIONS[archive]
    hdu = fits.PrimaryHDU(IMAGE, tan(**cards))
    result = gpuchisel.run(hdu, sources=False)
    table, named = result.catalog, isinstance(expected, str)
    np.testing.assert_allclose(table["mag"] + 2.5 * np.log10(table["flux"].data), 0 if named else expected, atol=1e-3)
    assert result.notes[0].startswith("Magnitudes are instrumental" if named else "The zero point is")
    assert not named or expected in result.notes[0]
    assert not any("zero" in note for note in gpuchisel.detect(hdu, zeropoint=20).notes)


@pytest.mark.parametrize("stale", [False, True])
def test_an_asinh_scale(stale):
    true = 100 * IMAGE + 3
    stored = true if stale else (2.5 / np.log(10) * np.arcsinh((true - 3) / (2 * 85))).astype("f4")
    found = gpuchisel.detect(fits.PrimaryHDU(stored, fits.Header({"BSOFTEN": 85.0, "BOFFSET": 3.0})))
    np.testing.assert_allclose(found.subtracted + found.sky, true, 1e-4, 1e-2)
    assert ("taken as linear" if stale else "made linear") in found.notes[0]


@pytest.mark.parametrize("cards", [{"BAYERPAT": "RGGB"}, {}])
def test_a_bayer_mosaic_is_named_even_if_the_header_does_not(cards):
    image = np.random.default_rng(2000).poisson(1000 * np.tile([[0.6, 1], [1, 0.5]], (100, 100)))
    with pytest.warns(gpuchisel.ChiselWarning, match="Bayer"):
        gpuchisel.detect(fits.PrimaryHDU(image, fits.Header(cards)))


def test_pixels_in_magnitudes_are_a_warning():
    with pytest.warns(gpuchisel.ChiselWarning, match="cannot be summed"):
        assert gpuchisel.run(fits.PrimaryHDU(IMAGE, tan(BUNIT="mag(AB)"))).catalog["flux"].unit is None


def stored(values, **cards):
    bitpix = 8 * values.itemsize * (-1 if values.dtype.kind == "f" else 1)
    axes = {f"NAXIS{n}": side for n, side in enumerate(values.shape[::-1], 1)}
    header = fits.Header({"SIMPLE": True, "BITPIX": bitpix, "NAXIS": values.ndim} | axes | cards)
    return header.tostring().encode() + values.astype(values.dtype.newbyteorder(">")).tobytes()


@pytest.mark.parametrize(
    ("dtype", "scale", "zero"),
    [
        ("u1", 1, -128),
        ("u1", 0.5, 3),
        ("i2", 1, 2**15),
        ("i4", 1, 2**31),
        ("i4", 1e-3, 7.5),
        ("i8", 1, 2**63),
        ("f4", 2, 1),
    ],
)
@pytest.mark.parametrize("tail", ["padded", "unpadded", "extra"])
def test_valid_files_of_every_scaling(tmp_path, dtype, scale, zero, tail):
    raw = (100 + 5 * IMAGE).clip(1, 250).astype(dtype)
    raw[50] = 0
    data = stored(raw, BSCALE=scale, BZERO=zero, **({} if dtype == "f4" else {"BLANK": 0}))
    (tmp_path / "a.fits").write_bytes(data + bytes({"padded": -len(data) % 2880, "unpadded": 0, "extra": 9000}[tail]))
    found = gpuchisel.detect(tmp_path / "a.fits")
    expected = gpuchisel.detect(np.where((raw == 0) & (dtype != "f4"), np.nan, raw * float(scale)))
    np.testing.assert_allclose(found.subtracted, expected.subtracted, atol=0.05 * scale)
    assert np.median(found.sky) == pytest.approx(np.median(expected.sky) + zero, rel=1e-4, abs=0.05 * scale)
    assert not any("truncated" in note for note in found.notes)


def test_tile_compressed_unsigned_integers(tmp_path):
    counts = (40_000 + 100 * IMAGE).clip(0, 65_535).astype("u2")
    fits.CompImageHDU(counts).writeto(tmp_path / "a.fits.fz")
    np.testing.assert_array_equal(planes.read_plane(tmp_path / "a.fits.fz", "It").values, counts)


def test_our_own_fault_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits", IMAGE)
    monkeypatch.setattr(planes, "cards_of", lambda header: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        gpuchisel.detect(tmp_path / "a.fits")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("after", [5, 2000, 9000])
def test_a_mosaic_that_is_cut_short_fails(tmp_path, pack, after):
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(IMAGE, name="SCI") for _ in range(4))]).writeto(
        tmp_path / "a.fits"
    )
    with fits.open(tmp_path / "a.fits") as hdus:
        cut = hdus.fileinfo(3)["hdrLoc"] + after
    (tmp_path / "cut.fits").write_bytes(pack((tmp_path / "a.fits").read_bytes()[:cut]))
    summary = gpuchisel.run_many(tmp_path / "cut.fits", tmp_path / "out", hdu="all", progress=False, sources=False)
    assert summary["status"][-1] == "failed" and "truncated" in summary["error"][-1]


def test_a_mosaic_that_lacks_whole_extensions_says_so(tmp_path):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"NEXTEND": 4})), fits.ImageHDU(IMAGE)]).writeto(
        tmp_path / "a.fits"
    )
    assert "1 of the 4 extensions" in gpuchisel.detect(tmp_path / "a.fits").notes[0]


@pytest.mark.parametrize(
    "card", [{"NAXIS1": -720}, {"NAXIS2": "many"}, {"NAXIS": 10**9}, {"BITPIX": 7}, {"PCOUNT": -2880}]
)
@pytest.mark.parametrize("place", [0, 1, 2])
def test_impossible_sizes_are_refused_at_once(tmp_path, card, place):
    def hdu(number):
        start = {"XTENSION": "IMAGE"} if number else {"SIMPLE": True}
        cards = start | {"BITPIX": -32, "NAXIS": 2, "NAXIS1": 720, "NAXIS2": 1, "PCOUNT": 0, "GCOUNT": 1}
        return fits.Header(cards | (card if number == place else {})).tostring().encode() + bytes(2880)

    (tmp_path / "bad.fits").write_bytes(b"".join(map(hdu, range(3))))
    with pytest.raises(gpuchisel.ChiselError, match="damaged"):
        gpuchisel.detect(tmp_path / "bad.fits")


@pytest.mark.parametrize("form", ["scaled", "gzipped", "tiled"])
def test_one_plane_of_a_cube_takes_only_its_own_memory(tmp_path, form):
    cube, path = np.zeros((400, *IMAGE.shape), "i2"), tmp_path / "cube.fits"
    cube[7] = 10 * IMAGE
    if form == "tiled":
        fits.CompImageHDU(cube).writeto(path)
    else:
        path.write_bytes((gzip.compress if form == "gzipped" else bytes)(stored(cube, BSCALE=2.0)))
    expected = gpuchisel.detect(cube[7]).detections
    tracemalloc.start()
    found = gpuchisel.detect(path, plane=7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found.detections, expected)
    assert peak < cube.nbytes / 2


@pytest.mark.parametrize(
    ("group", "folder", "names"),
    [
        ("0::/job/step/task", "/sys/fs/cgroup/job", ("memory.max", "memory.current", "")),
        ("0::/elsewhere", "/sys/fs/cgroup", ("memory.max", "memory.current", "")),
        (
            "4:cpu,memory:/slurm/job\n0::/",
            "/sys/fs/cgroup/memory/slurm",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
        ),
    ],
)
def test_the_limits_of_control_groups(monkeypatch, group, folder, names):
    files = {"/proc/self/cgroup": group, f"{folder}/{names[0]}": "900000", f"{folder}/{names[1]}": "700000"}
    files[f"{folder}/memory.stat"] = f"{names[2]}inactive_file 300000\n{names[2]}active_file 100000"
    monkeypatch.setattr(limits, "_read", lambda path: files.get(str(path), "max" if path.name == "memory.max" else ""))
    assert limits.free_memory() == 600_000


def test_an_image_s_own_memory_is_counted_once(tmp_path, monkeypatch):
    image = np.random.default_rng(2000).standard_normal((1100, 1000), "f4")
    fits.writeto(tmp_path / "a.fits", image)
    free = iter([29 * image.size, 25 * image.size])  # before it is read, and once it is in memory
    monkeypatch.setattr(limits, "free_memory", lambda: next(free))
    assert gpuchisel.detect(tmp_path / "a.fits").sky.shape == gpuchisel.detect(image).sky.shape


@pytest.mark.parametrize(
    "name", sorted(path.name for path in real_data.FOLDER.glob("*.fits*") if "weight" not in path.name)
)
def test_fitsverify_finds_no_error_in_the_outputs_of_real_images(tmp_path, name):
    require(shutil.which("fitsverify"), "fitsverify")
    path = real_data.path_of(name)
    result = gpuchisel.run(path, backend="numpy", **({"plane": 250} if "cube" in name else {}))
    for compact in False, True:
        result.write(tmp_path / "out.fits", compact=compact, overwrite=True)
        report = subprocess.run(["fitsverify", "-e", "out.fits"], cwd=tmp_path, capture_output=True, text=True)
        assert " and 0 error(s)" in report.stdout, report.stderr
