"""Bringing a cube to a mean of 0 and a noise of 1 everywhere. The noise is read from the dark side, below 0."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from gpuchisel.arrays.statistics import ONE_SIGMA_BELOW, median_of, medians_of_known
from gpuchisel.backends.cube_protocol import Cube, CubeOperations
from gpuchisel.common.errors import ChiselError
from gpuchisel.geometry.cubes import Field
from gpuchisel.stages.lines.continuum import remove_continuum
from gpuchisel.stages.lines.correlation import correlation_width
from gpuchisel.stages.lines.filters import SIGMAS_A_DARK_MEAN
from gpuchisel.stages.state.run_log import RunLog

SAMPLED_PLACES = 1000  # in each channel, for a first noise that only has to be within a tenth
FIRST_LIMIT = 30.0  # sigmas, within which values are held while the noise may still be far from even
LIMIT = 4.0  # the same, once it is nearly even
LEAST_DARK_SHARE = 0.25  # of the voxels, where noise alone has half: with fewer, emission hides the noise
FILLED_SIGMAS = 0.7  # of a channel's median: above this, light covers most of it
FILLED_SHARE = 0.15  # of the channels: a cube in which more are so covered has no blank sky
QUIET_SHARE = 0.1  # of the channels, that are taken to be free of a line that fills the cube
DARK_VOXELS = 2500  # independent ones that the noise of a place is averaged over, which gives it to 1.5%
WIDEST_AVERAGE = 1.0  # of the correlation's FWHM, as a sigma, and at least 2 pixels: a beam's edge must be followed
CHANNELS_A_MEDIAN = 9  # over which the noise is taken to be smooth, unless a channel stands out
STANDS_OUT = 3.0  # times the error of a channel's noise
OFFSET_SIGMAS = 7.0  # of the error of its mean: a channel that is so far below 0 shows that the channels have offsets
LARGEST_OFFSET = 0.6  # sigmas; a channel that is higher, and twice as high as any is low, holds emission
AGREEMENT = 0.03  # a given noise that is so close to the measured one is kept as it is


class Evened(NamedTuple):
    """What was done to the cube: its values were evened * noise + continuum + offsets."""

    noise: Field
    by_channel: np.ndarray
    """A channel's typical noise; NaN if it is blank."""
    with_continuum: np.ndarray
    """The places from which one was removed."""
    correlation_width: float
    over_the_given: float
    """The noise that was used, over that which the user gave."""


def even(backend: CubeOperations, cube: Cube, given: np.ndarray | None, continuum: bool, log: RunLog) -> Evened:
    """Evens the cube in place. `given` is the pattern of the noise, if the user has it."""
    levels, by_channel = _first_look(backend, cube)
    is_a_cloud = _warn_if_filled(levels / np.nanquantile(by_channel, QUIET_SHARE), log)
    _divide(backend, cube, by_channel)
    places = np.zeros(cube.shape[1:], bool)
    if continuum and not is_a_cloud:
        places = remove_continuum(backend, cube, by_channel)
    if places.any():
        log.note(f"A continuum was removed from {places.mean():.1%} of the pixels; continuum=False keeps it.")
    if given is not None:
        ratio, by_channel = _divide_by_the_given(backend, cube, given, by_channel)

    width = correlation_width(backend, cube)
    channels = _Channels.of(backend, cube, FIRST_LIMIT)
    offsets = channels.offsets(width)
    if offsets.any():
        log.note(f"The channels have offsets of up to {np.abs(offsets).max():.2g} sigma, which were removed.")
    if given is None:
        noise = _measured_noise(backend, cube, channels, offsets, by_channel, width)
        return Evened(noise, noise.first.astype(float), places, width, 1.0)

    measured = ratio * _median_of_known(channels.measured(offsets))
    factor = measured if abs(measured - 1) > AGREEMENT else 1.0
    _divide(backend, cube, np.full(len(given), factor / ratio), offsets=offsets)
    return Evened(Field.of(given, np.arange(len(given)), factor, 0.0), by_channel, places, width, factor)


def _divide_by_the_given(
    backend: CubeOperations, cube: Cube, given: np.ndarray, first: np.ndarray
) -> tuple[float, np.ndarray]:
    """Swaps the `first` noise for the given one, scaled to match it. Returns that scale, and each channel's own."""
    stated = medians_of_known(given.reshape(len(given), -1)[:, :: max(given[0].size // SAMPLED_PLACES, 1) | 1].T)
    stated = np.where(stated > 0, stated, np.nan)
    if not (ratio := _median_of_known(first / stated)) > 0:
        raise ChiselError("The given noise is not positive anywhere that the cube has data.")
    nothing = Field.product(np.zeros(len(given)), np.zeros(given.shape[1:]))
    backend.standardize_cube(cube, nothing, Field.of(given, np.arange(len(given)), ratio / first, 0.0))
    return ratio, stated


def _measured_noise(
    backend: CubeOperations, cube: Cube, channels: _Channels, offsets: np.ndarray, first: np.ndarray, width: float
) -> Field:
    """Evens the cube by channel and then by place, twice. Returns all that it has been divided by, `first` included.

    The second round follows what smoothing hid from the first, such as the steep edge of a primary beam.
    """
    by_channel, by_place = first, np.ones(cube.shape[1:], np.float32)
    for limit in FIRST_LIMIT, LIMIT:
        if limit == LIMIT:
            channels, offsets = _Channels.of(backend, cube, limit), np.zeros(len(first))
        measured = channels.measured(offsets) * by_channel
        if not (measured > 0).any():  # light hides the dark side everywhere, so the quietest channels must serve
            measured = np.full(len(first), np.nanquantile(first, QUIET_SHARE))
        measured = _steadied(measured, channels.voxels / _correlated_area(width))
        measured = np.where(np.isnan(first), np.nan, measured)
        _divide(backend, cube, measured / by_channel, offsets=offsets)
        factor = _noise_by_place(backend, cube, limit, width, ~channels.are_filled)
        _divide(backend, cube, np.ones(len(first)), factor)
        by_channel, by_place = measured, by_place * factor
    return Field.product(by_channel, by_place)


def _divide(
    backend: CubeOperations,
    cube: Cube,
    by_channel: np.ndarray,
    by_place: np.ndarray | None = None,
    offsets: np.ndarray | None = None,
) -> None:
    flat = np.ones(cube.shape[1:], np.float32)
    minus = Field.product(np.zeros(len(by_channel)) if offsets is None else offsets, flat)
    backend.standardize_cube(cube, minus, Field.product(by_channel, flat if by_place is None else by_place))


def _steadied(noise: np.ndarray, independent: np.ndarray) -> np.ndarray:
    """Gives a channel the noise of those beside it, unless its own is known, and differs by more than chance."""
    known = np.flatnonzero(noise > 0)
    noise = np.interp(np.arange(len(noise)), known, noise[known])
    usual = ndimage.median_filter(noise, CHANNELS_A_MEDIAN, mode="mirror")
    return np.where(np.abs(noise / usual - 1) * np.sqrt(independent) > STANDS_OUT, noise, usual)


def _warn_if_filled(levels: np.ndarray, log: RunLog) -> bool:
    """Warns if the channels' medians, in sigmas, show no blank sky. Says whether it is a line that fills the cube."""
    levels = levels[np.isfinite(levels)]
    if np.mean(levels > FILLED_SIGMAS) < FILLED_SHARE:
        return False
    is_a_line = bool(np.quantile(levels, QUIET_SHARE) < levels.max() / 3)
    effect = (
        "The noise is from the emptiest channels, and the sources are only pieces of one cloud"
        if is_a_line
        else "It is in every channel, so it counts as a continuum, and wide or extended lines may be lost with it"
    )
    log.warn(f"Light fills the cube, which has no blank sky. {effect}; use a larger cube.")
    return is_a_line


def _first_look(backend: CubeOperations, cube: Cube) -> tuple[np.ndarray, np.ndarray]:
    """Estimates each channel's median and noise from a sample. The noise is NaN where there is none."""
    depth, places = cube.shape[0], cube.shape[1] * cube.shape[2]
    chosen = np.sort(np.random.default_rng(0).choice(places, min(SAMPLED_PLACES, places), replace=False))
    values = backend.voxels_at(cube, np.arange(depth)[:, None] * places + chosen)
    ordered = np.sort(np.where(values == 0, np.nan, values), axis=1)  # zeros are padding
    known = np.count_nonzero(np.isfinite(ordered), axis=1)
    low, middle = (ordered[np.arange(depth), (share * known).astype(int)] for share in (ONE_SIGMA_BELOW, 0.5))
    if not (middle > low).any():
        raise ChiselError("The cube has no noise to measure: it is blank or constant, or has been masked.")
    return middle, np.where(middle > low, middle.astype(float) - low, np.nan)


class _Channels(NamedTuple):
    """What each channel's voxels say, in units of the noise so far."""

    voxels: np.ndarray
    mean: np.ndarray
    dark_share: np.ndarray
    dark_mean: np.ndarray

    @classmethod
    @np.errstate(invalid="ignore")
    def of(cls, backend: CubeOperations, cube: Cube, limit: float) -> _Channels:
        sums = backend.cube_sums(cube, 1, cube.shape[1], np.ones(cube.shape[1]), limit)
        count, total, dark, dark_total = (each.sum(axis=(1, 2), dtype=float) for each in sums)
        return cls(count, total / count, dark / count, -dark_total / dark)

    @property
    def are_filled(self) -> np.ndarray:
        return (self.dark_share < LEAST_DARK_SHARE) & (self.mean > 1 / 2)

    def offsets(self, width: float) -> np.ndarray:
        """Finds what a poor sky subtraction left. Emission only raises a channel, so one that is low must show that.

        An offset is read from the share of negative voxels, which a bright source hardly changes.
        """
        offsets = np.nan_to_num(-special.ndtri(self.dark_share), posinf=0, neginf=0)
        if np.min(offsets * np.sqrt(self.voxels / _correlated_area(width))) > -OFFSET_SIGMAS:
            return np.zeros(len(offsets))
        return np.where(offsets < max(LARGEST_OFFSET, -2 * offsets.min()), offsets, 0.0)

    def measured(self, offsets: np.ndarray) -> np.ndarray:
        """Gives each channel's noise; NaN where emission hides it. An offset has shifted the dark side's mean."""
        deviation = SIGMAS_A_DARK_MEAN * (self.dark_mean + (1 - 2 / math.pi) * offsets)
        return np.where(self.are_filled, np.nan, deviation)


def _noise_by_place(backend: CubeOperations, cube: Cube, limit: float, width: float, usable: np.ndarray) -> np.ndarray:
    """Measures the noise of each place, over the usable channels and some neighbours. Constant places have none."""
    _, total, dark, dark_total = (each[0] for each in backend.cube_sums(cube, 0, cube.shape[0], usable, limit))
    area = DARK_VOXELS * _correlated_area(width) / 2 / max(np.count_nonzero(usable) / 2, 1)
    sigma = min(math.sqrt(max(area, 1) / (4 * math.pi)), max(WIDEST_AVERAGE * width, 2))
    noise = SIGMAS_A_DARK_MEAN * _local_level(-dark_total.astype(float), dark.astype(float), sigma)
    return np.where((total == 0) & (dark == 0) & usable.any(), np.nan, noise)


def _local_level(totals: np.ndarray, counts: np.ndarray, sigma: float) -> np.ndarray:
    """Averages totals over counts, under a Gaussian.

    At an edge all the neighbours lie on one side, and noise often rises outwards. So its slope is followed too.
    """

    def around(image: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(image, sigma, mode="constant", truncate=3)

    weight = around(counts) + 1e-9
    level = (around(totals) + 1e-9 / SIGMAS_A_DARK_MEAN) / weight
    rise = np.zeros_like(level)
    for place in np.ogrid[: len(level), : level.shape[1]]:
        centre = around(counts * place) / weight
        spread = around(counts * place**2) / weight - centre**2
        slope = (around(totals * place) / weight - level * centre) / np.maximum(spread, sigma**2 / 4)
        rise += slope * (place - centre)
    return level + np.where(weight > 1, np.maximum(rise, 0), 0)


def _median_of_known(values: np.ndarray) -> float:
    return float(median_of(values[np.isfinite(values)]))


def _correlated_area(width: float) -> float:
    """Counts the pixels that share their noise, from the FWHM of its correlation."""
    return max(1.133 * width**2, 1.0)
