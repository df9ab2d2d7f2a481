"""Sets of voxels, as flat indices. They are a small share of a cube, so the host works on them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.cubes import CubeShape


class Owned(NamedTuple):
    """Voxels, and the source of each, from 0."""

    voxels: np.ndarray
    owners: np.ndarray

    @property
    def sources(self) -> int:
        return int(self.owners.max(initial=-1)) + 1

    def of(self, sources: np.ndarray) -> Owned:
        """Picks the voxels of the marked sources."""
        chosen = sources[self.owners]
        return Owned(self.voxels[chosen], self.owners[chosen])

    def by_source(self) -> list[np.ndarray]:
        """Lists each source's voxels."""
        order = np.argsort(self.owners, kind="stable")
        return np.split(self.voxels[order], np.cumsum(np.bincount(self.owners)))[:-1]


def joined(*sets: Owned) -> Owned:
    return Owned(*map(np.concatenate, zip(*sets, strict=True)))


def neighbours_of(voxels: np.ndarray, shape: CubeShape) -> np.ndarray:
    """Finds where in a rising list each voxel's six neighbours are; -1 for those that it lacks."""
    neighbours = np.full((len(voxels), 6), -1, np.int32 if len(voxels) < 2**31 else np.int64)
    _find_neighbours(voxels, shape, neighbours)
    return neighbours


def islands(voxels: np.ndarray, shape: CubeShape) -> np.ndarray:
    """Numbers a rising list of voxels, from 0, by the regions that they form through their faces."""
    numbers = np.arange(len(voxels))
    _number_regions(neighbours_of(voxels, shape), numbers)
    return numbers


def highest_of(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Returns the highest value in each group, where those count from 0."""
    highest = np.full(groups.max(initial=-1) + 1, -np.inf, values.dtype)
    np.maximum.at(highest, groups, values)
    return highest


def mark_boxes(mask: np.ndarray, centres: np.ndarray, size: CubeShape) -> tuple[np.ndarray, np.ndarray]:
    """Marks a box of that size about each of those voxels. Lists the new ones, and the first box that covers each."""
    voxels, boxes = np.empty((2, min(len(centres) * math.prod(size), mask.size)), np.int64)  # unused pages cost nothing
    count = _mark_boxes(mask, np.ascontiguousarray(centres), size, voxels, boxes)
    return voxels[:count].copy(), boxes[:count].copy()


@helper
def root_of(parents: np.ndarray, member: int) -> int:
    while parents[member] != member:
        parents[member] = parents[parents[member]]
        member = parents[member]
    return member


@compiled
def _find_neighbours(voxels: np.ndarray, shape: CubeShape, neighbours: np.ndarray) -> None:
    stride = 1
    for axis in range(3):
        behind, length = 0, shape[2 - axis]
        for member in range(len(voxels)):
            while voxels[behind] < voxels[member] - stride:
                behind += 1
            if voxels[behind] == voxels[member] - stride and voxels[member] // stride % length > 0:
                neighbours[member, 2 * axis], neighbours[behind, 2 * axis + 1] = behind, member
        stride *= length


@compiled
def _number_regions(neighbours: np.ndarray, parents: np.ndarray) -> None:
    for member in range(len(parents)):
        for other in neighbours[member]:
            if 0 <= other < member:
                first, second = root_of(parents, int(other)), root_of(parents, member)
                parents[max(first, second)] = min(first, second)
    count = 0
    for member in range(len(parents)):  # a parent comes before its child, so it has its number by now
        if parents[member] == member:
            parents[member] = count
            count += 1
        else:
            parents[member] = parents[parents[member]]


@compiled
def _mark_boxes(mask: np.ndarray, centres: np.ndarray, size: CubeShape, voxels: np.ndarray, boxes: np.ndarray) -> int:
    (depth, height, width), count = mask.shape, 0
    for box in range(len(centres)):
        rest, left = divmod(centres[box], width)
        front, top = divmod(rest, height)
        front, top, left = front - size[0] // 2, top - size[1] // 2, left - size[2] // 2
        for z in range(max(front, 0), min(front + size[0], depth)):
            for y in range(max(top, 0), min(top + size[1], height)):
                for x in range(max(left, 0), min(left + size[2], width)):
                    if not mask[z, y, x]:
                        mask[z, y, x] = True
                        voxels[count], boxes[count] = (z * height + y) * width + x, box
                        count += 1
    return count
