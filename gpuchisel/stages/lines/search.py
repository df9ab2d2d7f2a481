"""Searching an evened cube at several widths, with each threshold set by the cube's own negative side."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from gpuchisel.backends.cube_protocol import Cube, CubeOperations
from gpuchisel.geometry.cubes import CubeShape
from gpuchisel.stages.lines.evening import Evened
from gpuchisel.stages.lines.filters import Scale, Windows, beyond, hide, smoothed
from gpuchisel.stages.lines.voxels import highest_of, islands, mark_boxes

SOURCE_WIDTHS = (1.0, 1.8, 3.4)  # FWHMs, in resolution elements; a source between two loses under 5% of its S/N
NARROWEST_LINE = 3.0  # channels, as a FWHM: a line in one channel still keeps 0.67 of its S/N, and one in two 0.9
LINE_RATIO = 2.3  # between the spectral widths; a line between two loses 4%
WIDEST_LINE = 1 / 6  # of the band, beyond which a line could not be told from a baseline
EDGE_SIGMAS = 3.0  # a source reaches down to this, at the width that finds it and at wider ones
TROUGH_RANKS = (8, 40)  # the deepest troughs from which the noise's tail is extended: a heavy tail shows in the first


class Tail(NamedTuple):
    """How many peaks of noise pass a height: `peaks` pass `start`, and higher ones thin as a Gaussian field's do."""

    start: float
    peaks: float

    def log_beyond(self, height: np.ndarray) -> np.ndarray:
        return math.log(self.peaks) + 2 * np.log(height / self.start) - (height**2 - self.start**2) / 2


class Found(NamedTuple):
    """The voxels of the sources, and the significant peaks among them."""

    mask: np.ndarray
    voxels: np.ndarray
    """In no order."""
    values: np.ndarray
    peaks: np.ndarray
    """Their voxels."""
    log_false: np.ndarray
    """For each peak, the log of the number of noise peaks in the whole search that would be as significant."""


def scales_for(shape: CubeShape, resolution: float, correlation: float) -> list[Scale]:
    """Lists the filters, from small to large. Noise that is correlated has had part of the smoothing already."""
    spatial = [math.sqrt(max((each * resolution) ** 2 - correlation**2, 0)) for each in SOURCE_WIDTHS]
    spatial = spatial[:1] + [each for each in spatial[1:] if each < min(shape[1:]) / 3]
    steps = math.floor(math.log(max(WIDEST_LINE * shape[0] / NARROWEST_LINE, 1), LINE_RATIO) + 0.25)
    scales = map(Scale._make, product(spatial, NARROWEST_LINE * LINE_RATIO ** np.arange(steps + 1)))
    return sorted(scales, key=lambda scale: (scale.spatial**2 + resolution**2) * scale.spectral)


def channel_trust(evened: Evened) -> np.ndarray:
    return np.nan_to_num(np.nanmedian(evened.by_channel) / evened.by_channel)


def search_scales(
    backend: CubeOperations, cube: Cube, evened: Evened, scales: list[Scale], false: float, done: Callable[[], object]
) -> Found:
    """Finds the sources, and leaves them blank in the cube. `false` is how many the noise alone may add.

    What one filter finds is hidden from the wider ones, or a bright source would spread as far as they reach.
    """
    mask, trust = np.zeros(cube.shape, bool), channel_trust(evened)
    found = []
    for scale in scales:
        windows = scale.windows(cube.shape, trust)
        cells, heights, shape = _beyond_the_edge(backend, cube, windows)
        steps = windows[0].step, windows[1].step, windows[2].step
        places = np.array(np.unravel_index(cells, shape)) * np.array(steps)[:, None]
        centres = np.ravel_multi_index(tuple(places), cube.shape, mode="clip")
        dark = (heights < 0) & ~evened.with_continuum.take(centres % mask[0].size)  # absorption is no noise
        tails = _tails(highest_of(-heights[dark], islands(cells[dark], shape)))

        bright = heights > 0
        heights, centres, regions = heights[bright], centres[bright], islands(cells[bright], shape)
        log_false = np.max([each.log_beyond(heights) for each in tails], axis=0) + math.log(len(scales))
        peaks = log_false < math.log(false)
        is_taken = np.bincount(regions, peaks | mask.take(centres)) > 0  # one that touches a source is its wing
        voxels, _ = mark_boxes(mask, centres[is_taken[regions]], steps)

        found.append((voxels, hide(backend, cube, voxels), centres[peaks], log_false[peaks]))
        done()
    return Found(mask, *map(np.concatenate, zip(*found, strict=True)))


def _beyond_the_edge(backend: CubeOperations, cube: Cube, windows: Windows) -> tuple[np.ndarray, np.ndarray, CubeShape]:
    """Lists the cells of the smoothed cube that are beyond EDGE_SIGMAS either way, their heights, and its shape."""
    result, noise = smoothed(backend, cube, windows)
    return *beyond(backend, result, noise, EDGE_SIGMAS), result.shape


def _tails(depths: np.ndarray) -> list[Tail]:
    ordered = np.sort(depths)[::-1]
    few = Tail(EDGE_SIGMAS, len(ordered) + 1)
    return [Tail(float(ordered[rank - 1]), rank) if rank <= len(ordered) else few for rank in TROUGH_RANKS]
