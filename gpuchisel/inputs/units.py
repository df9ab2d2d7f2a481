"""Units as archives spell them, and the zero points that a header leaves in no doubt."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from typing import Any, NamedTuple

from astropy import units

from gpuchisel.inputs.fitsfile import quietly
from gpuchisel.inputs.header import Cards, number, positive, text

SPELLINGS = {
    r"counts?|cts?": "ct",
    r"electrons?|e-": "electron",
    r"adus?": "adu",
    r"dn": "DN",
    r"s|sec|seconds?": "s",
    r"jy|janskys?": "Jy",
    r"milli-?(jy|janskys?)": "mJy",
    r"(micro-?|mu|u)(jy|janskys?)": "uJy",
    r"(nano-?|n)(jy|janskys?)": "nJy",
    r"mega-?(jy|janskys?)": "MJy",
    r"nano-?magg(y|ies?)|nmgy": "nmgy",
    r"magg(y|ies?)": "mgy",
    r"beam": "beam",
    r"sr|ster|steradians?": "sr",
    r"pix|pixels?|px": "pix",
    r"arcsec(onds?)?": "arcsec",
}
WORD = re.compile(r"(?<![\dA-Za-z])e-(?!\d)|(?:micro|milli|nano|mega)-[a-z]+|[A-Za-z]+", re.IGNORECASE)
AB_ZERO_POINTS = (units.Jy, 8.9), (units.nmgy, 22.5)
GAUSSIAN_AREA = math.pi / (4 * math.log(2))  # over the product of its FWHMs
ZERO_POINT_KEYWORD = re.compile(
    r".*(ZEROP|ZPT|MAGZ|MAG_?0$|PHOT_?C$|PHOTFLAM|PHOTFNU).*|(.*[._ ]|REF|PHOT|AB)?ZP(_.*|AB)?"
)
NOT_A_ZERO_POINT = re.compile(r".*(ERR|UNC|RMS|SIG|STD).*|PHOTZPT")
MAGZP_SYSTEMS = {"2MASS": "Vega", "WISE": "Vega", "ZTF": "AB", "ZWICKY": "AB"}
"""The surveys whose MAGZP is the magnitude of one unit in the image as it is."""


class ZeroPoint(NamedTuple):
    value: float | None
    source: str
    note: str | None = None


NO_ZERO_POINT = ZeroPoint(None, "none given, so 0: magnitudes are instrumental")


def parse_unit(spelt: Any) -> units.UnitBase | None:
    """Reads a unit in any usual spelling. Returns None if it is not known, or is logarithmic."""
    if not isinstance(spelt, str) or not spelt.strip():
        return None

    def standard(word: re.Match[str]) -> str:
        if word[0] in ("MJY", "mjy", "Mjy"):  # mega or milli: the case is lost, but each field has its habit
            return "MJy" if re.search(r"sr|ster", spelt.lower()) else "mJy" if "beam" in spelt.lower() else word[0]
        return next((unit for form, unit in SPELLINGS.items() if re.fullmatch(form, word[0].lower())), word[0])

    with quietly(), suppress(ValueError, TypeError):
        unit = units.Unit(WORD.sub(standard, re.sub(r"[\[\]]", "", spelt).replace("micro Jy", "uJy")))
        return unit if isinstance(unit, units.UnitBase) else None
    return None


def is_logarithmic(spelt: Any) -> bool:
    return re.match(r"\s*(AB|ST|Vega)?\s*mag(s|nitudes?)?\b|\s*(dex|dB|log)", str(spelt), re.IGNORECASE) is not None


def zero_point(cards: Cards, unit: Any, pixel_area: float | None) -> ZeroPoint:
    """Finds the zero point that the header states beyond doubt.

    MAGZERO, MAGZPT and the like may or may not include the exposure time, so they are only named.
    """
    if found := _from_the_unit(cards, unit, pixel_area) or _from_keywords(cards, unit):
        return found._replace(note=found.note or f"The zero point is {found.value:.4f} ({found.source}).")
    passed = [
        f"{keyword} = {value:g}"
        for keyword in cards
        if ZERO_POINT_KEYWORD.fullmatch(keyword) and not NOT_A_ZERO_POINT.fullmatch(keyword)
        if (value := number(cards, keyword))
    ]
    if passed:
        why = (
            f"{', '.join(passed)} {'was' if len(passed) == 1 else 'were'} passed over, since the meaning is not certain"
        )
    elif spelt := str(cards.get("BUNIT", unit or "")).strip():
        lacking = " without a WCS and the beam's BMAJ and BMIN" if "beam" in spelt.lower() else ""
        why = f"the unit {spelt} gives no zero point{lacking}"
    else:
        return NO_ZERO_POINT
    return NO_ZERO_POINT._replace(note=f"Magnitudes are instrumental: {why}; give zeropoint.")


def _from_the_unit(cards: Cards, unit: Any, pixel_area: float | None) -> ZeroPoint | None:
    if not isinstance(unit, units.UnitBase):
        return None
    area = pixel_area or positive(cards, "PIXAR_A2") or math.nan
    axes = [positive(cards, keyword) or math.nan for keyword in ("BMAJ", "BMIN")]
    beam = GAUSSIAN_AREA * math.prod(axes) * 3600**2 / area  # in pixels
    for a_pixel in 1 * units.one, 1 * units.pix, area * units.arcsec**2, units.beam / beam:
        for standard, zeropoint in AB_ZERO_POINTS:
            if (unit * a_pixel.unit).is_equivalent(standard) and (amount := (unit * a_pixel).to_value(standard)) > 0:
                found = ZeroPoint(zeropoint - 2.5 * math.log10(amount), f"AB, from the unit {unit}")
                if a_pixel.unit != units.beam:
                    return found
                return found._replace(
                    note=f"The zero point is {found.value:.4f} (AB, from the unit and a beam of {beam:.5g} pixels)."
                    f" Fluxes are sums of pixels in {unit}: divide them by {beam:.5g} for {unit * units.beam}."
                )
    return None


def _from_keywords(cards: Cards, unit: Any) -> ZeroPoint | None:
    density, wavelength, exposure = (positive(cards, keyword) for keyword in ("PHOTFLAM", "PHOTPLAM", "EXPTIME"))
    if density and wavelength:
        a_second = -2.5 * math.log10(density) - 5 * math.log10(wavelength) - 2.408
        if unit in (units.electron / units.s, units.ct / units.s):
            return ZeroPoint(a_second, "AB, from PHOTFLAM and PHOTPLAM")
        # Drizzling gives counts a second, and does not always change the unit.
        if unit in (units.electron, units.ct) and exposure and text(cards, "TELESCOP") == "HST" and not drizzled(cards):
            return ZeroPoint(a_second + 2.5 * math.log10(exposure), "AB, from PHOTFLAM, PHOTPLAM and EXPTIME")
    if flux := positive(cards, "FLUXMAG0"):
        return ZeroPoint(2.5 * math.log10(flux), "from FLUXMAG0")
    if stated := positive(cards, "ZEROPNT"):
        return ZeroPoint(stated, "from ZEROPNT")
    if (stated := positive(cards, "FPA.ZP")) and exposure and "STK_ID" in cards:
        return ZeroPoint(stated + 2.5 * math.log10(exposure), "AB, from a Pan-STARRS stack's FPA.ZP and EXPTIME")
    makers = " ".join(text(cards, keyword) for keyword in ("ORIGIN", "TELESCOP", "INSTRUME"))
    for survey, system in MAGZP_SYSTEMS.items():
        if re.search(rf"\b{survey}\b", makers) and (stated := positive(cards, "MAGZP")):
            return ZeroPoint(stated, f"{system}, from MAGZP")
    return None


def drizzled(cards: Cards) -> bool:
    return text(cards, "DRIZCORR") == "COMPLETE" or "NDRIZIM" in cards or "D001VER" in cards
