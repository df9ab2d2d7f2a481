"""The zero point that known stars give."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpuchisel.arrays.statistics import median_of, robust_deviation
from gpuchisel.arrays.types import Shape
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable
from gpuchisel.inputs.celestial import steps_on_the_sky
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.inputs.positions import PositionList, numbers_in, plain_name
from gpuchisel.stages.sources.alignment import REACH, matched
from gpuchisel.stages.sources.flags import Flags
from gpuchisel.stages.state.run_log import RunLog

if TYPE_CHECKING:
    from astropy.table import Table

LEAST_STARS = 5  # with fewer, two wrong magnitudes could decide
LEAST_SN = 10.0  # fainter stars are found more often when noise brightens them, which would bias the zero point
NO_MAGNITUDE = 90.0  # catalogues write 99 or -99 where they have none
OUTLIER_SIGMAS = 3.0  # beyond which a star is taken to be variable, blended or wrongly listed
LEAST_SCATTER = 0.003  # magnitudes: no two catalogues agree better
ROUNDS = 5  # of clipping, which has settled by then
POOR_SCATTER = 0.2  # magnitudes: with more, the list is likelier of another band
LARGE_OFFSET = 1.0  # FWHMs: a WCS that is off by more would spoil a cross-match


def with_fitted_zero_point(
    calibration: Calibration,
    sources: Table,
    shape: Shape,
    known: PositionList,
    column: str | None,
    name: str,
    log: RunLog,
) -> Calibration:
    """Matches the known stars to an image's unflagged stars, and fits the difference of their magnitudes."""
    column = _magnitude_column(known, column)
    magnitudes, fwhm = numbers_in(known.table[column], column, known.name), sources.meta["SEEING"]
    listed = known.on_image(calibration.wcs, shape, name)
    usable = np.flatnonzero(np.isfinite(listed) & (np.abs(magnitudes) < NO_MAGNITUDE))
    ours = sources[
        (sources["flags"] & Flags.UNRELIABLE == 0) & (sources["sn"] > LEAST_SN) & ~(sources["star_score"] < 0.5)
    ]
    seen = np.asarray(ours["x"]) + 1j * np.asarray(ours["y"])
    found = matched(listed[usable], seen, fwhm)
    if found is None or len(found.first) < LEAST_STARS:
        raise ChiselError(
            f"{name} has no zero point from {known.name}: {0 if found is None else len(found.first)} stars match, and"
            f" {LEAST_STARS} are needed. {len(usable)} of its {len(known)} rows lie on or near the image and have a"
            f" magnitude, and the image has {len(ours)} unflagged stars; check the field and the WCS, which may be off"
            f" by up to {REACH * fwhm:.0f} pixels."
        )
    rows, stars = usable[found.first], ours[found.second]
    differences = magnitudes[rows] + 2.5 * np.log10(np.asarray(stars["flux"]))
    value, error, scatter, count = _robust_mean(differences, np.asarray(stars["mag_err"], float))

    offsets = seen[found.second] - listed[rows]
    in_pixels = complex(median_of(offsets.real), median_of(offsets.imag))
    middle = np.array([shape[1] / 2]), np.array([shape[0] / 2])
    on_the_sky = complex(steps_on_the_sky(calibration.wcs, *middle, in_pixels)[0])
    figures = {"ZPERR": error, "ZPSCAT": scatter, "ZPNSTARS": count}
    off = f"{in_pixels.real:+.2f} pixels in x and {in_pixels.imag:+.2f} in y"
    if known.uses_the_sky(calibration.wcs):
        figures |= {"ZPDRA": on_the_sky.real, "ZPDDEC": on_the_sky.imag}
        off = f"{on_the_sky.real:+.2f} arcsec east and {on_the_sky.imag:+.2f} north"
    log.forget("Zero point", timings=())
    log.notes[:] = [note for note in log.notes if not note.startswith(("The zero point is", "Magnitudes are instr"))]
    log.note(
        f"Zero point: {value:.3f} +- {error:.3f}, from {count} stars that scatter by {scatter:.3f} mag. Our positions"
        f" are offset from theirs by {off}."
    )
    if scatter > POOR_SCATTER:
        log.warn(f"Zero point: the stars scatter by {scatter:.2f} mag; check that {printable(column)} is of this band.")
    if abs(in_pixels) > LARGE_OFFSET * fwhm:
        log.warn(f"Zero point: the image's positions are offset by {off}, which was not corrected in ra and dec.")
    source = f"fitted to {column} of {count} known stars"
    return replace(calibration, zeropoint=value, zeropoint_source=source, zeropoint_fit=tuple(figures.items()))


def _magnitude_column(known: PositionList, wanted: str | None) -> str:
    names = known.table.colnames
    likely = [name for name in names if "mag" in plain_name(name) and not re.search(r"err|sig|^e_", name.lower())]
    if wanted is None:
        found = [name for name in likely if plain_name(name) in ("mag", "magnitude")] or likely
    else:
        found = [wanted] if wanted in names else [name for name in names if plain_name(name) == plain_name(wanted)]
    if len(found) != 1:
        problem = "does not say which magnitudes to use" if wanted is None else f"has no one column {printable(wanted)}"
        choices = printable(", ".join((likely or names)[:12])) or "its columns, and it has none"
        raise ChiselError(f"{known.name} {problem}; give reference_mag one of {choices}.")
    return found[0]


def _robust_mean(values: np.ndarray, errors: np.ndarray) -> tuple[float, float, float, int]:
    """Gives the weighted mean of the values that agree, its error, their scatter and their number."""
    mean, kept = float(median_of(values)), np.ones(len(values), bool)
    for _ in range(ROUNDS):
        scatter = robust_deviation(values[kept])
        variances = errors**2 + max(scatter**2 - float(median_of(errors[kept])) ** 2, LEAST_SCATTER**2)
        misfits = np.abs(values - mean) / np.sqrt(variances)
        kept = misfits <= max(OUTLIER_SIGMAS, median_of(misfits))
        weights = 1 / variances[kept]
        mean = float(weights @ values[kept] / weights.sum())
    excess = np.sum(misfits[kept] ** 2) / max(len(weights) - 1, 1)
    return mean, float(np.sqrt(max(excess, 1) / weights.sum())), float(np.std(values[kept], ddof=1)), len(weights)
