"""Growing labels into the pixels around them, each of which goes to the label that reaches it at least cost.

A region that holds only one label is given to it at once. Elsewhere, each pocket of unlabelled pixels gets its own
Dijkstra search. A step has one of only two costs, so two plain queues stay in order, and no heap is needed.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.indexing import numbering
from gpuchisel.arrays.lanes import ALL_AROUND, NEIGHBOURS, SIDES, around, lowest_bit, smallest, where
from gpuchisel.backends.numpy.bits import ONE, BitMask
from gpuchisel.backends.numpy.label import label
from gpuchisel.backends.numpy.runs import (
    ROW,
    START,
    STOP,
    Groups,
    Runs,
    from_pixels,
    hosts,
    overlay,
    paint,
    relabel,
    select,
)
from gpuchisel.backends.numpy.scratch import canvas
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import CLIMB_COST
from gpuchisel.common.compilation import compiled

LABEL_BITS = 32  # a key is a cost, and then a label
LEVEL = 1 << LABEL_BITS  # the cost of a step that does not climb, above a key's label
CLIMB = CLIMB_COST << LABEL_BITS  # and of one that does
NOBODY, UNREACHED = np.iinfo(np.int32).max, np.iinfo(np.int64).max


def grow(threads: Threads, seeds: Runs, into: BitMask, image: np.ndarray, connectivity: int) -> Runs:
    seeded = select(threads, seeds)
    zones = label(threads, into | seeded, connectivity)
    lowest, highest = hosts(threads, zones, seeds)
    uncontested, is_contested = relabel(zones, highest * (lowest == highest)), lowest < highest
    if not np.count_nonzero(is_contested):
        return Runs(uncontested.runs, seeds.count, seeds.shape)
    contested = relabel(zones, numbering(is_contested))
    arena = select(threads, contested)
    pockets = label(threads, arena - seeded, connectivity)

    owners = canvas(threads, arena, 0)
    paint(threads, owners, seeds, np.arange(1, seeds.count + 1))
    inputs = pockets.groups, image, ALL_AROUND if connectivity == 8 else SIDES

    def some(first: int, last: int) -> None:
        room = pockets.areas[first:last].max() + 1
        _spread(first, last, *inputs, np.empty((4, room), np.int32), np.empty(room, np.int64), owners)

    pockets.split_by_label(threads, 32, some)
    return overlay(uncontested, from_pixels(threads, owners, seeds.count, contested))


@compiled
def _spread(
    first: int,
    last: int,
    pockets: Groups,
    image: np.ndarray,
    steps: np.uint64,
    scratch: np.ndarray,
    keys: np.ndarray,
    owners: np.ndarray,
) -> None:
    """Until a pixel is settled, `owners` holds ~i, where i is its place in `keys`, `ys` and `xs`."""
    runs, begins = pockets
    ys, xs, level, climbs = scratch[0], scratch[1], scratch[2], scratch[3]
    for pocket in range(first, last):
        i = level_head = level_tail = climb_head = climb_tail = 0
        # Each pixel beside a seed starts with the cost of that step, in the queue for its kind of step.
        for r in range(begins[pocket], begins[pocket + 1]):
            row = runs[r, ROW]
            for column in range(runs[r, START], runs[r, STOP]):
                theirs = around(owners, row, column, 0)
                seeds = steps & (theirs > 0)
                easy = seeds & ~(around(image, row, column, 0) < image[row, column])
                key = (LEVEL if easy else CLIMB) + smallest(where(easy if easy else seeds, theirs, NOBODY))
                ys[i], xs[i], keys[i] = row, column, key if seeds else UNREACHED
                # It is written to both queues, and kept only by the one whose tail moves on, which needs no branch.
                level[level_tail] = climbs[climb_tail] = i
                level_tail, climb_tail, i = level_tail + (easy > 0), climb_tail + ((seeds > 0) > (easy > 0)), i + 1
        for j in range(i):
            owners[ys[j], xs[j]] = ~j

        # The cheaper of the two queues' heads is settled, and offers its label to its open neighbours.
        while level_head < level_tail or climb_head < climb_tail:
            if climb_head == climb_tail or (
                level_head < level_tail
                and keys[level[level_head]] >> LABEL_BITS <= keys[climbs[climb_head]] >> LABEL_BITS
            ):
                i, level_head = level[level_head], level_head + 1
            else:
                i, climb_head = climbs[climb_head], climb_head + 1
            y, x = ys[i], xs[i]
            if owners[y, x] > 0:
                continue
            onward, brighter = steps & (around(owners, y, x, 0) < 0), around(image, y, x, 0) > image[y, x]
            owners[y, x] = keys[i] & (LEVEL - 1)
            while onward:
                step, onward = lowest_bit(onward), onward & (onward - ONE)
                j, climbing = (
                    ~owners[y + NEIGHBOURS[step, 0], x + NEIGHBOURS[step, 1]],
                    brighter >> np.uint64(step) & ONE > 0,
                )
                offer = keys[i] + (CLIMB if climbing else LEVEL)
                # A lower label at the same cost replaces the key, but the pixel is queued already.
                cheaper = offer >> LABEL_BITS < keys[j] >> LABEL_BITS
                keys[j] = offer if offer < keys[j] else keys[j]
                level[level_tail] = climbs[climb_tail] = j
                level_tail, climb_tail = level_tail + (cheaper > climbing), climb_tail + (cheaper & climbing)
