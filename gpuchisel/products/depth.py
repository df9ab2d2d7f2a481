"""The table of an image's depth."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy import units

from gpuchisel.arrays.statistics import robust_deviation
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.products.columns import INPUT, Descriptions
from gpuchisel.products.tables import described_table

if TYPE_CHECKING:
    from astropy.table import Table

DEPTH_COLUMNS: Descriptions = {
    "mag": ("f8", units.mag, "True magnitude"),
    "flux": ("f8", INPUT, "True flux"),
    "added": ("i4", None, "Number that were added"),
    "found": ("f8", None, "Fraction that got a primary row of their own"),
    "found_err": ("f8", None, "Its binomial error"),
    "bias": ("f8", units.mag, "Median of measured less true magnitude, among those"),
    "scatter": ("f8", units.mag, "Robust deviation of the same"),
    "rows": ("f8", None, "The image's own primary rows near this magnitude, a megapixel"),
    "false": ("f8", None, "The same, in the negated residual"),
}
LEAST_FOUND = 3  # sources: a median of fewer is not quoted


class Trials(NamedTuple):
    magnitudes: np.ndarray
    """In rising order."""
    steps: np.ndarray
    """For each source, the index of its magnitude."""
    recovered: np.ndarray
    """Measured over true flux; NaN if it was not found."""


def depth_table(
    trials: Trials, real: Table, pixels: int, false: Table | None, searched: int, calibration: Calibration
) -> Table:
    magnitudes, steps, recovered = trials
    added = np.bincount(steps)
    found = np.bincount(steps, np.isfinite(recovered)) / added
    errors = [-2.5 * np.log10(recovered[(steps == step) & (recovered > 0)]) for step in range(len(magnitudes))]
    middles = (magnitudes[1:] + magnitudes[:-1]) / 2
    ends = 2 * magnitudes[[0, -1]] - middles[[0, -1]] if len(middles) else magnitudes + np.array([-0.125, 0.125])
    edges, smoothed = np.concatenate([ends[:1], middles, ends[1:]]), (found * added + 0.5) / (added + 1)

    def a_megapixel(rows: Table | None, area: int) -> np.ndarray:
        if rows is None:
            return np.full(len(magnitudes), np.nan)
        return np.histogram(np.nan_to_num(np.asarray(rows["mag"]), nan=np.inf), edges)[0] * 1e6 / area

    columns = {
        "mag": magnitudes,
        "flux": 10 ** (0.4 * ((calibration.zeropoint or 0.0) - magnitudes)),
        "added": added,
        "found": found,
        "found_err": np.sqrt(smoothed * (1 - smoothed) / added),
        "bias": np.array([np.median(each) if len(each) >= LEAST_FOUND else np.nan for each in errors]),
        "scatter": np.array([robust_deviation(each) if len(each) >= LEAST_FOUND else np.nan for each in errors]),
        "rows": a_megapixel(real, pixels),
        "false": a_megapixel(false, searched),
    }
    meta = {f"MAG{share}": _limit(magnitudes, found, share / 100) for share in (50, 90)}
    meta["FALSE"] = np.nan if false is None else len(false) * 1e6 / searched
    return described_table(columns, DEPTH_COLUMNS, calibration, meta).as_astropy()


def _limit(magnitudes: np.ndarray, found: np.ndarray, share: float) -> float:
    """Finds where the closest curve that never rises falls through that share; NaN if it does not."""
    from scipy.optimize import isotonic_regression

    curve = isotonic_regression(found, increasing=False).x
    if not curve[0] >= share > curve[-1]:
        return np.nan
    below = int(np.argmax(curve < share))
    return float(np.interp(share, curve[[below, below - 1]], magnitudes[[below, below - 1]]))
