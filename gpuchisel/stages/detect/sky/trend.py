"""Levels that follow the sky's smooth trends, and pass under any patch that stands above them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import median_of
from gpuchisel.geometry.kernel import FWHM_IN_SIGMAS
from gpuchisel.geometry.tiles import TileMap
from gpuchisel.stages.detect.sky.patches import MOST_ROUNDS, Patches, surface_under_patches
from gpuchisel.stages.detect.sky.surface import Samples, Stiffness, surface_error
from gpuchisel.stages.detect.sky.tile_regions import label_tiles
from gpuchisel.stages.state.job import Job

FINEST_LAYER = 2.0  # a Gaussian's sigma in tiles, unless `skyscale` says otherwise
LEAST_STD = 1e-6  # of the working unit; keeps ratios finite on an image with no noise
COVERED = 0.1  # of a tile's pixels: with fewer of them undetected, it lies under a detection
LARGE_DETECTION = 9  # such tiles: a detection that covers them has wings that span a tile or more
STEEP = 0.3  # sigmas across a tile


class Trend(NamedTuple):
    """One value a tile."""

    level: np.ndarray
    error: Callable[[], np.ndarray]
    wiggles: np.ndarray
    """The part of the level that is neither slope nor curvature."""
    patches: Patches


def follow_trend(
    job: Job,
    values: np.ndarray,
    variances: np.ndarray,
    accepted: np.ndarray,
    known: Patches | None,
    search: bool = True,
) -> Trend:
    """Fits the smooth surface through the accepted tiles' values.

    `variances` are what white noise would give. The search for patches goes on from those that are `known`.
    """
    grid, scale = job.tiles, job.params.skyscale
    typical = float(median_of(variances[accepted]))
    weights = np.where(accepted, np.minimum(typical / np.where(accepted, variances, 1), 4), 0)
    samples = Samples.of(values, weights, math.sqrt(typical))

    if scale is None:
        finest, widest, curved = FINEST_LAYER, math.inf, True
    else:
        finest = max(scale / math.sqrt(median_of(grid.areas)) / FWHM_IN_SIGMAS, 0.5)
        widest, curved = finest / 2, scale <= max(job.shape)
    stiffness = Stiffness(finest, curved, grid.channels(job.params.fullinterpolation))
    stages, patches = surface_under_patches(
        grid, samples, stiffness, known or Patches.none(grid.shape), widest, MOST_ROUNDS * search
    )
    return Trend(
        stages[-1].level,
        partial(surface_error, stages, weights * ~patches.cut),
        stages[-1].level - stages[0].level,
        patches,
    )


def with_large_detections(job: Job, patches: Patches | None, undetected: np.ndarray) -> Patches:
    """Adds the detections that cover many tiles to the bright patches.

    A detection that covers many tiles has wings beyond them, whether or not they can be measured.
    """
    patches = patches or Patches.none(job.tiles.shape)
    if np.count_nonzero(covered := undetected < COVERED * job.valid_in_tiles) < LARGE_DETECTION:
        return patches
    labels, _ = label_tiles(covered)
    large = (np.bincount(labels.ravel()) >= LARGE_DETECTION)[labels] & (labels > 0)
    return patches._replace(bright=patches.bright | large, dark=patches.dark & ~large)


def is_steep(job: Job, level: TileMap, std: float) -> bool:
    """Says whether the level changes so much within tiles that their statistics must be taken about it."""
    for channel in job.tiles.channels(job.params.fullinterpolation):
        values = level.values[channel]
        for steps in values[1:] - values[:-1], values[:, 1:] - values[:, :-1]:
            if np.count_nonzero(np.abs(steps) > STEEP * std):
                return True
    return False
