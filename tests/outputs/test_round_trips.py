"""What is written reads back as it was, in our reader and in others."""

import io
import subprocess

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from gpuchisel.common.text import from_card, to_card
from gpuchisel.outputs.hdus import header_bytes
from gpuchisel.outputs.table_files import format_of
from tests.conftest import assert_same_labels

WORDS = np.array(["Stephan's Quintet", "A & B", 'say "so"', "Müller", "a,b;c", "x"])
KEEP_UNITS = ("fits", "ecsv", "parquet", "h5")


@pytest.fixture(scope="module")
def saved(image, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "result.fits"
    gpuchisel.run(fits.PrimaryHDU(image, fits.Header({"BUNIT": "electron/s"})), backend="numpy").write(path)
    return path


def additions(seed, length):
    """A few of the columns that a user might add."""
    rng = np.random.default_rng(seed)
    columns = {
        "name": Column(rng.choice(WORDS, length), description="The group's name, as Arp & Madore give it, in full" * 2),
        "code": Column(rng.choice([b"ab", b"c"], length)),
        "good": Column(rng.random(length) < 0.5),
        "FLUX": Column(rng.normal(size=length), unit="adu"),
        "Flux": Column(rng.normal(size=length), unit=units.nmgy / units.arcsec**2),
        "z": MaskedColumn(rng.random(length), mask=rng.random(length) < 0.3, unit="km/s"),
        "count": Column(rng.integers(0, 60000, length).astype("u2")),
    }
    return {name: column for name, column in columns.items() if seed == 0 or rng.random() < 0.5}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("ending", [*KEEP_UNITS, "vot", "csv", "tsv", "txt", "rdb", "tbl"])
def test_a_table_with_any_additions_reads_back_in_astropy(saved, tmp_path, ending, seed):
    result, path = gpuchisel.load(saved), tmp_path / f"table.{ending}"
    table = result.sources
    table.update(additions(seed, len(table)))
    result.write(path, table="sources")
    about = (
        {"unit_parse_strict": "silent"}
        if ending == "fits"
        else {"guess": False, "fast_reader": False}
        if "ascii" in format_of(path)
        else {}
    )
    back = Table.read(path, format=format_of(path), **about)
    assert len({name.lower() for name in back.colnames}) == len(table.colnames) or ending != "fits"
    for ours, theirs in zip(table.itercols(), back.itercols(), strict=True):
        assert theirs.name.startswith(ours.name)
        if ours.dtype.kind in "SU":
            assert list(theirs) == list(ours)
        else:
            assert theirs.dtype.kind in "biuf"
            assert_allclose(*(np.ma.filled(each.astype(float), np.nan) for each in (theirs, ours)), 1e-6)
        if ending in KEEP_UNITS and ours.unit is not None:
            assert units.Unit(str(theirs.unit)) == ours.unit, ours.name


@pytest.mark.parametrize("seed", range(8))
def test_and_whole_in_our_reader(saved, tmp_path, seed):
    result = gpuchisel.load(saved)
    result.catalog.update(additions(seed, len(result.catalog)))
    result.write(tmp_path / "out.fits")
    back = gpuchisel.load(tmp_path / "out.fits").catalog
    assert back.colnames == result.catalog.colnames
    for name, ours in result.catalog.columns.items():
        assert (back[name].unit, back[name].description) == (ours.unit, ours.description)
        assert back[name].tolist() == ours.tolist() if ours.dtype.kind == "S" else back[name].dtype == ours.dtype
        assert_array_equal(back[name].astype(ours.dtype), ours)


def test_pandas_selects_the_primary_rows_of_a_csv_file(result, tmp_path):
    result.write(tmp_path / "s.csv", table="sources")
    assert pd.read_csv(tmp_path / "s.csv").query("primary == 1").shape[0] == result.sources["primary"].sum()


@pytest.mark.parametrize("keyword", ["OBJECT", "HIERARCH A_LONG_KEYWORD"])
def test_any_text_survives_a_card(keyword):
    rng = np.random.default_rng(0)
    for _ in range(1500):
        text = "".join(rng.choice(list("''&& /ab\\é"), rng.integers(1, 200))).strip()
        for each in text, text.translate(dict.fromkeys(map(ord, "/\\é"), "c")) + ".":
            read = fits.Header.fromfile(io.BytesIO(header_bytes([("SIMPLE", True), (keyword, to_card(each))])))[keyword]
            assert from_card(read) == each
        assert read == each  # plain ASCII needs no decoding


def test_an_fz_file_is_compressed_without_loss(saved, tmp_path):
    result, path = gpuchisel.load(saved), tmp_path / "out.fits.fz"
    result.write(path)
    assert path.stat().st_size < 0.5 * saved.stat().st_size
    assert_same_labels(gpuchisel.load(path), result)
    with fits.open(path) as hdus:
        assert isinstance(hdus["SKY"], fits.CompImageHDU)
        assert_array_equal(hdus["INPUT-NO-SKY"].data, result.subtracted)


def test_cfitsio_unpacks_it(saved, tmp_path, gnuastro):
    gpuchisel.load(saved).write(tmp_path / "out.fits.fz")
    subprocess.run(
        ["astarithmetic", "out.fits.fz", "-hSKY", "1", "x", "-o", "sky.fits", "-q"], cwd=tmp_path, check=True
    )
    assert_array_equal(fits.getdata(tmp_path / "sky.fits"), fits.getdata(saved, "SKY"))


@pytest.mark.parametrize("name", ["out.png", "out.PDF", "out.json", "out.fits.zip", "out.csv.fz", "out.xlsx"])
def test_a_name_that_promises_another_format_is_refused(result, tmp_path, name):
    with pytest.raises(gpuchisel.ChiselError, match=name):
        result.write(tmp_path / name)
    assert not list(tmp_path.iterdir())
