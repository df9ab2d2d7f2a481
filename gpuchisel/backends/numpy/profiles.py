"""Drawing elliptical profiles and their stars."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from gpuchisel.arrays.lanes import (
    FEW,
    RAMP,
    load,
    lowest_bit,
    root,
    steps_at,
    store,
    truncated,
    where,
)
from gpuchisel.arrays.scalars import at_most, known_and_at_least
from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.bits import ONE
from gpuchisel.backends.numpy.psf_rows import DealtPsf, dealt_psf, placed, starlight_from
from gpuchisel.backends.numpy.threads import LEAST_PIXELS_A_TASK, Threads
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.boxes import CELL
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.geometry.stars import REACH

Arrays: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, np.float32]
F, D = np.float32, np.float64
ROWS_A_TASK = 4 * CELL
COST_A_PIXEL = 8  # against a plain pass over an image
ROWS_AHEAD = 4  # each row of a small source is a cache miss


def draw(threads: Threads, profiles: Profiles, wanted: np.ndarray | None) -> np.ndarray:
    light, (height, width) = buffers.empty(profiles.shape), profiles.shape
    if wanted is None or light.size < LEAST_PIXELS_A_TASK or _area(wanted) > light.size / 4:
        wanted = np.array([[0, height, 0, width]], np.int32)  # one pass is quicker than many boxes
    threads.run(_draw, _bands(profiles), arrays_of(profiles), *_stars_and_boxes(profiles), wanted, light)
    return light


def _area(boxes: np.ndarray) -> int:
    return int(np.dot(boxes[:, 1] - boxes[:, 0], (boxes[:, 3] - boxes[:, 2]).astype(np.int64)))


def brightest(threads: Threads, profiles: Profiles) -> np.ndarray:
    light, owners = np.zeros(profiles.shape, F), np.zeros(profiles.shape, np.int32)
    threads.run(_brightest, _bands(profiles), arrays_of(profiles), *_stars_and_boxes(profiles), light, owners)
    return owners


def _bands(profiles: Profiles) -> list[tuple[int, int]]:
    """Cuts the image into bands that stay in the cache while they are drawn. A small image is one."""
    height, width = profiles.shape
    if height * width < LEAST_PIXELS_A_TASK:
        return [(0, height)]
    return [(top, min(top + ROWS_A_TASK, height)) for top in range(0, height, ROWS_A_TASK)]


def _stars_and_boxes(profiles: Profiles) -> tuple[DealtPsf, np.ndarray, np.ndarray]:
    return dealt_psf(profiles.psf), profiles.stars, profiles.boxes


def arrays_of(profiles: Profiles) -> Arrays:
    return profiles.ellipses, profiles.starts, profiles.values, profiles.rings_a_pixel


@helper
def last_radius(rings: int, rings_a_pixel: np.float32) -> float:
    """Gives the `ring_radius` of the last of so many rings."""
    return (rings - 1) * (rings + 7) / D(rings_a_pixel)


@helper
def columns_within(ellipse: np.ndarray, radius: float, dy: float, left: int, right: int) -> tuple[int, int]:
    """Gives the columns of one row, between those two, that may lie within an ellipse."""
    a, b, c = D(ellipse[2]), D(ellipse[3]), D(ellipse[4])
    per_xx, height = 1 / (a * a + b * b), (a * c - b * b) * dy
    middle = ellipse[0] - b * (a + c) * per_xx * dy
    half = np.sqrt(max(1.001 * radius * radius - height * height * per_xx, 0.0) * per_xx)
    first = at_most(known_and_at_least(middle - half + 0.99, D(left)), D(right))  # before it could overflow an integer
    return int(first), int(at_most(known_and_at_least(middle + half + 1.01, first), D(right)))


@helper
def columns_in_circle(middle: np.float32, radius: np.float32, dy: np.float32, width: int) -> tuple[int, int]:
    """Gives the columns of one row of the image that may lie within a circle."""
    half = np.sqrt(np.maximum(1.001 * radius * radius - dy * dy, 0.0))
    return max(int(middle - half + 0.99), 0), min(int(middle + half + 1.01), width)


@helper
def columns_from(x: int) -> Any:
    return load(RAMP, 0, FEW) + F(x)


@helper
def among_rings(ellipse: np.ndarray, rings: int, rings_a_pixel: np.float32, dx: Any, dy: Any) -> tuple[Any, ...]:
    """Gives FEW pixels' offsets in the round frame, their rings (0 beyond the last), and which lie within it."""
    u, v = ellipse[2] * dx + ellipse[3] * dy, ellipse[3] * dx + ellipse[4] * dy
    place = root(F(16) + root(u * u + v * v) * rings_a_pixel) - F(4)
    inside = place < F(rings - 1)
    return u, v, where(inside, place, 0), inside


@helper
def light_at(values: np.ndarray, place: Any, inside: np.uint64) -> Any:
    inner, slope = steps_at(values, place)
    return where(inside, inner + (place - truncated(place)) * slope, 0)


@compiled
def _draw(
    top: int,
    bottom: int,
    profiles: Arrays,
    psf: DealtPsf,
    stars: np.ndarray,
    boxes: np.ndarray,
    wanted: np.ndarray,
    light: np.ndarray,
) -> None:
    ellipses, starts, all_values, rings_a_pixel = profiles
    for box in range(len(wanted)):
        for y in range(max(wanted[box, 0], top), min(wanted[box, 1], bottom)):
            cleared = light[y, wanted[box, 2] : wanted[box, 3]]
            for x in range(len(cleared)):
                cleared[np.uint64(x)] = 0
    for n in range(len(ellipses)):
        ellipse, values = ellipses[n], all_values[starts[n] : starts[n + 1]]
        radius = last_radius(len(values), rings_a_pixel)
        for y in range(max(boxes[n, 0], top), min(boxes[n, 1], bottom)):
            dy, row = F(y) - ellipse[1], light[y]
            left, right = columns_within(ellipse, radius, dy, boxes[n, 2], boxes[n, 3])
            for x in range(left, right, FEW):
                _, _, place, inside = among_rings(ellipse, len(values), rings_a_pixel, columns_from(x) - ellipse[0], dy)
                store(row, x, load(row, x, FEW) + light_at(values, place, inside))
        if stars[n, REACH] > 0 and boxes[n, 0] < bottom and boxes[n, 1] > top:
            _draw_star(max(boxes[n, 0], top), min(boxes[n, 1], bottom), psf, stars[n], ellipse, light)


@helper
def _draw_star(top: int, bottom: int, psf: DealtPsf, star: np.ndarray, ellipse: np.ndarray, light: np.ndarray) -> None:
    places = placed(psf, ellipse)
    for y in range(top, bottom):
        dy, row = F(y) - ellipse[1], light[y]
        left, right = columns_in_circle(ellipse[0], star[REACH], dy, len(row))
        for x in range(left, right, FEW):
            dx = columns_from(x) - ellipse[0]
            store(row, x, load(row, x, FEW) + starlight_from(psf, places, star, dx * dx + dy * dy, y, x))


@compiled
def _brightest(
    top: int,
    bottom: int,
    profiles: Arrays,
    psf: DealtPsf,
    stars: np.ndarray,
    boxes: np.ndarray,
    light: np.ndarray,
    owners: np.ndarray,
) -> None:
    ellipses, starts, all_values, rings_a_pixel = profiles
    for n in range(len(ellipses)):
        ellipse, values = ellipses[n], all_values[starts[n] : starts[n + 1]]
        places = placed(psf, ellipse)
        for y in range(max(boxes[n, 0], top), min(boxes[n, 1], bottom)):
            for x in range(boxes[n, 2], boxes[n, 3], FEW):
                dx, dy = columns_from(x) - ellipse[0], F(y) - ellipse[1]
                _, _, place, inside = among_rings(ellipse, len(values), rings_a_pixel, dx, dy)
                own = light_at(values, place, inside) + starlight_from(psf, places, stars[n], dx * dx + dy * dy, y, x)
                brighter = own > load(light[y], x, FEW)
                store(light[y], x, where(brighter, own, load(light[y], x, FEW)))
                while brighter:
                    owners[y, x + lowest_bit(brighter)], brighter = n + 1, brighter & (brighter - ONE)
