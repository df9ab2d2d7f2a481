"""The bits of a source's flags."""

from __future__ import annotations

from enum import IntFlag
from functools import reduce

import numpy as np


class Flags(IntFlag):
    """The bits of the ``flags`` of `Result.sources`. An aperture's flags use the first four.

    ``sources[sources["flags"] & Flags.UNRELIABLE == 0]`` is a clean sample.
    """

    EDGE = 1
    """The aperture crosses the image's edge."""
    BLANKS = 2
    """There are blanks near its centre."""
    BLENDED = 4
    """Over a tenth of the light in its aperture is its neighbours'."""
    NOT_POSITIVE = 8
    """The flux is not positive."""
    PART = 16
    """It is a part of its parent, whose flux includes it."""
    BLANK_CORE = 32
    """Over a tenth of its core is blank."""
    CUT_SHORT = 64
    """Its profile was still falling where the search ended."""
    UNSETTLED = 128
    """Its flux or its centre was still moving when the fit ended."""
    SATURATED = 256
    """It, or a part of it, has a saturated pixel."""
    SHARP = 512
    """It is sharper than a star: a hot pixel, a cosmic ray or a damaged core."""
    INEXACT = 1024
    """In a mosaic, its object may not be split exactly as in a whole image."""
    TRAIL = 2048
    """It lies on a satellite's trail or a stripe. If it is not primary, it is a stretch of that."""
    NO_DATA = 4096
    """At a given position, or in another band: the place is off the image or on blanks, so its fluxes are NaN."""
    OFF_CENTRE = 8192
    """At a given position: the source there is centred so far from it that the flux is too low."""
    CONTINUUM = 16384
    """In a cube: a continuum was removed under it, so it may be a feature of that spectrum."""

    UNRELIABLE = (
        EDGE
        | NOT_POSITIVE
        | PART
        | BLANK_CORE
        | CUT_SHORT
        | UNSETTLED
        | SATURATED
        | SHARP
        | TRAIL
        | NO_DATA
        | OFF_CENTRE
    )
    """Each flag under which a row is not primary, or its flux may be off by more than its error."""


UNFIT = Flags.EDGE | Flags.BLANK_CORE | Flags.BLENDED | Flags.SATURATED | Flags.SHARP
"""Each flag under which a star cannot stand for the PSF."""

BLENDED_SHARE = 0.1  # of the light in an aperture: a tenth of a magnitude, if the neighbours' model were wholly wrong
BLANK_CORE_SHARE = 0.1  # of the weight on a source's core, for the same reason


def combined(raised: dict[Flags, np.ndarray]) -> np.ndarray:
    """Sums the flags that are raised on each row."""
    return reduce(np.add, (each * np.int64(bit) for bit, each in raised.items()))
