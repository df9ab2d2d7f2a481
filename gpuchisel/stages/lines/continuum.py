"""Finding the places that shine in every channel, and taking away the smooth spectrum of each."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from gpuchisel.arrays.statistics import SIGMAS_A_MAD, median_of, medians_of_known
from gpuchisel.backends.cube_protocol import Cube, CubeOperations
from gpuchisel.geometry.cubes import Field
from gpuchisel.stages.lines.filters import Scale, beyond, hide, smoothed
from gpuchisel.stages.lines.voxels import mark_boxes

LONGEST_BLOCK = 32  # channels that are averaged: several times a line's width, and short against a star's features
LEAST_BLOCKS = 8  # along the spectrum, so that a line can be told from what lies beside it
LEAST_CHANNELS = 16  # with fewer, one line may fill the band, and no continuum is looked for
BLOCKS_A_MEDIAN = 5  # so that a line that falls in two blocks is left alone
LINE_SHARE = 0.75  # of the band: light that covers more is continuum
BLUR = 1.5  # pixels: the sigma of the smoothing under which faint continuum is looked for
NOISE_BLUR = 4.0  # pixels: the sigma over which the blocks' scatter is averaged, where it is above the usual
CORE_SIGMAS = 1.0  # of a smoothed block's noise, that nearly all must exceed; twice that for a negative continuum
WING_SIGMAS = 1.0  # the same, that half of them must exceed around such a place
BAND_SIGMAS = 5.0  # that its core must also have over the whole band, or a large cube would have some by chance
MARGIN = 2  # pixels around it, for wings that are fainter still
MOST_FITS = 4  # each hides more of the lines that raised the last
SETTLED = 0.15  # sigmas: a fit that lowers no smoothed block by more is the last
LINE_FILTER = Scale(spatial=4.0, spectral=5.0)
LINE_SIGMAS = 3.5  # under that filter, above which a voxel is hidden from the next fit
ABSORBED_SHARE = 0.15  # of the channels: where fewer are so far below, that is absorption; with more, the fit is high
LINE_MARGIN = 7, 3, 3  # the voxels of the box that is hidden with it, which holds the line's feet


def remove_continuum(backend: CubeOperations, cube: Cube, noise: np.ndarray) -> np.ndarray:
    """Subtracts a continuum wherever one is seen, and returns those places.

    The cube has been divided by `noise`, which is that of each channel, and NaN for a blank one.
    """
    blocks, places = _Blocks(noise), np.zeros(cube.shape[1:], bool)
    if len(noise) < LEAST_CHANNELS or len(blocks.centres) < BLOCKS_A_MEDIAN:
        return places
    means = blocks.means(backend, cube)
    removed, candidates = np.zeros_like(means), _places(means / blocks.noise)
    for fit in range(MOST_FITS):
        places = candidates & _places(means / blocks.noise) if fit else candidates
        planes = np.zeros_like(means)
        planes[:, places] = _without_bumps(means[:, places], blocks.centres)
        change, removed = planes - removed, planes
        if change.any():
            unchanged = Field.product(np.ones(len(noise)), np.ones(cube.shape[1:]))
            backend.standardize_cube(cube, Field.of(change, blocks.places, blocks.trust, 0.0), unchanged)
        lowered = -ndimage.gaussian_filter(change.mean(axis=0), BLUR).min() / blocks.typical_noise
        if not places.any() or fit == MOST_FITS - 1 or (fit > 0 and lowered < SETTLED):
            break
        means = removed + _means_without_lines(backend, cube, blocks, candidates)
    return places


class _Blocks:
    """The runs of channels that are averaged. Those that are wholly blank are left out."""

    def __init__(self, noise: np.ndarray) -> None:
        depth, channels = len(noise), np.arange(len(noise))
        self.length = -(-depth // max(-(-depth // LONGEST_BLOCK), LEAST_BLOCKS))
        self.trust, self.typical_noise = np.nan_to_num(1 / noise), float(np.nanmedian(noise))
        trust, weight, moment = (
            np.add.reduceat(each, channels[:: self.length])
            for each in (self.trust, self.trust**2, self.trust**2 * channels)
        )
        self.usable = weight > 0
        trust, weight, moment = trust[self.usable], weight[self.usable], moment[self.usable]
        self.centres = moment / weight
        self.noise, self._to_values = np.array([weight**-0.5, trust / weight], np.float32)[:, :, None, None]

    @property
    def places(self) -> np.ndarray:
        """Where each channel lies among the blocks. Beyond the outer two, it goes on as between them."""
        channels = np.arange(len(self.trust))
        low = np.clip(np.searchsorted(self.centres, channels) - 1, 0, len(self.centres) - 2)
        return low + (channels - self.centres[low]) / np.diff(self.centres)[low]

    def means(self, backend: CubeOperations, cube: Cube) -> np.ndarray:
        """Averages each block, with inverse variances as weights, in the units that the cube came in."""
        weight, total, *_ = backend.cube_sums(cube, 0, self.length, self.trust, np.inf)
        with np.errstate(invalid="ignore"):
            return total[self.usable] / weight[self.usable] * self._to_values


def _means_without_lines(backend: CubeOperations, cube: Cube, blocks: _Blocks, places: np.ndarray) -> np.ndarray:
    windows = LINE_FILTER.windows(cube.shape, blocks.trust)
    cells, heights = beyond(backend, *smoothed(backend, cube, windows), LINE_SIGMAS)  # it has a cell for each voxel
    wanted = places.take(cells % places.size)
    cells, is_dark, place = cells[wanted], heights[wanted] < 0, cells[wanted] % places.size
    is_absorbed = np.bincount(place[is_dark], minlength=places.size) < ABSORBED_SHARE * cube.shape[0]
    voxels, _ = mark_boxes(np.zeros(cube.shape, bool), cells[~is_dark | is_absorbed[place]], LINE_MARGIN)
    values = hide(backend, cube, voxels)
    means = blocks.means(backend, cube)
    backend.set_voxels(cube, voxels, values)
    return means


def _places(blocks: np.ndarray) -> np.ndarray:
    """Marks where nearly all the blocks are above the noise, or nearly all are below it."""
    seen = ndimage.gaussian_filter(np.nan_to_num(blocks), (0, BLUR, BLUR))
    steps = np.sort(np.abs(np.diff(seen, axis=0)), axis=0)[(len(seen) - 1) // 2]
    local = ndimage.gaussian_filter(steps, NOISE_BLUR)
    noise = SIGMAS_A_MAD * np.maximum(local, median_of(steps[steps > 0])) / np.sqrt(2)
    seen.sort(axis=0)
    spared = max(int((1 - LINE_SHARE) * len(seen)) - 1, 0)
    low, middle, high = (seen[rank] / noise for rank in (spared, len(seen) // 2, -1 - spared))
    places = np.zeros(middle.shape, bool)
    for core, wings in (low > CORE_SIGMAS, middle > WING_SIGMAS), (high < -2 * CORE_SIGMAS, middle < -WING_SIGMAS):
        regions, count = ndimage.label(wings)
        core &= np.abs(middle) * np.sqrt(len(seen)) > BAND_SIGMAS
        places |= (np.bincount(regions[core & wings], minlength=count + 1) > 0)[regions]
    return ndimage.binary_dilation(places, iterations=MARGIN)


def _without_bumps(means: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Takes a running median of each column, about its slope: on a slope, a median would follow every bump."""
    means, half = np.where(np.isfinite(means), means, medians_of_known(means)), len(means) // 2
    slopes = np.median((means[half:] - means[:-half]) / (centres[half:] - centres[:-half])[:, None], axis=0)
    trend = slopes * centres[:, None]
    return trend + ndimage.median_filter(means - trend, (BLOCKS_A_MEDIAN, 1), mode="mirror")
