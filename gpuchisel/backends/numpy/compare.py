"""Comparing elliptical profiles with an image.

A source's rows are short and ragged, so its pixels are first packed end to end in a batch. Each kind of sum then takes
a short loop of its own over that, which the processor overlaps far better than one long one.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.lanes import (
    COPIES,
    FEW,
    add_to_bins,
    at,
    load,
    magnitude,
    prefetch,
    put,
    repeated,
    steps_at,
    total,
    truncated,
    where,
    widened,
)
from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.profiles import (
    COST_A_PIXEL,
    ROWS_A_TASK,
    ROWS_AHEAD,
    Arrays,
    D,
    F,
    among_rings,
    arrays_of,
    columns_from,
    columns_within,
    last_radius,
)
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import Probes, RingSums, SourceSums
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.profiles import Profiles

SOURCE_SUMS = SourceSums.WIDTH
BATCH = 400  # pixels, which stay in the nearest cache
DX, DY, SEEN, DRAWN, PLACE, INSIDE, OWN, SLOPE, MISFIT, WEIGHT, FIELDS = range(11)
OWNER, TOP, BOTTOM, LEFT, RIGHT, FIRST_RING, COST_BEFORE, TASK_COLUMNS = range(8)
NO_TASKS = np.empty((0, TASK_COLUMNS), np.int64)
FAR = F(1e9)


def compare(
    threads: Threads, image: np.ndarray, model: np.ndarray | None, profiles: Profiles, probes: Probes, clip: float
) -> tuple[RingSums, SourceSums]:
    """Compares the image with each profile, ring by ring.

    A tall profile is cut into bands, each with sums of its own, so that threads share it and change no sum.
    """
    boxes, count = profiles.ring_boxes, len(profiles)
    tasks = np.empty((_list_tasks(boxes, profiles.starts, NO_TASKS), TASK_COLUMNS), np.int64)
    _list_tasks(boxes, profiles.starts, tasks)
    starts, costs = tasks[:, FIRST_RING], tasks[:, COST_BEFORE]
    rings, sums = np.empty((starts[-1], RingSums.WIDTH)), np.zeros((len(tasks), SOURCE_SUMS))
    drawn, arrays, looks = image if model is None else model, arrays_of(profiles), np.array(probes, F).T.copy()

    def some(start: int, stop: int) -> None:
        bins = buffers.work_space("bins", (1 << profiles.most_rings.bit_length(), COPIES, FEW), D)
        batch = buffers.work_space("batch", (FIELDS, BATCH + 2 * FEW))
        _compare(start, stop, image, drawn, model is None, arrays, tasks, looks, F(clip), batch, bins, rings, sums)

    threads.split_by_cost(some, costs, COST_A_PIXEL)
    for task, owner in enumerate(tasks[count:-1, OWNER].tolist(), count):
        rings[starts[owner] : starts[owner + 1]] += rings[starts[task] : starts[task + 1]]
        sums[owner] += sums[task]
    return RingSums.of(rings[: starts[count]]), SourceSums.of(sums[:count])


@compiled
def _list_tasks(boxes: np.ndarray, starts: np.ndarray, tasks: np.ndarray) -> int:
    """Counts the rows of `tasks`, and fills them if there is room.

    Each profile's first band comes first, then all the further bands, and last a row with the totals alone.
    """
    count = rings = cost = 0
    for further in False, True:
        for n in range(len(boxes)):
            top, end = boxes[n, 0], boxes[n, 1]
            for y in range(top + ROWS_A_TASK, end, ROWS_A_TASK) if further else range(top, top + 1, 1):
                bottom = y + ROWS_A_TASK if y + ROWS_A_TASK < end else end
                if len(tasks):
                    task = tasks[count]
                    task[OWNER], task[FIRST_RING], task[COST_BEFORE] = n, rings, cost
                    task[TOP], task[BOTTOM], task[LEFT], task[RIGHT] = y, bottom, boxes[n, 2], boxes[n, 3]
                count, rings = count + 1, rings + starts[n + 1] - starts[n]
                cost += (bottom - y) * (boxes[n, 3] - boxes[n, 2]) + 1
    if len(tasks):
        tasks[count, FIRST_RING], tasks[count, COST_BEFORE] = rings, cost
    return count + 1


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
    clip: np.float32,
    batch: np.ndarray,
    bins: np.ndarray,
    rings: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Gathers the sums of some tasks.

    `bins` gather what the pixels just outside each ring give to it, and then what they give to the next.
    """
    ellipses, starts, all_values, rings_a_pixel = profiles
    for task in range(first, last):
        n, y, x = tasks[task, OWNER], tasks[task, TOP], 0
        ellipse, values, probe = ellipses[n], all_values[starts[n] : starts[n + 1]], probes[n]
        radius = last_radius(len(values), rings_a_pixel)
        for ring in range(len(values)):
            for copy in range(COPIES):
                put(bins[ring], copy, 0, repeated(0.0, FEW))
        while y < tasks[task, BOTTOM]:
            y, x, size = _pack(image, model, ellipse, radius, tasks[task], y, x, batch)
            _place(batch, size, ellipse, values, rings_a_pixel)
            _weigh(batch, size, alone, probe[0], probe[1], clip)
            _add_to_rings(batch, size, bins)
            _add_windowed(batch, size, probe[2], sums[task])
            _add_stretch(batch, size, ellipse, probe[0], sums[task])
        for ring in range(len(values)):
            for column in range(rings.shape[1]):
                found = 0.0
                for copy in range(COPIES):
                    found += bins[ring, copy, column] + (bins[ring - 1, copy, FEW // 2 + column] if ring else 0.0)
                rings[tasks[task, FIRST_RING] + ring, column] = found


@helper
def _pack(
    image: np.ndarray,
    model: np.ndarray,
    ellipse: np.ndarray,
    radius: float,
    task: np.ndarray,
    y: int,
    x: int,
    batch: np.ndarray,
) -> tuple[int, int, int]:
    """Packs pixels from (y, x) on until the batch is full. Returns where the next begins, and this one's size."""
    size = 0
    while y < task[BOTTOM] and size < BATCH:
        dy, ahead = F(y) - ellipse[1], min(y + ROWS_AHEAD, task[BOTTOM] - 1)
        left, right = columns_within(ellipse, radius, dy, task[LEFT], task[RIGHT])
        x = max(x, left)
        while x < right and size < BATCH:
            prefetch(image[ahead], x + FEW // 2)
            prefetch(model[ahead], x + FEW // 2)
            put(batch, DX, size, columns_from(x) - ellipse[0])
            put(batch, DY, size, repeated(dy, FEW))
            put(batch, SEEN, size, load(image[y], x, FEW))
            put(batch, DRAWN, size, load(model[y], x, FEW))
            size, x = size + min(right - x, FEW), x + FEW
        if x >= right:
            y, x = y + 1, 0
    for field in DX, DY, SEEN, DRAWN:  # the last lanes lie outside every profile
        put(batch, field, size, repeated(FAR, FEW))
    return y, x, size


@helper
def _place(batch: np.ndarray, size: int, ellipse: np.ndarray, values: np.ndarray, rings_a_pixel: np.float32) -> None:
    for i in range(0, size, FEW):
        _, _, place, inside = among_rings(ellipse, len(values), rings_a_pixel, at(batch, DX, i), at(batch, DY, i))
        put(batch, PLACE, i, place)
        put(batch, INSIDE, i, where(inside, repeated(F(1), FEW), 0))
    for i in range(0, size, FEW):
        place = at(batch, PLACE, i)
        inner, slope = steps_at(values, place)
        put(batch, OWN, i, inner + (place - truncated(place)) * slope)
        put(batch, SLOPE, i, slope)


@helper
def _weigh(batch: np.ndarray, size: int, alone: bool, noise: np.float32, floor: np.float32, clip: np.float32) -> None:
    for i in range(0, size, FEW):
        own, seen = at(batch, OWN, i), where(at(batch, INSIDE, i) > 0, at(batch, SEEN, i), np.nan)
        drawn = own if alone else at(batch, DRAWN, i)
        limit, misfit = clip * (noise + magnitude(drawn) * F(0.125)), seen - drawn - floor
        misfit = where(misfit < F(0) - limit, F(0) - limit, misfit)
        crowding = (drawn - own) / (noise + own * F(0.5))
        put(batch, DRAWN, i, drawn)
        put(batch, MISFIT, i, where(seen == seen, where(misfit > limit, limit, misfit), 0))
        put(batch, WEIGHT, i, where(seen == seen, F(1) / (F(1) + crowding * crowding), 0))


@helper
def _add_to_rings(batch: np.ndarray, size: int, bins: np.ndarray) -> None:
    for i in range(0, size, FEW):
        place, weight, misfit = at(batch, PLACE, i), at(batch, WEIGHT, i), at(batch, MISFIT, i)
        share, nothing = place - truncated(place), repeated(F(0), FEW)
        rest = at(batch, INSIDE, i) - share
        near, far = rest * weight, share * weight
        add_to_bins(bins, place, (rest, near, near * misfit, nothing, share, far, far * misfit, nothing))


@helper
def _add_windowed(batch: np.ndarray, size: int, radius: np.float32, sums: np.ndarray) -> None:
    clear = blank = others = light = x = y = xx = yy = xy = repeated(0.0, FEW)
    per_window = F(1) / (radius * radius)
    for i in range(0, size, FEW):
        dx, dy = at(batch, DX, i), at(batch, DY, i)
        window = F(1) - (dx * dx + dy * dy) * per_window
        if window > 0:
            window = where(window > 0, (window * window) * (window * window), 0) * at(batch, INSIDE, i)
            own, known = at(batch, OWN, i), where(at(batch, SEEN, i) == at(batch, SEEN, i), window, 0)
            lit = window * (own + at(batch, MISFIT, i))
            clear, blank = clear + widened(known), blank + widened(window - known)
            others, light = others + widened(window * (at(batch, DRAWN, i) - own)), light + widened(lit)
            x, xx, xy = x + widened(lit * dx), xx + widened(lit * dx * dx), xy + widened(lit * dx * dy)
            y, yy = y + widened(lit * dy), yy + widened(lit * dy * dy)
    for column, each in enumerate((clear, others, light, x, y, xx, yy, xy, blank)):
        sums[column] += total(each)


@helper
def _add_stretch(batch: np.ndarray, size: int, ellipse: np.ndarray, noise: np.float32, sums: np.ndarray) -> None:
    cos = sin = stiffness = repeated(0.0, FEW)
    for i in range(0, size, FEW):
        if not magnitude(at(batch, SLOPE, i)) > 0:  # beyond the profile's end
            continue
        dx, dy, place, weight = at(batch, DX, i), at(batch, DY, i), at(batch, PLACE, i), at(batch, WEIGHT, i)
        u, v = ellipse[2] * dx + ellipse[3] * dy, ellipse[3] * dx + ellipse[4] * dy
        squared, scale = u * u + v * v, noise + at(batch, OWN, i) * F(0.25)
        fall = (F(0) - at(batch, SLOPE, i)) * place * (F(8) + place) / (F(8) + F(2) * place) / scale
        pull = where(squared > 0, weight * fall * (at(batch, MISFIT, i) / scale) / squared, 0)
        cos, sin = cos + widened(pull * (u * u - v * v)), sin + widened(pull * (F(2) * u * v))
        stiffness += widened(weight * fall * fall * F(0.5))
    for column, each in enumerate((cos, sin, stiffness), SOURCE_SUMS - 3):
        sums[column] += total(each)
