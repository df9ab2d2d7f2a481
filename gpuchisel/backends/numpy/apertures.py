"""Sums over elliptical apertures."""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.backends.numpy.bits import ONE, ZERO
from gpuchisel.backends.numpy.lanes import (
    FEW,
    load,
    lowest_bit,
    prefetch,
    repeated,
    root,
    steps_at,
    store,
    total,
    truncated,
    where,
    widened,
)
from gpuchisel.backends.numpy.profiles import (
    COST_A_PIXEL,
    ROWS_AHEAD,
    Arrays,
    D,
    F,
    among_rings,
    arrays_of,
    columns_from,
    light_at,
)
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.host.apertures import Apertures, ApertureSums
from gpuchisel.host.boxes import pieces_of
from gpuchisel.host.profiles import Profiles


def aperture_sums(
    threads: Threads, image: np.ndarray, model: np.ndarray, profiles: Profiles, apertures: Apertures
) -> ApertureSums:
    pieces = pieces_of(apertures.boxes)
    sums = np.empty((len(pieces), len(ApertureSums._fields)))
    costs = np.concatenate([[0], np.cumsum((pieces[:, 2] - pieces[:, 1]) * (pieces[:, 4] - pieces[:, 3]))])
    spans = threads.weighted_spans(costs, COST_A_PIXEL * int(costs[-1]))
    tables = np.ascontiguousarray(apertures.sources, np.int32), apertures.rows, apertures.taper, pieces
    threads.each(lambda span: _sums(*span, image, model, arrays_of(profiles), *tables, np.empty(FEW, F), sums), spans)
    return ApertureSums.of_pieces(pieces, sums, len(apertures.rows))


@helper
def _wedge(u: float, v: float, du: float, dv: float, radius: float) -> tuple[float, float, float]:
    """What a circle about 0 shares with the triangle of 0, (u, v) and (u + du, v + dv).

    That is twice the signed area of a smaller triangle; and sectors, whose angles add up to that of (cos, sin).
    """
    length, along, cross = du * du + dv * dv, u * du + v * dv, u * dv - v * du
    root, per_length = math.sqrt(max(radius * radius * length - cross * cross, 0.0)), 1 / length
    enters, leaves = min(max((-along - root) * per_length, 0.0), 1.0), min(max((root - along) * per_length, 0.0), 1.0)
    # The side lies outside the circle before it enters and after it leaves. Each stretch turns by some angle.
    start = u * u + v * v
    cos1, sin1 = start + enters * along, enters * cross
    cos2, sin2 = start + (1 + leaves) * along + leaves * length, (1 - leaves) * cross
    cos1, cos2 = cos1 if enters > 0 else 1.0, cos2 if leaves < 1 else 1.0
    return (leaves - enters) * cross, cos1 * cos2 - sin1 * sin2, sin1 * cos2 + cos1 * sin2


@helper
def _overlap(u: float, v: float, a: float, b: float, c: float, radius: float, near: bool) -> float:
    """In the ellipse's round frame, a pixel is a parallelogram with the sides (a, b) and (b, c).

    Unless it is `near` the centre, its sectors make less than half a turn, and one arctangent serves them all.
    """
    u, v, area, turn, cos, sin = u - (a + b) / 2, v - (b + c) / 2, 0.0, 0.0, 1.0, 0.0
    for du, dv in (a, b), (b, c), (-a, -b), (-b, -c):
        triangle, along, across = _wedge(u, v, du, dv, radius)
        u, v, area = u + du, v + dv, area + triangle
        if near:
            turn += math.atan2(across, along)
        else:
            cos, sin = cos * along - sin * across, sin * along + cos * across
    return (area + radius * radius * (turn + math.atan2(sin, cos))) / (2 * (a * c - b * b))


@compiled
def _sums(
    first: int,
    last: int,
    image: np.ndarray,
    model: np.ndarray,
    profiles: Arrays,
    sources: np.ndarray,
    apertures: np.ndarray,
    taper: np.ndarray,
    pieces: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    ellipses, starts, all_values, rings_a_pixel = profiles
    for piece in range(first, last):
        row, source = apertures[pieces[piece, 0]], sources[pieces[piece, 0]]
        ellipse, values = ellipses[source], all_values[starts[source] : starts[source + 1]]
        a, b, c, radius, floor = row[2], row[3], row[4], row[5], row[6]
        corner = F(0) if len(taper) else np.sqrt((a + abs(b)) * (a + abs(b)) + (c + abs(b)) * (c + abs(b))) * F(0.5)
        steps_a_pixel = F(len(taper) - 1) / radius
        known = blank = squared = residual = own_known = hidden = own_squared = others = repeated(0.0, FEW)
        for y in range(pieces[piece, 1], pieces[piece, 2]):
            ahead = min(y + ROWS_AHEAD, len(image) - 1)
            for x in range(pieces[piece, 3], pieces[piece, 4], FEW):
                prefetch(image[ahead], x + FEW // 2)
                prefetch(model[ahead], x + FEW // 2)
                columns, dy = columns_from(x), F(y) - row[1]
                u, v = a * (columns - row[0]) + b * dy, b * (columns - row[0]) + c * dy
                distance, weight = root(u * u + v * v), repeated(F(1), FEW)
                inside = (distance < radius + corner) & (columns < F(pieces[piece, 4]))
                if not inside:
                    continue
                edge = inside & (distance > radius - corner)
                if len(taper):
                    place = where(inside, distance * steps_a_pixel, 0)
                    step = where(place < F(len(taper) - 2), truncated(place), F(len(taper) - 2))
                    inner, slope = steps_at(taper, step)
                    weight = inner + (place - step) * slope
                elif edge:
                    store(weights, 0, weight)
                    near = distance < F(2) * corner
                    while edge:
                        lane, edge = lowest_bit(edge), edge & (edge - ONE)
                        dx, is_near = F(x + lane) - row[0], near >> np.uint64(lane) & ONE != ZERO
                        weights[lane] = _overlap(
                            D(a * dx + b * dy), D(b * dx + c * dy), D(a), D(b), D(c), D(radius), is_near
                        )
                    weight = load(weights, 0, FEW)

                ring = among_rings(ellipse, len(values), rings_a_pixel, columns - ellipse[0], F(y) - ellipse[1])
                own, seen, drawn = light_at(values, ring[2], ring[3]), load(image[y], x, FEW), load(model[y], x, FEW)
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
