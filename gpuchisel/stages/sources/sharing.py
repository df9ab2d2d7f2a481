"""Conserving light: what the model leaves of a detection is shared out among the rows that lie in it.

Tails, arms and lopsided haloes fit no ellipse, but they are some source's light, and most likely the largest and
brightest one's. So each row claims it as the square of its flux times its radius. A star's claim is not added to its
flux, since the PSF has told its total better than the pixels can.
"""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.arrays.records import Field, Records
from gpuchisel.arrays.scalars import TINY, at_least, between, known_and_at_least, known_or
from gpuchisel.backends.protocol import Image, Labels
from gpuchisel.common.compilation import compiled
from gpuchisel.stages.sources.noise import factor_under_gaussian
from gpuchisel.stages.sources.state import Fit, FitContext

OUTLINE_SIGMAS = 3.0  # a detection's outline follows the high noise, which raises its sum by about this much
SHARE_DOUBT = 1.0  # of the light that was shared with other sources, since any of them may own all of it
LEFT, PIXELS, CLAIMS = range(3)
"""What is summed over each detection."""


class Shares(Records):
    light = Field()
    """What each row claims, which may be negative."""
    area = Field()
    """Its share of the detection's pixels, as far as their light is counted."""
    counted = Field()
    """The share of its detection's residual that is more than noise."""
    fraction = Field()
    left = Field()
    """All that the model left of its detection."""

    def variance(self, fraction_with_parts: np.ndarray) -> np.ndarray:
        """Gives the doubt in each source's gain, which is none if it has its detection to itself."""
        fraction = np.minimum(fraction_with_parts, 1)
        return (SHARE_DOUBT * self.left * fraction * (1 - fraction)) ** 2


def shares_of_the_rest(
    context: FitContext,
    model: Image,
    fit: Fit,
    half_light: np.ndarray,
    detections: Labels,
    in_detection: np.ndarray,
    on_trails: np.ndarray,
) -> Shares:
    """Shares out each detection's residual. A trail's is nobody's."""
    backend = context.backend
    residual = backend.standardize(context.image, model, within=backend.select(detections))
    if context.saturation.pixels is not None:  # a star's model rises above them
        detections = backend.restrict(detections, ~context.saturation.pixels)
    totals, shares = np.zeros((detections.count + 1, 3)), Shares(len(fit))
    totals[1:, :CLAIMS] = backend.reduce(detections, residual, "totals")
    totals[in_detection[on_trails], LEFT] = 0
    _share_out(fit.rows, half_light, in_detection, totals, context.correlation.table, shares.rows)
    return shares


@compiled
def _share_out(
    sources: np.ndarray,
    half_light: np.ndarray,
    in_detection: np.ndarray,
    totals: np.ndarray,
    correlation: np.ndarray,
    shares: np.ndarray,
) -> None:
    for n in range(len(sources)):
        shares[n].fraction = (at_least(sources[n].flux, 0.0) * known_and_at_least(half_light[n], 0.0)) ** 2
        totals[in_detection[n], CLAIMS] += shares[n].fraction
    for n in range(len(sources)):
        share, detection = shares[n], totals[in_detection[n]]
        left, pixels = known_or(detection[LEFT], 0.0), detection[PIXELS]
        factor = factor_under_gaussian(correlation, math.sqrt(at_least(pixels, 1.0) / np.pi) / 2)
        by_chance = OUTLINE_SIGMAS * (sources[n].sky_noise * math.sqrt(pixels) * factor)
        share.fraction /= at_least(detection[CLAIMS], TINY)
        share.left = left - between(left, -by_chance, by_chance)
        share.counted = abs(share.left) / at_least(abs(share.left) + by_chance, TINY)
        share.light, share.area = share.fraction * share.left, share.fraction * pixels * share.counted
