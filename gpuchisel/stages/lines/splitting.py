"""Parting the sources that touch, where there is a real dip between them.

The voxels are taken from the brightest down. Each joins its highest neighbour's clump, and where two clumps meet, the
dip decides whether they are one. The two horns of a disc also have a dip between them, but they lie in different
channels; two galaxies side by side share theirs.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.cubes import CubeShape
from gpuchisel.stages.lines.voxels import islands, neighbours_of, root_of

DIP_SIGMAS = 3.0  # from the lower peak down to where they meet
LEAST_PEAK = 5.0  # sigmas: noise on a bright source's wings makes lower ones, with dips as deep
SIDE_BY_SIDE = 0.8  # of the lower peak: clumps that share channels are two sources if they meet below this
MANY_CLUMPS = 3  # a region that falls into so many is more often a galaxy with arms and knots than a group
AMONG_MANY = 0.3  # so there, they must meet below this
IN_OTHER_CHANNELS = (
    0.1  # the same for clumps that share no channels; between a disc's horns, the light stays above this
)
SHARED_CHANNELS = 0.5  # of the narrower clump's, for the two to count as side by side
FIRST, LAST = range(2)


def split(voxels: np.ndarray, heights: np.ndarray, shape: CubeShape) -> np.ndarray:
    """Numbers each voxel's source, from 0. `heights` are smoothed values, in units of their noise."""
    neighbours, order, regions = (
        neighbours_of(voxels, shape),
        np.argsort(-heights, kind="stable"),
        islands(voxels, shape),
    )

    def flooded(chosen: np.ndarray, side_by_side: float) -> np.ndarray:
        channels = np.repeat((voxels // (shape[1] * shape[2])).astype(np.int32)[:, None], 2, axis=1)
        peaks = np.full(len(voxels), -1)
        _flood(chosen, heights, neighbours, side_by_side, channels, peaks)
        return peaks

    peaks, members = flooded(order, SIDE_BY_SIDE), np.arange(len(voxels))
    is_clumpy = (np.bincount(regions, peaks == members) >= MANY_CLUMPS)[regions]
    peaks[is_clumpy] = flooded(order[is_clumpy[order]], AMONG_MANY)[is_clumpy]
    return (np.cumsum(peaks == members) - 1)[peaks]


@compiled
def _flood(
    order: np.ndarray,
    heights: np.ndarray,
    neighbours: np.ndarray,
    side_by_side: float,
    channels: np.ndarray,
    parents: np.ndarray,
) -> None:
    """Leaves each voxel's parent as its clump's peak, whose row of `channels` holds the clump's first and last one."""
    for member in order:
        highest = -1
        for other in neighbours[member]:
            if other >= 0 and parents[other] >= 0 and (highest < 0 or heights[other] > heights[highest]):
                highest = other
        parents[member] = member
        if highest >= 0:
            _join(root_of(parents, highest), member, channels, parents)
        for other in neighbours[member]:
            if other >= 0 and parents[other] >= 0:
                own, theirs = root_of(parents, member), root_of(parents, other)
                upper, lower = (own, theirs) if heights[own] >= heights[theirs] else (theirs, own)
                most = side_by_side if _share_channels(channels[upper], channels[lower]) else IN_OTHER_CHANNELS
                if own != theirs and not _is_a_dip(heights[lower], heights[member], most):
                    _join(upper, lower, channels, parents)
    for member in order:
        parents[member] = root_of(parents, member)


@helper
def _join(upper: int, lower: int, channels: np.ndarray, parents: np.ndarray) -> None:
    parents[lower] = upper
    channels[upper, FIRST] = min(channels[upper, FIRST], channels[lower, FIRST])
    channels[upper, LAST] = max(channels[upper, LAST], channels[lower, LAST])


@helper
def _share_channels(first: np.ndarray, second: np.ndarray) -> bool:
    shared = min(first[LAST], second[LAST]) - max(first[FIRST], second[FIRST]) + 1
    return shared >= SHARED_CHANNELS * (min(first[LAST] - first[FIRST], second[LAST] - second[FIRST]) + 1)


@helper
def _is_a_dip(peak: float, saddle: float, most: float) -> bool:
    return peak > LEAST_PEAK and peak - saddle > DIP_SIGMAS and saddle < most * peak
