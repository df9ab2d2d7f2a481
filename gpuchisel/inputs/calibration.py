"""What a header, or an array's own attributes, say of positions and brightness."""

from __future__ import annotations

from typing import Any, NamedTuple

from gpuchisel.arrays.types import Shape
from gpuchisel.common.errors import ChiselError
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.inputs.header import UNREADABLE, Cards, number, observation_of, text
from gpuchisel.inputs.units import is_logarithmic, parse_unit, zero_point
from gpuchisel.inputs.wcs import Astrometry, pixel_area


class Calibrated(NamedTuple):
    calibration: Calibration
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def calibrated(
    header: Cards, astrometry: Astrometry, shape: Shape, unit: Any, zeropoint: float | str | None
) -> Calibrated:
    """Gathers an image's unit, zero point and WCS.

    An array's own `unit`, and a given `zeropoint`, win over the header's. The latter may be a keyword.
    """
    spelt = header.get("BUNIT", "") if unit is None else str(unit)
    spelt = spelt if isinstance(spelt, str) and spelt.strip() and spelt != UNREADABLE else None
    warnings = list(astrometry.warnings)
    if spelt and is_logarithmic(spelt):
        unit = None
        warnings.append(f"The pixels are in {spelt}, and cannot be summed; convert them to a linear unit first.")
    elif unit is None:
        unit = parse_unit(spelt)
    if (pattern := text(header, "BAYERPAT") or text(header, "COLORTYP")) in ("RGGB", "BGGR", "GRBG", "GBRG"):
        warnings.append(
            f"The header names a Bayer mosaic ({pattern}). If the frame is still raw, its colours' differences count as"
            " noise; bin it 2 x 2, or take one colour."
        )

    area = pixel_area(astrometry.wcs, shape)
    found = zero_point(header, unit, area)
    cards = (*astrometry.cards, *([("BUNIT", spelt)] if spelt else []))
    calibration = Calibration(astrometry.wcs, area, unit, found.value, found.source, cards, observation_of(header))
    notes = (*astrometry.notes, *([found.note] if found.note and zeropoint is None else []))
    if not isinstance(zeropoint, str):
        return Calibrated(calibration.with_zeropoint(zeropoint), notes, tuple(warnings))
    if (stated := number(header, zeropoint)) is None:
        raise ChiselError(f"zeropoint names the keyword {zeropoint}, but the image's header has no number there.")
    return Calibrated(calibration.with_zeropoint(stated, f"from {zeropoint}"), notes, tuple(warnings))
