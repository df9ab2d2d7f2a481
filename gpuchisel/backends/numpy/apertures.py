"""Sums over elliptical apertures.

Each pixel gets a weight from its distance in the ellipse's own round frame. Only the few that a sharp edge crosses need
more: their exact share is the sum of the wedges that their four sides make with the circle.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuchisel.arrays.indexing import starts_of
from gpuchisel.arrays.lanes import (
    FEW,
    at,
    load,
    lowest_bit,
    magnitude,
    narrowed,
    put,
    repeated,
    root,
    steps_at,
    total,
    truncated,
    where,
    widened,
)
from gpuchisel.backends.numpy.bits import ONE, prefetch_span
from gpuchisel.backends.numpy.profiles import (
    COST_A_PIXEL,
    Arrays,
    D,
    F,
    among_rings,
    arrays_of,
    columns_from,
    light_at,
)
from gpuchisel.backends.numpy.psf_rows import DealtPsf, dealt_psf, placed, starlight_from
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.apertures import Apertures, ApertureSums
from gpuchisel.geometry.boxes import CELL, added_by_box, pieces_of
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.geometry.stars import REACH

Y, X, SHARE = range(3)
"""The rows of the list of pixels on an edge."""


def aperture_sums(
    threads: Threads, image: np.ndarray, model: np.ndarray, profiles: Profiles, apertures: Apertures
) -> ApertureSums:
    pieces = pieces_of(apertures.boxes)
    sums = np.empty((len(pieces), ApertureSums.WIDTH))
    costs = starts_of((pieces[:, 2] - pieces[:, 1]) * (pieces[:, 4] - pieces[:, 3]))
    tables = np.ascontiguousarray(apertures.sources, np.int32), apertures.rows, apertures.taper, pieces

    def some(first: int, last: int) -> None:
        work = np.empty((CELL, CELL), F), np.empty((3, CELL * CELL + FEW), F)
        sources = arrays_of(profiles), dealt_psf(profiles.psf), profiles.stars
        _sums(first, last, image, model, *sources, *tables, *work, sums)

    threads.split_by_cost(some, costs, COST_A_PIXEL)
    return ApertureSums.of(added_by_box(pieces, sums, len(apertures.rows)))


@compiled
def _sums(
    first: int,
    last: int,
    image: np.ndarray,
    model: np.ndarray,
    profiles: Arrays,
    psf: DealtPsf,
    stars: np.ndarray,
    sources: np.ndarray,
    apertures: np.ndarray,
    taper: np.ndarray,
    pieces: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
    sums: np.ndarray,
) -> None:
    ellipses, starts, all_values, rings_a_pixel = profiles
    for piece in range(first, last):
        row, source, box = apertures[pieces[piece, 0]], sources[pieces[piece, 0]], pieces[piece, 1:]
        ellipse, values, floor = ellipses[source], all_values[starts[source] : starts[source + 1]], row[6]
        _share_edges(row, box, edges, _weigh(row, box, taper, image, model, weights, edges), weights)
        is_star, places = stars[source, REACH] > 0, placed(psf, ellipse)
        known = blank = squared = residual = own_known = hidden = own_squared = others = repeated(0.0, FEW)
        for y in range(box[0], box[1]):
            for x in range(box[2], box[3], FEW):
                weight = at(weights, y - box[0], x - box[2])
                inside = magnitude(weight) > 0
                if not inside:
                    continue
                dx, dy = columns_from(x) - ellipse[0], F(y) - ellipse[1]
                _, _, place, lit = among_rings(ellipse, len(values), rings_a_pixel, dx, dy)
                own, seen, drawn = light_at(values, place, lit), load(image[y], x, FEW), load(model[y], x, FEW)
                if is_star:
                    own += starlight_from(psf, places, stars[source], dx * dx + dy * dy, y, x)
                blanks = inside & ~(seen == seen)
                if blanks:
                    blank += widened(where(blanks, weight, 0))
                    hidden += widened(where(blanks, weight * own, 0))
                inside &= seen == seen
                weight = where(inside, weight, 0)
                known, squared = known + widened(weight), squared + widened(weight * weight)
                own_known, own_squared = own_known + widened(weight * own), own_squared + widened(weight * weight * own)
                residual += widened(where(inside, weight * (seen - drawn - floor), 0))
                others += widened(where(inside, weight * (drawn - own), 0))
        for column, each in enumerate((known, blank, squared, residual, own_known, hidden, own_squared, others)):
            sums[piece, column] = total(each)


@helper
def _weigh(
    row: np.ndarray,
    box: np.ndarray,
    taper: np.ndarray,
    image: np.ndarray,
    model: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
) -> int:
    """Weighs each pixel of the box, lists in `edges` those that a sharp edge may cross, and returns their number."""
    a, b, c, radius, count = row[2], row[3], row[4], row[5], 0
    corner = F(0) if len(taper) else np.sqrt((a + abs(b)) * (a + abs(b)) + (c + abs(b)) * (c + abs(b))) * F(0.5)
    steps_a_pixel = F(len(taper) - 1) / radius
    for y in range(box[0], box[1]):
        prefetch_span(image[y], box[2], box[3] + FEW)
        prefetch_span(model[y], box[2], box[3] + FEW)
        for x in range(box[2], box[3], FEW):
            columns, dy = columns_from(x), F(y) - row[1]
            u, v = a * (columns - row[0]) + b * dy, b * (columns - row[0]) + c * dy
            distance, weight = root(u * u + v * v), repeated(F(1), FEW)
            inside = (distance < radius + corner) & (columns < F(box[3]))
            if len(taper):
                place = where(inside, distance * steps_a_pixel, 0)
                step = where(place < F(len(taper) - 2), truncated(place), F(len(taper) - 2))
                inner, slope = steps_at(taper, step)
                weight = inner + (place - step) * slope
            put(weights, y - box[0], x - box[2], where(inside, weight, 0))
            edge = inside & (distance > radius - corner)
            while edge:
                edges[Y, count], edges[X, count] = y, x + lowest_bit(edge)
                count, edge = count + 1, edge & (edge - ONE)
    return count


@helper
def _share_edges(row: np.ndarray, box: np.ndarray, edges: np.ndarray, count: int, weights: np.ndarray) -> None:
    """Works out the exact share of each listed pixel that lies within the ellipse.

    In the ellipse's round frame, a pixel is a parallelogram with the sides (a, b) and (b, c).
    """
    a, b, c, radius = D(row[2]), D(row[3]), D(row[4]), D(row[5])
    put(edges, Y, count, repeated(F(0), FEW))
    put(edges, X, count, repeated(F(0), FEW))
    for i in range(0, count, FEW):
        dx, dy = at(edges, X, i) - row[0], at(edges, Y, i) - row[1]
        middle_u, middle_v = widened(row[2] * dx + row[3] * dy), widened(row[3] * dx + row[4] * dy)
        u, v, twice = -(a + b) / 2, -(b + c) / 2, repeated(0.0, FEW)
        for du, dv in (a, b), (b, c), (-a, -b), (-b, -c):
            twice += _wedge(middle_u + u, middle_v + v, du, dv, radius)
            u, v = u + du, v + dv
        put(edges, SHARE, i, narrowed(twice / (2 * (a * c - b * b))))
    for i in range(count):
        weights[int(edges[Y, i]) - box[0], int(edges[X, i]) - box[2]] = edges[SHARE, i]


@helper
def _wedge(u: Any, v: Any, du: float, dv: float, radius: float) -> Any:
    """Twice the signed area that a circle about 0 shares with the triangle of 0, (u, v) and (u + du, v + dv)."""
    length, along, cross = du * du + dv * dv, u * du + v * dv, u * dv - v * du
    chord, per_length = radius * radius * length - cross * cross, 1 / length
    chord = root(where(chord > 0, chord, 0))
    enters, leaves = _within_unit((0 - along - chord) * per_length), _within_unit((chord - along) * per_length)
    # The side lies outside the circle before it enters and after it leaves. Each stretch is a sector.
    start = u * u + v * v
    cos1, sin1 = where(enters > 0, start + enters * along, 1), enters * cross
    cos2, sin2 = where(leaves < 1, start + (1 + leaves) * along + leaves * length, 1), (1 - leaves) * cross
    return (leaves - enters) * cross + radius * radius * _angle(cos1 * cos2 - sin1 * sin2, sin1 * cos2 + cos1 * sin2)


@helper
def _within_unit(values: Any) -> Any:
    return where(values < 1, where(values > 0, values, 0), 1)


@helper
def _angle(cos: Any, sin: Any) -> Any:
    """Returns the arctangent, to 1e-6 at half a turn: the angle is halved three times, and then a series is summed."""
    size = root(cos * cos + sin * sin)
    for _ in range(2):
        cos = cos + size
        size = root(2 * size * cos)
    tangent = sin / (cos + size)
    squared, series = tangent * tangent, repeated(0.0, FEW)
    for power in range(15, 0, -2):
        series = 1 / power - squared * series
    return 8 * tangent * series
