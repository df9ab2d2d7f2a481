"""Comparing the PSF with an image, at each source's place.

A star's pixels are packed into a batch, with the PSF's patterns and a weight for each. The weighted products of those
rows are the normal equations of its fit, which the host then solves for all stars at once.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuchisel.arrays.indexing import starts_of
from gpuchisel.arrays.lanes import FEW, at, load, prefetch, put, repeated, total, where, widened
from gpuchisel.backends.numpy.profiles import (
    Arrays,
    F,
    among_rings,
    arrays_of,
    columns_from,
    columns_in_circle,
    light_at,
)
from gpuchisel.backends.numpy.psf_rows import DealtPsf, dealt_psf, pattern_from, placed, starlight_from
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import NEIGHBOUR_ERROR, STAR_TERMS, StarProbes, StarSums
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.geometry.stars import FLUX, LIGHT, PATTERNS, REACH

COST_A_PIXEL = 16  # against a plain pass over an image
BATCH = 256  # pixels, which stay in the nearest cache
CONSTANT, DATA, WEIGHT, OTHERS, LOST, SEEN, FIELDS = range(PATTERNS, PATTERNS + 7)
"""The rows of a batch that follow the PSF's patterns."""
PRODUCTS = STAR_TERMS * (STAR_TERMS + 1) // 2


def compare_stars(
    threads: Threads, image: np.ndarray, model: np.ndarray | None, profiles: Profiles, probes: StarProbes
) -> StarSums:
    boxes, sums = probes.boxes(profiles), np.zeros((len(profiles), StarSums.WIDTH))
    costs = starts_of((boxes[:, 1] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 2]) + 1)
    drawn, alone = image if model is None else model, model is None
    rings, psf, asked = arrays_of(profiles), dealt_psf(profiles.psf), np.array(probes, F).T.copy()

    circles = probes.circles(profiles)

    def some(first: int, last: int) -> None:
        batch = np.empty((FIELDS, BATCH + 2 * FEW), F)
        _compare(first, last, image, drawn, alone, rings, psf, profiles.stars, circles, boxes, asked, batch, sums)

    threads.split_by_cost(some, costs, COST_A_PIXEL)
    return StarSums.of_rows(sums)


@compiled
def _compare(
    first: int,
    last: int,
    image: np.ndarray,
    model: np.ndarray,
    alone: bool,
    profiles: Arrays,
    psf: DealtPsf,
    stars: np.ndarray,
    circles: np.ndarray,
    boxes: np.ndarray,
    probes: np.ndarray,
    batch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Lists each pixel's terms in the batch, whose products are then summed several pixels at a time."""
    ellipses, starts, all_values, rings_a_pixel = profiles
    for n in range(first, last):
        ellipse, values, star = ellipses[n], all_values[starts[n] : starts[n + 1]], stars[n]
        radius, circle, size = probes[n, 0], circles[n], 0
        places, own_places = placed(psf, circle), placed(psf, ellipse)
        is_centred = circle[0] == ellipse[0] and circle[1] == ellipse[1]
        for y in range(boxes[n, 0], boxes[n, 1]):
            prefetch(image[y], boxes[n, 2] + FEW // 2)
            prefetch(model[y], boxes[n, 2] + FEW // 2)
        for y in range(boxes[n, 0], boxes[n, 1]):
            dy = F(y) - circle[1]
            left, right = columns_in_circle(circle[0], radius, dy, image.shape[1])
            for x in range(left, right, FEW):
                for pattern in range(PATTERNS):
                    put(batch, pattern, size, pattern_from(psf, places, star, pattern, y, x))
                dx, others = columns_from(x) - circle[0], repeated(F(0), FEW)
                squared = dx * dx + dy * dy
                if not alone:
                    own_x, own_y = columns_from(x) - ellipse[0], F(y) - ellipse[1]
                    _, _, place, in_rings = among_rings(ellipse, len(values), rings_a_pixel, own_x, own_y)
                    others = load(model[y], x, FEW) - light_at(values, place, in_rings)
                    if is_centred:  # the star's light has been read already
                        own = where(squared < star[REACH] * star[REACH], star[FLUX] * at(batch, LIGHT, size), 0)
                    else:
                        own = starlight_from(psf, own_places, star, own_x * own_x + own_y * own_y, y, x)
                    others = others - own
                _weigh(batch, size, load(image[y], x, FEW), others, squared < radius * radius, probes[n])
                size += min(right - x, FEW)
                if size >= BATCH:
                    _add_up(batch, size, sums[n])
                    size = 0
        _add_up(batch, size, sums[n])


@helper
def _weigh(batch: np.ndarray, size: int, seen: Any, others: Any, inside: np.uint64, probe: np.ndarray) -> None:
    """Completes the batch's entries from `size` on, whose patterns are there already."""
    variance, per_star, per_count, ceiling = probe[1], probe[2], probe[3], probe[4]
    light, counts = at(batch, LIGHT, size), inside & (seen < ceiling)
    doubt = F(NEIGHBOUR_ERROR) * others
    added = variance + per_star * where(light > 0, light, 0) + per_count * where(others > 0, others, 0) + doubt * doubt
    put(batch, CONSTANT, size, repeated(F(1), FEW))
    put(batch, DATA, size, where(counts, seen - others, 0))
    put(batch, WEIGHT, size, where(counts, F(1) / added, 0))
    put(batch, OTHERS, size, where(counts, others, 0))
    put(batch, LOST, size, where(inside & ~counts, light, 0))
    put(batch, SEEN, size, seen)


@helper
def _add_up(batch: np.ndarray, size: int, sums: np.ndarray) -> None:
    for row in range(FIELDS):
        put(batch, row, size, repeated(F(0), FEW))
    product = 0
    for first in range(STAR_TERMS):
        for second in range(first, STAR_TERMS):
            found = repeated(0.0, FEW)
            for i in range(0, size, FEW):
                found += widened(at(batch, WEIGHT, i) * at(batch, first, i) * at(batch, second, i))
            sums[product] += total(found)
            product += 1
    others = blank = clipped = repeated(0.0, FEW)
    for i in range(0, size, FEW):
        lost, known = at(batch, LOST, i), at(batch, SEEN, i) == at(batch, SEEN, i)
        others += widened(at(batch, WEIGHT, i) * at(batch, LIGHT, i) * at(batch, OTHERS, i))
        blank, clipped = blank + widened(where(~known, lost, 0)), clipped + widened(where(known, lost, 0))
    for column, each in enumerate((others, blank, clipped), PRODUCTS):
        sums[column] += total(each)
