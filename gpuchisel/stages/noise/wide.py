"""Smoothing at any width, and the noise that is left at that width."""

from __future__ import annotations

import math
from typing import NamedTuple

from gpuchisel.arrays.statistics import ONE_SIGMA_BELOW, median_of
from gpuchisel.arrays.types import Shape
from gpuchisel.backends.protocol import BELOW_EVERYTHING, Backend, Image, Mask
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.tiles import Grid

LEAST_BINNED_FWHM = 3.0  # pixels: an image is shrunk only while the kernel stays this well sampled
REACH = 1.3  # in FWHMs, which is three sigma
SAMPLES_A_SIDE = 48  # of the tiles in which the noise is measured, at least
MOST_SAMPLES = 150_000  # pixels, which give the noise to under 1%; more would only cost time
LEAST_BEAMS = 30  # independent areas: the noise of fewer is uncertain by over a fifth


class Smoothed(NamedTuple):
    image: Image
    factor: int
    """By which it was shrunk."""
    kernel: Kernel


def smoothed_at(backend: Backend, standardized: Image, pixels: Mask, fwhm: float, sampled: bool = False) -> Smoothed:
    """Smooths with a Gaussian of any width.

    Only `pixels` count, and the noise stays even beside the rest. A wide kernel works on a shrunken image.
    If it is only to be `sampled` by `dark_side`, the rows that this skips may hold anything.
    """
    factor = _shrinking(fwhm)
    kernel = Kernel.gaussian(fwhm / factor, REACH)
    image = standardized if factor == 1 else backend.shrink(standardized, pixels, factor, keep_noise=True)
    whole, keep = Grid.cut(image.shape, image.shape), pixels if factor == 1 else None
    step = _sampling_step(image.shape) if sampled else 1
    return Smoothed(backend.convolve(image, kernel, whole, keep_noise=True, keep=keep, step=step), factor, kernel)


def _shrinking(fwhm: float) -> int:
    return 2 ** max(math.floor(math.log2(fwhm / LEAST_BINNED_FWHM)), 0)


def _sampling_step(shape: Shape) -> int:
    return max(round(math.sqrt(shape[0] * shape[1] / MOST_SAMPLES)), 1)


def is_too_wide(fwhm: float, shape: Shape) -> bool:
    """Says whether `dark_side` could not tell the noise at that width, even if the whole image were sky."""
    factor = _shrinking(fwhm)
    return math.ceil(shape[0] / factor) * math.ceil(shape[1] / factor) < _least_pixels(fwhm / factor)


def _least_pixels(fwhm: float) -> float:
    return LEAST_BEAMS * 2 * fwhm**2


def dark_side(backend: Backend, smoothed: Image, fwhm: float, known: Mask | None = None) -> tuple[float, float] | None:
    """Returns the median, and the deviation below it, where sources do not reach.

    None if there is too little to tell.
    """
    step = _sampling_step(smoothed.shape)
    side = SAMPLES_A_SIDE * max(step, 2)  # a multiple of the step, so the rows that are read are too
    known = backend.above(smoothed, BELOW_EVERYTHING) if known is None else known
    tiles = backend.sort_tiles(smoothed, known, Grid.cut(smoothed.shape, (side, side)), step)
    levels = backend.quantiles(tiles, (ONE_SIGMA_BELOW, 0.5))
    if tiles.counts.sum() * step**2 < _least_pixels(fwhm):
        return None
    if len(tiles.counts) == 1:
        return levels[1, 0], levels[1, 0] - levels[0, 0]
    low, median = levels.compress(tiles.counts >= tiles.counts.max() / 2, axis=1)
    return median_of(median), median_of(median - low)
