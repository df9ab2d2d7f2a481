"""The sky and its deviation, from the undetected pixels (paper, section 4.2.2)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import Clipped, Image, Mask
from gpuchisel.host.interpolate import fill_tiles
from gpuchisel.host.statistics import quantile
from gpuchisel.host.tiles import TileMap
from gpuchisel.stages.job import Job
from gpuchisel.stages.subtracted import StdRange

LEAST_SKY_PIXELS = 16
LEAST_STD = 1e-6  # of the working unit; keeps ratios finite on an image with no noise


class Sky(NamedTuple):
    level: TileMap
    std: TileMap
    std_range: StdRange
    """Of the tiles that measured a deviation, before interpolation."""

    def plus_sigmas(self, multiple: float) -> TileMap:
        return self.level.with_values(self.level.values + multiple * self.std.values)


def measure_sky(job: Job, image: Image, detected: Mask, eligible: np.ndarray | bool, step: str) -> Sky:
    """Clipped statistics on the eligible tiles that are mostly undetected, carried over the rest."""
    params = job.params
    level, std, counts = _tile_statistics(job, image, job.valid - detected)
    fraction = counts / np.maximum(job.valid_in_tiles if params.skyfracnoblank else job.tiles.areas, 1)
    usable = (counts >= np.minimum(LEAST_SKY_PIXELS, job.tiles.areas)) & (std > 0)
    accepted = usable & (fraction > params.minbfrac) & job.well_filled_tiles & eligible

    if not usable.any():
        job.log.fall_back(
            f"{step}: no tile has undetected, noisy pixels: the image has no sky, which the method assumes",
            "the sky was measured under the signal and fluxes are too low",
            "use a larger image, or raise qthresh",
        )
        level, std, counts = _tile_statistics(job, image, job.valid)
        usable = std > 0 if (std > 0).any() else counts > 0
        accepted = usable & (level <= np.median(level[usable]))
    else:
        _top_up(job, accepted, np.where(usable, fraction, 0), step)

    job.show_tiles("sky_tiles", accepted)
    measured = np.sort(np.maximum(std[accepted], LEAST_STD))
    std_range = StdRange(*(quantile(measured, fraction) for fraction in (0, 0.5, 1)))
    level, std = fill_tiles(job.tiles, np.array([level, std]), accepted, params)
    return Sky(job.tile_map(level), job.tile_map(np.maximum(std, std_range.least)).without_overshoot(), std_range)


def _tile_statistics(job: Job, image: Image, pixels: Mask) -> Clipped:
    return job.backend.clipped_statistics(
        image, pixels, job.tiles, job.params.sigclipmultip, job.params.sigcliptolerance
    )


def _top_up(job: Job, accepted: np.ndarray, fraction: np.ndarray, step: str) -> None:
    """Where too few tiles were accepted, accept those with the most sky."""
    params = job.params
    short, tally = job.short_channels(accepted)
    if short:
        job.log.fall_back(
            f"{step}: only {tally} are {params.minbfrac:.0%} undetected and {params.numnearest} are needed",
            "the tiles with the most sky were pooled and the sky may be too high",
            "lower minbfrac, numnearest or smeshsize",
        )
    for part in short:
        ranked = np.sort(fraction[part], axis=None)[::-1]
        least = max(ranked[: params.numnearest][-1], ranked[0] / 2)
        accepted[part] |= (fraction[part] >= least) & (fraction[part] > 0)
