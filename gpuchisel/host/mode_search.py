"""The golden-section search for the mirror mode (paper, appendix C), over all tiles in step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

LOWEST_QUANTILE, HIGHEST_QUANTILE = 0.01, 0.51
GOLDEN_CUT = (3 - 5**0.5) / 2
NARROWEST_BRACKET = 3
TOLERANCE = 0.01
GOOD_SYMMETRICITY = 0.2
OVERSHOT = np.iinfo(np.int32).max
"""The distance of a mirror that lies well above the mode: the paper's constant C."""
FINISHED = -1
"""The mirror position sent for a tile whose search has ended."""


def mirror_modes(
    counts: np.ndarray, distance: Callable[[np.ndarray], np.ndarray], least_quantile: float = 0.0
) -> np.ndarray:
    """The index of the mode among each tile's `counts` sorted values.

    `distance` takes one mirror position a tile and returns how far each mirrored distribution strays.
    A search ends early once its mode is known to lie below `least_quantile`.
    """
    low, high = (np.rint(q * np.maximum(counts - 1, 0)).astype(np.int32) for q in (LOWEST_QUANTILE, HIGHEST_QUANTILE))
    best = _cut(high, low)
    least = distance(np.where(counts > 0, best, FINISHED))
    searching = counts > 0
    while True:
        trial = _cut(best, np.where(high - best > best - low, high, low))
        searching &= (high - low > NARROWEST_BRACKET) & (high - low >= TOLERANCE * (best + trial))
        searching &= high >= least_quantile * (counts - 1)
        if not searching.any():
            return (low + high) // 2
        tried = distance(np.where(searching, trial, FINISHED))
        higher = trial > best
        # If either mirror overshoots, the mode is taken to lie on the lower one's side.
        upward = (np.maximum(tried, least) < OVERSHOT) & np.where(higher, tried <= least, least <= tried)
        better = searching & (upward == higher)
        loser = np.where(better, best, trial)
        low = np.where(searching & (better == higher), loser, low)
        high = np.where(searching & (better != higher), loser, high)
        best, least = np.where(better, trial, best), np.where(better, tried, least)


def _cut(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return start + np.floor(np.float32(GOLDEN_CUT) * (end - start).astype(np.float32)).astype(np.int32)
