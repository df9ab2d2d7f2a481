"""Sums over elliptical apertures."""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.backends.numpy.profiles import COST_A_PIXEL, Arrays, F, arrays_of
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.host.apertures import Apertures, ApertureSums
from gpuchisel.host.profiles import Profiles, pieces_of, place_among_rings

D = np.float64


def aperture_sums(
    threads: Threads, image: np.ndarray, model: np.ndarray, profiles: Profiles, apertures: Apertures
) -> ApertureSums:
    pieces = pieces_of(apertures.boxes)
    sums = np.empty((len(pieces), len(ApertureSums._fields)))
    costs = np.concatenate([[0], np.cumsum((pieces[:, 2] - pieces[:, 1]) * (pieces[:, 4] - pieces[:, 3]))])
    spans = threads.weighted_spans(costs, COST_A_PIXEL * int(costs[-1]))
    tables = np.ascontiguousarray(apertures.sources, np.int32), apertures.rows, apertures.taper, pieces
    threads.run(_sums, spans, image, model, arrays_of(profiles), *tables, sums)
    return ApertureSums.of_pieces(pieces, sums, len(apertures.rows))


@helper
def _wedge(u: float, v: float, du: float, dv: float, radius: float) -> float:
    """Twice the signed area that a circle about 0 shares with the triangle of 0, (u, v) and (u + du, v + dv)."""
    length, along, cross = du * du + dv * dv, u * du + v * dv, u * dv - v * du
    root = math.sqrt(max(radius * radius * length - cross * cross, 0.0))
    enters, leaves = min(max((-along - root) / length, 0.0), 1.0), min(max((root - along) / length, 0.0), 1.0)
    # The side lies outside the circle before it enters and after it leaves. Each stretch turns by some angle.
    start = u * u + v * v
    cos1, sin1 = start + enters * along, enters * cross
    cos2, sin2 = start + (1 + leaves) * along + leaves * length, (1 - leaves) * cross
    cos1, cos2 = cos1 if enters > 0 else 1.0, cos2 if leaves < 1 else 1.0
    turn = math.atan2(sin1 * cos2 + cos1 * sin2, cos1 * cos2 - sin1 * sin2)
    return radius * radius * turn + (leaves - enters) * cross


@helper
def _overlap(u: float, v: float, a: float, b: float, c: float, radius: float) -> float:
    """In the ellipse's round frame, a pixel is a parallelogram with the sides (a, b) and (b, c)."""
    u, v = u - (a + b) / 2, v - (b + c) / 2
    area = _wedge(u, v, a, b, radius) + _wedge(u + a, v + b, b, c, radius)
    area += _wedge(u + a + b, v + b + c, -a, -b, radius) + _wedge(u + b, v + c, -b, -c, radius)
    return area / (2 * (a * c - b * b))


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
    sums: np.ndarray,
) -> None:
    ellipses, starts, all_values, rings_a_pixel = profiles
    for piece in range(first, last):
        row, source = apertures[pieces[piece, 0]], sources[pieces[piece, 0]]
        ellipse, values = ellipses[source], all_values[starts[source] : starts[source + 1]]
        a, b, c, radius, floor = row[2], row[3], row[4], row[5], row[6]
        corner = F(0) if len(taper) else np.sqrt((a + abs(b)) * (a + abs(b)) + (c + abs(b)) * (c + abs(b))) * F(0.5)
        steps_a_pixel = F(len(taper) - 1) / radius
        known = blank = squared = residual = own_known = hidden = own_squared = others = D(0)
        for y in range(pieces[piece, 1], pieces[piece, 2]):
            for x in range(pieces[piece, 3], pieces[piece, 4]):
                dx, dy = F(x) - row[0], F(y) - row[1]
                u, v = a * dx + b * dy, b * dx + c * dy
                distance, weight = np.sqrt(u * u + v * v), F(1)
                if distance >= radius + corner:
                    continue
                if len(taper):
                    step = min(int(distance * steps_a_pixel), len(taper) - 2)
                    weight = taper[step] + (distance * steps_a_pixel - F(step)) * (taper[step + 1] - taper[step])
                elif distance > radius - corner:
                    weight = F(_overlap(D(u), D(v), D(a), D(b), D(c), D(radius)))
                place = place_among_rings(ellipse, rings_a_pixel, F(x) - ellipse[0], F(y) - ellipse[1])[2]
                ring, own = int(place), F(0)
                if ring + 1 < len(values):
                    own = values[ring] + (place - F(ring)) * (values[ring + 1] - values[ring])
                if image[y, x] != image[y, x]:
                    blank, hidden = blank + D(weight), hidden + D(weight * own)
                    continue
                known, squared = known + D(weight), squared + D(weight * weight)
                residual += weight * (image[y, x] - model[y, x] - floor)
                own_known, own_squared = own_known + D(weight * own), own_squared + D(weight * weight * own)
                others += weight * (model[y, x] - own)
        for column, total in enumerate((known, blank, squared, residual, own_known, hidden, own_squared, others)):
            sums[piece, column] = total
