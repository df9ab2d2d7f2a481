"""Tables that skip astropy's constructors must be like any other."""

import pickle

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Column, Table
from numpy.testing import assert_array_equal

import gpuchisel
from gpuchisel.products.plain_table import PlainTable


def made(rows=3):
    return PlainTable({"flux": np.arange(rows, dtype=float)}, {"KEY": 1}, {"flux": (units.Jy, "The flux")}).as_astropy()


@pytest.mark.parametrize("rows", [0, 3])
def test_it_is_what_the_constructors_make(rows):
    usual = Table([Column(np.arange(rows), "flux", float, unit="Jy", description="The flux")], meta={"KEY": 1})
    for table in made(rows), made(rows).copy(), made(rows)[:], pickle.loads(pickle.dumps(made(rows))):
        assert table["flux"].attrs_equal(usual["flux"]) and table["flux"].parent_table is table
        assert table.meta == usual.meta
        assert_array_equal(table, usual)


def test_a_change_to_one_table_reaches_no_other():
    changed = made()
    changed.add_index("flux")
    changed["flux"].meta["mine"], changed["flux"].info.format, changed["flux"].unit = 1, ".1f", "mJy"
    changed.add_row([7.0])
    assert changed.loc[7.0]["flux"] == 7
    changed.rename_column("flux", "mine")
    column = made()["flux"]
    assert (column.name, column.unit, column.format) == ("flux", units.Jy, None)
    assert not column.meta and not column.indices


def test_plain_tables_are_written_as_astropys_are(image, tmp_path):
    frame = fits.PrimaryHDU(image, fits.Header({"BUNIT": "electron/s"}))
    result = gpuchisel.run(frame, backend="numpy", apertures=3, upnum=5)
    tables = result._owner.findings.tables
    result.write(tmp_path / "plain.fits")
    assert all(isinstance(tables.as_it_is(name), PlainTable) for name in tables.names)
    assert all(tables[name] is tables.as_it_is(name) for name in tables.names)
    result.write(tmp_path / "wrapped.fits")
    assert fits.FITSDiff(tmp_path / "plain.fits", tmp_path / "wrapped.fits", ignore_keywords=["DATE"]).identical
