"""The quantile thresholds, and the initial detections that they give.

Signal skews a tile's values, so a tile whose mode lies near its median holds none. The thresholds are quantiles of the
smoothed image on those tiles, carried over the rest. Erosion and opening then carve the noise off what is above them.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import ONE_SIGMA_BELOW, median_of
from gpuchisel.backends.protocol import BELOW_EVERYTHING, Backend, Image, Mask, SortedTiles
from gpuchisel.geometry.tiles import TileMap
from gpuchisel.stages.detect.mode_search import GOOD_SYMMETRICITY, mirror_modes
from gpuchisel.stages.detect.outliers import outlying_tiles
from gpuchisel.stages.detect.sky.patches import Patches
from gpuchisel.stages.detect.sky.trend import LEAST_STD, follow_trend, is_steep
from gpuchisel.stages.smoothing.interpolate import fill_tiles
from gpuchisel.stages.state.job import Job

EMPTIEST_FRACTION = 0.25  # of the tiles, at most, are taken for sky when too few pass the test


class Thresholds(NamedTuple):
    low: TileMap
    no_erosion: TileMap
    growth: TileMap
    median: TileMap
    empty_tiles: np.ndarray
    tile_medians: np.ndarray
    """As measured, on every tile."""
    patches: Patches | None = None


class Modes(NamedTuple):
    quantile: np.ndarray
    symmetricity: np.ndarray


def tile_modes(backend: Backend, tiles: SortedTiles, tolerance: float, probes: int, least: float = 0.0) -> Modes:
    """Returns the mirror mode of every tile (paper, appendix C).

    Those below the quantile `least` are only roughly placed.
    """
    mirrors = mirror_modes(
        tiles.counts,
        lambda mirrors: backend.mirror_distance(tiles, mirrors, tolerance, probes),
        least,
        backend.mirrors_at_once,
    )
    return Modes(mirrors / np.maximum(tiles.counts - 1, 1), backend.symmetricity(tiles, mirrors, tolerance, probes))


def quantile_thresholds(job: Job, smoothed: Image, widely_smoothed: Image | None) -> Thresholds:
    """Measure quantiles on the empty tiles, and carry them over the rest (section 4.2.1)."""
    levels, accepted = _tile_quantiles(job, smoothed, widely_smoothed)
    if job.params.skymodel == "trend":
        return _about_the_trend(job, smoothed, levels, accepted)
    job.show_tiles("accepted_tiles", accepted)
    low, no_erosion, growth, median = map(job.tile_map, fill_tiles(job.tiles, levels[:4], accepted, job.params))
    return Thresholds(low, no_erosion, growth, median, accepted, levels[3])


def _tile_quantiles(job: Job, smoothed: Image, widely_smoothed: Image | None) -> tuple[np.ndarray, np.ndarray]:
    """Returns each tile's levels, and whether it is empty."""
    backend, params = job.backend, job.params
    tiles = backend.sort_tiles(smoothed, job.valid, job.tiles)
    levels = _levels(job, tiles)
    judged = tiles if widely_smoothed is None else backend.sort_tiles(widely_smoothed, job.valid, job.tiles)
    accepted = _empty_tiles(job, judged)
    if params.outliersigma:
        accepted &= ~outlying_tiles(levels[0], accepted, job.tiles.channels(params.fullinterpolation), params)
    return levels, _topped_up(job, accepted, tiles)


def _levels(job: Job, tiles: SortedTiles) -> np.ndarray:
    wanted = job.params.qthresh, job.params.noerodequant, job.params.detgrowquant, 0.5, ONE_SIGMA_BELOW
    return job.backend.quantiles(tiles, wanted).reshape(-1, *job.tiles.shape)


def _about_the_trend(job: Job, smoothed: Image, levels: np.ndarray, accepted: np.ndarray) -> Thresholds:
    """Makes thresholds whose median follows the trend.

    The other levels keep their local distances from it, which follow the noise.
    """
    backend, tile_medians = job.backend, levels[3]
    std = max(float(median_of((levels[3] - levels[4])[accepted])), LEAST_STD)
    trend = follow_trend(job, levels[3], std**2 / np.maximum(job.valid_in_tiles, 1), accepted, None)
    median = job.tile_map(trend.level)
    if is_steep(job, median, 2 * std):
        flattened = backend.standardize(smoothed, median, within=job.valid)
        levels = _levels(job, backend.sort_tiles(flattened, job.valid, job.tiles))
    job.show_tiles("accepted_tiles", accepted & ~trend.patches.cut)
    distances = fill_tiles(job.tiles, levels[:3] - levels[3], accepted & ~trend.patches.cut, job.params)
    low, no_erosion, growth = map(job.tile_map, trend.level + distances)
    return Thresholds(low, no_erosion, growth, median, accepted, tile_medians, trend.patches)


def initial_detections(job: Job, smoothed: Image, thresholds: Thresholds) -> Mask:
    """Carve the porous noise off the thresholded image (sections 3.1.2 to 3.1.4)."""
    backend, params = job.backend, job.params
    foreground = backend.above(smoothed, thresholds.low)
    if not params.blankasforeground:
        foreground = job.off_blanks(foreground)
    elif job.has_blanks:  # thin blanks were smoothed over; only the thick ones are still unknown
        foreground |= ~backend.above(smoothed, BELOW_EVERYTHING)
    job.show_mask("thresholded", foreground)
    eroded = backend.erode(foreground, params.erode, params.erodengb)
    if params.noerodequant < 1:
        eroded |= backend.above(smoothed, thresholds.no_erosion, within=foreground)
    job.show_mask("eroded", eroded)
    initial = job.off_blanks(backend.opened(eroded, params.opening, params.openingngb))
    job.show_mask("opened", initial)
    return initial


def _empty_tiles(job: Job, tiles: SortedTiles) -> np.ndarray:
    params = job.params
    if params.tiletest == "mean":
        return (np.abs(job.backend.mean_quantile(tiles) - 0.5) < params.meanmedqdiff).reshape(job.tiles.shape)
    search = partial(tile_modes, tolerance=params.mirrordist, probes=params.mirrorprobes, least=params.minmodeq)
    modes = Modes(*job.backend.by_tiles(tiles, search))
    passed = (modes.symmetricity > GOOD_SYMMETRICITY) & (modes.quantile > params.minmodeq)
    return passed.reshape(job.tiles.shape) & job.well_filled_tiles


def _topped_up(job: Job, accepted: np.ndarray, tiles: SortedTiles) -> np.ndarray:
    """Adds the tiles whose values spread least, where too few passed."""
    params = job.params
    short, tally = job.short_channels(accepted)
    if not short:
        return accepted
    loosen = "lower minmodeq" if params.tiletest == "mode" else "raise meanmedqdiff"
    job.log.fall_short(
        f"Threshold: only {tally} look free of signal and {params.numnearest} are needed",
        "the emptiest were used and faint wings may be missed",
        f"lower smeshsize or numnearest, or {loosen}",
        made_good=params.detsnthresh is not None,
    )
    low, high = job.backend.quantiles(tiles, (0.1, 0.9)).reshape(2, *job.tiles.shape)
    spread = np.where(job.well_filled_tiles & (high > low), high - low, np.inf)
    for channel in short:
        present = job.valid_in_tiles[channel] > 0
        wanted = min(params.numnearest, int(np.ceil(EMPTIEST_FRACTION * present.sum())))
        order = np.lexsort((spread[channel].ravel(), ~present.ravel()))
        accepted[channel][np.unravel_index(order[:wanted], present.shape)] = True
    return accepted
