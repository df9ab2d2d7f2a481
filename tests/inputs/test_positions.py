"""Lists of positions, as people save them."""

import numpy as np
import pandas
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from gpuchisel import ChiselError
from gpuchisel.inputs import positions
from gpuchisel.inputs.celestial import pixels_at
from gpuchisel.inputs.positions import read_positions
from tests.conftest import tan

EXPECTED = [150.125 - 0.5j, 7.5 + 30.25j]
TEXTS = {
    "plain": "name,ra,dec\na,150.125,-0.5\nb,7.5,30.25",
    "a spreadsheet": "\ufeffMy ra and dec;;;\r\n;;;\r\nName;RA (deg);Dec;\r\n"
    "a;150,125;\u22120,5;\r\n;;;\r\nb;7,5;30,25;\r\n",
    "quoted commas": 'name,ra,dec\n"a, the first","150,125","-0,5"\nb,"7,5","30,25"',
    "TOPCAT": "# name RA_ICRS  DE_ICRS\n  a  150.125  -0.5\n\n# a remark\n  b  7.5  30.25",
    "VizieR": '#Column\tRAJ2000\t(A11)\n\nRAJ2000\tDEJ2000\tV\n"h:m:s"\t"d:m:s"\tmag\n-----\t-----\t--\n'
    "10 00 30.0\t-00 30 00\t\n00 30 00\t+30 15 00\t3",
    "colons": "ra dec\n10:00:30 -00:30:00\n00:30:00 30:15",
    "letters": "Right Ascension|Declination\n10h00m30s|-0d30m00s\n7°30'00\u2033|+30°15'",
    "hours": f"ra_h,dec\n{150.125 / 15},-0.5\n0.5,30.25",
    "IPAC": "\\title = 'x'\n|ra      |dec   |\n|double  |double|\n 150.125  -0.5  \n 7.5      30.25 ",
    "SExtractor": "#   1 ALPHA_J2000 Right ascension [deg]\n"
    "#   2 DELTA_J2000 Declination [deg]\n150.125 -0.5\n7.5 30.25",
    "two files joined": "ra,dec\n150.125,-0.5\nra,dec\n7.5,30.25",
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_as_people_save_it(tmp_path, kind):
    (tmp_path / "list").write_text(TEXTS[kind], "utf-8", newline="")
    assert_allclose(read_positions(tmp_path / "list").on_the_sky, EXPECTED, 1e-12)


@pytest.mark.parametrize("ending", ["fits", "fits.gz", "vot", "ecsv", "parquet"])
def test_tables_that_describe_themselves(tmp_path, ending):
    columns = {"name": ["a", "b"], "ra": np.radians(np.real(EXPECTED)) * units.rad, "dec": np.imag(EXPECTED)}
    Table(columns).write(path := tmp_path / f"list.{ending}", **({"format": "votable"} if ending == "vot" else {}))
    found = read_positions(path)
    assert_allclose(found.on_the_sky, EXPECTED, 1e-12)
    assert list(found.table["name"]) == ["a", "b"]


def test_other_frames_and_containers():
    sky = SkyCoord(np.real(EXPECTED), np.imag(EXPECTED), unit="deg")
    for given in Table({"place": sky.fk4}), {"GLON": sky.galactic.l, "GLAT": sky.galactic.b}, sky.galactic.frame:
        assert_allclose(read_positions(given).on_the_sky, EXPECTED, 1e-7)
    x, y = np.array([1.0, 2]), np.array([5.0, 6])
    from_one = {"X_IMAGE": x + 1, "Y_IMAGE": y + 1}
    for given in (
        (x, y),
        [(1, 5), (2, 6)],
        pandas.DataFrame({"X": x, "Y": y}),
        from_one,
        from_one | {"ra": x * np.nan, "dec": x},
    ):
        assert list(read_positions(given).pixels) == [1 + 5j, 2 + 6j]


def test_an_empty_cell_keeps_its_row(tmp_path):
    (tmp_path / "list").write_text("name,ra,dec\na,,1\nb,2,3\nc,4")
    assert list(np.isnan(read_positions(tmp_path / "list").on_the_sky)) == [True, False, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("150.1 2.2\n150.2 2.3", "needs a line that names its columns.*begins with '150.1 2.2'"),
        ("", "it has no rows"),
        ("ra,dec\n", "but no rows"),
        ("ra,dec\n1,2\n150,1,2,2", "Line 3 of .* has 4 cells under 2 names"),
        ("ra dec\n10 00 30 +02 10 00", "Line 2 of .* has 6 cells"),
        ("ra,dec\n1,2\nn.a.,2", "row 2 of ra is 'n.a.', not an angle"),
        ("ra,dec\n2,150", "row 1 of dec is '150', not an angle of up to 90"),
        ("ra,dec\n150:00:00,2:00:00", "row 1 of ra"),
        ("ra,dec,ra\n1,2,3", "two columns that are named 'ra'"),
        ("PK\x03\x04", "save the table as CSV"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, message):
    (tmp_path / "list").write_text(text)
    with pytest.raises(ChiselError, match=message):
        read_positions(tmp_path / "list")


def test_the_longest_list(monkeypatch):
    monkeypatch.setattr(positions, "MOST_POSITIONS", 2)
    with pytest.raises(ChiselError, match="has 3 rows, and at most 2"):
        read_positions(np.zeros((3, 2)))


SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 5e-5, "B_1_1": 9e-5}
WHOLE_SKY = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL2": 0.0, "CD1_1": -0.3, "CD2_2": 0.3}


@pytest.mark.parametrize("cards", [{}, SIP, {"CRVAL1": 0.0, "CRVAL2": 89.999}, WHOLE_SKY])
def test_the_way_back_to_pixels(cards):
    wcs, places = WCS(tan(**cards)), np.random.default_rng(0).uniform(0, 400, (300, 2))
    sky = wcs.pixel_to_world(*places.T).icrs
    assert_allclose(pixels_at(wcs, (400, 400), sky.ra.deg, sky.dec.deg, True), places @ [1, 1j], atol=1e-3)
