"""Measurements as tables, with the columns that calibration adds."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units

from gpuchisel.arrays.indexing import rank_within
from gpuchisel.common.version import FORMAT_VERSION
from gpuchisel.inputs.celestial import ellipses_on_the_sky, sky_positions
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.products.columns import COLUMNS, INPUT, PROFILE_COLUMNS, Descriptions
from gpuchisel.products.plain_table import PlainTable
from gpuchisel.settings.params import Params

if TYPE_CHECKING:
    from astropy.table import Table

MAGNITUDES_PER_E_FOLD = 2.5 / np.log(10)
MAGNITUDES_A_PIXEL = units.mag / units.pix
ELLIPSES = (("semi_major", "semi_minor", "position_angle"), ("err_major", "err_minor", "err_angle"))
"""The columns of each ellipse that is also given on the sky."""


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def make_table(
    measured: dict[str, np.ndarray],
    calibration: Calibration,
    params: Params,
    typical_std: float,
    described: Descriptions = COLUMNS,
) -> PlainTable:
    pixel_area = calibration.pixel_area or 1
    x, y, flux, error = measured["x"], measured["y"], measured["flux"], measured["flux_err"]
    columns = {"id": np.arange(1, len(x) + 1), **measured, "x_image": x + 1, "y_image": y + 1}
    columns["ra"], columns["dec"], frame = positions = sky_positions(calibration.wcs, x, y)
    ellipses = [names for names in ELLIPSES if all(name in measured for name in names)]
    columns |= dict.fromkeys((f"{name}_sky" for names in ellipses for name in names), np.full(len(x), np.nan))
    if frame and ellipses:
        right, above = (positions.offsets_to(sky_positions(calibration.wcs, *at)) for at in ((x + 1, y), (x, y + 1)))
        for names in ellipses:
            on_the_sky = ellipses_on_the_sky(right, above, *(measured[name] for name in names))
            columns |= {f"{name}_sky": column for name, column in zip(names, on_the_sky, strict=True)}
    columns["sn"], columns["mag_err"] = flux / error, magnitude_error(flux, error)
    if "surface_brightness" in described:
        columns["surface_brightness"] = magnitude(flux / (measured["area"] * pixel_area), calibration)
    fluxes = _fluxes_with_magnitudes(tuple(measured), tuple(described))
    columns.update(zip(fluxes, magnitude(np.array([measured[of] for of in fluxes.values()]), calibration), strict=True))
    if "upper_limit" in measured:
        columns["upper_limit_mag"] = magnitude(measured["upper_limit"], calibration)
    if "object_id" in measured and "id_in_object" in described:
        columns["id_in_object"] = rank_within(measured["object_id"])

    limit = typical_std / np.sqrt(pixel_area)
    meta = {
        "SBLIMIT": float(magnitude(np.array(limit), calibration) - 2.5 * np.log10(params.sfmagnsigma))
        + 1.25 * float(np.log10(params.sfmagarea)),
        "SBLNSIG": params.sfmagnsigma,
        "SBLAREA": params.sfmagarea,
        "SBLUNIT": "mag/arcsec2" if calibration.pixel_area else "mag/pix",
        **({"RADESYS": frame} if frame else {}),
    }
    return described_table(columns, described, calibration, meta)


@lru_cache(maxsize=16)
def _fluxes_with_magnitudes(measured: tuple[str, ...], described: tuple[str, ...]) -> dict[str, str]:
    """Names the flux behind each magnitude that the table has."""
    fluxes = {f"mag{name.removeprefix('flux')}": name for name in measured if name.startswith("flux")}
    return {name: flux for name, flux in fluxes.items() if name in described and name != "mag_err"}


@np.errstate(divide="ignore", invalid="ignore")
def profile_table(rings: dict[str, np.ndarray], calibration: Calibration, source: int) -> Table:
    columns = rings | {
        "radius_arcsec": rings["radius"] * np.sqrt(calibration.pixel_area or np.nan),
        "surface_brightness": magnitude(rings["intensity"] / (calibration.pixel_area or 1), calibration),
        "surface_brightness_err": magnitude_error(rings["intensity"], rings["intensity_err"]),
    }
    return described_table(columns, PROFILE_COLUMNS, calibration, {"SOURCE": source}).as_astropy()


def magnitude(flux: np.ndarray, calibration: Calibration) -> np.ndarray:
    return (calibration.zeropoint or 0.0) - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))


def magnitude_error(flux: np.ndarray, error: np.ndarray) -> np.ndarray:
    return MAGNITUDES_PER_E_FOLD * error / np.where(flux > 0, flux, np.nan)


def described_table(
    columns: dict[str, np.ndarray], described: Descriptions, calibration: Calibration, meta: dict[str, Any]
) -> PlainTable:
    """Makes a table of the columns that are described, in that order."""
    about = {"CHISELFV": FORMAT_VERSION, **_zero_point_cards(calibration), **meta, **dict(calibration.observation)}
    arrays, labels = {}, {}
    for name, (kind, unit, description) in described.items():
        if name in columns:
            if name == "surface_brightness" and not calibration.pixel_area:
                unit = MAGNITUDES_A_PIXEL
            arrays[name] = columns[name].astype(kind)
            labels[name] = calibration.unit if unit is INPUT else unit, description
    return PlainTable(arrays, about, labels)


def _zero_point_cards(calibration: Calibration) -> dict[str, Any]:
    stated = {"ZEROPNT": calibration.zeropoint or 0.0, "ZPSOURCE": calibration.zeropoint_source}
    return stated | dict(calibration.zeropoint_fit)


def recalibrate(table: Table, calibration: Calibration) -> None:
    """Moves a table's magnitudes to another zero point, in place."""
    change = (calibration.zeropoint or 0.0) - table.meta["ZEROPNT"]
    for name, column in table.columns.items():
        if (name.startswith("mag") and name != "mag_err") or name in ("upper_limit_mag", "surface_brightness"):
            column += change
    table.meta |= _zero_point_cards(calibration) | {"SBLIMIT": table.meta["SBLIMIT"] + change}
