"""Sums over elliptical apertures.

Each pixel gets a weight from its distance in the ellipse's own round frame. Only the few that a sharp edge crosses need
more: their exact share is the sum of the wedges that their four sides make with the circle. As in `compare`, the pixels
are first packed end to end in a batch, and each step is then a short loop over that.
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
from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.bits import ONE, first_bits, prefetch_span
from gpuchisel.backends.numpy.profiles import (
    COST_A_PIXEL,
    ROWS_AHEAD,
    Arrays,
    D,
    F,
    among_rings,
    arrays_of,
    columns_from,
    columns_within,
    light_at,
)
from gpuchisel.backends.numpy.psf_rows import DealtPsf, dealt_psf, placed, starlight_from
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.apertures import FLOOR, RADIUS, Apertures, ApertureSums
from gpuchisel.geometry.boxes import CELL, added_by_box, pieces_of
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.geometry.stars import REACH

X, Y, SEEN, DRAWN, OWN, WEIGHT, FIELDS = range(7)
"""The rows of the batch."""
DX, DY, PIXEL, SHARE, EDGE_FIELDS = range(5)
"""The rows of the list of pixels on an edge. PIXEL is each one's place in the batch."""
ROOM = CELL * CELL + 2 * FEW  # pixels: a whole piece, and the lanes that are written past its end
SMALL_CIRCLE = 3.0  # half diagonals of a pixel: from the centre of a larger one, no pixel on its edge spans over 60°


def aperture_sums(
    threads: Threads, image: np.ndarray, model: np.ndarray, profiles: Profiles, apertures: Apertures
) -> ApertureSums:
    pieces = pieces_of(apertures.boxes)
    sums = np.empty((len(pieces), ApertureSums.WIDTH))
    costs = starts_of((pieces[:, 2] - pieces[:, 1]) * (pieces[:, 4] - pieces[:, 3]))
    tables = np.ascontiguousarray(apertures.sources, np.int32), apertures.rows, apertures.taper, pieces

    def some(first: int, last: int) -> None:
        work = buffers.work_space("aperture", (FIELDS, ROOM)), buffers.work_space("edges", (EDGE_FIELDS, ROOM))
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
    batch: np.ndarray,
    edges: np.ndarray,
    sums: np.ndarray,
) -> None:
    ellipses, starts, all_values, rings_a_pixel = profiles
    for piece in range(first, last):
        row, source, box = apertures[pieces[piece, 0]], sources[pieces[piece, 0]], pieces[piece, 1:]
        ellipse, values = ellipses[source], all_values[starts[source] : starts[source + 1]]
        corner = F(0) if len(taper) else _half_diagonal(row)  # how far beyond a sharp edge a pixel may still count
        size = _pack(image, model, row, D(row[RADIUS] + corner), box, psf, stars[source], ellipse, batch)
        on_the_edge = _weigh(batch, size, row, corner, taper, edges)
        _share_edges(row, row[RADIUS] < SMALL_CIRCLE * corner, edges, on_the_edge, batch)
        _add_rings(batch, size, ellipse, values, rings_a_pixel)
        _add_up(batch, size, row[FLOOR], sums[piece])


@helper
def _half_diagonal(row: np.ndarray) -> np.float32:
    """Gives the most by which a pixel's corner can lie from its middle, in the ellipse's round frame."""
    a, b, c = row[2], abs(row[3]), row[4]
    return np.sqrt((a + b) * (a + b) + (c + b) * (c + b)) * F(0.5)


@helper
def _pack(
    image: np.ndarray,
    model: np.ndarray,
    row: np.ndarray,
    reach: float,
    box: np.ndarray,
    psf: DealtPsf,
    star: np.ndarray,
    ellipse: np.ndarray,
    batch: np.ndarray,
) -> int:
    """Packs the box's pixels that may lie within `reach`, with the star's light on each, and returns their number."""
    size, places = 0, placed(psf, ellipse)
    for y in range(box[0], box[1]):
        ahead = min(y + ROWS_AHEAD, len(image) - 1)
        left, right = columns_within(row, reach, F(y) - row[1], box[2], box[3])
        prefetch_span(image[ahead], box[2], box[3])
        prefetch_span(model[ahead], box[2], box[3])
        for x in range(left, right, FEW):
            starlight = repeated(F(0), FEW)
            if star[REACH] > 0:
                dx, dy = columns_from(x) - ellipse[0], F(y) - ellipse[1]
                starlight = starlight_from(psf, places, star, dx * dx + dy * dy, y, x)
            put(batch, X, size, columns_from(x))
            put(batch, Y, size, repeated(F(y), FEW))
            put(batch, SEEN, size, load(image[y], x, FEW))
            put(batch, DRAWN, size, load(model[y], x, FEW))
            put(batch, OWN, size, starlight)
            size += min(right - x, FEW)
    for field in X, Y, SEEN, DRAWN, OWN:  # the last lanes get no weight, but must be finite
        put(batch, field, size, repeated(F(0), FEW))
    return size


@helper
def _weigh(
    batch: np.ndarray, size: int, row: np.ndarray, corner: np.float32, taper: np.ndarray, edges: np.ndarray
) -> int:
    """Weighs each pixel, lists in `edges` those that a sharp edge may cross, and returns their number."""
    a, b, c, radius, count = row[2], row[3], row[4], row[RADIUS], 0
    steps_a_pixel = F(len(taper) - 1) / radius
    for i in range(0, size, FEW):
        dx, dy = at(batch, X, i) - row[0], at(batch, Y, i) - row[1]
        u, v = a * dx + b * dy, b * dx + c * dy
        distance, weight = root(u * u + v * v), repeated(F(1), FEW)
        inside = (distance < radius + corner) & first_bits(size - i)
        if len(taper):
            place = where(inside, distance * steps_a_pixel, 0)
            step = where(place < F(len(taper) - 2), truncated(place), F(len(taper) - 2))
            inner, slope = steps_at(taper, step)
            weight = inner + (place - step) * slope
        put(batch, WEIGHT, i, where(inside, weight, 0))
        edge = inside & (distance > radius - corner)
        while edge:
            pixel = i + lowest_bit(edge)
            edges[DX, count], edges[DY, count] = batch[X, pixel] - row[0], batch[Y, pixel] - row[1]
            edges[PIXEL, count] = pixel
            count, edge = count + 1, edge & (edge - ONE)
    return count


@helper
def _add_rings(
    batch: np.ndarray, size: int, ellipse: np.ndarray, values: np.ndarray, rings_a_pixel: np.float32
) -> None:
    """Adds the light of the source's rings to that of its star."""
    for i in range(0, size, FEW):
        dx, dy = at(batch, X, i) - ellipse[0], at(batch, Y, i) - ellipse[1]
        _, _, place, lit = among_rings(ellipse, len(values), rings_a_pixel, dx, dy)
        put(batch, OWN, i, light_at(values, place, lit) + at(batch, OWN, i))


@helper
def _add_up(batch: np.ndarray, size: int, floor: np.float32, sums: np.ndarray) -> None:
    """Takes the sums in two loops, since the processor has too few registers for all at once."""
    known = blank = squared = hidden = residual = own_known = own_squared = others = repeated(0.0, FEW)
    for i in range(0, size, FEW):
        weight, is_known = at(batch, WEIGHT, i), at(batch, SEEN, i) == at(batch, SEEN, i)
        if is_known != first_bits(FEW):
            lost = where(is_known, repeated(F(0), FEW), weight)
            blank, hidden, weight = blank + widened(lost), hidden + widened(lost * at(batch, OWN, i)), weight - lost
            put(batch, WEIGHT, i, weight)
        known, squared = known + widened(weight), squared + widened(weight * weight)
    for i in range(0, size, FEW):
        weight, own, drawn = at(batch, WEIGHT, i), at(batch, OWN, i), at(batch, DRAWN, i)
        counts = magnitude(weight) > 0
        own_known, own_squared = own_known + widened(weight * own), own_squared + widened(weight * weight * own)
        residual += widened(where(counts, weight * (at(batch, SEEN, i) - drawn - floor), 0))
        others += widened(where(counts, weight * (drawn - own), 0))
    for column, each in enumerate((known, blank, squared, residual, own_known, hidden, own_squared, others)):
        sums[column] = total(each)


@helper
def _share_edges(row: np.ndarray, is_small: bool, edges: np.ndarray, count: int, batch: np.ndarray) -> None:
    """Gives each listed pixel, as its weight, the exact share of it that lies within the ellipse.

    In the ellipse's round frame, a pixel is a parallelogram with the sides (a, b) and (b, c). The turns of its sides'
    sectors are multiplied, so that one arctangent serves all four; but in a small circle they could pass half a turn.
    """
    a, b, c, radius = D(row[2]), D(row[3]), D(row[4]), D(row[RADIUS])
    put(edges, DX, count, repeated(F(0), FEW))
    put(edges, DY, count, repeated(F(0), FEW))
    one, nothing = repeated(1.0, FEW), repeated(0.0, FEW)
    for i in range(0, count, FEW):
        dx, dy = at(edges, DX, i), at(edges, DY, i)
        middle_u, middle_v = widened(row[2] * dx + row[3] * dy), widened(row[3] * dx + row[4] * dy)
        u, v, twice, cos, sin = -(a + b) / 2, -(b + c) / 2, nothing, one, nothing
        for side, (du, dv) in enumerate(((a, b), (b, c), (-a, -b), (-b, -c))):
            triangle, side_cos, side_sin = _wedge(middle_u + u, middle_v + v, du, dv, radius)
            twice, cos, sin = twice + triangle, cos * side_cos - sin * side_sin, sin * side_cos + cos * side_sin
            if is_small or side == 3:
                twice, cos, sin = twice + radius * radius * _angle(cos, sin), one, nothing
            u, v = u + du, v + dv
        put(edges, SHARE, i, narrowed(twice / (2 * (a * c - b * b))))
    for i in range(count):
        batch[WEIGHT, int(edges[PIXEL, i])] = edges[SHARE, i]


@helper
def _wedge(u: Any, v: Any, du: float, dv: float, radius: float) -> tuple[Any, Any, Any]:
    """Finds what a circle about 0 shares with the triangle of 0, (u, v) and (u + du, v + dv).

    That is a smaller triangle, of which it gives twice the signed area; and sectors, of whose whole angle it gives the
    cosine and the sine, times some positive number.
    """
    length, along, cross = du * du + dv * dv, u * du + v * dv, u * dv - v * du
    chord, per_length = radius * radius * length - cross * cross, 1 / length
    chord = root(where(chord > 0, chord, 0))
    enters, leaves = _within_unit((0 - along - chord) * per_length), _within_unit((chord - along) * per_length)
    # The side lies outside the circle before it enters and after it leaves. Each stretch is a sector.
    start = u * u + v * v
    cos1, sin1 = where(enters > 0, start + enters * along, 1), enters * cross
    cos2, sin2 = where(leaves < 1, start + (1 + leaves) * along + leaves * length, 1), (1 - leaves) * cross
    return (leaves - enters) * cross, cos1 * cos2 - sin1 * sin2, sin1 * cos2 + cos1 * sin2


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
