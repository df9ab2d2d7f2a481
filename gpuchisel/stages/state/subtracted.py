"""A sky-subtracted image with its noise: what detection leaves, and what the later stages start from."""

from __future__ import annotations

from typing import NamedTuple

from gpuchisel.backends.protocol import Image, Level, Mask


class StdRange(NamedTuple):
    least: float
    median: float
    most: float

    def times(self, factor: float) -> StdRange:
        return StdRange(*(value * factor for value in self))


class Subtracted(NamedTuple):
    """All in working units."""

    image: Image
    sky: Level
    std: Level
    std_range: StdRange
    sky_error: Level | None = None
    diffuse: Mask | None = None
    """None if there is none."""
