"""Conserving light: what the model leaves of a detection is shared out among the rows that lie in it.

Tails, arms and lopsided haloes fit no ellipse, but they are some source's light, and most likely the largest and
brightest one's. So each row claims it as the square of its flux times its radius. A star's claim is not added to its
flux, since the PSF has told its total better than the pixels can.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import Image, Labels
from gpuchisel.stages.sources.state import Fit, FitContext

OUTLINE_SIGMAS = 3.0  # a detection's outline follows the high noise, which raises its sum by about this much
SHARE_DOUBT = 1.0  # of the light that was shared with other sources, since any of them may own all of it


class Shares(NamedTuple):
    light: np.ndarray
    """What each row claims, which may be negative."""
    area: np.ndarray
    """Its share of the detection's pixels, as far as their light is counted."""
    counted: np.ndarray
    """The share of its detection's residual that is more than noise."""
    fraction: np.ndarray
    left: np.ndarray
    """All that the model left of its detection."""

    def variance(self, fraction_with_parts: np.ndarray) -> np.ndarray:
        """Gives the doubt in each source's gain, which is none if it has its detection to itself."""
        fraction = np.clip(fraction_with_parts, 0, 1)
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
    left, pixels = np.vstack([np.zeros(2), np.nan_to_num(backend.reduce(detections, residual, "totals"))]).T
    left[in_detection[on_trails]] = 0
    claim = (np.maximum(fit.flux, 0) * np.fmax(half_light, 0)) ** 2
    fraction = claim / np.maximum(np.bincount(in_detection, claim, len(left)), 1e-30)[in_detection]
    left, pixels = left[in_detection], pixels[in_detection]
    noise = fit.sky_noise * np.sqrt(pixels) * context.correlation.within(np.sqrt(np.maximum(pixels, 1) / np.pi))
    left = left - np.clip(left, -OUTLINE_SIGMAS * noise, OUTLINE_SIGMAS * noise)
    counted = np.abs(left) / np.maximum(np.abs(left) + OUTLINE_SIGMAS * noise, 1e-30)
    return Shares(fraction * left, fraction * pixels * counted, counted, fraction, left)
