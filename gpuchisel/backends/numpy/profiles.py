"""Drawing elliptical profiles, and comparing them with an image."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import Probes, RingSums, SourceSums
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.host.profiles import CELL, Profiles, place_among_rings

Arrays: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, np.float32]
F = np.float32
ROWS_A_TASK = 4 * CELL
COST_A_PIXEL = 8  # against a plain pass over an image
SOURCE_SUMS = len(SourceSums._fields)


def draw(threads: Threads, profiles: Profiles, with_owners: bool) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the profiles; or the brightest one's light, and its number."""
    light = buffers.empty(profiles.shape)
    owners = buffers.empty(profiles.shape, np.int32) if with_owners else np.empty((0, 0), np.int32)
    spans = [(top, min(top + ROWS_A_TASK, len(light))) for top in range(0, len(light), ROWS_A_TASK)]
    threads.run(_draw, spans, arrays_of(profiles), profiles.boxes, light, owners)
    return light, owners


def compare(
    threads: Threads, image: np.ndarray, model: np.ndarray | None, profiles: Profiles, probes: Probes, clip: float
) -> tuple[RingSums, SourceSums]:
    """A tall profile is cut into bands, each with sums of its own, so that threads share it and change no sum."""
    top, bottom, left, right = profiles.boxes.T
    bands = np.maximum(-((top - bottom) // ROWS_A_TASK), 1)
    owners = np.repeat(np.arange(len(profiles)), bands)
    first = top[owners] + ROWS_A_TASK * (np.arange(len(owners)) - (bands.cumsum() - bands)[owners])
    tasks = np.column_stack(
        [owners, first, np.minimum(first + ROWS_A_TASK, bottom[owners]), left[owners], right[owners]]
    )
    banded = profiles if len(owners) == len(profiles) else profiles.taken(owners)
    rings, sums = np.zeros((len(banded.values), 3)), np.zeros((len(owners), SOURCE_SUMS))
    costs = np.concatenate([[0], np.cumsum((tasks[:, 2] - tasks[:, 1]) * (tasks[:, 4] - tasks[:, 3]) + 1)])
    threads.run(
        _compare,
        threads.weighted_spans(costs, COST_A_PIXEL * int(costs[-1])),
        image,
        image if model is None else model,
        model is None,
        arrays_of(banded),
        tasks,
        np.column_stack(probes).astype(F),
        F(clip),
        rings,
        sums,
    )
    if banded is profiles:
        return RingSums(*rings.T), SourceSums(*sums.T)
    places = profiles.starts[owners[banded.owners]] + banded.rings
    return (
        RingSums(*(np.bincount(places, each) for each in rings.T)),
        SourceSums(*np.add.reduceat(sums, bands.cumsum() - bands).T),
    )


def arrays_of(profiles: Profiles) -> Arrays:
    return profiles.ellipses, profiles.starts, profiles.values, profiles.rings_a_pixel


@helper
def _columns(
    ellipse: np.ndarray, rings: int, rings_a_pixel: np.float32, dy: float, left: int, right: int
) -> tuple[int, int]:
    """Those of one row that may lie within the last ring."""
    radius = (rings - 1) * (rings + 7) / rings_a_pixel
    xx, xy = ellipse[2] ** 2 + ellipse[3] ** 2, ellipse[3] * (ellipse[2] + ellipse[4])
    middle, half = ellipse[0] - xy * dy / xx, np.sqrt(max(1.001 * radius * radius * xx - dy * dy, 0.0)) / xx
    return max(int(middle - half), left), min(int(middle + half) + 2, right)


@compiled
def _draw(top: int, bottom: int, profiles: Arrays, boxes: np.ndarray, light: np.ndarray, owners: np.ndarray) -> None:
    ellipses, starts, all_values, rings_a_pixel = profiles
    with_owners = len(owners) > 0
    for y in range(top, bottom):
        for x in range(light.shape[1]):
            light[y, x] = 0
        for x in range(owners.shape[1]):
            owners[y, x] = 0
    for n in range(len(ellipses)):
        ellipse, values = ellipses[n], all_values[starts[n] : starts[n + 1]]
        for y in range(max(boxes[n, 0], top), min(boxes[n, 1], bottom)):
            dy, row = F(y) - ellipse[1], light[y]
            left, right = _columns(ellipse, len(values), rings_a_pixel, dy, boxes[n, 2], boxes[n, 3])
            for x in range(np.uint32(left), np.uint32(max(right, left))):
                place = place_among_rings(ellipse, rings_a_pixel, F(x) - ellipse[0], dy)[2]
                ring = np.uint32(place)
                if ring + 1 >= len(values):
                    continue
                own = values[ring] + (place - F(ring)) * (values[ring + np.uint32(1)] - values[ring])
                if not with_owners:
                    row[x] += own
                elif own > row[x]:
                    row[x], owners[y, x] = own, n + 1


@compiled
def _compare(
    first: int,
    last: int,
    image: np.ndarray,
    model: np.ndarray,
    alone: bool,
    profiles: Arrays,
    tasks: np.ndarray,
    probes: np.ndarray,
    clip: float,
    all_rings: np.ndarray,
    all_sums: np.ndarray,
) -> None:
    ellipses, starts, all_values, rings_a_pixel = profiles
    for n in range(first, last):
        ellipse, values, sums = ellipses[n], all_values[starts[n] : starts[n + 1]], all_sums[n]
        rings, probe = all_rings[starts[n] : starts[n + 1]], probes[tasks[n, 0]]
        noise, floor, per_window = probe[0], probe[1], F(1) / (probe[2] * probe[2])
        for y in range(tasks[n, 1], tasks[n, 2]):
            dy, seen, drawn = F(y) - ellipse[1], image[y], model[y]
            left, right = _columns(ellipse, len(values), rings_a_pixel, dy, tasks[n, 3], tasks[n, 4])
            for x in range(np.uint32(left), np.uint32(max(right, left))):
                dx = F(x) - ellipse[0]
                u, v, place = place_among_rings(ellipse, rings_a_pixel, dx, dy)
                inner = np.uint64(np.uint32(place))
                if int(inner) + 1 >= len(values):
                    continue
                outer, share = inner + np.uint64(1), place - F(inner)
                slope = values[outer] - values[inner]
                own = values[inner] + share * slope
                total = own if alone else drawn[x]
                others, limit, known = total - own, clip * (noise + total * F(0.125)), seen[x] == seen[x]
                misfit = min(max(seen[x] - total - floor, -limit), limit) if known else F(0)
                crowding = others / (noise + own * F(0.5))
                weight = F(1) / (F(1) + crowding * crowding) if known else F(0)
                for ring, part in ((inner, F(1) - share), (outer, share)):
                    rings[ring, 0] += part
                    rings[ring, 1] += part * weight
                    rings[ring, 2] += part * weight * misfit

                window = F(1) - (dx * dx + dy * dy) * per_window
                if window > 0:
                    window = (window * window) * (window * window)
                    light = window * (own + misfit)
                    sums[0 if known else 8] += window
                    sums[1] += window * others
                    sums[2] += light
                    sums[3] += light * dx
                    sums[4] += light * dy
                    sums[5] += light * dx * dx
                    sums[6] += light * dy * dy
                    sums[7] += light * dx * dy

                squared = u * u + v * v
                if slope != 0 and squared > 0:
                    scale = noise + own * F(0.25)
                    fall = -slope * place * (F(8) + place) / (F(8) + F(2) * place) / scale
                    pull = weight * fall * (misfit / scale) / squared
                    sums[9] += pull * (u * u - v * v)
                    sums[10] += pull * (F(2) * u * v)
                    sums[11] += weight * fall * fall * F(0.5)
