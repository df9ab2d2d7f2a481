"""The nearest accepted tiles of every tile."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from gpuchisel.host.tiles import Shape
from gpuchisel.jit import compiled
from gpuchisel.params import Params


def nearest_accepted(accepted: np.ndarray, wanted: np.ndarray, params: Params) -> np.ndarray:
    """For each wanted tile, the flat indices of its `numnearest` nearest accepted tiles (or of all, if fewer)."""
    found = np.empty((np.count_nonzero(wanted), min(params.numnearest, int(accepted.sum()))), np.intp)
    spiral = _spiral(accepted.shape, params.interpmetric)
    _search(np.ascontiguousarray(accepted), np.ascontiguousarray(wanted), *spiral, found)
    if params.countselftwice:
        own = accepted[wanted]
        found[own, 1:] = found[own, :-1]
    return found


@lru_cache(maxsize=16)
def _spiral(shape: Shape, metric: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every offset on a grid, nearest first; each one's whole distance; and where each distance starts."""
    dy, dx = np.mgrid[1 - shape[0] : shape[0], 1 - shape[1] : shape[1]].reshape(2, -1)
    squared = (np.abs(dy) + np.abs(dx)) ** 2 if metric == "manhattan" else dy**2 + dx**2
    # Ties fall as in a search that spreads up, down, left and right from the tile, as Gnuastro's is seen to.
    reach = np.maximum(np.abs(dy), np.abs(dx))
    order = np.lexsort((np.abs(dx), dx > 0, dy > 0, dy == 0, -reach, squared))
    ring = np.sqrt(squared[order]).astype(np.int32)
    return np.stack([dy, dx], axis=1)[order].astype(np.int32), ring, np.searchsorted(ring, np.arange(ring[-1] + 1))


@compiled
def _search(
    accepted: np.ndarray,
    wanted: np.ndarray,
    offsets: np.ndarray,
    ring: np.ndarray,
    ring_starts: np.ndarray,
    found: np.ndarray,
) -> None:
    height, width = accepted.shape
    done = 0
    for y in range(height):
        clearance = 0  # nothing is accepted nearer than this, as the tile to the left has shown
        for x in range(width):
            clearance = clearance - 1 if clearance else 0
            if not wanted[y, x]:
                continue
            step, count = ring_starts[clearance], 0
            while count < found.shape[1]:
                ny, nx = y + offsets[step, 0], x + offsets[step, 1]
                if 0 <= ny < height and 0 <= nx < width:
                    clearance = ring[step] if count == 0 else clearance
                    found[done, count] = ny * width + nx
                    count += accepted[ny, nx]
                step += 1
            done += 1
