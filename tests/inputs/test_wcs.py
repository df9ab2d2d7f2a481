"""Positions under many styles of header, and under a WCS that is given."""

import pickle
import warnings
from pathlib import Path

import astropy.units as u
import astropy.wcs
import numpy as np
import pytest
from astropy.coordinates import ICRS, SkyCoord
from astropy.io import fits
from astropy.modeling import models
from astropy.nddata import CCDData, Cutout2D, NDDataRef
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area

import gpuchisel
from bench import real_data
from bench.sources import star_light
from tests.conftest import tan
from tests.stages.sources.conftest import jittered, noise

SHAPE = (150, 170)
IMAGE = (star_light(SHAPE, jittered(SHAPE, 40), 2e3, 3) + noise(SHAPE)).astype("f4")
SAMPLES = Path(astropy.wcs.__file__).parent / "tests"
PIXEL = 0.2 / 3600
NO_CD = dict.fromkeys(("CD1_1", "CD1_2", "CD2_1", "CD2_2"))
SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-4, "B_1_1": 1e-4}
WITH_SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
TPV = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}
PV = {f"PV{axis}_{term}": value for axis in (1, 2) for term, value in enumerate((1e-4, 1.001, 1e-3))}
TURNED = {"CD1_1": -0.8 * PIXEL, "CD1_2": 0.6 * PIXEL, "CD2_1": 0.6 * PIXEL, "CD2_2": 0.8 * PIXEL}
SCALED = NO_CD | {"CDELT1": -PIXEL, "CDELT2": PIXEL}
PLATE = {"PLTRAH": 8, "PLTRAM": 55, "PLTRAS": 30.0, "PLTDECSN": "+", "PLTDECD": 11, "PLTDECM": 20, "PLTDECS": 0.0}
PLATE |= {"CNPIX1": 9000, "CNPIX2": 8000, "XPIXELSZ": 25.0, "YPIXELSZ": 25.0, "PLTSCALE": 67.2}
PLATE |= {f"PPO{n}": 175e3 * (n % 3 == 0) for n in range(1, 7)}
PLATE |= {f"AMD{axis}{n}": {1: 67.2, 4: 1e-5}.get(n, 0.0) for axis in "XY" for n in range(1, 21)}
NOTHING = dict.fromkeys(tan())

STYLES = {
    # What the header has; what it means, where astropy would not take that from it; and a word of the note.
    "degrees": ({"CUNIT1": "Degree", "CUNIT2": "DEGREES"}, {}, None),
    "arcseconds": (
        {"CUNIT1": "ARCSEC", "CUNIT2": "arcsec", "CRVAL1": 54e4, "CRVAL2": 108e3, "CD1_1": -0.2, "CD2_2": 0.2},
        {},
        None,
    ),
    "pixels as the unit": ({"CUNIT1": "pixel", "CUNIT2": "pixel"}, {}, "not an angle"),
    "text for numbers": ({"CRVAL1": "150.0", "CRPIX2": "2.0D2", "EQUINOX": "J2000"}, {}, None),
    "hyphens": ({"CTYPE1": "ra--tan", "CTYPE2": "DEC---TAN"}, {}, None),
    "negative RA": ({"CRVAL1": -0.001}, {"CRVAL1": 359.999}, None),
    "the pole": ({"CRVAL2": -90.0, "CRPIX1": 80, "CRPIX2": 70}, None, None),
    "NCP": (SCALED | {"CTYPE1": "RA---NCP", "CTYPE2": "DEC--NCP"}, None, None),
    "ZPN": ({"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PV2_1": 1.0, "PV2_3": 44.0}, None, None),
    "CROTA": (SCALED | {"CROTA2": 30.0}, None, None),
    "old PC": (SCALED | {"PC001001": 0.8, "PC001002": -0.6, "PC002001": 0.6, "PC002002": 0.8}, TURNED, None),
    "CD and CDELT": (TURNED | {"CDELT1": 1.0, "CDELT2": 1.0, "CROTA2": 5.0}, TURNED, None),
    "CD and a stray PC": (TURNED | {"PC1_1": 1.0, "PC2_2": 1.0}, TURNED, "CD was used"),
    "an empty CD": (dict.fromkeys(NO_CD, 0.0) | {"CDELT1": -PIXEL, "CDELT2": PIXEL}, {}, "singular"),
    "a broken third axis": ({"WCSAXES": 3, "CTYPE3": "FREQ-XYZ", "CUNIT3": "?", "CD3_3": 0.0}, {}, None),
    "a broken alternative": ({"CTYPE1A": "RA---XYZ", "CRVAL1A": "none"}, {}, None),
    "an equinox of 0": ({"EQUINOX": 0.0}, {}, "not an equinox"),
    "ICRS with an epoch": ({"RADECSYS": "icrs", "EPOCH": 2015.5}, {}, None),
    "an epoch alone": ({"EPOCH": 2015.5}, {"RADESYS": "FK5", "EQUINOX": 2015.5}, "unusual equinox"),
    "B1950": ({"EQUINOX": "B1950"}, {"RADESYS": "FK4", "EQUINOX": 1950.0}, "FK4"),
    "an unknown frame": ({"RADESYS": "GAIA"}, {}, "not known"),
    "SIP": (WITH_SIP | SIP, None, None),
    "SIP with no orders": (WITH_SIP | {"A_2_0": 1e-4, "B_1_1": 1e-4}, WITH_SIP | SIP, None),
    "SIP with no terms": (WITH_SIP, {}, "lack the distortion"),
    "SIP after drizzling": (SIP | {"NDRIZIM": 4}, {}, "left over"),
    "SIP on TAN": (SIP, {}, "not applied"),
    "SIP on TPV": (SIP | TPV | PV, TPV | PV, "repeat"),
    "PV on SIP": (SIP | WITH_SIP | PV, SIP | WITH_SIP, None),
    "PV on TAN": (PV, TPV | PV, "SCAMP"),
    "zero PV on TAN": ({"PV2_1": 0.0, "PV2_2": 0.0}, {}, None),
    "TPV with no terms": (TPV, {}, None),
    "a missing table": (
        {"CPDIS1": "Lookup", "CPDIS2": "Lookup", "DP1": "EXTVER: 1", "DP2": "EXTVER: 2"},
        {},
        "lack that",
    ),
    "a plate": (NOTHING | PLATE, None, None),
    "a stale plate": (PLATE, {}, "was ignored"),
    "part of a plate": ({"XPIXELSZ": 9.0, "YPIXELSZ": 9.0, "CNPIX1": 5, "PLTSCALE": 67.2}, {}, None),
}


def assert_at(table, wcs, pixels=1e-3):
    with warnings.catch_warnings(action="ignore"):
        expected = wcs.pixel_to_world(np.asarray(table["x"]), np.asarray(table["y"]))
        size = expected.separation(wcs.pixel_to_world(np.asarray(table["x"]) + 1, np.asarray(table["y"])))
    same = expected.frame.name == "fk5" and table.meta["RADESYS"] == "FK5"
    found = SkyCoord(table["ra"], table["dec"], frame=expected.frame.name if same else "icrs")
    assert len(table) and ((table["ra"] >= 0) & (table["ra"] < 360)).all()
    assert (expected.transform_to(found.frame).separation(found) < pixels * size).all()


def assert_outputs_repeat(result, folder):
    for compact in False, True:
        result.write(folder / "out.fits", compact=compact, overwrite=True)
        with fits.open(folder / "out.fits") as hdus, warnings.catch_warnings(action="ignore"):
            written = WCS(hdus["OBJECTS"].header, hdus)
        assert_at(result.catalog, written)
        again = gpuchisel.measure(gpuchisel.load(folder / "out.fits", image=result.subtracted + result.sky))
        assert_at(again, written)


@pytest.mark.parametrize("style", STYLES)
def test_header_styles(style, tmp_path):
    cards, meaning, word = STYLES[style]
    result = gpuchisel.run(fits.PrimaryHDU(IMAGE, tan(**cards)), sources=False, clumpsnthresh=5, detsnthresh=5)
    with warnings.catch_warnings(action="ignore"):
        truth = WCS(tan(**(cards if meaning is None else meaning)))
    assert_at(result.catalog, truth, pixels=0.2 if style == "text for numbers" else 1e-3)
    about = [note for note in result.notes if any(each in note for each in ("WCS", "SIP", "PV", "plate"))]
    assert [word in note for note in about] == [True] * (word is not None)
    assert_outputs_repeat(result, tmp_path)


def sample_headers():
    names = sorted(str(path.relative_to(SAMPLES)) for path in (SAMPLES / "data" / "maps").glob("*.hdr"))
    chosen = "3d_cd.hdr defunct_keywords.hdr irac_sip.hdr locale.hdr sip-broken.hdr siponly.hdr"
    chosen += " too_many_pv.hdr tpvonly.hdr unit.hdr zpn-hole.hdr 2wcses.hdr sip.fits sip2.fits"
    chosen += " dist_lookup.fits.gz dss.14.29.56-62.41.05.fits.gz ie6d07ujq_wcs.fits j94f05bgq_flt.fits"
    return [name for name in names + [f"data/{name}" for name in chosen.split()] if (SAMPLES / name).exists()]


@pytest.mark.parametrize("name", sample_headers())
def test_astropy_s_own_samples(name, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        if name.endswith(".hdr"):
            text = (SAMPLES / name).read_text("ascii")
            hdus, header = fits.HDUList([fits.PrimaryHDU()]), fits.Header.fromstring(text, "\n" * ("\n" in text[:200]))
        else:
            hdus = fits.open(SAMPLES / name, lazy_load_hdus=False)
            header = next(hdu.header for hdu in hdus if "CTYPE1" in hdu.header)
        truth = WCS(header, hdus)
        truth = truth.sub([1, 2]) if truth.naxis > 2 else truth
        kept = [each for each in header.cards if each.keyword not in ("BSCALE", "BZERO", "BLANK", "EXTNAME", "INHERIT")]
        tables = [hdu for hdu in hdus if hdu.name in ("WCSDVARR", "D2IMARR")]
        given = fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(IMAGE, fits.Header(kept), "SCI"), *tables])
    result = gpuchisel.run(given, sources=False)
    if not truth.has_celestial:
        assert np.isnan(result.catalog["ra"]).all()
        return
    rows = result.catalog[np.isfinite(truth.all_pix2world(result.catalog["x"], result.catalog["y"], 0)[0])]
    if any("SIP terms" in note and "not applied" in note for note in result.notes):
        truth.sip = None
    assert np.isfinite(result.catalog["ra"]).sum() == len(rows)
    if len(rows):
        assert_at(rows, truth)
    if len(rows) == len(result.catalog):
        assert_outputs_repeat(result, tmp_path)


def a_gwcs(ripple=0.0):
    from gwcs import WCS, coordinate_frames

    bent = models.Polynomial2D(3, c1_0=1, c3_0=1e-6, c1_1=1e-4) & (models.Linear1D(1, 0) + models.Sine1D(ripple, 0.2))
    steps = models.Mapping((0, 1, 1)) | bent | models.Scale(-PIXEL) & models.Scale(PIXEL)
    steps = steps | models.Pix2Sky_TAN() | models.RotateNative2Celestial(10, -40, 180)
    sky = coordinate_frames.CelestialFrame(reference_frame=ICRS(), name="sky", unit=(u.deg, u.deg))
    return WCS(steps, input_frame=coordinate_frames.Frame2D(name="detector"), output_frame=sky)


@pytest.mark.parametrize("form", ["WCS", "header", "FITS file", "head file", "gwcs", "gwcs of an NDData"])
def test_a_given_wcs_replaces_the_header_s(form, tmp_path):
    header = tan(CRVAL1=20.0, **SIP, **WITH_SIP)
    fits.PrimaryHDU(header=header).writeto(tmp_path / "wcs.fits")
    header.totextfile(tmp_path / "wcs.head", endcard=True)
    truth = a_gwcs() if "gwcs" in form else WCS(header)
    given = {"header": header, "FITS file": tmp_path / "wcs.fits", "head file": tmp_path / "wcs.head"}.get(form, truth)
    if "NDData" in form:
        result = gpuchisel.run(NDDataRef(IMAGE, wcs=truth, unit="MJy/sr"))
    else:
        result = gpuchisel.run(fits.PrimaryHDU(IMAGE, tan(CD1_1=-1.0, CRVAL2="?", BUNIT="MJy/sr")), wcs=given)
    assert_at(result.sources, truth)
    assert not any("WCS" in note for note in result.notes)
    steradians = np.radians(np.sqrt(proj_plane_pixel_area(WCS(tan())))) ** 2
    assert result.catalog.meta["ZEROPNT"] == pytest.approx(8.9 - 2.5 * np.log10(1e6 * steradians), abs=0.04)
    assert_outputs_repeat(pickle.loads(pickle.dumps(result)), tmp_path)


def test_a_wcs_that_fits_cannot_state_is_exact_in_the_tables_and_warned_of():
    with pytest.warns(gpuchisel.ChiselWarning, match="output images give its positions only to 0.[0-9]+ pixels"):
        assert_at(gpuchisel.run(IMAGE, wcs=a_gwcs(ripple=0.3)).catalog, a_gwcs(ripple=0.3))
    for wrong in "absent.fits", 5, WCS(naxis=2):
        with pytest.raises(gpuchisel.ChiselError, match=r"wcs must be|cannot be read"):
            gpuchisel.run(IMAGE, wcs=wrong)


@pytest.mark.parametrize("kind", ["NDData", "CCDData", "Cutout2D", "gwcs"])
@pytest.mark.parametrize(
    "cards", [SIP | WITH_SIP, TPV | PV, {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL2": 0.0}]
)
def test_a_cut_out_keeps_its_positions(kind, cards, tmp_path):
    wcs, part = a_gwcs() if kind == "gwcs" else WCS(tan(**cards)), np.s_[21:140, 30:151]
    if kind == "Cutout2D":
        cut = Cutout2D(IMAGE, (90, 80), (119, 121), wcs)
    else:
        cut = (CCDData if kind == "CCDData" else NDDataRef)(IMAGE, wcs=wcs, unit="adu")[part]
    result = gpuchisel.run(cut, sources=False)
    assert_outputs_repeat(result, tmp_path)
    table = result.catalog.copy()
    table["x"], table["y"] = table["x"] + 30, table["y"] + 21
    assert_at(table, wcs)


@pytest.mark.parametrize(("inherit", "applies"), [(True, True), (None, True), (False, False)])
def test_the_primary_header_s_frame_and_zero_point(inherit, applies):
    primary = fits.PrimaryHDU(header=fits.Header({"RADESYS": "FK4", "EQUINOX": 1950.0, "FLUXMAG0": 1e10}))
    table = gpuchisel.run(fits.HDUList([primary, fits.ImageHDU(IMAGE, tan(INHERIT=inherit))])).catalog
    assert_at(table, WCS(tan(RADESYS="FK4" if applies else None)))
    assert table.meta["ZEROPNT"] == 25 * applies
    assert_at(
        gpuchisel.run(fits.HDUList([primary, fits.ImageHDU(IMAGE, tan(INHERIT=inherit, RADESYS="ICRS"))])).catalog,
        WCS(tan()),
    )


def test_the_drizzled_hubble_image_s_left_over_sip_terms():
    header = fits.getheader(real_data.path_of("acs"))
    linear = fits.Header([each for each in header.cards if each.keyword[:2] in ("CT", "CR", "CD", "EQ")])
    assert_at(gpuchisel.run(real_data.path_of("acs"), sources=False).catalog, WCS(linear))
