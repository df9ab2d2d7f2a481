"""What turns a cube's voxels into places on the sky and physical fluxes."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from astropy import units

from gpuchisel.inputs.exposure import Calibration
from gpuchisel.inputs.header import Cards
from gpuchisel.inputs.spectral_axis import KM_S, LIGHT, SpectralAxis
from gpuchisel.inputs.units import GAUSSIAN_AREA
from gpuchisel.inputs.wcs_cards import SIP

BOLTZMANN = 1.380649e-23  # joules a kelvin
JANSKY = 1e-26  # watts a square metre and hertz
STERADIANS = (math.pi / 648_000) ** 2  # in a square arcsecond


class Factor(NamedTuple):
    """What each channel's values are multiplied by, and the unit that this gives."""

    by_channel: np.ndarray
    unit: Any


@dataclass(frozen=True)
class CubeCalibration:
    depth: int
    sky: Calibration = field(default_factory=Calibration)
    spectral: SpectralAxis = field(default_factory=SpectralAxis)
    beams: np.ndarray | None = None
    """For each channel, the FWHM in pixels of a round beam of the same area."""

    @property
    def resolution(self) -> float | None:
        return None if self.beams is None else float(np.median(self.beams))

    def over_the_sky(self) -> Factor:
        """Says how a channel's sum of pixels becomes a flux density. What is not known is left in pixels."""
        unit, area, ones = self.sky.unit, self.sky.pixel_area, np.ones(self.depth)
        if unit is None:
            return Factor(ones, None)
        if units.beam in unit.bases:
            if self.beams is None:
                return Factor(ones, unit * units.pix)
            return Factor(1 / (GAUSSIAN_AREA * self.beams**2), unit * units.beam)
        if unit.is_equivalent(units.K):
            frequency = self.spectral.frequency(np.arange(self.depth))
            if not area or np.isnan(frequency).any():
                return Factor(ones * (area or 1), unit * (units.arcsec**2 if area else units.pix))
            brightness = 2 * BOLTZMANN * unit.to(units.K) * (frequency / (1e3 * LIGHT)) ** 2  # Rayleigh and Jeans
            return Factor(brightness * area * STERADIANS / JANSKY, units.Jy)
        for base, power in zip(unit.bases, unit.powers, strict=True):
            if (base**-power).is_equivalent(units.sr):
                if not area:
                    return Factor(ones, unit * units.pix)
                return Factor(ones * (area * units.arcsec**2).to_value(base**-power), unit * base**-power)
        return Factor(ones, unit * units.pix if units.pix in unit.bases else unit)

    def along_the_spectrum(self) -> Factor:
        """Gives each channel's width, in the measure that the cube's unit is a density in."""
        axis, unit, edges = self.spectral, self.sky.unit, np.arange(self.depth + 1) - 0.5
        if unit is None or axis.wcs is None:
            return Factor(np.ones(self.depth), units.one)
        hertz, angstroms = np.abs(np.diff(axis.frequency(edges))), np.abs(np.diff(axis.wavelength(edges)))
        for base, power in zip(unit.bases, unit.powers, strict=True):
            for widths, measure in (angstroms, units.AA), (hertz, units.Hz):
                if power == -1 and base.is_equivalent(measure) and np.isfinite(widths).all():
                    return Factor(widths * measure.to(base), base)
        if np.isfinite(speeds := np.abs(np.diff(axis.velocity(edges)))).all():
            return Factor(speeds, KM_S)
        is_radio = axis.kind == "FREQ" or any(base.is_equivalent(units.Jy) for base in unit.bases)
        return Factor(hertz, units.Hz) if is_radio else Factor(angstroms, units.AA)

    def to_flux(self) -> Factor:
        """Says how a sum of voxels becomes a line's flux."""
        spatial, spectral = self.over_the_sky(), self.along_the_spectrum()
        unit = None if spatial.unit is None else spatial.unit * spectral.unit
        return Factor(spatial.by_channel * spectral.by_channel, unit)

    def cards(self, corner: tuple[int, ...]) -> Cards:
        """Gives the WCS cards of a map or a cube whose first pixel is at that (y, x) or (channel, y, x)."""
        cards = {keyword: value for keyword, value in self.sky.cards if keyword != "BUNIT"}
        if len(corner) == 3 and self.spectral.cards:
            cards = {
                keyword: value for keyword, value in cards.items() if not SIP.fullmatch(keyword)
            }  # it has two axes
            cards |= self.spectral.numbered(3)
            cards |= {"CD3_3": cards.pop("CDELT3")} if any(re.fullmatch(r"CD\d_\d", each) for each in cards) else {}
        for axis, start in enumerate(reversed(corner), 1):
            cards |= {f"CRPIX{axis}": cards.get(f"CRPIX{axis}", 0.0) - start} if f"CTYPE{axis}" in cards else {}
        return cards
