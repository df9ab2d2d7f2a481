"""The bits of a source's flags. An aperture's flags use the first four."""

from __future__ import annotations

import numpy as np

EDGE, BLANKS, BLENDED, NOT_POSITIVE, PART, BLANK_CORE, CUT_SHORT, UNSETTLED, SATURATED, SHARP = (
    1 << n for n in range(10)
)
UNFIT = EDGE | BLANK_CORE | BLENDED | SATURATED | SHARP
"""To stand for the PSF."""
INEXACT = 1024
BLENDED_SHARE, BLANK_CORE_SHARE = 0.1, 0.1


def combined(raised: dict[int, np.ndarray]) -> np.ndarray:
    return np.sum([bit * each for bit, each in raised.items()], axis=0, dtype=int)
