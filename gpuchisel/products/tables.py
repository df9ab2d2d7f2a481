"""Catalogues as astropy tables: what each column means, and the ones that calibration adds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units
from astropy.table import Table

from gpuchisel.common.version import FORMAT_VERSION
from gpuchisel.host.arrays import rank_within
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.settings.params import Params

if TYPE_CHECKING:
    from astropy.wcs import WCS

INPUT = "the input's unit"
MAGNITUDES_PER_E_FOLD = 2.5 / np.log(10)

COLUMNS: dict[str, tuple[str, Any, str]] = {
    "id": ("i4", None, "Label in the map"),
    "x": ("f8", units.pix, "Centroid column, from 0"),
    "y": ("f8", units.pix, "Centroid row, from 0"),
    "x_image": ("f8", units.pix, "Centroid column, from 1"),
    "y_image": ("f8", units.pix, "Centroid row, from 1"),
    "ra": ("f8", units.deg, "Right ascension of the centroid; NaN without a WCS"),
    "dec": ("f8", units.deg, "Declination of the centroid; NaN without a WCS"),
    "area": ("i4", units.pix, "Number of pixels that are not blank"),
    "flux": ("f8", INPUT, "Sum of the sky-subtracted pixels"),
    "flux_err": ("f8", INPUT, "Error of the flux, for uncorrelated noise"),
    "sn": ("f4", None, "Flux over its error"),
    "mag": ("f8", units.mag, "Magnitude of the flux"),
    "mag_err": ("f4", units.mag, "Error of the magnitude"),
    "object_id": ("i4", None, "Id of the object that holds the clump"),
    "id_in_object": ("i4", None, "Number of the clump within its object"),
    "detection_id": ("i4", None, "Label of the detection that holds the object"),
    "n_clumps": ("i4", None, "Number of clumps in the object"),
    "x_err": ("f4", units.pix, "Error of x"),
    "y_err": ("f4", units.pix, "Error of y"),
    "peak": ("f4", INPUT, "Highest sky-subtracted pixel"),
    "xmin": ("i4", units.pix, "First column, from 0"),
    "xmax": ("i4", units.pix, "Last column, from 0"),
    "ymin": ("i4", units.pix, "First row, from 0"),
    "ymax": ("i4", units.pix, "Last row, from 0"),
    "semi_major": ("f4", units.pix, "RMS extent along the major axis"),
    "semi_minor": ("f4", units.pix, "RMS extent along the minor axis"),
    "axis_ratio": ("f4", None, "Minor over major axis"),
    "position_angle": ("f4", units.deg, "Angle of the major axis, from x towards y"),
    "half_light_radius": ("f4", units.pix, "Radius about the centroid that holds half the flux"),
    "surface_brightness": ("f4", units.mag / units.arcsec**2, "Mean surface brightness"),
    "sky": ("f8", INPUT, "Mean sky under the label"),
    "sky_std": ("f4", INPUT, "RMS of the sky's deviation under the label"),
    "sky_err": ("f4", INPUT, "Mean uncertainty of the sky under the label"),
    "river_level": ("f4", INPUT, "Mean of the sky-subtracted pixels around the clump"),
    "flux_above_river": ("f8", INPUT, "Flux less area times the river level"),
    "flux_err_empirical": ("f8", INPUT, "Scatter of the flux over placements on blank sky"),
    "upper_limit": ("f8", INPUT, "upnsigma times the empirical error"),
    "upper_limit_mag": ("f4", units.mag, "Magnitude of the upper limit"),
    "flags": ("i2", None, "1 edge, 2 blanks, 4 shared detection, 8 flux not positive"),
}

_IN_EVERY_TABLE = "id x y x_image y_image ra dec area flux flux_err sn mag mag_err"
SOURCE_COLUMNS = {name: COLUMNS[name] for name in _IN_EVERY_TABLE.split()} | {
    "id": ("i4", None, "Label in source_map"),
    "x": ("f8", units.pix, "Windowed centre's column, from 0"),
    "y": ("f8", units.pix, "Windowed centre's row, from 0"),
    "area": ("i4", units.pix, "Number of pixels in the aperture"),
    "flux": ("f8", INPUT, "Total flux, with its parts and without its neighbours' light"),
    "flux_err": ("f8", INPUT, "Error of the flux, with correlated noise and the sky's error"),
    "primary": ("?", None, "Whether to count and cross-match it: it is not a part of its parent"),
    "parent_id": ("i4", None, "Id of the source that it stands on, or 0"),
    "detection_id": ("i4", None, "Label in detections at its centre, or 0"),
    "object_id": ("i4", None, "Label in objects at its centre, or 0"),
    "peak_sn": ("f4", None, "Significance under its best matched filter"),
    **{name: COLUMNS[name] for name in ("x_err", "y_err")},
    "half_light_radius": ("f4", units.pix, "Of the circle as large as the ellipse that holds half its light"),
    "semi_major": ("f4", units.pix, "Major semi-axis of that ellipse"),
    "semi_minor": ("f4", units.pix, "Minor semi-axis of that ellipse"),
    **{name: COLUMNS[name] for name in ("axis_ratio", "position_angle")},
    "aperture_radius": ("f4", units.pix, "Of the circle as large as the elliptical aperture"),
    "blend_fraction": ("f4", None, "Neighbours' share of the light under its window"),
    "background": ("f4", INPUT, "Level around it that no source explains, which was subtracted"),
    "flags": (
        "i2",
        None,
        "1 edge, 2 blanks, 4 blended, 8 not positive, 16 part, 32 blank core, 64 cut short, 128 adrift",
    ),
}


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def make_table(
    measured: dict[str, np.ndarray],
    calibration: Calibration,
    params: Params,
    typical_std: float,
    described: dict[str, tuple[str, Any, str]] = COLUMNS,
) -> Table:
    zeropoint = calibration.zeropoint or 0.0
    pixel_area = calibration.pixel_area

    def magnitude(flux: np.ndarray) -> np.ndarray:
        return zeropoint - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))

    x, y, flux = measured["x"], measured["y"], measured["flux"]
    columns = {"id": np.arange(1, len(x) + 1), "x_image": x + 1, "y_image": y + 1, **measured}
    columns["ra"], columns["dec"], frame = _sky_positions(calibration.wcs, x, y)
    columns["sn"], columns["mag"] = flux / measured["flux_err"], magnitude(flux)
    columns["mag_err"] = np.where(flux > 0, MAGNITUDES_PER_E_FOLD / columns["sn"], np.nan)
    columns["surface_brightness"] = magnitude(flux / (measured["area"] * (pixel_area or 1)))
    if "upper_limit" in measured:
        columns["upper_limit_mag"] = magnitude(measured["upper_limit"])
    if "object_id" in measured and "id_in_object" in described:
        columns["id_in_object"] = rank_within(measured["object_id"])

    limit = params.sfmagnsigma * typical_std / np.sqrt(params.sfmagarea * (pixel_area or 1))
    meta = {
        "CHISELFV": FORMAT_VERSION,
        "ZEROPNT": zeropoint,
        "ZPSOURCE": calibration.zeropoint_source,
        "SBLIMIT": float(magnitude(np.array(limit))),
        "SBLNSIG": params.sfmagnsigma,
        "SBLAREA": params.sfmagarea,
        "SBLUNIT": "mag/arcsec2" if pixel_area else "mag/pix",
        **({"RADESYS": frame} if frame else {}),
    }
    return _described(columns, described, calibration, meta)


def _described(
    columns: dict[str, np.ndarray],
    described: dict[str, tuple[str, Any, str]],
    calibration: Calibration,
    meta: dict[str, Any],
) -> Table:
    names = [name for name in described if name in columns]
    table = Table({name: columns[name].astype(described[name][0]) for name in names}, meta=meta, copy=False)
    for name, column in table.columns.items():  # whole columns would each be built twice
        _, unit, column.description = described[name]
        if name == "surface_brightness" and meta["SBLUNIT"] == "mag/pix":
            unit = units.mag / units.pix
        column.unit = calibration.unit if unit is INPUT else unit
    return table


def _sky_positions(wcs: WCS | None, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, str | None]:
    """ICRS and FK5 J2000 positions are left in their own frame; any other is converted to ICRS."""
    if wcs is None or not wcs.has_celestial or not len(x):
        return np.full(len(x), np.nan), np.full(len(x), np.nan), None
    world, about = wcs.all_pix2world(x, y, 0), wcs.wcs
    if about.lngtyp == "RA" and (about.radesys == "ICRS" or (about.radesys, about.equinox) == ("FK5", 2000)):
        return world[about.lng], world[about.lat], about.radesys

    from gpuchisel.inputs.celestial import to_icrs  # astropy.coordinates is slow to import

    return to_icrs(wcs, world[about.lng], world[about.lat])
