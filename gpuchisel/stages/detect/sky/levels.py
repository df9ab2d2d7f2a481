"""The sky and its deviation, from the undetected pixels (paper, section 4.2.2).

Each tile that is mostly undetected gives a clipped mean and deviation. Those are carried over the other tiles, by the
paper's interpolation or by the smooth surface of `trend`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import median_of, quantile
from gpuchisel.backends.protocol import Clipped, Image, Mask
from gpuchisel.geometry.tiles import TileMap
from gpuchisel.stages.detect.sky.patches import Patches
from gpuchisel.stages.detect.sky.trend import LEAST_STD, Trend, follow_trend, is_steep, with_large_detections
from gpuchisel.stages.noise.significance import NoiseModel
from gpuchisel.stages.smoothing.interpolate import fill_tiles
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import StdRange

LEAST_SKY_PIXELS = 16  # in a tile: the deviation of fewer is uncertain by over a fifth


class Sky(NamedTuple):
    level: TileMap
    std: TileMap
    std_range: StdRange
    """Of the tiles that measured a deviation, before interpolation."""
    undetected: int
    """Pixels."""
    trend: Trend | None = None

    def noise_model(self, job: Job) -> NoiseModel:
        return NoiseModel(job, self.level, self.std, self.std_range)

    def plus_sigmas(self, multiple: float) -> TileMap:
        return self.level.with_values(self.level.values + multiple * self.std.values)


def measure_sky(
    job: Job,
    image: Image,
    detected: Mask,
    eligible: np.ndarray | bool,
    step: str,
    patches: Patches | None = None,
    search: bool = True,
) -> Sky:
    """Clipped statistics on the eligible tiles that are mostly undetected, carried over the rest.

    Under the `trend` model, known `patches` are left out too, and more are looked for if `search` is set.
    """
    (level, std, counts), accepted, pixels = _sky_tiles(job, image, detected, eligible, step)
    trend, undetected = None, int(counts.sum()) if pixels is not job.valid else job.count(job.valid - detected)
    if job.params.skymodel == "trend":
        typical = max(float(median_of(std[accepted])), LEAST_STD)
        variances = np.maximum(std, typical / 2, dtype=float) ** 2 / np.maximum(counts, 1)
        patches = with_large_detections(job, patches, counts) if search else patches
        trend = follow_trend(job, level, variances, accepted, patches, search)
        if is_steep(job, slopes := job.tile_map(trend.level), typical):
            left, std, _ = _tile_statistics(job, job.backend.standardize(image, slopes, within=pixels), pixels)
            trend = follow_trend(job, trend.level + left, variances, accepted, trend.patches, search)
        accepted = accepted & ~trend.patches.cut
        level, (filled_std,) = trend.level, fill_tiles(job.tiles, std, accepted, job.params)
    else:
        level, filled_std = fill_tiles(job.tiles, np.array([level, std]), accepted, job.params)

    job.show_tiles("sky_tiles", accepted)
    measured = np.sort(np.maximum(std[accepted], LEAST_STD))
    std_range = StdRange(float(measured[0]), quantile(measured, 0.5), float(measured[-1]))
    std_map = job.tile_map(np.maximum(filled_std, std_range.least)).without_overshoot()
    return Sky(job.tile_map(level), std_map, std_range, undetected, trend)


def _sky_tiles(
    job: Job, image: Image, detected: Mask, eligible: np.ndarray | bool, step: str
) -> tuple[Clipped, np.ndarray, Mask]:
    """Returns each tile's statistics, whether they are to be used, and the pixels that they came from."""
    params, pixels = job.params, job.valid - detected
    level, std, counts = _tile_statistics(job, image, pixels)
    fraction = counts / np.maximum(job.valid_in_tiles if params.skyfracnoblank else job.tiles.areas, 1)
    usable = (counts >= np.minimum(LEAST_SKY_PIXELS, job.tiles.areas)) & (std > 0)
    accepted = usable & (fraction > params.minbfrac) & job.well_filled_tiles & eligible

    if not np.count_nonzero(usable):
        job.log.fall_back(
            f"{step}: no tile has undetected, noisy pixels: the image has no sky, which the method assumes",
            "the sky was measured under the signal and fluxes are too low",
            "use a larger image, or raise qthresh",
        )
        pixels = job.valid
        level, std, counts = _tile_statistics(job, image, pixels)
        usable = std > 0 if (std > 0).any() else counts > 0
        accepted = usable & (level <= median_of(level[usable]))
    else:
        _top_up(job, accepted, fraction * usable, step)
    return Clipped(level, std, counts), accepted, pixels


def _tile_statistics(job: Job, image: Image, pixels: Mask) -> Clipped:
    return job.backend.clipped_statistics(
        image, pixels, job.tiles, job.params.sigclipmultip, job.params.sigcliptolerance
    )


def _top_up(job: Job, accepted: np.ndarray, fraction: np.ndarray, step: str) -> None:
    """Accepts the tiles with the most sky, where too few were accepted."""
    params = job.params
    short, tally = job.short_channels(accepted)
    if short:
        job.log.fall_short(
            f"{step}: only {tally} are {params.minbfrac:.0%} undetected and {params.numnearest} are needed",
            "the tiles with the most sky were pooled and the sky may be too high",
            "lower minbfrac, numnearest or smeshsize",
            made_good=job.log.sky_is_given,
        )
    for channel in short:
        ranked = np.sort(fraction[channel], axis=None)[::-1]
        least = max(ranked[: params.numnearest][-1], ranked[0] / 2)
        accepted[channel] |= (fraction[channel] >= least) & (fraction[channel] > 0)
