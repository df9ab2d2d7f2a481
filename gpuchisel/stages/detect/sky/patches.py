"""Patches of tiles that stand above or below the sky, and the surface that passes under them.

A faint, wide galaxy looks like sky on each of its tiles, so a surface through all the tiles would subtract it. The
tiles are therefore smoothed at several widths and compared with a much smoother sky. What stands out is a patch. It is
cut out with a margin, the surface is fitted again, and the two steps repeat until the patches stop growing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.scalars import at_least, at_most
from gpuchisel.arrays.statistics import ONE_SIGMA_BELOW, median_in_place, median_of, ranked_in_place
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.tiles import Grid
from gpuchisel.stages.detect.sky.surface import Samples, Stage, Stiffness, fit_surface
from gpuchisel.stages.detect.sky.tile_regions import highest_in, label_tiles, spread, with_holes_filled
from gpuchisel.stages.smoothing.windows import smoothed, tiles_averaged

NARROWEST = 0.7  # tiles, as a Gaussian's sigma: what is narrower is found by detection
WIDEST = 12.0  # the same: a wider patch cannot be told from the sky's own curvature
SKY_OVER_PATCH = 2.8  # a patch is judged against the layers of sky that are this many times wider
LEAST_INDEPENDENT = 4  # areas of sky as large as a filter, without which its noise cannot be measured
PEAK_SIGMAS = 4.0  # that a new patch needs: noise reaches it about once in thirty thousand places
WING_SIGMAS = 3.0  # that the continuation of a known patch needs, since far fewer places are tried
OUTLINE_SIGMAS = 2.0  # at which a patch is outlined; lower, and the noise's own lumps would join it
ECHO = 0.5  # of a patch's height: the most that its ring of the other sign reaches, if the surface half follows it
ECHO_REACH = 8  # filter widths, over which that ring fades to a tenth
MISFIT = 0.07  # of a departure from the trend: the layers follow it to about this share
MISFIT_REACH = 16  # tiles, over which that misfit fades to a tenth
GAP_CAUTION = 0.5  # of the sky's unevenness, by which the surface is doubted in the middle of a gap
GAP_REACH = 4.0  # tiles into a gap, from which on the whole of that doubt applies
UNEVENNESS_WIDTH = 2.0  # tiles, as a Gaussian's sigma: that of the finest layer, at which unevenness is measured
MARGIN_TILES = 1.0  # around every patch, for the tiles that it only partly covers
MARGIN_RADII = 0.5  # of its radius as well, for the wings that are too faint to find
DEAD_REACH = 2  # tiles: those so near one are its surroundings, of which a strip of one or two is under half
LEAST_ISLAND = 6  # tiles: a hole in a patch that has no more sky than this is noise
BAND_DEPTH = 3  # tiles from a side of the image, in which a band along it is looked for
BAND_LENGTH = 0.8  # of that side: few sources lie along so much of it
BAND_EVENNESS = 0.3  # of its peak, which a band keeps along the side and a galaxy does not
DARKEST_AT_THE_EDGE = 0.8  # of a dark patch's depth: one that is so deep at the data's edge is vignetting
LEAST_SKY = 0.25  # of the tiles are never cut out, or the surface would have nothing to stand on
MOST_ROUNDS = 6  # of searching and fitting, which bounds the time on a sky that never settles
SETTLED = 0.1  # of the cut tiles: a round that changes fewer is the last


class Patches(NamedTuple):
    bright: np.ndarray
    dark: np.ndarray
    cut: np.ndarray
    """Both, with margins for the wings that are too faint to find."""
    significance: Callable[[], np.ndarray]
    """Of the bright patch that each tile is in. Only the last of many searches is asked for it."""
    unevenness: Callable[[], float] = lambda: 0.0
    """Of the sky. It is measured on request, since a small image seldom has a patch that needs it."""

    @classmethod
    def none(cls, shape: tuple[int, int]) -> Patches:
        nothing = np.zeros(shape, bool)
        return cls(nothing, nothing, nothing, partial(np.zeros, shape))


class _Filters:
    """Gaussian filters over the tiles. A round mostly has the last one's weights, so their sums are kept."""

    def __init__(self) -> None:
        self._by_width: dict[float, tuple[bytes, np.ndarray, np.ndarray]] = {}

    def excess(self, samples: Samples, level: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns the local mean excess times the root of its weight, which keeps the noise even; and that weight."""
        weights = samples.weights.tobytes()
        if width not in self._by_width or self._by_width[width][0] != weights:
            weight = 2 * np.maximum(smoothed(samples.weights, width), 1e-3)
            self._by_width[width] = weights, weight, np.sqrt(weight) / 2
        _, weight, half_root = self._by_width[width]
        return smoothed(samples.weights * (samples.values - level), width) / half_root, weight


def surface_under_patches(
    grid: Grid, samples: Samples, stiffness: Stiffness, known: Patches, widest: float, rounds: int = MOST_ROUNDS
) -> tuple[list[Stage], Patches]:
    """Fits and searches in turn: each patch that is cut out lowers the surface, which shows more of its wings.

    The patches that are `known` stay, and may grow.
    """
    patches = known._replace(cut=_with_margins(known.bright | known.dark, samples, known.unevenness))
    stages = fit_surface(grid, samples.without(patches.cut), stiffness)
    dead, filters = np.zeros(grid.shape, bool), _Filters()

    def fitted(cut: np.ndarray) -> list[Stage]:
        alive = samples.without(cut | dead)
        return fit_surface(grid, alive if alive.weights.any() else samples.without(cut), stiffness)

    if _mark_thin_and_dark(*samples, stages[-1].level, np.empty(dead.size), dead) and (dead & ~patches.cut).any():
        stages = fitted(patches.cut)
    is_small = not _has_room(int(np.count_nonzero(samples.weights)), NARROWEST)
    if rounds and is_small and not np.count_nonzero(known.bright | known.dark):
        return stages, patches._replace(unevenness=partial(_unevenness, filters, samples, stages[0]))
    for _ in range(rounds):
        before, patches = patches.cut, _find_patches(filters, samples, stages, known, patches.cut, min(widest, WIDEST))
        known = known._replace(bright=patches.bright)
        changed = np.count_nonzero(before != patches.cut)
        if changed:
            stages = fitted(patches.cut)
        if changed <= SETTLED * np.count_nonzero(patches.cut):
            break
    if np.count_nonzero(patches.bright) and (bands := _bands_along_a_side(patches.bright, samples, stages[-1])).any():
        bright = patches.bright & ~bands
        cut = _with_margins(bright | patches.dark, samples, patches.unevenness)
        return fitted(cut), patches._replace(
            bright=bright, cut=cut, significance=lambda: patches.significance() * bright
        )
    return stages, patches


def _has_room(tiles: int, width: float) -> bool:
    """Says whether so many tiles of sky can show the noise under a filter of that width."""
    return tiles >= LEAST_INDEPENDENT * tiles_averaged(width)


def _find_patches(
    filters: _Filters, samples: Samples, stages: list[Stage], known: Patches, cut: np.ndarray, widest: float
) -> Patches:
    """Searches the tiles for patches at each width, from the narrowest up.

    What is found at one width is left out of the wider searches, which would smear it.
    """
    bright, dark, searched = known.bright, known.dark, samples
    sky = (samples.weights > 0) & ~cut
    # In a gap the sky may be as uneven as it is elsewhere. Without this doubt, a patch on the crest of a wavy sky
    # would lower the surface, and so grow, without end.
    unevenness = _unevenness(filters, samples, stages[0])
    depth = np.clip(spread(np.where(cut, GAP_REACH, 0)) / GAP_REACH, 0, 1) if unevenness and cut.any() else 0.0
    gap_variance = (GAP_CAUTION * unevenness * depth) ** 2
    width, noises = NARROWEST, {0.0: samples.noise}
    while width <= widest and _has_room(int(np.count_nonzero(sky)), width):
        reference = [stage for stage in stages if stage.width >= SKY_OVER_PATCH * width][-1]
        misfit = _misfit(reference, stages[0], samples.noise)
        excess, weight = filters.excess(searched, reference.level, width)
        sigmas, noises[width] = _in_sigmas(excess, weight * (gap_variance + misfit**2), samples.noise, sky)
        bright = bright | _standing_out(sigmas, width, bright)
        dark = (dark | _standing_out(-sigmas, width, dark)) & ~bright
        searched = samples.without(bright | dark)
        width *= 2
    bright = _filled(bright, samples)
    dark = _filled(_enclosed(dark & ~bright, samples.values - stages[0].level, samples.weights > 0), samples)
    cut = _with_margins(bright | dark, samples, lambda: unevenness)
    return Patches(bright, dark, cut, partial(_significance, bright, samples, stages, noises), lambda: unevenness)


def _misfit(surface: Stage, trend: Stage, noise: float) -> np.ndarray | float:
    """Gives the error with which the surface may follow the sky, near where it departs from the trend."""
    if surface.level is trend.level:
        return 0.0
    return MISFIT * noise * _highest_near(np.abs(surface.level - trend.level) / noise, MISFIT_REACH, least=0.5)


def _in_sigmas(
    excess: np.ndarray, sky_variance: np.ndarray, least_noise: float, sky: np.ndarray
) -> tuple[np.ndarray, float]:
    """Returns each tile's smoothed excess in sigmas, and the noise at that width.

    The noise is measured below the median, so the sky's own structure counts as noise, and sources do not.
    """
    median, below = _median_and_dark_spread(excess[sky])
    noise = max(below, least_noise)
    return (excess - median) / np.sqrt(noise**2 + sky_variance), noise


def _median_and_dark_spread(values: np.ndarray) -> tuple[float, float]:
    """Gives the median, and how far below it the values reach at one sigma. It reorders them."""
    middle, low = len(values) // 2, int(ONE_SIGMA_BELOW * len(values))
    values.partition(middle)
    median = float(values[middle])
    values[: middle + 1].partition(low)
    return median, median - float(values[low])


def _unevenness(filters: _Filters, samples: Samples, trend: Stage) -> float:
    """Measures how far the sky departs from its trend, beyond noise. Cut tiles count, or cutting would lower it."""
    excess, weight = filters.excess(samples, trend.level, UNEVENNESS_WIDTH)
    used = samples.weights > 0
    _, dark_spread = _median_and_dark_spread(excess[used])
    beyond_noise = max(dark_spread**2 - samples.noise**2, 0)
    return math.sqrt(beyond_noise / median_of(weight[used]))


@compiled
def _mark_thin_and_dark(
    values: np.ndarray, weights: np.ndarray, noise: float, surface: np.ndarray, work: np.ndarray, dead: np.ndarray
) -> bool:
    """Marks the tiles far below the median of those around them, as on an overscan strip or a bad column.

    Returns whether there are any.
    """
    (height, width), found = dead.shape, False
    usual = median_in_place(work[: _list_residuals(values, weights, surface, (0, height, 0, width), work)])
    for y in range(height):
        for x in range(width):
            left, limit = values[y, x] - surface[y, x], -PEAK_SIGMAS * noise / math.sqrt(at_least(weights[y, x], 1e-6))
            if weights[y, x] > 0 and left - usual < limit:
                rows = at_least(y - DEAD_REACH, 0), at_most(y + DEAD_REACH + 1, height)
                columns = at_least(x - DEAD_REACH, 0), at_most(x + DEAD_REACH + 1, width)
                around = work[: _list_residuals(values, weights, surface, rows + columns, work)]
                dead[y, x] = left - ranked_in_place(around, len(around) // 2) < limit
                found |= dead[y, x]
    return found


@helper
def _list_residuals(
    values: np.ndarray, weights: np.ndarray, surface: np.ndarray, box: tuple[int, ...], residuals: np.ndarray
) -> int:
    """Lists what the surface leaves of the tiles in a box that have a weight, and counts them."""
    count = 0
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3]):
            residuals[count] = values[y, x] - surface[y, x]
            count += weights[y, x] > 0
    return count


def _filled(found: np.ndarray, samples: Samples) -> np.ndarray:
    """Fills the holes in the patches, except those that hold sky of their own."""
    if not found.any():
        return found
    holes, count = label_tiles(with_holes_filled(found) & ~found)
    small = np.bincount(holes[samples.weights > 0], minlength=count + 1) <= LEAST_ISLAND
    return found | (small[holes] & (holes > 0))


def _significance(bright: np.ndarray, samples: Samples, stages: list[Stage], noises: dict[float, float]) -> np.ndarray:
    """Gives each tile the S/N of its patch's whole excess, against the noise at that patch's own size."""
    if not bright.any():
        return np.zeros(bright.shape)
    labels, _ = label_tiles(bright)
    excess = samples.weights * (samples.values - stages[-1].level)
    areas = np.bincount(labels.ravel())
    weights, sums = (np.bincount(labels.ravel(), each.ravel()) for each in (samples.weights, excess))
    noise = np.interp(np.sqrt(areas / (4 * math.pi)), list(noises), list(noises.values()))
    return np.where(bright, (sums / np.sqrt(np.maximum(weights, 1e-3)) / noise)[labels], 0)


def _highest_near(values: np.ndarray, reach: float, least: float) -> np.ndarray | float:
    """Gives each tile the highest of the values around it, each faded with its distance, to a tenth at `reach`.

    If all lie below `least`, they do not matter, and 0 is returned.
    """
    if values.max() < least:
        return 0.0
    fading = math.log(10) / reach
    return np.exp(fading * spread(np.log(np.maximum(values, 1e-3)) / fading))


def _standing_out(sigmas: np.ndarray, width: float, known: np.ndarray) -> np.ndarray:
    """Marks the outlined regions that hold a significant tile, or that continue a known patch."""
    if sigmas.max() < (WING_SIGMAS if known.any() else PEAK_SIGMAS):
        return known
    # A patch that the surface has half followed leaves a weaker ring of the other sign.
    echo = ECHO * _highest_near(-sigmas, ECHO_REACH * width, WING_SIGMAS / ECHO)
    labels, count = label_tiles((sigmas > OUTLINE_SIGMAS) | known)
    peaks = highest_in(labels, count, np.where(sigmas > echo, sigmas, 0))
    continues = np.bincount(labels[known], minlength=count + 1) > 0
    kept = peaks > np.where(continues, WING_SIGMAS, PEAK_SIGMAS)
    return kept[labels]


def _enclosed(dark: np.ndarray, depth: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Drops the dark patches that are darkest at the edge of the data. Those are vignetting, which is sky."""
    if not dark.any():
        return dark
    labels, count = label_tiles(dark)
    outside = ~with_holes_filled(spread(np.where(used, 1.5, 0)) > 0)
    edge = spread(np.pad(np.where(outside, 4, 0), 1, constant_values=3))[1:-1, 1:-1] > 0
    darkest, at_edge = (highest_in(labels, count, np.where(used & where, -depth, -np.inf)) for where in (True, edge))
    return (at_edge < DARKEST_AT_THE_EDGE * darkest)[labels] & dark


def _bands_along_a_side(bright: np.ndarray, samples: Samples, surface: Stage) -> np.ndarray:
    """Marks the patches that are evenly bright along a whole side of the image. They are the sky, turning upwards."""
    bands, used = np.zeros_like(bright), samples.weights > 0
    rows, columns = np.flatnonzero(used.any(axis=1)), np.flatnonzero(used.any(axis=0))
    first, last = slice(BAND_DEPTH), slice(-BAND_DEPTH, None)
    for axis, lines in (0, rows[first]), (0, rows[last]), (1, columns[first]), (1, columns[last]):
        seen = used.swapaxes(0, axis)[lines]
        if np.count_nonzero(bright.swapaxes(0, axis)[lines] & seen) / np.count_nonzero(seen) < BAND_LENGTH:
            continue
        (labels, _), excess = label_tiles(bright), samples.values - surface.level
        numbers, heights = (each.swapaxes(0, axis)[lines] for each in (labels, excess))
        patch = bright & (labels == np.bincount(numbers[seen]).argmax())
        throughout = all(third.any() for third in np.array_split(seen, 3, axis=1))
        if throughout and patch.swapaxes(0, axis)[lines][seen].mean() >= BAND_LENGTH:
            even = np.quantile(heights[seen], 0.2) > BAND_EVENNESS * np.quantile(excess[patch & used], 0.98)
            bands |= patch & even
    return bands


def _with_margins(found: np.ndarray, samples: Samples, unevenness: Callable[[], float]) -> np.ndarray:
    """Returns the tiles to cut out: the patches and their margins, less the lowest if too little sky would be left.

    Margins are narrow on an uneven sky, where a wide gap costs more than the wings do.
    """
    if not np.count_nonzero(found):
        return found
    labels, _ = label_tiles(found)
    radii = np.sqrt(np.bincount(labels.ravel()) / math.pi)
    margins = MARGIN_TILES + radii[labels] * MARGIN_RADII / (1 + (unevenness() / samples.noise) ** 2)
    within = spread(np.where(found, margins, -np.inf))
    cut, used = within >= 0, samples.weights > 0
    least = math.ceil(LEAST_SKY * np.count_nonzero(used))
    if np.count_nonzero(used & ~cut) >= least:
        return cut
    order = np.lexsort((samples.values[used], within[used]))
    cut.flat[np.flatnonzero(used)[order[:least]]] = False
    return cut
