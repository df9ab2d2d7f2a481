"""Finding the nearest accepted tiles of every tile.

A search walks a fixed spiral of offsets out from each tile, and skips the distance that the tile before has shown to be
empty. Where very few tiles are accepted, it is quicker to rank them all by their places on that spiral.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.common.compilation import compiled
from gpuchisel.settings.params import Params

PAIRS_AT_ONCE = 250_000  # of tiles, which bounds the memory
SMALL_GRID = 100  # tiles: even a spiral over all of them takes less time than setting up a sort


def nearest_accepted(accepted: np.ndarray, wanted: np.ndarray, params: Params) -> np.ndarray:
    """Lists the flat indices of each wanted tile's `numnearest` nearest accepted tiles (or of all, if fewer)."""
    count = int(np.count_nonzero(accepted))
    found = np.empty((np.count_nonzero(wanted), min(params.numnearest, count)), np.int32)
    assert count or not len(found), "a search for none would not end"
    (height, width), (offsets, steps, ring, ring_starts) = accepted.shape, _spiral(accepted.shape, params.interpmetric)
    are_scarce = count * count < found.shape[1] * accepted.size  # a spiral would pass more than are accepted in all
    if are_scarce and accepted.size > SMALL_GRID:
        _rank_all(accepted, wanted, offsets, found)
    else:
        framed = np.zeros((3 * height, 3 * width), bool)
        framed[height:-height, width:-width] = accepted
        _search(framed.reshape(-1), np.ascontiguousarray(wanted), steps, ring, ring_starts, found)
    if params.countselftwice:
        own = accepted[wanted]
        found[own, 1:] = found[own, :-1]
    return found


@lru_cache(maxsize=16)
def _spiral(shape: Shape, metric: str) -> tuple[np.ndarray, ...]:
    """Returns every offset on a grid, nearest first; their flat steps; their whole distances; and where each starts."""
    dy, dx = np.mgrid[1 - shape[0] : shape[0], 1 - shape[1] : shape[1]].reshape(2, -1)
    squared = (np.abs(dy) + np.abs(dx)) ** 2 if metric == "manhattan" else dy**2 + dx**2
    # Ties fall as in a search that spreads up, down, left and right from the tile, as Gnuastro's is seen to.
    reach = np.maximum(np.abs(dy), np.abs(dx))
    order = np.lexsort((np.abs(dx), dx > 0, dy > 0, dy == 0, -reach, squared))
    ring = np.sqrt(squared[order]).astype(np.int32)
    offsets = np.stack([dy, dx], axis=1)[order].astype(np.int32)
    steps = offsets @ np.array([[3 * shape[1], shape[1]], [1, 1]], np.int32)
    return offsets, steps, ring, np.searchsorted(ring, np.arange(ring[-1] + 1))


def _rank_all(accepted: np.ndarray, wanted: np.ndarray, offsets: np.ndarray, found: np.ndarray) -> None:
    """Sort every accepted tile by its place on each wanted tile's spiral."""
    width = accepted.shape[1]
    unrolled = np.array([2 * width - 1, 1])  # gives each offset its own number; negative ones index from the end
    places = np.empty(len(offsets), np.int32)
    places[offsets @ unrolled] = np.arange(len(offsets))
    sources, targets, steps = np.argwhere(accepted) @ unrolled, np.argwhere(wanted) @ unrolled, offsets @ [width, 1]
    at_once = PAIRS_AT_ONCE // len(sources) + 1
    for first in range(0, len(targets), at_once):
        some = slice(first, first + at_once)
        found[some] = steps[np.sort(places[sources - targets[some, None]])[:, : found.shape[1]]]
    found += np.flatnonzero(wanted)[:, None]


@compiled
def _search(
    framed: np.ndarray,
    wanted: np.ndarray,
    steps: np.ndarray,
    ring: np.ndarray,
    ring_starts: np.ndarray,
    found: np.ndarray,
) -> None:
    """`framed` has the accepted tiles amid a flat grid of thrice the side, so that no step leaves it.

    `steps` are the spiral's offsets in that grid, and in the tiles' own.
    """
    (height, width), done = wanted.shape, 0
    for y in range(height):
        clearance = 0  # nothing is accepted nearer than this, as the tile to the left has shown
        for x in range(width):
            clearance = clearance - 1 if clearance else 0
            if not wanted[y, x]:
                continue
            middle, step, nearest = (y + height) * 3 * width + x + width, ring_starts[clearance], found[done]
            while not framed[middle + steps[step, 0]]:
                step += 1
            clearance, count, done = ring[step], 0, done + 1
            while count < len(nearest):  # unsigned indices spare a test for negative ones
                nearest[np.uint64(count)] = y * width + x + steps[np.uint64(step), 1]
                count, step = count + framed[np.uint64(middle + steps[np.uint64(step), 0])], step + 1
