"""The output file, and reading it back."""

import errno
import os
import pickle
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time
from numpy.testing import assert_array_equal

import gpuchisel
from bench import shared
from gpuchisel import mock
from gpuchisel.outputs import write
from gpuchisel.outputs.table_files import FORMATS, format_of
from tests.conftest import assert_same_labels, assert_same_tables
from tests.inputs.test_files import TANGENT, with_header

LAYOUT = ["INPUT-NO-SKY", "DETECTIONS", "SKY", "SKY_STD", "CLUMPS", "OBJECTS", "CATALOG", "CLUMP_CATALOG"]
NEWER = ["DIFFUSE", "SKY_ERR_GRID", "SOURCES", "SOURCE_ELLIPSES", "SOURCE_RINGS", "SOURCE_PSF", "SOURCE_PSF_SAMPLES"]


def test_the_layout_and_gnuastros_conventions(tmp_path, result):
    result.write(tmp_path / "out.fits")
    with fits.open(tmp_path / "out.fits") as hdus:
        hdus.verify("exception")
        assert [hdu.name for hdu in hdus[1:]] == LAYOUT + NEWER
        assert [hdus[0].header[key] for key in ("CHISELFV", "BACKEND", "QTHRESH", "smeshsize", "clumptest")] == [
            3,
            "numpy",
            0.3,
            32,
            "summit",
        ]
        assert hdus["DETECTIONS"].header["DETSN"] == pytest.approx(result.sn_threshold)
        assert hdus["SKY_STD"].header["MINSTD"] < hdus["SKY_STD"].header["MEDSTD"] < hdus["SKY_STD"].header["MAXSTD"]
        assert hdus["OBJECTS"].header["NUMLABS"] == len(result.catalog)
        clumps = hdus["CLUMPS"].data
        assert_array_equal(clumps == -1, (result.objects > 0) & (result.clumps == 0))
        assert_array_equal(
            clumps[result.clumps > 0], result.clump_catalog["id_in_object"][result.clumps[result.clumps > 0] - 1]
        )
        for row in result.catalog:
            assert set(clumps[result.objects == row["id"]]) - {-1} == set(range(1, row["n_clumps"] + 1))


@pytest.mark.parametrize(("name", "compact"), [("out.fits", False), ("out.fits.gz", False), ("out.fits", True)])
@pytest.mark.parametrize("weighted", [False, True])
def test_load_restores_everything(tmp_path, image, name, compact, weighted):
    source = with_header(tmp_path / "é & 'co' \\x.fits", image, TANGENT | {"BUNIT": "nJy"})
    weight = np.linspace(1, 2, image.size).reshape(image.shape) if weighted else None
    result = gpuchisel.run(
        source, weight=weight, kernel=mock.moffat(1), qthresh=1 / 3, smeshsize=(30, 40), minnumfalse=10**4
    )
    result.write(tmp_path / name, compact=compact)
    loaded = pickle.loads(pickle.dumps(gpuchisel.load(tmp_path / name)))
    assert_same_labels(loaded, result)
    for each in ["sky", "sky_std", *([] if compact else ["subtracted"])]:
        assert_array_equal(getattr(loaded, each), getattr(result, each))
    assert (loaded.params, loaded.notes, loaded.backend) == (result.params, result.notes, result.backend)
    assert_same_tables(loaded.clump_catalog, result.clump_catalog, rtol=0)
    assert [(c.unit, c.description) for c in loaded.catalog.itercols()] == [
        (c.unit, c.description) for c in result.catalog.itercols()
    ]
    assert_same_tables(gpuchisel.measure(gpuchisel.load(tmp_path / name, image=source)), result.catalog, rtol=1e-3)
    with pytest.raises(gpuchisel.ChiselError, match="is an input"):
        loaded.write(source, overwrite=True)
    loaded.write(tmp_path / "again.fits")
    assert_same_labels(gpuchisel.load(tmp_path / "again.fits"), result)


@pytest.mark.parametrize("preset", ["default", "paper", "gnuastro"])
def test_segmenting_from_a_file_equals_segmenting_in_memory(tmp_path, image, preset):
    spoilt = np.where(np.arange(image.shape[1]) % 83 == 2, np.nan, image)
    gpuchisel.detect(spoilt, preset=preset).write(tmp_path / "out.fits")
    with fits.open(tmp_path / "out.fits") as hdus:
        assert [hdu.name for hdu in hdus[1:]] == LAYOUT[:4] + NEWER[:2] * (preset == "default")
    assert_same_labels(gpuchisel.segment(tmp_path / "out.fits"), gpuchisel.run(spoilt, preset=preset))


def test_a_compact_output_is_under_a_quarter_of_its_input(tmp_path):
    image = shared.field((1000, 1000))
    gpuchisel.run(image).write(tmp_path / "out.fits", compact=True)
    assert (tmp_path / "out.fits").stat().st_size <= image.nbytes / 4


def test_files_that_cannot_be_loaded(tmp_path, image, result):
    result.write(tmp_path / "out.fits")
    whole = (tmp_path / "out.fits").read_bytes()
    for content, message in [
        (
            whole.replace(b"CHISELFV=                    3", b"CHISELFV=                   99"),
            "needs a newer gpuchisel",
        ),
        (whole[: whole.rindex(b"XTENSION")], "truncated"),
        (whole[:-5000], "truncated"),
        (with_header(tmp_path / "plain.fits", image, {}).read_bytes(), "not an output"),
    ]:
        (tmp_path / "out.fits").write_bytes(content)
        with pytest.raises(gpuchisel.ChiselError, match=message):
            gpuchisel.load(tmp_path / "out.fits")


@pytest.mark.parametrize("suffix", [".ecsv", ".csv", ".vot"])
def test_catalogue_formats(tmp_path, result, suffix):
    result.write(tmp_path / f"cat{suffix}")
    for name, table in ("cat", result.catalog), ("cat_clumps", result.clump_catalog):
        read = Table.read(tmp_path / f"{name}{suffix}", format="votable" if suffix == ".vot" else None)
        assert_same_tables(read, table)


def test_ds9_regions(tmp_path, result):
    result.write(tmp_path / "cat.reg")
    lines = (tmp_path / "cat.reg").read_text().splitlines()
    ellipses = np.array([line[8 : line.index(")")].split(",") for line in lines if line.startswith("ellipse(")], float)
    assert lines[2] == "image"
    np.testing.assert_allclose(ellipses[:, 0], result.catalog["x_image"], atol=1e-3)
    assert sum(line.startswith("point(") for line in lines) == len(result.clump_catalog)


def test_columns_that_the_user_adds_are_written(tmp_path, image):
    result = gpuchisel.run(image)
    result.catalog["name"] = [f"G{n}" for n in result.catalog["id"]]
    result.write(tmp_path / "out.fits")
    assert gpuchisel.load(tmp_path / "out.fits").catalog["name"][0] == "G1"


def test_nothing_is_overwritten_by_accident(tmp_path, image):
    source, target = with_header(tmp_path / "in.fits", image, {}), tmp_path / "out.fits"
    fits.writeto(tmp_path / "mask.fits", np.zeros(image.shape, np.uint8))
    (tmp_path / "link.fits").symlink_to(source)
    os.link(source, tmp_path / "hard.fits")
    result = gpuchisel.detect(source, mask=tmp_path / "mask.fits")
    target.write_text("precious")
    with pytest.raises(gpuchisel.ChiselError, match=r"exists.*overwrite"):
        result.write(target)
    assert target.read_text() == "precious"
    for name in "in.fits", "mask.fits", "link.fits", "hard.fits":
        with pytest.raises(gpuchisel.ChiselError, match="is an input"):
            result.write(tmp_path / name, overwrite=True)
    result.write(target, overwrite=True)
    assert len(list(tmp_path.iterdir())) == 5


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), gpuchisel.ChiselError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_write_that_stops_leaves_the_old_file_and_nothing_else(tmp_path, result, monkeypatch, fault, raised):
    def stop(*args, **named):
        raise fault

    (tmp_path / "out.fits").write_text("precious")
    monkeypatch.setattr(write, "write_table", stop)
    with pytest.raises(raised):
        result.write(tmp_path / "out.fits", overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_whatever_an_astropy_table_holds_is_written_whole(tmp_path, image):
    result = gpuchisel.run(image, sources=False)
    table, count = result.catalog, len(result.catalog)
    gaps, steps = np.arange(count) % 2 == 0, np.arange(count)
    added = {f"masked_{kind}": MaskedColumn(steps.astype(kind), mask=gaps) for kind in ("f8", "i2", "u1", "?", "U4")}
    added |= {kind: steps.astype(kind) for kind in ("i1", "u8", "f2", "c16", "S3", "M8[s]")}
    added |= {"naïve name": np.full(count, "Łukasz"), "vector": np.ones((count, 2, 3)), "speed": steps * u.km / u.s}
    added |= {"objects": Column([{"a": n} if n % 2 else None for n in range(count)], dtype=object)}
    added |= {"ragged": Column([list(range(n % 3)) for n in range(count)], dtype=object)}
    table.add_columns(list(added.values()), names=list(added))
    table["when"], table["where"] = Time(60000.123456789 + steps, format="mjd"), SkyCoord(steps, steps / 9, unit="deg")
    table["flux"].format, table["flux"].meta = ".1f", {"ucd": "phot.flux"}
    meta = {"observer": "Ångström", "a long key": [1, 2], "NAXIS": 7, "LIMIT": np.inf, "depth": 3 * u.mag}
    table.meta |= meta | {"comments": ["first", "second"]}
    result.write(tmp_path / "out.fits")

    read = gpuchisel.load(tmp_path / "out.fits").catalog
    assert read.colnames == table.colnames
    assert [name for name in added if read[name].tolist() != table[name].tolist()] == []
    assert (read["when"].mjd == table["when"].mjd).all() and (read["where"].dec == table["where"].dec).all()
    assert (read["speed"].unit, read["flux"].format, read["flux"].meta) == ("km/s", ".1f", {"ucd": "phot.flux"})
    assert (read["x"].description, dict(read.meta)) == (table["x"].description, dict(table.meta))
    with warnings.catch_warnings(action="ignore"):
        assert Table.read(tmp_path / "out.fits", "CATALOG")["masked_f8"][:2].tolist() == [None, 1]


@pytest.mark.parametrize("ending", sorted({*FORMATS} - {".reg", ".ldac"} | {".CSV", ".ecsv.gz", ".tsv.bz2"}))
def test_a_name_that_ends_like_a_table_gets_that_format(tmp_path, result, ending):
    path, kind = tmp_path / f"cat{ending}", format_of(Path(f"cat{ending}"))
    result.write(path, table="objects")
    if kind == "ascii.html":  # reading it needs another package
        assert path.read_text("utf-8").count("<tr>") == len(result.catalog) + 1
    else:
        np.testing.assert_allclose(
            Table.read(path, format=kind)["flux"][int(ending == ".tex") :], result.catalog["flux"], rtol=1e-6
        )


def test_other_endings_give_fits_and_gzip_keeps_no_temporary_name(tmp_path, result):
    for name in "out.result", "out", "out.fits.gz":
        result.write(tmp_path / name)
        assert_same_labels(gpuchisel.load(tmp_path / name), result)
    assert (tmp_path / "out.fits.gz").read_bytes()[10:19] == b"out.fits\0"


def test_extreme_and_long_parameters_are_written(tmp_path, image):
    kernel = tmp_path / ("a_folder_with_a_long_name" * 4) / "it's & more.fits"
    kernel.parent.mkdir()
    fits.writeto(kernel, mock.moffat(2))
    result = gpuchisel.run(image, sfmagnsigma=1e308, sfmagarea=1e-308, segkernel=kernel, widekernel=mock.moffat(2))
    result.write(tmp_path / "out.fits")
    again = gpuchisel.load(tmp_path / "out.fits")
    assert again.params == result.params
    assert again.catalog.meta["SBLIMIT"] == pytest.approx(-2.5 * (308 + 154 + 2), abs=0.1)


@pytest.mark.parametrize(("name", "sync", "flushes"), [("a.fits", False, 0), ("a.fits", True, 1), ("a.reg", False, 1)])
def test_a_file_is_flushed_before_it_takes_its_name(tmp_path, result, monkeypatch, name, sync, flushes):
    seen = []
    monkeypatch.setattr(os, "fsync", lambda file: seen.append((os.fstat(file).st_size, (tmp_path / name).exists())))
    result.write(tmp_path / name, sync=sync)
    assert seen == [((tmp_path / name).stat().st_size, False)] * flushes
