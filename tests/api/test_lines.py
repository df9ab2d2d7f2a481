"""Cubes as they come, their physical values, their maps and their files."""

import pickle
import subprocess
from shutil import which

import dask.array as da
import numpy as np
import pytest
from astropy import constants, units
from astropy.io import fits
from astropy.nddata import NDData, VarianceUncertainty
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import gpuchisel
from gpuchisel import Flags
from gpuchisel.cli import main
from tests.conftest import assert_same_tables
from tests.stages.lines.conftest import BEAM, BEAM_AREA, SHAPE, blob, lines, noise, with_header

LIGHT = blob(1.0)
CUBE = LIGHT + 1e-3 * noise(beam=BEAM)
KM_S, C, REST = units.km / units.s, constants.c.to_value("km/s"), 1420405751.768
CHANNEL, FREQUENCY = C * 37e3 / REST, 1.4e9 + 30.3 * 37e3


@pytest.fixture(scope="module")
def found():
    return lines(with_header(CUBE))


def test_a_line_s_physical_values(found):
    (row,), wcs = found.sources, WCS(with_header(CUBE).header)
    assert (row["x"], row["y"], row["z"]) == pytest.approx((40.2, 28.6, 30.3), abs=0.01)
    assert_allclose([row["ra"], row["dec"], row["frequency"]], wcs.pixel_to_world_values(40.2, 28.6, 30.3), 3e-7)
    assert row["velocity"] == pytest.approx(
        (FREQUENCY * units.Hz).to_value(KM_S, units.doppler_radio(REST * units.Hz)), abs=0.1
    )
    assert (row["redshift"], row["wavelength"]) == pytest.approx((REST / FREQUENCY - 1, C * 1e13 / FREQUENCY), rel=1e-4)
    assert found.sources["flux"].unit == units.Jy * KM_S
    assert row["flux"] == pytest.approx(1.0645 * 8 * CHANNEL, rel=0.003)  # a point source of 1 Jy at the line's peak
    assert (row["w50"], row["w20"]) == pytest.approx((8 * CHANNEL, 8 * CHANNEL * 1.524), rel=0.01)
    assert (row["semi_major"], row["semi_minor_sky"]) == pytest.approx((BEAM / 2.355, 6 * BEAM / 2.355), rel=0.02)
    assert (row["flags"], row["reliability"], row["voxels"]) == (0, 1, np.count_nonzero(found.labels))


def test_an_optical_line():
    found = lines(with_header(CUBE, "ifu"), rest=1215.67 * units.AA)
    (row,), in_air = found.sources, 7200 + 30.3 * 1.25
    assert found.sources["flux"].quantity.to_value("1e-20 erg / (s cm2)") == pytest.approx(
        LIGHT.sum() * 1.25, rel=0.003
    )
    assert row["wavelength"] == pytest.approx(in_air, abs=0.02)
    assert row["redshift"] == pytest.approx(in_air * 1.000276 / 1215.67 - 1, abs=3e-5)
    (row,) = lines(with_header(CUBE, "ifu")).sources
    assert np.isnan(row["velocity"]) and row["w50"] == pytest.approx(C * 8 * 1.25 / in_air, rel=0.01)


@pytest.mark.parametrize(
    ("cards", "convention"),
    [
        ({"CTYPE3": "VRAD", "CUNIT3": None}, "radio"),
        ({"CTYPE3": "VOPT", "CUNIT3": "m s-1"}, "optical"),
        ({"CTYPE3": "VELO", "CUNIT3": "M/S"}, "relativistic"),
        ({"CTYPE3": "VELO-LSR", "CUNIT3": None, "VELREF": 257}, "radio"),
        ({"CTYPE3": "VELO-HEL", "CUNIT3": None, "VELREF": 2}, "optical"),
        ({"CTYPE3": "FELO-HEL", "CUNIT3": None}, "optical"),
        ({"CTYPE3": "VELOCITY", "CUNIT3": "KM/S", "CRVAL3": 3000.0, "CDELT3": -5.0}, "radio"),
    ],
)
def test_velocity_axes_of_any_age(cards, convention):
    sources = lines(with_header(CUBE, **{"CRVAL3": 3e6, "CDELT3": -5e3} | cards)).sources
    assert sources.meta["VELCONV"] == convention and sources["velocity"][0] == pytest.approx(3000 - 5 * 30.3, abs=0.15)
    doppler = getattr(units, f"doppler_{convention}")(REST * units.Hz)
    assert sources["frequency"][0] == pytest.approx(sources["velocity"].quantity.to_value("Hz", doppler)[0])
    assert (sources["flux"][0], sources["w50"][0]) == pytest.approx((1.0645 * 8 * 5, 40), rel=0.01)


@pytest.mark.parametrize(
    ("cards", "unit", "factor"),
    [
        ({"BUNIT": "MJy/sr"}, "MJy km/s", CHANNEL * np.radians(6 / 3600) ** 2),
        ({"BUNIT": "JY/PIXEL"}, "Jy km/s", CHANNEL),
        (
            {"BUNIT": "K"},
            "Jy km/s",
            CHANNEL / units.Jy.to("K", 1, units.brightness_temperature(FREQUENCY * units.Hz, 36 * units.arcsec**2)),
        ),
        ({"RESTFRQ": None}, "Jy Hz", 37e3 / BEAM_AREA),
        ({"BMAJ": -1.0}, "Jy pix km/(s beam)", CHANNEL),
        ({"CTYPE3": "WHAT"}, "Jy", 1 / BEAM_AREA),
        ({"BUNIT": None}, None, 1),
    ],
)
def test_other_units_and_what_is_unknown(cards, unit, factor):
    found = lines(with_header(CUBE, **cards))
    assert found.sources["flux"].unit == unit and found.sources["flux"][0] == pytest.approx(
        LIGHT.sum() * factor, rel=0.003
    )
    assert bool(found.notes) == ("BUNIT" not in cards or unit is None)


def test_a_table_of_beams_or_a_given_one(found):
    beams = Table({"BMAJ": np.linspace(30, 66, 64), "BMIN": np.full(64, 12.0), "CHAN": np.arange(64), "POL": [0] * 64})
    varying = lines(fits.HDUList([with_header(CUBE, BMAJ=None, BMIN=None), fits.BinTableHDU(beams, name="BEAMS")]))
    expected = np.sum(LIGHT.sum(axis=(1, 2)) / (1.1331 * beams["BMAJ"] * 12 / 36)) * CHANNEL
    assert varying.sources["flux"][0] == pytest.approx(expected, rel=0.003)
    for beam in 8, 48 * units.arcsec:
        assert lines(with_header(CUBE), beam=beam).sources["flux"][0] == pytest.approx(
            found.sources["flux"][0] / 4, rel=0.003
        )


@pytest.mark.parametrize("order", [(3, 0, 1, 2), (0, 3, 1, 2), (1, 2, 0, 3), (3, 1, 0, 2)])
@pytest.mark.parametrize("stokes", [1, 3])
def test_axes_in_any_order(found, tmp_path, order, stokes):
    header = with_header(CUBE, CTYPE4="STOKES", CRVAL4=stokes, CDELT4=-1, CRPIX4=1).header
    places = {str((3, 2, 1, 4)[old]): str(4 - new) for new, old in enumerate(order)}
    cards = {
        key[:-1] + places[key[-1]] if key[0] == "C" else key: value
        for key, value in header.items()
        if "AXIS" not in key
    }
    planes = np.stack([*[noise()] * (stokes - 1), CUBE], axis=-1)
    fits.writeto(tmp_path / "cube.fits", planes.transpose(order), fits.Header(cards))
    again = lines(tmp_path / "cube.fits")
    assert_array_equal(again.labels, found.labels)
    assert_same_tables(again.sources, found.sources)


def test_every_kind_of_array_and_file(found, tmp_path):
    bad = np.zeros(SHAPE, bool)
    bad[30, 28, 40] = bad[:, :4] = True
    spoilt, expected = np.where(bad, 9, CUBE), lines(np.where(bad, np.inf, CUBE))
    assert expected.sources["flags"][0] == Flags.BLANKS and not expected.labels[bad].any()
    assert expected.sources["w50"].unit == "pix" and np.isnan(expected.sources["ra"][0]) and len(expected.notes) == 3
    for cube in (
        np.ma.masked_array(spoilt, bad),
        NDData(spoilt, mask=bad),
        da.ma.masked_array(da.from_array(spoilt, 30), bad),
    ):
        assert_array_equal(lines(cube).labels, expected.labels)
    assert_array_equal(lines(spoilt.astype(">f8"), mask=bad).labels, expected.labels)
    assert_array_equal(spoilt[~bad], CUBE[~bad])
    with_header(CUBE).writeto(tmp_path / "cube.fits.gz")
    packed = fits.CompImageHDU(CUBE, with_header(CUBE).header, compression_type="GZIP_1", quantize_level=0)
    packed.writeto(tmp_path / "cube.fits.fz")
    for name in "cube.fits.gz", "cube.fits.fz":
        assert_same_tables(lines(tmp_path / name).sources, found.sources)


def test_a_given_noise(tmp_path):
    sigma = np.where(np.random.default_rng(0).random(SHAPE) < 0.02, 30, 1).astype("f4")
    cube = blob(5) + sigma * noise()
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(cube, name="DATA"), fits.ImageHDU(sigma**2, name="STAT")]).writeto(
        tmp_path / "c.fits"
    )
    ways = [lines(tmp_path / "c.fits"), lines(cube, rms=sigma), lines(NDData(cube, VarianceUncertainty(sigma**2)))]
    scaled = lines(cube, rms=3 * sigma)
    for each in *ways, lines(cube, weight=7 / sigma**2), scaled:
        assert_allclose(each.noise, sigma, rtol=0.031)
        assert len(each.sources) == 1
    assert_array_equal(ways[0].noise, sigma)
    assert "times the given noise" in scaled.notes[-1]
    for rms in 1.0, np.ones(SHAPE[0]), np.ones(SHAPE[1:]):
        assert_allclose(lines(noise(), rms=rms).noise, 1)


def test_maps_spectra_and_cubelets(found):
    row, whole = found.sources[0], WCS(with_header(CUBE).header)
    for number in None, 1:
        summed, mean, spread = (found.moment(order, id=number) for order in range(3))
        assert summed.unit == units.Jy / units.beam * KM_S and mean.unit == spread.unit == KM_S
        assert summed.data.sum() / BEAM_AREA == pytest.approx(row["flux"])
        y, x = np.unravel_index(summed.data.argmax(), summed.shape)
        assert_allclose(summed.wcs.pixel_to_world_values(x, y), whole.celestial.pixel_to_world_values(40, 29))
        assert (mean.data[y, x], spread.data[y, x]) == pytest.approx((row["velocity"], 8 * CHANNEL / 2.355), abs=0.3)
        assert np.isnan(mean.data[0, 0])
    spectrum, cubelet = found.spectrum(1), found.cubelet(1)
    assert spectrum["flux"].unit == units.Jy and spectrum["flux"].sum() * CHANNEL == pytest.approx(row["flux"])
    assert_allclose(spectrum["flux_outline"], LIGHT.sum(axis=(1, 2)) / BEAM_AREA, atol=0.02)
    peak = np.unravel_index(cubelet.data.argmax(), cubelet.shape)[::-1]
    assert_allclose(cubelet.wcs.pixel_to_world_values(*peak), whole.pixel_to_world_values(40, 29, 30))
    assert cubelet.unit == "Jy/beam" and cubelet.data[~cubelet.mask].sum() == pytest.approx(row["flux_sum"], rel=1e-5)
    assert len(found.plot().axes) == 3 and len(found.plot_source(1).axes) == 4


@pytest.mark.parametrize(
    ("cube", "options"),
    [
        (with_header(CUBE), {}),
        (with_header(CUBE, "ifu", CDELT1=None, CDELT2=None, CD1_1=-1e-4, CD2_2=1e-4), {"rms": np.full(SHAPE, 1e-3)}),
        (CUBE, {}),
        (noise(), {}),
    ],
)
def test_a_file_reads_back(tmp_path, cube, options):
    found = lines(cube, **options)
    found.sources["mine"] = "it's"
    found.write(tmp_path / "out.fits")
    if which("fitsverify"):
        subprocess.run(["fitsverify", "-e", tmp_path / "out.fits"], check=True)
    for again in gpuchisel.load(tmp_path / "out.fits"), pickle.loads(pickle.dumps(found)):
        for name in "labels", "noise", "subtracted", "notes":
            assert_array_equal(getattr(again, name), getattr(found, name))
        assert_same_tables(again.sources[again.sources.colnames[:-1]], found.sources[found.sources.colnames[:-1]])
        assert again.sources["flux"].unit == found.sources["flux"].unit and again.plot()
        for number in found.sources["id"]:
            assert_same_tables(again.spectrum(number), found.spectrum(number))
            assert str(again.cubelet(number).wcs) == str(found.cubelet(number).wcs)
    with pytest.raises(gpuchisel.ChiselError, match="exists"):
        found.write(tmp_path / "out.fits")


def test_the_command(found, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with_header(CUBE).writeto("cube.fits")
    assert main(["lines", "cube.fits", "--plot", "cube.png", "--backend", "numpy"]) == 0
    printed = capsys.readouterr()
    assert "1 source" in printed.out and "cube.fits: search" in printed.err and (tmp_path / "cube.png").exists()
    assert_same_tables(gpuchisel.load("cube_lines.fits").sources, found.sources)
    assert (
        main(
            [
                "lines",
                "cube.fits",
                "-o",
                "t.ecsv",
                "-q",
                "--no-continuum",
                "--false",
                "0.1",
                "--beam",
                "48arcsec",
                "--rest",
                "1.41GHz",
            ]
        )
        == 0
    )
    assert capsys.readouterr() == ("", "") and Table.read("t.ecsv").meta["RESTFRQ"] == 1.41e9
    for line, status, words in [
        ("lines cube.fits -o cube.fits --overwrite", 1, "never overwritten"),
        ("lines cube.fits -o x.fits --false 0", 2, "false must be"),
        ("run cube.fits", 1, "gpuchisel lines"),
        ("catalog cube_lines.fits", 1, "lines of a cube"),
    ]:
        assert main(line.split()) == status and words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("cube", "options", "words"),
    [
        (CUBE[0], {}, "not a spectral cube.*use run"),
        (CUBE[:3], {}, "too small"),
        (np.zeros((5, 5, 5, 5)), {}, "4 dimensions"),
        (np.ones(SHAPE), {}, "no noise"),
        (np.full(SHAPE, np.nan), {}, "no noise"),
        (CUBE, {"rms": np.ones((3, 4))}, "shape 3 x 4"),
        (CUBE, {"rms": -1.0}, "not positive anywhere"),
        (CUBE, {"beam": "3arcsec"}, "no WCS"),
        (CUBE, {"rest": "3kg"}, "frequency or a wavelength"),
        (np.broadcast_to(np.float32(0), (2000, 2048, 2048)), {}, r"limit is 2\^32"),
    ],
)
def test_what_is_refused(cube, options, words):
    with pytest.raises(gpuchisel.ChiselError, match=words):
        lines(cube, **options)


def test_a_cube_beyond_the_free_memory_is_refused_before_it_is_read(monkeypatch):
    monkeypatch.setattr("gpuchisel.inputs.cube_voxels.free_memory", lambda: 10**9)
    with pytest.raises(gpuchisel.ChiselError, match=r"need 23\.1 GB, and 1 GB are free"):
        lines(np.broadcast_to(np.float32(0), (500, 2048, 2048)))
