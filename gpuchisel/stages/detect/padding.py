"""Finding the constant regions that pad a mosaic or a cut-out.

Flat squares of pixels give the values that may be padding, and each is grown into a region. A region is kept as data if
its value is common elsewhere, if it has noise of its own, or if it lies in a source, as a saturated core does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import median_of
from gpuchisel.backends.protocol import Image, Labels, Mask
from gpuchisel.geometry.tiles import Grid
from gpuchisel.stages.state.job import Job

DITHER = 0.3  # in sigma: lossy compression scatters a constant by less than this
CORE_EROSIONS = 2  # of the flat 3 x 3 squares, which leave the middles of flat 7 x 7 ones
LEAST_CORE_AREA = 25  # such middles: noise of a few counts makes smaller flat spots by chance
MOST_VALUES = 8  # of padding that are looked for, which bounds the time
COMMON = 0.25  # of the other pixels: a value that they share so often is data, such as zero counts
SATURATED_HEIGHT = 2.0  # sigma: a constant region that is lower is no star's core
SATURATED_SLOPES = 0.1  # of its value: the rim of a saturated core is at least so bright, and that of padding is sky
BRIGHT_RIM = 5.0  # sigma: a region whose rim is so bright on average lies in a source
DIMMEST_RIM = 1.0  # sigma: if even its dimmest pixel is above this, the source surrounds it
TRAIL_SLOPE = 0.5  # of its value, that a bleed trail's rim reaches where it leaves its star
TRAIL_SHARE = 0.05  # of the image: no bleed trail is larger
DITHER_TILES = ((1, 256), (32, 32))  # rows, and squares: the shapes in which compression usually quantises
LEAST_SAMPLE = 24  # pixels in one of those: the range of fewer cannot tell a dither from noise
PEAKS_A_PIXEL = 0.003  # noise has tens of times more, even of a few counts
ROUNDING_PEAKS = 5  # a smooth fill in whole numbers has a few
UNIFORM_RANGE = 12**0.5  # over the deviation


class Rims(NamedTuple):
    """The pixels around each region."""

    mean: np.ndarray
    highest: np.ndarray
    lowest: np.ndarray
    further: np.ndarray
    """The mean, two pixels further out."""


def find_padding(job: Job, image: Image, noise: float, quiet: float) -> Mask | None:
    """Regions that hold many flat 7 x 7 squares.

    Where sources crowd the image, `noise` is too high, and real sky looks flat. The search is then repeated with
    `quiet`, which a dither can make too low, and last for exact constants.
    """
    rest = job.valid
    for attempt, tolerance in enumerate((DITHER * noise, DITHER * quiet, 0.0)):
        found, met_noise = _constant_regions(job, image, rest, tolerance, quiet)
        rest = rest if found is None else rest - found
        if not (met_noise or attempt):
            break
    return None if rest is job.valid else job.valid - rest


def pixels_near(job: Job, image: Image, value: float, tolerance: float) -> Mask:
    just_below = float(np.nextafter(np.float32(value - tolerance - 1e-30), -np.inf))
    return job.valid & job.backend.above(image, just_below) - job.backend.above(image, value + tolerance)


def _constant_regions(job: Job, image: Image, within: Mask, tolerance: float, quiet: float) -> tuple[Mask | None, bool]:
    """Finds the flat regions that are padding. Also says whether a flat region had noise, or may have."""
    backend, crowded = job.backend, tolerance > 2 * DITHER * quiet
    flat = backend.erode(backend.flat(image, within, tolerance), CORE_EROSIONS, 8)
    cores = backend.drop_small(backend.label(flat, 8), LEAST_CORE_AREA)
    if not cores.count:
        return None, False
    values = backend.reduce(cores, image, "mean")
    scatters = backend.reduce(cores, image, "max") - values
    waiting = scatters <= tolerance  # more is a gentle slope, not a constant
    elsewhere = within - backend.dilate(backend.select(cores), CORE_EROSIONS + 1, 8)
    many = COMMON * job.count(elsewhere)
    if job.count(backend.erode(elsewhere, 1, 4)) < many:
        return None, crowded  # what would be left is specks: sparse counts
    areas, padding, met_noise = backend.areas(cores), None, crowded

    for _ in range(MOST_VALUES):
        if not waiting.any():
            break
        largest = np.argmax(areas * waiting)
        # The mean of a dithered constant is not quite its middle, so allow a little more than its scatter.
        value, scatter = float(values[largest]), 1.2 * float(scatters[largest])
        alike = waiting & (np.abs(values - value) <= scatter)
        waiting &= ~alike
        near, seeds = pixels_near(job, image, value, scatter) & within, backend.select(cores, alike)
        if job.count(near & elsewhere) >= many:
            continue
        regions = backend.label(backend.reached(near, seeds, 4), 4)
        rims = _rims(job, backend.only(image, within - near), regions)
        # Beside a smooth fill, the data's noise reaches well above it and well below.
        smooth = not scatter or (np.minimum(rims.highest - value, value - rims.lowest) > 2 * scatter).all()
        if not (smooth and not _has_peaks(job, image, regions)) and not (scatter and _is_dither(job, image, seeds)):
            met_noise = True
            continue
        in_a_source = _in_a_source(job, regions, rims, value, max(quiet, scatter / DITHER))
        if not in_a_source.all():
            found = backend.select(regions, ~in_a_source)
            padding = found if padding is None else padding | found
    return padding, met_noise


def _rims(job: Job, image: Image, regions: Labels) -> Rims:
    backend = job.backend
    widened = backend.grow(regions, backend.dilate(backend.select(regions), 2, 8), image, 8)
    return Rims(
        backend.reduce_rim(regions, image, "mean"),
        backend.reduce_rim(regions, image, "max"),
        -backend.reduce_rim(regions, backend.standardize(image, 0.0, -1.0), "max"),
        backend.reduce_rim(widened, image, "mean"),
    )


def _has_peaks(job: Job, image: Image, regions: Labels) -> bool:
    """Says whether the regions are dotted with peaks, as noise is, even of a few counts.

    A constant or a smooth fill has none.
    """
    backend = job.backend
    inside = backend.erode(backend.dilate(backend.select(regions), 1, 8), 2, 8) & job.valid
    peaks = backend.flood(image, inside, keep_peaks_near_rivers=True).count - backend.label(inside, 8).count
    return peaks > max(PEAKS_A_PIXEL * job.count(inside), ROUNDING_PEAKS)


def _is_dither(job: Job, image: Image, seeds: Mask) -> bool:
    """Says whether the regions' scatter is a compression's dither.

    A dither lies evenly between two bounds, which may differ from row to row. Noise has tails, or is in counts.
    """
    backend = job.backend
    pixels = backend.dilate(seeds, CORE_EROSIONS, 8) & job.valid
    for size in DITHER_TILES:
        grid = Grid.cut(job.shape, size)
        tiles = backend.sort_tiles(image, pixels, grid)
        quantiles = backend.quantiles(tiles, (0, 0.5, 1)).astype(np.float64)
        std = backend.clipped_statistics(image, pixels, grid, 100.0, 1).std.ravel()
        usable = (tiles.counts >= LEAST_SAMPLE) & (quantiles[-1] > quantiles[0])
        if not usable.any():
            continue
        counts, quantiles = tiles.counts[usable], quantiles[:, usable]
        of_noise = 2 * np.sqrt(2 * np.log(counts)) - 1.1  # the range of so many normal values
        place = ((quantiles[-1] - quantiles[0]) / std[usable] - UNIFORM_RANGE) / (of_noise - UNIFORM_RANGE)
        counted = not (quantiles * job.units.scale % 1).any()
        if -0.7 < median_of(place) < 0.5 and np.quantile(place, 0.75) < 0.9 and not counted:
            return True
    return False


def _in_a_source(job: Job, regions: Labels, rims: Rims, value: float, noise: float) -> np.ndarray:
    """Says which constant regions belong to a source.

    A saturated core tops a slope, and a bleed trail does where it leaves its star. Some cores fold back to zero.
    """
    backend, (mean, highest, lowest, further) = job.backend, rims
    trail = (highest > TRAIL_SLOPE * value) & (backend.areas(regions) < TRAIL_SHARE * job.shape[0] * job.shape[1])
    on_top = (value > SATURATED_HEIGHT * noise) & (mean > SATURATED_SLOPES * value) | (
        value > BRIGHT_RIM * noise
    ) & trail
    on_top |= (highest <= value) & (mean - further > np.maximum(noise / 2, (value - mean) / 50))
    surrounded = (mean > BRIGHT_RIM * noise) & (lowest > DIMMEST_RIM * noise)
    sunken = surrounded & (value < lowest)
    if sunken.any():
        job.log.warn(
            f"Input: {backend.areas(regions)[sunken].sum()} pixels inside bright sources are constant and below their"
            " surroundings. They were kept, so those fluxes are too low; mask them."
        )
    return on_top | sunken | (surrounded & (value >= lowest))
