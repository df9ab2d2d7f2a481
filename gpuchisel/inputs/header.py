"""What a header says about positions, units and the zero point."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units
from astropy.io import fits

from gpuchisel.common.text import reason
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.inputs.fitsfile import card, quietly

if TYPE_CHECKING:
    from astropy.wcs import WCS

WCS_KEYWORD = re.compile(
    r"(WCSAXES|WCSNAME|(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV|PS)\d+_\d+|PC00\d00\d|LONPOLE|LATPOLE|RADESYS"
    r"|RADECSYS|EQUINOX|EPOCH|[AB]P?_(ORDER|DMAX|\d+_\d+)|MJD-OBS|DATE-OBS|MJDREF)"
)
NUMERIC_KEYWORD = re.compile(r"(CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)[12]_[12]")
UNIT_SPELLINGS = {
    r"counts?|cts": "ct",
    r"electrons?|e-": "electron",
    r"adus?": "adu",
    r"dn": "DN",
    r"s|sec|seconds?": "s",
    r"jy": "Jy",
    r"beam": "beam",
    r"nanomagg(y|ies)": "nmgy",
}
OBSERVATION = (
    *("OBJECT", "FILTER", "FILTER1", "FILTER2", "BAND", "EXPTIME", "DATE-OBS", "TIME-OBS", "MJD-OBS", "TIMESYS"),
    *("AIRMASS", "OBSERVAT", "TELESCOP", "INSTRUME", "DETECTOR", "OBSERVER", "PROPID", "OBSID", "EXPNUM", "CCDNAME"),
)
AB_JANSKY = 8.9  # the AB magnitude of 1 Jy


def read_calibration(header: fits.Header, axes: tuple[int, int], hdus: Any = None) -> tuple[Calibration, str | None]:
    """The calibration of the image's two `axes` (counted as in FITS), and what was wrong with its WCS, if anything."""
    sound = fits.Header([each for each in header.cards if _is_sound(each)])
    wcs, problem = None, None
    cards: list[tuple[str, Any]] = []
    try:
        for keyword in filter(NUMERIC_KEYWORD.fullmatch, header):
            if not isinstance(sound.get(keyword), int | float):
                raise ValueError(f"{keyword} is not a number")
        if any(f"{stem}{axes[0]}" in sound for stem in ("CTYPE", "CRVAL")):
            wcs, cards = _read_wcs(sound, axes, hdus)
    except Exception as error:  # wcslib reports through many types, MemoryError among them
        problem = reason(error)
    spelt = sound.get("BUNIT")
    if isinstance(spelt, str) and spelt.strip():
        cards.append(("BUNIT", spelt))
    calibration = with_wcs(Calibration(unit=parse_unit(spelt), cards=tuple(cards)), wcs)
    return with_zeropoint(replace(calibration, observation=observation_of(sound)), sound), problem


def calibration_of(wcs: Any, unit: Any, meta: Any) -> Calibration:
    """For a Quantity or an NDData. Only a FITS WCS can be carried into the output."""
    wcs = wcs if hasattr(wcs, "all_pix2world") else None
    with quietly():
        if wcs is not None:
            wcs = wcs.sub([1, 2]) if wcs.naxis > 2 else wcs.deepcopy()
        cards = [] if wcs is None else list(wcs.to_header(relax=True).items())
    if unit is not None and str(unit):
        cards.append(("BUNIT", str(unit)))
    return with_zeropoint(
        with_wcs(Calibration(unit=unit, cards=tuple(cards), observation=observation_of(meta or {})), wcs), meta or {}
    )


def observation_of(*headers: Any) -> tuple[tuple[str, Any], ...]:
    """Of several headers, the first that has a card gives it."""
    found = {
        keyword: card(header, keyword) for header in reversed(headers) for keyword in OBSERVATION if keyword in header
    }
    return tuple((keyword, value) for keyword, value in found.items() if isinstance(value, str | int | float))


def saturation_of(*headers: Any) -> float | None:
    levels = (card(header, keyword) for header in headers for keyword in ("SATURATE", "SATLEVEL"))
    return next((float(each) for each in levels if isinstance(each, int | float) and 0 < each < math.inf), None)


def with_wcs(calibration: Calibration, wcs: WCS | None) -> Calibration:
    if wcs is None or not wcs.has_celestial:
        return replace(calibration, wcs=wcs)
    with quietly():
        return replace(calibration, wcs=wcs, pixel_area=abs(float(np.linalg.det(wcs.pixel_scale_matrix))) * 3600**2)


def _is_sound(each: fits.Card) -> bool:
    try:
        return each.keyword not in ("COMMENT", "HISTORY", "") and isinstance(each.value, str | int | float)
    except (fits.VerifyError, ValueError):
        return False


def _read_wcs(header: fits.Header, axes: tuple[int, int], hdus: Any) -> tuple[WCS, list[tuple[str, Any]]]:
    from astropy.wcs import WCS  # slow to import, and many images have none

    plain = header.get("NAXIS", 2) == 2 and header.get("WCSAXES", 2) == 2 and "CTYPE3" not in header
    with quietly():
        wcs = WCS(header, hdus, naxis=2 if plain else list(axes))
        wcs.wcs.set()
        if not np.isfinite(wcs.all_pix2world([wcs.wcs.crpix], 1)).all() or not np.linalg.det(wcs.pixel_scale_matrix):
            raise ValueError("it gives no positions")
        # The input's own cards say exactly what it meant; wcslib's rewrite is needed only to renumber axes.
        source = header if plain else wcs.to_header(relax=True)
        return wcs, [(keyword, value) for keyword, value in source.items() if WCS_KEYWORD.fullmatch(keyword)]


def parse_unit(spelt: Any) -> units.UnitBase | None:
    if not isinstance(spelt, str) or not spelt.strip():
        return None

    def standard(word: re.Match[str]) -> str:
        return next((unit for form, unit in UNIT_SPELLINGS.items() if re.fullmatch(form, word[0].lower())), word[0])

    with quietly(), suppress(ValueError, TypeError):
        return units.Unit(re.sub(r"e-(?!\d)|[A-Za-z]+", standard, spelt))
    return None


def with_zeropoint(calibration: Calibration, header: Any) -> Calibration:
    """Only keywords with one meaning count: MAGZERO, MAGZPT and the like may or may not include the exposure time."""

    def value(keyword: str) -> float | None:
        found = card(header, keyword)
        return float(found) if isinstance(found, int | float) and math.isfinite(found) and found > 0 else None

    def known(zeropoint: float, source: str) -> Calibration:
        return replace(calibration, zeropoint=zeropoint, zeropoint_source=source)

    unit = calibration.unit
    if unit is not None:
        pixel = (calibration.pixel_area or math.nan) * units.arcsec**2
        for per_pixel in (1 * unit, 1 * unit * units.pix, unit * pixel):
            for standard, zeropoint in (units.Jy, AB_JANSKY), (units.nmgy, 22.5):
                if per_pixel.unit.is_equivalent(standard) and (amount := per_pixel.to_value(standard)) > 0:
                    return known(zeropoint - 2.5 * math.log10(amount), f"AB, from the unit {unit}")
    density, wavelength = value("PHOTFLAM"), value("PHOTPLAM")
    if density and wavelength and unit in (units.electron / units.s, units.ct / units.s):
        return known(-2.5 * math.log10(density) - 5 * math.log10(wavelength) - 2.408, "AB, from PHOTFLAM and PHOTPLAM")
    if flux := value("FLUXMAG0"):
        return known(2.5 * math.log10(flux), "from FLUXMAG0")
    if stated := value("ZEROPNT"):
        return known(stated, "from ZEROPNT")
    return calibration
