"""Growth by least cost: Dijkstra's search in each connected zone, with one queue for each cost of a step."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.numpy.bits import BitMask
from gpuchisel.backends.numpy.label import label
from gpuchisel.backends.numpy.runs import (
    ROW,
    START,
    STOP,
    Runs,
    from_pixels,
    hosts,
    overlay,
    paint,
    relabel,
    select,
)
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import CLIMB_COST
from gpuchisel.host.arrays import numbering
from gpuchisel.jit import compiled

UNREACHED = np.iinfo(np.int32).max
STEPS = np.array([(-1, 0), (0, -1), (0, 1), (1, 0), (-1, -1), (-1, 1), (1, -1), (1, 1)])


def grow(threads: Threads, seeds: Runs, into: BitMask, image: np.ndarray, connectivity: int) -> Runs:
    zones = label(threads, into | select(threads, seeds), connectivity)
    lowest, highest = hosts(zones, seeds)
    uncontested = relabel(zones, np.where(lowest == highest, highest, 0))
    contested = relabel(zones, numbering(lowest < highest))

    owners, costs = np.zeros(image.shape, np.int32), np.zeros(image.size, np.int32)
    paint(threads, owners, seeds, np.arange(1, seeds.count + 1))
    groups = contested.groups

    def some(first: int, last: int) -> None:
        queues = np.empty((2, contested.areas[first:last].max() + 1), np.int32)
        _spread(first, last, *groups, image.shape, image.ravel(), connectivity, queues, costs, owners.ravel())

    threads.run(some, contested.label_spans(threads, effort=16))
    return overlay(uncontested, from_pixels(threads, owners, seeds.count, contested))


@compiled
def _spread(
    first: int,
    last: int,
    runs: np.ndarray,
    begins: np.ndarray,
    shape: tuple[int, int],
    values: np.ndarray,
    connectivity: int,
    queues: np.ndarray,
    costs: np.ndarray,
    owners: np.ndarray,
) -> None:
    """Costs are 0 on seeds and outside the zone, so that no step can lower them."""
    height, width = shape
    level, climbs = queues[0], queues[1]
    for zone in range(first, last):
        level_head = level_tail = climb_head = climb_tail = 0
        for r in range(begins[zone], begins[zone + 1]):
            for pixel in range(runs[r, ROW] * width + runs[r, START], runs[r, ROW] * width + runs[r, STOP]):
                costs[pixel] = 0 if owners[pixel] else UNREACHED
                level[level_tail] = pixel
                level_tail += owners[pixel] > 0
        while level_head < level_tail or climb_head < climb_tail:
            if climb_head == climb_tail or (
                level_head < level_tail and costs[level[level_head]] <= costs[climbs[climb_head]]
            ):
                here, level_head = level[level_head], level_head + 1
            else:
                here, climb_head = climbs[climb_head], climb_head + 1
            y = np.int64(np.uint32(here) // np.uint32(width))
            x = here - y * width
            value, cost, owner = values[here], costs[here], owners[here]
            for step in range(connectivity):
                ny, nx = y + STEPS[step, 0], x + STEPS[step, 1]
                if np.uint64(ny) >= np.uint64(height) or np.uint64(nx) >= np.uint64(width):
                    continue
                there = np.uint64(ny * width + nx)
                if costs[there] <= cost:
                    continue
                climbing = values[there] > value
                offer = cost + (CLIMB_COST if climbing else 1)
                if offer < costs[there]:
                    costs[there], owners[there] = offer, owner
                    level[level_tail] = climbs[climb_tail] = there
                    level_tail, climb_tail = level_tail + 1 - climbing, climb_tail + climbing
                elif offer == costs[there] and owner < owners[there]:
                    owners[there] = owner
