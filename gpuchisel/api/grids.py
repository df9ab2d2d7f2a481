"""How one image's pixels lie on another's."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.common.errors import ChiselError
from gpuchisel.inputs.celestial import misalignment, pixels_at, sky_positions
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.stages.sources.carrying import Mapping

IDENTICAL = 0.01  # pixels: two WCSs that differ by less are the same but for rounding
ALIGNED = 0.2  # pixels: two solutions of the WCS for the same pixels differ by less
NEARLY_ALIGNED = 0.5  # pixels: beyond it, the labels would lie on other pixels
REMEDY = (
    'Objects and clumps need the same pixels, so resample it, as the reproject package does; table="sources" or'
    " --table sources measures it where it lies"
)


class Gridded(Protocol):
    """An exposure, findings or labels."""

    @property
    def name(self) -> str: ...
    @property
    def shape(self) -> Shape: ...
    @property
    def calibration(self) -> Calibration: ...


def mapping_between(reference: Gridded, band: Gridded) -> Mapping | None:
    """Gives the way from the reference's pixels to the band's, through their WCSs; None if they are the same."""
    first, second = reference.calibration.wcs, band.calibration.wcs
    if not (reference.calibration.pixel_area and band.calibration.pixel_area):
        if reference.shape != band.shape:
            lacking = band.name if reference.calibration.pixel_area else "the reference"
            raise ChiselError(f"{_other_shape(reference, band)}, and {lacking} has no WCS to relate them; give wcs.")
        return None
    if reference.shape == band.shape and abs(misalignment(first, second, band.shape)[0]) < IDENTICAL:
        return None

    def mapping(places: np.ndarray) -> np.ndarray:
        ra, dec, frame = sky_positions(first, places.real, places.imag)
        return pixels_at(second, band.shape, ra, dec, is_icrs=frame == "ICRS")

    return mapping


def on_other_pixels(labels: Gridded, band: Gridded) -> tuple[str | None, str | None]:
    """Says why labels cannot be laid on a band, if so; and otherwise any reason to doubt that they can."""
    if labels.shape != band.shape:
        return f"{_other_shape(labels, band)}. {REMEDY}.", None
    offset, arcseconds = misalignment(labels.calibration.wcs, band.calibration.wcs, band.shape)
    apart = (
        f"{band.name} is not on the labels' pixels: by their WCSs, it is off by up to {abs(offset):.2f} pixels"
        f" ({offset.real:+.2f} in x and {offset.imag:+.2f} in y; {arcseconds:.2f} arcsec)"
    )
    if abs(offset) > NEARLY_ALIGNED:
        return f"{apart}. {REMEDY}. If its WCS is wrong, give it the labels'.", None
    return None, f"{apart}, so its fluxes may be too low." if abs(offset) > ALIGNED else None


def _other_shape(labels: Gridded, band: Gridded) -> str:
    mine, theirs = ("{} x {}".format(*each.shape) for each in (band, labels))
    return f"{band.name} has the shape {mine}, but the labels have {theirs}"
