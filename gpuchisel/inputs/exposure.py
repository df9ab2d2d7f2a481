"""An image and what is known about it, in the one form that the pipeline takes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuchisel.arrays.types import Shape

if TYPE_CHECKING:
    from astropy.units import UnitBase
    from astropy.wcs import WCS

ZERO_POINT_FIT = ("ZPERR", "ZPSCAT", "ZPNSTARS", "ZPDRA", "ZPDDEC")
UNNAMED = "The image"
"""How messages refer to an image that came from no file."""


class NoiseMap(NamedTuple):
    """values ** power is proportional to each pixel's noise."""

    values: Any
    power: float


class HeaderGain(NamedTuple):
    value: float | None
    """In electrons a unit; None if what the header states cannot be trusted."""
    note: str


@dataclass(frozen=True)
class Calibration:
    """What turns pixels into positions and brightnesses."""

    wcs: WCS | None = None
    pixel_area: float | None = None
    """In square arcseconds."""
    unit: UnitBase | None = None
    zeropoint: float | None = None
    zeropoint_source: str = "none given, so 0: magnitudes are instrumental"
    cards: tuple[tuple[str, Any], ...] = ()
    """The header cards that each output image inherits."""
    observation: tuple[tuple[str, Any], ...] = ()
    """The cards that say what was observed, and how."""

    zeropoint_fit: tuple[tuple[str, float], ...] = ()
    """The cards that say how well known stars gave the zero point."""

    def with_zeropoint(self, given: float | str | None, source: str = "given") -> Calibration:
        if given is None:
            return self
        return replace(self, zeropoint=float(given), zeropoint_source=source, zeropoint_fit=())


@dataclass(frozen=True)
class Exposure:
    pixels: Any
    """2-D, contiguous, float32 or float64, on the host or a device. Never written to."""
    name: str = UNNAMED
    bad: Any = None
    noise: NoiseMap | None = None
    pedestal: float = 0.0
    """What was taken off integers too large for float64."""
    calibration: Calibration = field(default_factory=Calibration)
    saturation: float | None = None
    """As the header states it."""
    files: tuple[Path, ...] = ()
    """Every file that was read, so that none is overwritten."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    gain: HeaderGain | None = None
    foreign: bool = False
    """Whether it came as another library's GPU array, whose user expects NumPy's arrays back and not CuPy's."""
    sky: Any = None
    """The user's own: a number, or an image as `pixels` is. The pedestal has been taken off."""

    @property
    def shape(self) -> Shape:
        return self.pixels.shape
