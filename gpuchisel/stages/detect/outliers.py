"""Gnuastro's rejection of outlying tiles."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuchisel.arrays.statistics import clipped_rows
from gpuchisel.settings.params import Params
from gpuchisel.stages.smoothing.neighbours import nearest_accepted

WINDOWS_AT_ONCE = 128  # that are clipped together; the first outlier ends the search, so more would be wasted


def outlying_tiles(
    values: np.ndarray, accepted: np.ndarray, channels: list[tuple[slice, slice]], params: Params
) -> np.ndarray:
    """Marks the accepted tiles whose neighbours differ unusually, as they do on the smooth wings of a large source."""
    slopes = np.full(values.shape, np.nan, values.dtype)
    for channel in channels:
        if min(accepted[channel].sum(), params.numnearest) >= 3:
            around = np.sort(values[channel].take(nearest_accepted(accepted[channel], accepted[channel], params)))
            slopes[channel][accepted[channel]] = around[:, -1] - around[:, 1]
    ordered = np.sort(slopes[~np.isnan(slopes)])
    window = len(ordered) // 3
    if window < 3:
        return np.zeros_like(accepted)
    gaps = np.diff(ordered).astype(np.float64)
    before = sliding_window_view(gaps[:-1], window - 1)
    for start in range(0, len(before), WINDOWS_AT_ONCE):
        median, std = clipped_rows(
            before[start : start + WINDOWS_AT_ONCE], params.outliermultip, params.outliertolerance
        )
        wide = np.flatnonzero(gaps[start + window - 1 :][: len(std)] - median > params.outliersigma * std)
        if len(wide):
            return slopes >= ordered[start + window + wide[0]]
    return np.zeros_like(accepted)
