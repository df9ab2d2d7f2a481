"""Finding what seeds reach through a mask, which is far cheaper than labelling all of it.

The reached pixels spread along a row 64 at a time, by arithmetic on the mask's words. Sweeps down and up the image
carry them from row to row, and revisit only the rows beside one that has gained pixels.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.numpy.bits import ALL, ONE, TOP_BIT, ZERO, BitMask
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper

COST_A_WORD = 8  # against a pixel's in a plain pass


def reached(threads: Threads, mask: BitMask, seeds: BitMask, connectivity: int) -> BitMask:
    """Finds the mask's regions that hold a seed.

    Each band fills by itself, and then the rows beside the seams fill the rest.
    """
    (height, width), diagonals = mask.words.shape, ALL if connectivity == 8 else ZERO
    found, stale = np.empty_like(mask.words), np.ones(height, bool)

    def fill(top: int, bottom: int) -> None:
        _fill(
            mask.words[top:bottom], diagonals, np.zeros((2, width + 2), np.uint64), stale[top:bottom], found[top:bottom]
        )

    def band(top: int, bottom: int) -> None:
        np.bitwise_and(mask.words[top:bottom], seeds.words[top:bottom], out=found[top:bottom])
        fill(top, bottom)

    bands = threads.spans(height, COST_A_WORD * height * width)
    threads.run(band, bands)
    if len(bands) > 1:
        for seam, _ in bands[1:]:
            stale[seam - 1 : seam + 1] = True
        fill(0, height)
    return BitMask(found, mask.width)


@compiled
def _fill(mask: np.ndarray, diagonals: np.uint64, work: np.ndarray, stale: np.ndarray, found: np.ndarray) -> None:
    """Sweep down and up over the rows that are `stale`, because one beside them has gained pixels."""
    height, downward, going = len(mask), True, True
    while going:
        going = False
        for step in range(height):
            y = step if downward else height - 1 - step
            if stale[y]:
                stale[y], up, down = False, max(y - 1, 0), min(y + 1, height - 1)
                if _extend(mask[y], found[up], found[down], diagonals, work[0], work[1], found[y]):
                    stale[up] = stale[down] = going = True
                    stale[y] = False
        downward = not downward


@helper
def _extend(
    mask: np.ndarray,
    up: np.ndarray,
    down: np.ndarray,
    diagonals: np.uint64,
    near: np.ndarray,
    new: np.ndarray,
    row: np.ndarray,
) -> bool:
    """Fills one row from those beside it, and says whether it gained. `near` has an empty word at each end."""
    width, gained = len(mask), ZERO
    for w in range(width):
        near[w + 1] = up[w] | down[w]
    for w in range(width):
        beside = near[w + 1] << ONE | near[w] >> TOP_BIT | near[w + 1] >> ONE | near[w + 2] << TOP_BIT
        new[w] = _along_runs((row[w] | near[w + 1] | beside & diagonals) & mask[w], mask[w])
    # A run may cross from one word into the next: first to the right, and then to the left.
    for w in range(1, width):
        if new[w - 1] >> TOP_BIT & mask[w] & ~new[w]:
            new[w] |= _along_runs(ONE, mask[w])
    for w in range(width - 2, -1, -1):
        if new[w + 1] << TOP_BIT & mask[w] & ~new[w]:
            new[w] |= _along_runs(ONE << TOP_BIT, mask[w])
    for w in range(width):
        gained |= new[w] ^ row[w]
        row[w] = new[w]
    return gained != ZERO


@helper
def _along_runs(seeds: np.uint64, mask: np.uint64) -> np.uint64:
    """Returns the runs of the mask that hold a seed: upwards by a sum's carries, and downwards in doubling steps."""
    seeds |= (mask + seeds ^ mask) & mask
    for doubling in range(6):
        step = np.uint64(1 << doubling)
        seeds |= mask & seeds >> step
        mask &= mask >> step
    return seeds
