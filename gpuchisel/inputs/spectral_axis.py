"""What a cube's channels stand for: frequencies, wavelengths and velocities, from cards of any age."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from gpuchisel.common.text import reason
from gpuchisel.inputs.fitsfile import quietly
from gpuchisel.inputs.header import Cards, number, positive, text

LIGHT = 299_792.458  # km/s
KM_S = units.km / units.s
KINDS = {"FREQ": "Hz", "WAVE": "m", "AWAV": "m", "WAVN": "1/m", "ENER": "J", "ZOPT": ""}
KINDS |= dict.fromkeys(("VRAD", "VOPT", "VELO"), "m/s")
"""The types of spectral axis, with the unit that FITS implies for each."""
OLD_NAMES = {"FREQUENCY": "FREQ", "VELOCITY": "VELO", "VEL": "VELO", "VLSR": "VRAD", "FELO": "VOPT"}
OLD_NAMES |= dict.fromkeys(("WAVELENGTH", "WAVELEN", "LAMBDA"), "WAVE")
OLD_FRAMES = {"LSR": "LSRK", "HEL": "BARYCENT", "BAR": "BARYCENT", "OBS": "TOPOCENT", "LSD": "LSRD", "GEO": "GEOCENTR"}
UNIT_SPELLINGS = {"angstroms": "Angstrom", "a": "Angstrom", "ang": "Angstrom", "aa": "Angstrom", "microns": "um"}
UNIT_SPELLINGS |= {name.lower(): name for name in ("Hz", "kHz", "MHz", "GHz", "THz", "Angstrom")}
RADIO_MARK = 256  # AIPS adds it to VELREF for radio velocities
LONGEST_WAVELENGTH = 100.0  # metres; and the next, in hertz. An axis beyond them is not in the unit that FITS implies
LOWEST_FREQUENCY = 3e6  # hertz
CONVENTIONS = {"VRAD": "radio", "VOPT": "optical", "VELO": "relativistic"}


def is_spectral(spelt: str) -> bool:
    name = spelt.partition("-")[0]
    return OLD_NAMES.get(name, name) in KINDS


@dataclass(frozen=True)
class SpectralAxis:
    """It is unknown if it has no cards. Whatever cannot be worked out is NaN."""

    cards: tuple[tuple[str, Any], ...] = ()
    """Of a standard WCS with this one axis. RESTFRQ is the line's, if that is known."""
    wcs: Any = None

    @classmethod
    def of_cards(cls, cards: Cards) -> SpectralAxis:
        from astropy.wcs import WCS  # slow to import

        if not cards:
            return cls()
        with quietly():
            wcs = WCS(fits.Header(list(cards.items())), fix=False)
            wcs.wcs.set()
        return cls(tuple(cards.items()), wcs)

    @property
    def kind(self) -> str:
        return dict(self.cards).get("CTYPE1", "")[:4]

    @property
    def rest(self) -> float:
        return dict(self.cards).get("RESTFRQ", np.nan)

    @property
    def convention(self) -> str:
        """That of the velocities: the axis's own, or else radio for frequencies and optical for the rest."""
        return CONVENTIONS.get(self.kind, "radio" if self.kind == "FREQ" else "optical")

    def numbered(self, axis: int) -> Cards:
        """Gives the cards for a WCS in which this is that axis."""
        return {re.sub(r"1$", str(axis), keyword): value for keyword, value in self.cards}

    @np.errstate(invalid="ignore", divide="ignore")
    def frequency(self, channel: np.ndarray) -> np.ndarray:
        """Gives hertz. A wavelength in air is first taken to the vacuum."""
        value = self._own(channel)
        if self.kind in ("", "ZOPT"):
            return self.rest / (1 + value)
        if self.kind in CONVENTIONS:
            beta = value / 1e3 / LIGHT
            ratios = {"VRAD": 1 - beta, "VOPT": 1 / (1 + beta), "VELO": np.sqrt((1 - beta) / (1 + beta))}
            return self.rest * ratios[self.kind]
        value = value * _index_of_air(value) if self.kind == "AWAV" else value
        return (value * units.Unit(KINDS[self.kind])).to_value(units.Hz, units.spectral())

    def wavelength(self, channel: np.ndarray) -> np.ndarray:
        """Gives ångströms: in air if the axis is, and otherwise in the vacuum."""
        return 1e10 * (self._own(channel) if self.kind in ("WAVE", "AWAV") else 1e3 * LIGHT / self.frequency(channel))

    def velocity(self, channel: np.ndarray) -> np.ndarray:
        """Gives km/s, in the `convention`."""
        if self.kind in (*CONVENTIONS, "ZOPT"):
            return self._own(channel) * (LIGHT if self.kind == "ZOPT" else 1e-3)
        ratio = self.frequency(channel) / self.rest
        return LIGHT * (1 - ratio if self.convention == "radio" else 1 / ratio - 1)

    def width(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Gives the km/s between two channels. Without a rest frequency, it is in the emitter's own frame."""
        between = np.abs(self.velocity(high) - self.velocity(low))
        return np.where(np.isnan(between), LIGHT * np.abs(np.log(self.frequency(high) / self.frequency(low))), between)

    def _own(self, channel: np.ndarray) -> np.ndarray:
        """Gives the axis's own values, in the unit of KINDS."""
        places = np.asarray(channel, float)
        if self.wcs is None or not places.size:
            return np.full(places.shape, np.nan)
        return self.wcs.wcs_pix2world(places.reshape(-1, 1), 0).reshape(places.shape)


def read_spectral_axis(header: Cards, axis: int, rest: float | None, notes: list[str]) -> SpectralAxis:
    """Reads that axis, counted as in FITS. `rest` is in hertz, and replaces the header's. It adds to the notes."""
    try:
        cards = _standard_cards(header, axis, notes)
        cards |= {"RESTFRQ": stated} if (stated := _stated_rest(header)) else {}
        if rest is not None and cards["CTYPE1"][:4] in CONVENTIONS and stated and abs(rest / stated - 1) > 1e-6:
            notes.append("The velocities are the header's own, so rest changed only the frequencies and wavelengths.")
        cards |= {"RESTFRQ": rest} if rest else {}
        found = SpectralAxis.of_cards(cards if "RESTFRQ" in cards else _without_a_rest(cards))
    except ValueError as error:  # which wcslib's errors are too
        notes.append(f"The spectral axis is unknown ({reason(error)}), so places and widths along it are in channels.")
        return SpectralAxis()
    if np.isnan(found.velocity(np.zeros(1))[0]):
        notes.append("The header names no line, so velocity is NaN; rest gives its frequency or wavelength.")
    return found


def _standard_cards(header: Cards, axis: int, notes: list[str]) -> Cards:
    spelt, unit = text(header, f"CTYPE{axis}"), _unit(str(header.get(f"CUNIT{axis}", "")))
    name, _, ending = spelt.partition("-")
    kind, ending = OLD_NAMES.get(name, name), ending.strip("-")
    if name in ("", "LINEAR") and unit is not None:  # as IRAF leaves it
        kind = next((each for each in ("FREQ", "WAVE") if unit.is_equivalent(KINDS[each])), kind)
    step = number(header, f"CD{axis}_{axis}")
    if not step:
        factors = (number(header, keyword) for keyword in (f"PC{axis}_{axis}", f"PC0{axis}_0{axis}"))
        step = (number(header, f"CDELT{axis}") or 0.0) * next(filter(None, factors), 1.0)
    start = number(header, f"CRVAL{axis}")
    if kind not in KINDS:
        raise ValueError(f"its type is {spelt}" if spelt else "the header does not describe it")
    if start is None or not step or ending == "TAB":
        raise ValueError("it is in a table" if ending == "TAB" else "the header lacks its value or its step")

    frame = next((new for old, new in OLD_FRAMES.items() if old in ending), None)
    if kind == "VELO" and (frame or name != "VELO" or "VELREF" in header) and not re.fullmatch(r"\w2\w", ending):
        kind = _old_convention(header, ending)
        notes.append(f"The axis {spelt} was taken for {CONVENTIONS[kind]} velocities.")
    if unit is None:
        is_implausible = (
            start > LONGEST_WAVELENGTH if KINDS[kind] == "m" else kind == "FREQ" and start < LOWEST_FREQUENCY
        )
        if is_implausible or text(header, f"CUNIT{axis}"):
            raise ValueError("its unit is not known")
        unit = units.Unit(KINDS[kind])
        notes += [f"The spectral axis states no unit, so {KINDS[kind]} was taken, as FITS says."] if KINDS[kind] else []
    factor = unit.to(KINDS[kind])
    law = "F2W" if name == "FELO" else ending if re.fullmatch(r"LOG|\w2\w", ending) else ""
    cards = {"CTYPE1": f"{kind}-{law}" if law else kind, "CUNIT1": KINDS[kind], "CRVAL1": start * factor}
    cards |= {"CDELT1": step * factor, "CRPIX1": number(header, f"CRPIX{axis}") or 0.0}
    return cards | ({"SPECSYS": system} if (system := text(header, "SPECSYS") or frame) else {})


def _old_convention(header: Cards, ending: str) -> str:
    """Tells which velocities an old VELO axis has. Without a sign, they are radio ones, as in Miriad and CLASS."""
    stated, mark = text(header, "VELDEF"), number(header, "VELREF")
    is_optical = stated.startswith("OPT") or (len(ending) == 4 and ending[0] == "O")
    return "VOPT" if is_optical or (mark is not None and 0 < mark < RADIO_MARK) else "VRAD"


def _stated_rest(header: Cards) -> float | None:
    wavelength = positive(header, "RESTWAV")
    frequencies = (positive(header, keyword) for keyword in ("RESTFRQ", "RESTFREQ", "FREQ0"))
    return next(filter(None, frequencies), wavelength and 1e3 * LIGHT / wavelength)


def _without_a_rest(cards: Cards) -> Cards:
    """Drops the law of a velocity axis, which wcslib cannot follow without a rest frequency. It is nearly linear."""
    return cards | {"CTYPE1": cards["CTYPE1"][:4]} if cards["CTYPE1"][:4] in CONVENTIONS else cards


def _unit(spelt: str) -> Any:
    for each in UNIT_SPELLINGS.get(spelt.strip().lower(), spelt), spelt.lower():
        with suppress(ValueError), quietly():
            if each.strip() and (unit := units.Unit(each)).physical_type != "unknown":
                return unit
    return None


def _index_of_air(metres: np.ndarray) -> np.ndarray:
    """Gives the refractive index of standard air, as wcslib takes it."""
    square = (1e-6 / metres) ** 2
    return 1 + 6.4328e-5 + 2.94981e-2 / (146 - square) + 2.554e-4 / (41 - square)
