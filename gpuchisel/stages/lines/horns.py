"""Joining the two horns of a faint disc, which noise has parted in the trough between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.backends.cube_protocol import Cube, CubeOperations
from gpuchisel.stages.lines.voxels import Owned, joined

SAME_PLACE = 1.0  # resolution elements between two centres; a wider disc is bright enough between its horns
CORE_RADIUS = 0.5  # resolution elements: the pixels whose spectrum is judged
FURTHEST = 2.0  # times the two horns' channels together, between their centres
TROUGH_SIGMAS = 3.2  # of a mean, which the median of the middle half of the way must reach: noise does once in 200
TROUGH_SHARE = 0.2  # of the fainter horn's mean, that it must have too: two separate lines have less between them


class _Piece(NamedTuple):
    centre: np.ndarray
    """Its (channel, y, x), weighted by its light."""
    channels: slice


def with_horns_joined(
    backend: CubeOperations, cube: Cube, mask: np.ndarray, cores: Owned, resolution: float, shared_voxels: float
) -> Owned:
    """Makes one source of two at the same place that have light between them, and marks that in the `mask`."""
    from scipy.spatial import cKDTree  # slow to import

    if cores.sources < 2:
        return cores
    weights, (depth, height, width) = np.fmax(backend.voxels_at(cube, cores.voxels), 1e-3) ** 2, cube.shape
    places, pieces = np.array(np.unravel_index(cores.voxels, cube.shape)), []
    for members in Owned(np.arange(len(weights)), cores.owners).by_source():
        span = slice(places[0, members].min(), places[0, members].max() + 1)
        pieces.append(_Piece(np.average(places[:, members], 1, weights[members]), span))

    owners, bridges = np.arange(len(pieces)), []
    for pair in sorted(cKDTree([each.centre[1:] for each in pieces]).query_pairs(SAME_PLACE * resolution)):
        first, second = sorted((pieces[each] for each in pair), key=lambda piece: piece.centre[0])
        if second.centre[0] - first.centre[0] > FURTHEST * sum(
            each.channels.stop - each.channels.start for each in (first, second)
        ):
            continue
        core = _pixels_about((first.centre[1:] + second.centre[1:]) / 2, CORE_RADIUS * resolution, height, width)
        column = np.arange(depth)[:, None] * (height * width) + core
        spectrum = np.nan_to_num(backend.voxels_at(cube, column)).mean(axis=1)
        between = column[first.channels.stop : second.channels.start].ravel()
        is_clear = not mask.take(between).any()  # of a third source
        if is_clear and _is_one_line(spectrum, first, second, np.sqrt(min(shared_voxels / len(core), 1))):
            mask.ravel()[between] = True
            owners[owners == owners[pair[1]]] = owners[pair[0]]
            bridges.append(Owned(between, np.full(len(between), pair[0])))
    voxels, former = joined(cores, *bridges)
    order = np.argsort(voxels, kind="stable")
    return Owned(voxels[order], np.unique(owners, return_inverse=True)[1][former[order]])


def _is_one_line(spectrum: np.ndarray, first: _Piece, second: _Piece, noise: float) -> bool:
    start, end = np.rint(np.linspace(first.centre[0], second.centre[0], 5)[[1, 3]]).astype(int)
    trough, fainter = spectrum[start : end + 1], min(spectrum[each.channels].mean() for each in (first, second))
    return bool(np.median(trough) > max(TROUGH_SIGMAS * noise / np.sqrt(len(trough)), TROUGH_SHARE * fainter))


def _pixels_about(centre: np.ndarray, radius: float, height: int, width: int) -> np.ndarray:
    """Lists the flat indices of a plane's pixels within a circle, which has at least one."""
    radius = max(radius, 1.0)
    y, x = (
        np.arange(max(int(at - radius), 0), min(int(at + radius) + 1, side))
        for at, side in zip(centre, (height, width), strict=True)
    )
    return (y[:, None] * width + x)[np.hypot(y[:, None] - centre[0], x - centre[1]) <= radius]
