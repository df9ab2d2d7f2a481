"""Files for SCAMP, PSFEx, DS9 and table readers, each read back by that tool or by a library for it."""

import shutil
import subprocess
import tracemalloc

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table, vstack
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from regions import EllipsePixelRegion, Regions

import gpuchisel
from bench.sources import star_light
from gpuchisel.cli import main
from gpuchisel.outputs.merged import write_merged
from gpuchisel.outputs.table_files import write_lone_table
from tests.conftest import assert_same_tables, require, tan
from tests.stages.sources.conftest import galaxy, noise

SHAPE = (700, 800)
PLACES = np.random.default_rng(2000).uniform(20, (780, 680), (150, 2))
OBSERVATION = {"OBJECT": "NGC 1's field", "FILTER": "r", "EXPTIME": 300.0, "DATE-OBS": "2020-01-02", "AIRMASS": 1.2}


def tool(name, *arguments, folder):
    require(shutil.which(name), name)
    quiet = "-CHECKPLOT_DEV", "NULL", "-WRITE_XML", "N", "-NTHREADS", "1"
    subprocess.run([name, *arguments, *quiet], cwd=folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def stars():
    image = 10 * noise(SHAPE) + star_light(SHAPE, PLACES, np.geomspace(1e4, 3e5, len(PLACES)), 3.6)
    return gpuchisel.run(fits.PrimaryHDU(image, tan(EQUINOX=2000.0, **OBSERVATION)), backend="numpy")


def test_psfex_builds_a_psf_of_the_right_width(stars, tmp_path):
    stars.write(tmp_path / "cat.ldac")
    tool("psfex", "cat.ldac", "-CHECKIMAGE_TYPE", "NONE", "-PSF_SAMPLING", "1", "-PSFVAR_DEGREES", "0", folder=tmp_path)
    with fits.open(tmp_path / "cat.psf") as hdus:
        psf, header = np.squeeze(hdus[1].data["PSF_MASK"]), hdus[1].header
    true = star_light(psf.shape, [(len(psf) // 2,) * 2], 1, 3.6)
    assert header["ACCEPTED"] > 80
    assert_allclose(psf, true, atol=0.03 * true.max())


def test_scamp_recovers_a_shift(stars, tmp_path):
    stars.write(tmp_path / "cat.ldac")
    true = WCS(tan(CRPIX1=207.3, CRPIX2=195.6))
    ra, dec = true.all_pix2world(PLACES, 0).T
    small, magnitudes = np.full(len(ra), 1e-6, "f4"), np.linspace(18, 14, len(ra), dtype="f4")
    columns = {"X_WORLD": ra, "Y_WORLD": dec, "ERRA_WORLD": small, "ERRB_WORLD": small, "MAG": magnitudes}
    reference = Table(columns | {"MAGERR": 1e4 * small, "OBSDATE": np.full(len(ra), 2020.0)})
    with fits.open(tmp_path / "cat.ldac") as hdus:
        fits.HDUList([*hdus[:2], fits.BinTableHDU(reference, name="LDAC_OBJECTS")]).writeto(tmp_path / "reference.cat")
    local = "-ASTREF_CATALOG", "FILE", "-ASTREFCAT_NAME", "reference.cat"
    tool("scamp", "cat.ldac", *local, "-DISTORT_DEGREES", "1", "-POSITION_MAXERR", "0.2", folder=tmp_path)
    lines = [
        line for line in (tmp_path / "cat.head").read_text("latin-1").splitlines() if line[:2] in ("CR", "CD", "PV")
    ]
    solved = WCS(tan(**dict(fits.Header.fromstring("\n".join(lines), "\n"))))
    assert_allclose(solved.all_world2pix(np.column_stack([ra, dec]), 0), PLACES, atol=0.05)


def test_an_ldac_file_s_columns(stars, tmp_path):
    stars.write(tmp_path / "cat.ldac")
    table = Table.read(tmp_path / "cat.ldac", format="fits", hdu="LDAC_OBJECTS")
    rows = stars.sources[table["NUMBER"] - 1]
    same = {
        "XWIN_IMAGE": rows["x"] + 1,
        "YWIN_IMAGE": rows["y"] + 1,
        "X_IMAGE": rows["x"] + 1,
        "Y_IMAGE": rows["y"] + 1,
    }
    same |= {"ELONGATION": rows["semi_major"] / rows["semi_minor"], "ERRTHETAWIN_IMAGE": rows["err_angle"]}
    gaps = np.sort(np.hypot(*(np.subtract.outer(rows[axis], rows[axis]) for axis in "xy")), axis=1)[:, 1]
    assert all(table["FLAGS"][gaps < 10] & 2) and not any(table["FLAGS"][gaps > 35] & 2) and any(gaps < 10)
    table["FLAGS"] &= ~2
    same |= {"FLAGS": (rows["flags"] & 4) // 4 + 8 * (rows["flags"] & 1) + (rows["flags"] & 128) // 4}
    pairs = "ERRAWIN_IMAGE err_major ERRBWIN_IMAGE err_minor ALPHAWIN_J2000 ra DELTAWIN_J2000 dec FLUX_AUTO flux_kron"
    pairs += " FLUXERR_AUTO flux_kron_err FLUX_APER flux FLUXERR_APER flux_err FLUX_RADIUS radius_50 FWHM_IMAGE fwhm"
    words = f"{pairs} SNR_WIN peak_sn".split()
    same |= {theirs: rows[ours] for theirs, ours in zip(words[::2], words[1::2], strict=True)}
    same["CLASS_STAR"] = np.nan_to_num(rows["star_score"], nan=0.5)
    assert {*same, "NUMBER", "VIGNET"} == set(table.colnames)
    for name, expected in same.items():
        assert_allclose(table[name], expected, rtol=1e-5, err_msg=name)
    alone = np.argmax((rows["blend_fraction"] == 0) & (rows["flags"] == 0) & (rows["y"] > 100))
    x, y, half = round(rows["x"][alone]), round(rows["y"][alone]), table["VIGNET"].shape[1] // 2
    assert_allclose(
        table["VIGNET"][alone][half - 3 : half + 4, half - 3 : half + 4],
        stars.subtracted[y - 3 : y + 4, x - 3 : x + 4],
        atol=0.1,
    )


@pytest.mark.parametrize("table", [None, "sources"])
@pytest.mark.parametrize(("degrees", "mirrored"), [(None, False), (0, False), (70, False), (200, True)])
def test_regions_and_angles_lie_on_the_galaxy(tmp_path, table, degrees, mirrored):
    cos, sin = 0.2 / 3600 * np.cos(np.radians(degrees or 0)), 0.2 / 3600 * np.sin(np.radians(degrees or 0))
    side = 1 if mirrored else -1
    header = None if degrees is None else tan(CD1_1=side * cos, CD1_2=sin, CD2_1=-side * sin, CD2_2=cos)
    image = galaxy((300, 320), 130.3, 170.6, 1e5, 6, 0.4, 30, n=0.5) + noise((300, 320))
    result = gpuchisel.run(fits.PrimaryHDU(image, header), seeing=3)
    result.write(tmp_path / "cat.reg", table=table)
    rows = result.sources if table else result.catalog
    row, drawn = rows[np.argmax(rows["flux"])], Regions.read(tmp_path / "cat.reg")[int(np.argmax(rows["flux"]))]
    assert isinstance(drawn, EllipsePixelRegion) == (header is None)
    drawn = drawn if header is None else drawn.to_pixel(WCS(header))
    assert (*drawn.center.xy, drawn.angle.to_value("deg") % 180) == pytest.approx((130.3, 170.6, 30), abs=0.5)
    factor = 4 if table else 6
    assert (drawn.width, drawn.height) == pytest.approx((factor * row["semi_major"], factor * row["semi_minor"]), 0.01)
    assert drawn.height / drawn.width == pytest.approx(0.4, abs=0.03)
    if header is not None:
        centre, tip = (SkyCoord.from_pixel(130.3 + 0.866 * r, 170.6 + 0.5 * r, WCS(header)) for r in (0, 1))
        assert row["position_angle_sky"] == pytest.approx(centre.position_angle(tip).deg % 180, abs=0.5)


def test_outputs_keep_what_was_observed(stars, tmp_path):
    stars.write(tmp_path / "out.fits")
    stars.write(tmp_path / "out.parquet", table="sources")
    gpuchisel.load(tmp_path / "out.fits").write(tmp_path / "again.fits", table="objects")
    kept = [fits.getheader(tmp_path / name, hdu) for name in ("out.fits", "again.fits") for hdu in (0, "CATALOG")]
    for about in (*kept, Table.read(tmp_path / "out.parquet").meta, gpuchisel.measure(tmp_path / "out.fits").meta):
        assert {keyword: about[keyword] for keyword in OBSERVATION} == OBSERVATION
    assert len(fits.info(tmp_path / "again.fits", output=False)) == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["again.fits", "out.fits", "out.parquet"]


@pytest.mark.parametrize("ending", ["fits", "parquet", "ecsv", "csv", "fits.gz"])
def test_a_batch_merges_its_tables(tmp_path, monkeypatch, image, ending):
    monkeypatch.chdir(tmp_path)
    chips = [fits.ImageHDU(each, name="SCI") for each in (image[:200], noise((150, 150)), image[200:])]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("in.fits")
    for _ in range(2):  # resuming replaces it
        assert main(f"run in.fits --hdu all -o out --merged all.{ending} --resume --quiet".split()) == 0
    merged, parts = (
        Table.read(f"all.{ending}"),
        [gpuchisel.load(f"out/in_hdu{n}_chisel.fits").sources for n in (1, 2, 3)],
    )
    assert_array_equal([str(each)[-2] for each in merged["frame"]], np.repeat(["1", "2", "3"], list(map(len, parts))))
    for name in "id", "x", "flux":
        assert_allclose(merged[name], vstack(parts, metadata_conflicts="silent")[name])
    assert main(["run", "in.fits", "--hdu", "all", "-o", "out", "--merged", "in.fits", "--overwrite"]) == 2


def test_merging_holds_few_tables_at_a_time(stars, tmp_path):
    large = stars.sources[np.arange(30_000) % len(stars.sources)]
    write_lone_table(large, "SOURCES", tmp_path / "one.fits", False, ())

    def peak(frames):
        tracemalloc.start()
        write_merged({f"{n:3}": tmp_path / "one.fits" for n in range(frames)}, "sources", tmp_path / "all.fits", True)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(10) < peak(4) + 2 * large.as_array().nbytes
    merged = Table.read(tmp_path / "all.fits", mask_invalid=False)
    assert_same_tables(merged[merged.colnames[1:-4]][-len(large) :], large)
