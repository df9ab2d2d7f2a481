"""Which frames stand out from their batch, and why."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import SIGMAS_A_MAD
from gpuchisel.products.quality import Quality

LEAST_FRAMES = 4  # that are alike: with fewer, nothing says which is the odd one
SIGMAS = 4.0  # of the ordinary scatter: chance goes so far in about one figure of 30,000
FEW_FRAMES = 2.0  # the limit grows by this over the number of frames, since few know their scatter poorly
ORDINARY_SIGMAS = 4.0  # within this, a frame helps to measure the scatter
DOUBTFUL_PSF = 1.7  # times the least excess, for a PSF that may be of galaxies: those made it up to a third wider
ALIKE_RATIO = 1.25  # of exposure times or areas: a wider gap parts two kinds of frame


class Figures(NamedTuple):
    """What is known of one frame."""

    quality: Quality
    sources: float
    """Or its detections, if there is no table of sources."""
    noise: float


class Check(NamedTuple):
    """One way in which a frame can be bad."""

    badness: Callable[[Figures], float]
    """It is higher for a worse frame, and scatters roughly as a Gaussian does."""
    least: float
    """The excess over the median that matters, however alike the other frames are."""
    reason: Callable[[float, float], str]
    """Words it, from the frame's badness and the median."""
    of_the_light: bool = True
    """Whether it depends on the filter and the exposure. If not, it is a figure of the PSF."""


def _log(value: float) -> float:
    return math.log(value) if value > 0 else math.nan


CHECKS = (
    Check(
        lambda frame: _log(frame.quality.seeing),
        math.log(1.3),
        lambda own, usual: f"blurred: the seeing is {math.exp(own):.1f} pixels, against {math.exp(usual):.1f}",
        of_the_light=False,
    ),
    Check(
        lambda frame: _log(frame.quality.elongation),
        math.log(1.2),
        lambda own, usual: f"trailed: the elongation is {math.exp(own):.2f}, against {math.exp(usual):.2f}",
        of_the_light=False,
    ),
    Check(
        lambda frame: -frame.quality.zeropoint,
        0.3,
        lambda own, usual: f"dimmed: the zero point is {own - usual:.2f} mag low",
    ),
    Check(
        lambda frame: frame.quality.bright,
        0.4,
        lambda own, usual: f"dimmed: the bright sources are {own - usual:.1f} mag fainter than usual",
    ),
    Check(
        lambda frame: -frame.quality.depth,
        0.5,
        lambda own, usual: f"shallow: the depth is {own - usual:.1f} mag less than usual",
    ),
    Check(
        lambda frame: _log(frame.noise),
        math.log(1.4),
        lambda own, usual: f"noisy: the sky's deviation is {math.exp(own - usual):.1f} times the usual",
    ),
    # Twice the root of a count scatters by 1, so SIGMAS is as far as counting alone would take it.
    Check(
        lambda frame: -2 * math.sqrt(frame.sources),
        SIGMAS,
        lambda own, usual: f"sparse: it has {own**2 / 4:.0f} sources, against {usual**2 / 4:.0f}",
    ),
    Check(
        lambda frame: _log(frame.sources),
        math.log(3),
        lambda own, usual: f"crowded: it has {math.exp(own):.0f} sources, against {math.exp(usual):.0f}",
    ),
)


def suspicions(frames: Sequence[Figures]) -> list[str]:
    """Says of each frame why it is worse than those like it, or nothing if it is not."""
    reasons: list[list[str]] = [[] for _ in frames]
    groups = {of_the_light: list(_groups(frames, of_the_light)) for of_the_light in (False, True)}
    in_doubt = np.array([frame.quality.doubt > 0 for frame in frames], bool)
    for check in CHECKS:
        badness = np.array([check.badness(frame) for frame in frames])
        least = check.least * np.where(in_doubt & (not check.of_the_light), DOUBTFUL_PSF, 1.0)
        for group in groups[check.of_the_light]:
            known = group[np.isfinite(badness[group])]
            if len(known) >= LEAST_FRAMES:
                usual, allowed = _ordinary_range(badness[known])
                for index in known[badness[known] - usual > np.maximum(allowed, least[known])]:
                    reasons[index].append(check.reason(badness[index], usual))
    uncalibrated = [index for index, frame in enumerate(frames) if math.isnan(frame.quality.zeropoint)]
    for index in uncalibrated if len(uncalibrated) < len(frames) / 2 else ():
        reasons[index].append("uncalibrated: it has no zero point, as most frames do")
    return ["; ".join(each) for each in reasons]


def _ordinary_range(values: np.ndarray) -> tuple[float, float]:
    """Returns the median, and how far from it chance may take a value."""
    usual = float(np.median(values))
    offsets = np.abs(values - usual)
    robust = float(np.median(offsets)) * SIGMAS_A_MAD
    ordinary = offsets[offsets <= ORDINARY_SIGMAS * robust]
    scatter = max(robust, math.sqrt(np.mean(ordinary**2)))
    return usual, SIGMAS * scatter * (1 + FEW_FRAMES / len(values))


def _groups(frames: Sequence[Figures], of_the_light: bool) -> Iterator[np.ndarray]:
    """Yields the indices of frames that should be alike."""
    qualities = [frame.quality for frame in frames]
    exposures, areas = (_kinds([getattr(each, name) for each in qualities]) for name in ("exposure", "pixels"))
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for index, each in enumerate(qualities):
        light = each.filter, exposures[index], areas[index], math.isnan(each.zeropoint)
        groups[each.instrument, light if of_the_light else None].append(index)
    return map(np.array, groups.values())


def _kinds(sizes: list[float]) -> np.ndarray:
    """Numbers the runs of sizes that have no wide gap between them. Those that are unknown are one kind."""
    values = np.nan_to_num(sizes)
    ordered = np.unique(values)
    return np.searchsorted(ordered[1:][ordered[1:] > ALIKE_RATIO * ordered[:-1]], values, "right")
