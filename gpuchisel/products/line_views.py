"""Moment maps, spectra and cubelets, each with its WCS and its unit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Column, Table

from gpuchisel.geometry.cubes import box_of
from gpuchisel.inputs.fitsfile import quietly
from gpuchisel.inputs.spectral_axis import KM_S
from gpuchisel.products.lines import LineFindings

if TYPE_CHECKING:
    from astropy.nddata import CCDData

MARGIN = 5  # voxels about a source's mask, to show its surroundings


def spectral_coordinate(found: LineFindings) -> Column:
    """Gives each channel's velocity if that is known; or else its frequency or wavelength; or else its number."""
    axis, channels = found.calibration.spectral, np.arange(len(found.values))
    if np.isfinite(velocity := axis.velocity(channels)).all():
        return Column(velocity, "velocity", unit=KM_S)
    if not axis.cards:
        return Column(channels.astype(float), "channel", unit=units.pix)
    if axis.kind == "FREQ":
        return Column(axis.frequency(channels), "frequency", unit=units.Hz)
    return Column(axis.wavelength(channels), "wavelength", unit=units.AA)


def moment_map(found: LineFindings, order: int, number: int | None) -> CCDData:
    """Collapses the masked cube, or one source's box. Orders 1 and 2 weight by the positive voxels."""
    shape = found.values.shape
    voxels = np.concatenate([np.empty(0, int), *found.masks]) if number is None else found.mask_of(number)
    rows, columns = (slice(0, side) for side in shape[1:]) if number is None else box_of(voxels, shape, MARGIN)[0][1:]
    size, (z, y, x) = (rows.stop - rows.start, columns.stop - columns.start), np.unravel_index(voxels, shape)
    places = (y - rows.start) * size[1] + x - columns.start

    def summed(weights: np.ndarray) -> np.ndarray:
        return np.bincount(places, weights, size[0] * size[1])

    widths, unit = found.calibration.along_the_spectrum(), found.calibration.sky.unit
    light = found.values.take(voxels) * widths.by_channel[z]
    if order == 0:
        image, unit = summed(light), None if unit is None else unit * widths.unit
    else:
        coordinate, weights = spectral_coordinate(found), np.maximum(light, 0)
        with np.errstate(invalid="ignore"):
            image, unit = summed(weights * coordinate.data[z]) / summed(weights), coordinate.unit
            if order == 2:
                image = np.sqrt(summed(weights * (coordinate.data[z] - image[places]) ** 2) / summed(weights))
    return _with_wcs(found, image.reshape(size), (rows.start, columns.start), unit)


def spectrum(found: LineFindings, number: int) -> Table:
    """Sums a source's light in each channel: within its mask, and within the mask's outline on the sky."""
    voxels, (depth, height, width) = found.mask_of(number), found.values.shape
    axis, (factor, unit), channels = found.calibration.spectral, found.calibration.over_the_sky(), np.arange(depth)
    masked = np.bincount(voxels // (height * width), found.values.take(voxels), depth)
    under = found.values.reshape(depth, -1)[:, np.unique(voxels % (height * width))]
    outlined = np.where(np.isnan(under).all(axis=1), np.nan, np.nansum(under, axis=1, dtype=float))
    columns = [
        Column(channels, "channel", description="From 0"),
        Column(axis.frequency(channels), "frequency", unit=units.Hz),
        Column(axis.wavelength(channels), "wavelength", unit=units.AA),
        Column(axis.velocity(channels), "velocity", unit=KM_S),
        Column(factor * masked, "flux", unit=unit, description="Flux density within the mask"),
        Column(factor * outlined, "flux_outline", unit=unit, description="Within its outline, in every channel"),
    ]
    return Table(columns, meta=found.sources.meta | {"SOURCE": int(number)})


def cubelet(found: LineFindings, number: int) -> CCDData:
    """Cuts a source's box from the cube. As in NumPy, its mask is true for what is to be left out."""
    box, inside = box_of(found.mask_of(number), found.values.shape, MARGIN)
    cut = _with_wcs(found, found.values[box].copy(), tuple(span.start for span in box), found.calibration.sky.unit)
    cut.meta |= {f"{axis}MIN": span.start for axis, span in zip("ZYX", box, strict=True)}
    cut.mask = ~inside
    return cut


def _with_wcs(found: LineFindings, array: np.ndarray, corner: tuple[int, ...], unit: Any) -> CCDData:
    from astropy.nddata import CCDData  # slow to import
    from astropy.wcs import WCS

    calibration = found.calibration
    cards, meta = calibration.cards(corner), dict(calibration.sky.observation)
    with quietly():
        wcs = WCS(fits.Header(list(cards.items())), naxis=array.ndim if "CTYPE3" in cards else None) if cards else None
    if calibration.resolution and calibration.sky.pixel_area:  # as a round beam of the same area
        meta |= dict.fromkeys(("BMAJ", "BMIN"), calibration.resolution * calibration.sky.pixel_area**0.5 / 3600)
    return CCDData(array, unit=units.one if unit is None else unit, wcs=wcs, meta=meta)
