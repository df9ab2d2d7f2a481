"""From a header as it came to the cards of one plain, two-axis WCS that means what it did."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from gpuchisel.inputs.header import Cards, is_a_date, number, text
from gpuchisel.inputs.units import drizzled

BY_AXIS = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)(\d)")
BY_AXES = re.compile(r"(CD|PC)(?:0?(\d)_0?(\d)|00(\d)00(\d))")
PARAMETER = re.compile(r"(PV|PS)0?(\d)_(\d+)")
SIP = re.compile(r"[AB]P?_(ORDER|DMAX|\d+_\d+)")
PLATE = re.compile(r"AMD[XY]\d+|PPO\d|PLT(RA[HMS]|DEC(SN|[DMS])|SCALE)|CNPIX[12]|[XY]PIXELSZ")
TABLES = re.compile(r"(CPDIS|CPERR|D2IMDIS|D2IMERR)[12]|(DP|D2IM)[12]\..*|AXISCORR|D2IMFILE")
OTHER = re.compile(r"WCSNAME|WAT\d_\d+|PROJP\d|(CQDIS|CQERR)[12]|DQ[12]\..*")
WHOLE_PLATE = (
    *("PLTRAH", "PLTRAM", "PLTRAS", "PLTDECSN", "PLTDECD", "PLTDECM", "PLTDECS"),
    *("XPIXELSZ", "YPIXELSZ", "PPO3", "PPO6", "AMDX1", "AMDY1", "CNPIX1", "CNPIX2"),
)
FRAMES = ("ICRS", "FK5", "FK4", "FK4-NO-E", "GAPPT")
FRAME_SPELLINGS = {"J2000": "FK5", "B1950": "FK4", "ICRF": "ICRS"}


@dataclass
class Reading:
    cards: Cards = field(default_factory=dict)
    plate: Cards = field(default_factory=dict)
    """A whole DSS plate solution, if there is one."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def tidied(header: Cards, axes: tuple[int, int]) -> Reading:
    """Puts a header's WCS cards into the standard's form.

    `axes` are counted as in FITS. Raises ValueError for a card that the positions need and that cannot be read.
    """
    reading = Reading(_of_the_axes(header, axes))
    if axes == (1, 2) and all(keyword in header for keyword in WHOLE_PLATE):
        numbers = {keyword: number(header, keyword) for keyword in filter(PLATE.fullmatch, header)}
        reading.plate = {key: header[key] if value is None else value for key, value in numbers.items()}
        reading.plate |= {key: round(reading.plate[key]) for key in ("CNPIX1", "CNPIX2") if numbers[key] is not None}
    if not (reading.plate or any(f"{stem}1" in reading.cards for stem in ("CTYPE", "CRVAL"))):
        return Reading()
    if axes == (1, 2):
        reading.cards |= {key: value for key, value in header.items() if TABLES.fullmatch(key) or OTHER.fullmatch(key)}
    celestial = any(re.match(r"RA\b|DEC\b|.LON|.LAT", text(reading.cards, f"CTYPE{axis}")) for axis in (1, 2))
    if celestial or reading.plate:
        _frame(reading, header)
    if celestial:
        _matrix(reading)
        _polynomials(reading, {key: value for key, value in header.items() if SIP.fullmatch(key)}, drizzled(header))
        _units(reading)
    return reading


def _of_the_axes(header: Cards, axes: tuple[int, int]) -> Cards:
    place = {str(axis): new for new, axis in enumerate(axes, 1)}
    cards: Cards = {}

    def numeric(keyword: str) -> float:
        if (value := number(header, keyword)) is None:
            raise ValueError(f"{keyword} is not a number")
        return value

    for keyword in header:
        if (match := BY_AXIS.fullmatch(keyword)) and match[2] in place:
            stem, name = match[1], f"{match[1]}{place[match[2]]}"
            cards[name] = (
                _axis_type(text(header, keyword))
                if stem == "CTYPE"
                else str(header[keyword])
                if stem == "CUNIT"
                else numeric(keyword)
            )
        elif match := BY_AXES.fullmatch(keyword):
            row, column = filter(None, match.groups()[1:])
            if row in place and column in place:
                cards[f"{match[1]}{place[row]}_{place[column]}"] = numeric(keyword)
        elif (match := PARAMETER.fullmatch(keyword)) and match[2] in place:
            cards[f"{match[1]}{place[match[2]]}_{int(match[3])}"] = (
                numeric(keyword) if match[1] == "PV" else header[keyword]
            )
        elif keyword in ("LONPOLE", "LATPOLE") and (value := number(header, keyword)) is not None:
            cards[keyword] = value
    return cards


def _axis_type(spelt: str) -> str:
    """Spells an axis type with the standard's number of hyphens."""
    match = re.fullmatch(r"(RA|DEC|[A-Z]LON|[A-Z]LAT)[-_ ]+([A-Z]{3})(-[A-Z]{3})?", spelt)
    return f"{match[1]:-<5}{match[2]}{match[3] or ''}" if match else spelt


def _frame(reading: Reading, header: Cards) -> None:
    cards, keyword = reading.cards, "EQUINOX" if text(header, "EQUINOX") else "EPOCH"
    spelt = text(header, "RADESYS") or text(header, "RADECSYS")
    frame, stated = FRAME_SPELLINGS.get(spelt, spelt), text(header, keyword)
    equinox = number({keyword: stated.lstrip("JB")}, keyword)
    if equinox is not None and not 1000 < equinox < 3000:
        equinox = None
    if frame not in FRAMES:
        if frame:
            reading.warnings.append(
                f"The WCS's frame {spelt} is not known, and was taken from the equinox, or as ICRS."
            )
        frame = "" if equinox is None else "FK4" if stated.startswith("B") or equinox < 1984 else "FK5"
    if stated and equinox is None and frame != "ICRS":
        reading.notes.append(f"The WCS's {keyword} = {stated} is not an equinox, and was ignored.")
    cards |= {"RADESYS": frame} if frame else {}
    cards |= {"EQUINOX": equinox} if equinox is not None and (frame != "ICRS" or keyword == "EQUINOX") else {}
    if is_a_date(header.get("DATE-OBS")) and "-" in header["DATE-OBS"]:
        cards["DATE-OBS"] = header["DATE-OBS"]

    usual = 1950 if frame.startswith("FK4") else 2000
    axes = [text(cards, f"CTYPE{axis}") for axis in (1, 2)]
    if any(each.startswith("ELON") for each in axes) and equinox not in (None, 2000):
        cards["RADESYS"] = "FK4" if frame.startswith("FK4") else "FK5"  # under ICRS, wcslib would drop the equinox
        cards["EQUINOX"] = equinox
        reading.notes.append(f"The WCS is for the ecliptic of {equinox:g}, and positions were converted to ICRS.")
    if not any(each.startswith("RA") for each in axes) and not reading.plate:
        return
    if frame.startswith("FK") and equinox not in (None, usual):
        reading.warnings.append(
            f"The WCS is for {frame} at the unusual equinox {equinox:g}, from {keyword}, and positions were"
            " converted to ICRS; if that is only the date of the observation, give wcs."
        )
    elif frame.startswith("FK4"):
        reading.notes.append("The WCS is for FK4 at B1950, and positions were converted to ICRS.")


def _matrix(reading: Reading) -> None:
    """Settles which of the CD and PC matrices holds.

    Where a header has both, wcslib takes PC, and so does astropy. Often that is a left-over.
    """
    cards = reading.cards
    cd, pc = ([keyword for keyword in cards if re.fullmatch(rf"{stem}\d_\d", keyword)] for stem in ("CD", "PC"))
    scaled = [keyword for keyword in cards if keyword.startswith(("CDELT", "CROTA"))]
    of_cd = np.array([[cards.get(f"CD{i}_{j}", 0.0) for j in (1, 2)] for i in (1, 2)])
    of_pc = np.array(
        [[cards.get(f"CDELT{i}", 1.0) * cards.get(f"PC{i}_{j}", float(i == j)) for j in (1, 2)] for i in (1, 2)]
    )
    unused = []
    if cd and not np.linalg.det(of_cd):
        if not (pc or "CDELT1" in cards):
            raise ValueError("its CD matrix gives no positions")
        unused = cd
        reading.notes.append("The WCS's CD matrix is singular, so CDELT and PC were used.")
    elif cd:
        unused = pc + scaled
        if pc and not np.allclose(of_cd, of_pc, 0, 1e-6 * np.abs(of_cd).max()):
            a_real_scale = (
                0.1 < np.abs(np.linalg.det(of_pc) / np.linalg.det(of_cd)) < 10
                and (of_pc - np.diag(of_pc.diagonal())).any()
            )
            unused = cd if a_real_scale else unused
            reading.warnings.append(
                f"The WCS's CD and PC matrices differ, and {'PC' if a_real_scale else 'CD'} was used; else give wcs."
            )
    elif pc:
        unused = [keyword for keyword in scaled if keyword.startswith("CROTA")]
        if any(cards[keyword] for keyword in unused) and not (of_pc - np.diag(of_pc.diagonal())).any():
            reading.warnings.append("The WCS has both CROTA and a PC matrix with no rotation, and PC was used.")
    elif cards.get("CROTA1") and "CROTA2" not in cards and text(cards, "CTYPE1").startswith("RA"):
        reading.warnings.append("The WCS has CROTA1 but no CROTA2, and by the standard that is no rotation.")
    if not (cd or pc or reading.plate) and not {"CDELT1", "CDELT2"} <= cards.keys():
        reading.warnings.append("The WCS states no pixel scale, so 1 degree was assumed; give wcs.")
    if missing := [key for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2") if key not in cards and not reading.plate]:
        reading.warnings.append(f"The WCS has no {missing[0]}, so 0 was assumed; give wcs.")
    for keyword in unused:
        del cards[keyword]


def _polynomials(reading: Reading, sip: Cards, is_drizzled: bool) -> None:
    cards, kind = reading.cards, text(reading.cards, "CTYPE1")[5:]
    terms = {keyword: value for keyword, value in cards.items() if keyword.startswith("PV")}
    latitude = 1 if re.match(r"DEC|.LAT", text(cards, "CTYPE1")) else 2
    # A plain TAN has no parameters but the first five on its longitude.
    scamp = any(value and (key[2] == str(latitude) or int(key[4:]) > 4) for key, value in terms.items())

    def retype(projection: str) -> None:
        cards.update({f"CTYPE{axis}": text(cards, f"CTYPE{axis}")[:5] + projection for axis in (1, 2)})

    if kind.startswith("TAN") and (scamp or any(key[2] == str(latitude) for key in terms)):
        near_one = all(0.5 < terms.get(f"PV{axis}_1", 1) < 2 for axis in (1, 2))
        if scamp and near_one and not (kind == "TAN-SIP" and sip):
            retype(kind := "TPV")
            reading.notes.append(
                "The PV terms on a TAN projection were applied as TPV, which is what SCAMP means by them."
            )
        else:
            for keyword in terms:
                del cards[keyword]
            if scamp and not near_one:
                reading.warnings.append("The WCS has PV terms that a TAN projection cannot use, and they were ignored.")
    if kind == "TPV":
        cards |= {keyword: terms.get(keyword, 1.0) for keyword in ("PV1_1", "PV2_1")}

    numbers = {keyword: number(sip, keyword) for keyword in sip}
    distorts = any(value for keyword, value in numbers.items() if re.fullmatch(r"[AB]_\d+_\d+", keyword))
    if kind.endswith("-SIP") and distorts and None not in numbers.values():
        cards |= {key: round(value) if "ORDER" in key else value for key, value in numbers.items() if value is not None}
        for stem in ("A", "B", "AP", "BP") if any(key[1] == "P" for key in sip) else "AB":
            orders = [sum(map(int, key.split("_")[1:])) for key in sip if re.fullmatch(rf"{stem}_\d+_\d+", key)]
            cards[f"{stem}_ORDER"] = max(cards.get(f"{stem}_ORDER") or max(orders, default=2), 2)
    elif kind.endswith("-SIP"):
        retype(kind[:3])
        if distorts or not sip:
            reading.warnings.append(
                "The WCS's SIP terms are missing or cannot be read, so positions lack the distortion."
            )
    elif distorts and (is_drizzled or kind == "TPV"):
        why = "are left over from before drizzling" if is_drizzled else "repeat its TPV terms"
        reading.notes.append(f"The header's SIP terms {why}, and were not applied.")
    elif distorts:
        reading.warnings.append("The header has SIP terms, but CTYPE does not end in -SIP, so they were not applied.")


def _units(reading: Reading) -> None:
    for keyword in sorted({"CUNIT1", "CUNIT2"} & reading.cards.keys()):
        spelt = reading.cards.pop(keyword).strip()
        match = re.fullmatch(
            r"(deg)(?:rees?|s)?|(arcsec|arcmin)(?:onds?|utes?|s)?|(rad)(?:ians?)?|(mas)", spelt.lower()
        )
        if match:
            reading.cards[keyword] = match[match.lastindex or 0]
        elif (
            spelt
            and (said := f"The WCS's unit {spelt} is not an angle, and degrees were assumed.") not in reading.warnings
        ):
            reading.warnings.append(said)
