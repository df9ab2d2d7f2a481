"""Growth by least cost: Dijkstra's search in each connected zone.

Pixels join one queue as they are claimed, in order of cost and then of label, so the first claim on a pixel is final.
Two cursors follow the queue: one takes each pixel's level steps, and the other, further behind, its climbs.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.numpy.bits import ONE, BitMask, lowest_bit
from gpuchisel.backends.numpy.label import label
from gpuchisel.backends.numpy.lanes import ALL_AROUND, NEIGHBOURS, SIDES, around
from gpuchisel.backends.numpy.runs import (
    LABEL,
    ROW,
    START,
    STOP,
    Groups,
    Runs,
    canvas,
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

COST = 1 << 32  # a key is a cost, and then a label
NEVER = np.iinfo(np.int64).max


def grow(threads: Threads, seeds: Runs, into: BitMask, image: np.ndarray, connectivity: int) -> Runs:
    zones = label(threads, into | select(threads, seeds), connectivity)
    lowest, highest = hosts(zones, seeds)
    uncontested = relabel(zones, np.where(lowest == highest, highest, 0))
    contested = relabel(zones, numbering(lowest < highest))

    owners = canvas(threads, image.shape)
    paint(threads, owners, contested, -np.arange(1, contested.count + 1))  # negative is unclaimed
    starts = _by_zone(seeds, owners, contested.count)
    paint(threads, owners, seeds, np.arange(1, seeds.count + 1))
    steps = ALL_AROUND if connectivity == 8 else SIDES

    def some(first: int, last: int) -> None:
        room = contested.areas[first:last].max() + 1
        _spread(first, last, starts, image, steps, np.empty((room, 2), np.int32), np.empty(room, np.int64), owners)

    threads.run(some, contested.label_spans(threads, effort=16))
    return overlay(uncontested, from_pixels(threads, owners, seeds.count, contested))


def _by_zone(seeds: Runs, negative_zones: np.ndarray, zones: int) -> Groups:
    """The seeds' runs in each zone, in order of their own labels."""
    runs = seeds.groups[0]
    zone = negative_zones[runs[:, ROW], runs[:, START]]
    runs = runs.compress(zone, axis=0)
    runs[:, LABEL] = -zone.compress(zone)
    return Runs(runs, zones, seeds.shape).groups


@compiled
def _spread(
    first: int,
    last: int,
    starts: Groups,
    image: np.ndarray,
    steps: np.uint64,
    queue: np.ndarray,
    keys: np.ndarray,
    owners: np.ndarray,
) -> None:
    runs, begins = starts
    for zone in range(first, last):
        level = climb = tail = 0
        for r in range(begins[zone], begins[zone + 1]):
            row = runs[r, ROW]
            for column in range(runs[r, START], runs[r, STOP]):
                queue[tail, 0], queue[tail, 1], keys[tail] = row, column, owners[row, column]
                tail += (around(owners, row, column, 0) < 0) & steps > 0
        while climb < tail:
            level_key, climb_key = keys[level] + COST if level < tail else NEVER, keys[climb] + CLIMB_COST * COST
            climbing = climb_key < level_key
            here, key = (climb, climb_key) if climbing else (level, level_key)
            level, climb = level + 1 - climbing, climb + climbing
            y, x = queue[here, 0], queue[here, 1]
            claimed = (around(owners, y, x, 0) < 0) & steps
            if not climbing:
                claimed &= ~(around(image, y, x, 0) > image[y, x])
            while claimed:
                step = lowest_bit(claimed)
                ny, nx = y + NEIGHBOURS[step, 0], x + NEIGHBOURS[step, 1]
                queue[tail, 0], queue[tail, 1], keys[tail], owners[ny, nx] = ny, nx, key, key & (COST - 1)
                claimed, tail = claimed & (claimed - ONE), tail + 1
