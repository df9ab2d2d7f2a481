"""The golden-section search for the mirror mode (paper, appendix C), over all tiles in step.

The mode is the value about which a tile's lower values, mirrored, best match its higher ones. Each comparison is made
on the backend. A GPU would wait for every one, so the search asks at once for the next few that it may come to need.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpuchisel.backends.protocol import OVERSHOT
from gpuchisel.common.compilation import compiled, helper

LOWEST_QUANTILE = 0.01  # at which the search for the mode begins, as in the paper
HIGHEST_QUANTILE = 0.51  # and ends: signal only ever puts the median above the mode
GOLDEN_CUT = (3 - 5**0.5) / 2  # of an interval, at which a golden-section search tries its next point
NARROWEST_BRACKET = 3  # values: a narrower bracket has no room for two inner points
TOLERANCE = 0.01  # of the sum of the inner points: a bracket narrower than this ends the search
GOOD_SYMMETRICITY = 0.2  # above which a mode is trusted, as in the paper
FINISHED = -1
"""The mirror position sent for a tile whose search has ended."""
UNKNOWN = -1  # marks a distance that has not been measured yet


def mirror_modes(
    counts: np.ndarray, distance: Callable[[np.ndarray], np.ndarray], least_quantile: float = 0.0, at_once: int = 1
) -> np.ndarray:
    """Returns the index of the mode among each tile's `counts` sorted values.

    `distance` takes `at_once` rows of one mirror position a tile, and returns how far each mirrored distribution
    strays. Those are the next that the search may need. It ends early once its mode lies below `least_quantile`.
    """
    brackets, last = np.empty((len(counts), 4), np.int64), np.maximum(counts - 1, 0)
    brackets[:, 0], brackets[:, 1] = np.rint(LOWEST_QUANTILE * last), np.rint(HIGHEST_QUANTILE * last)
    brackets[:, 2:] = UNKNOWN
    floors, futures = least_quantile * (counts - 1.0), np.empty((2 * at_once + 1, 3), np.int64)
    mirrors, distances = np.empty((at_once, len(counts)), np.int32), np.empty((0, len(counts)), np.int32)
    while rows := _advance(brackets, floors, distances, futures, mirrors):
        distances = np.ascontiguousarray(distance(mirrors[:rows]), np.int32)
    return ((brackets[:, 0] + brackets[:, 1]) // 2).astype(np.int32)


@helper
def _cut(start: int, end: int) -> int:
    return start + int(np.floor(np.float32(GOLDEN_CUT) * np.float32(end - start)))


@helper
def _trial(low: int, high: int, best: int, floor: float) -> int:
    trial = _cut(best, high if high - best > best - low else low)
    going = high - low > NARROWEST_BRACKET and high - low >= TOLERANCE * (best + trial) and high >= floor
    return trial if going else FINISHED


@helper
def _narrowed(low: int, high: int, best: int, trial: int, better: bool) -> tuple[int, int, int]:
    best, loser = (trial, best) if better else (best, trial)
    return (loser, high, best) if loser < best else (low, loser, best)


@helper
def _is_like_the_last(brackets: np.ndarray, tile: int) -> bool:
    """Says whether a tile's search stands where the last tile's does, so that it needs the same trials."""
    own, last = brackets[tile], brackets[tile - 1]
    return (own[0], own[1], own[2], own[3] == UNKNOWN) == (last[0], last[1], last[2], last[3] == UNKNOWN)


@compiled
def _advance(
    brackets: np.ndarray,
    floors: np.ndarray,
    distances: np.ndarray,
    futures: np.ndarray,
    mirrors: np.ndarray,
) -> int:
    """Take each (low, high, best, its distance) as far as the `distances` of the last `mirrors` allow.

    Those are then replaced by the next to try, whose number of rows is returned.
    """
    rows = 0
    for tile in range(len(brackets)):
        low, high, best, least = brackets[tile, 0], brackets[tile, 1], brackets[tile, 2], brackets[tile, 3]
        if least == UNKNOWN:
            best = _cut(high, low)
        wanted = _trial(low, high, best, floors[tile])
        for row in range(len(distances)):  # each comes after those that lead to it
            mirror, distance = mirrors[row, tile], distances[row, tile]
            if mirror == FINISHED or wanted == FINISHED:
                break
            if least == UNKNOWN:
                least = distance
            elif mirror == wanted:
                # If either mirror overshoots, the mode is taken to lie on the lower one's side.
                higher = mirror > best
                upward = max(distance, least) < OVERSHOT and (distance <= least if higher else least <= distance)
                low, high, best = _narrowed(low, high, best, mirror, upward == higher)
                least, wanted = distance if upward == higher else least, _trial(low, high, best, floors[tile])
        brackets[tile, 0], brackets[tile, 1], brackets[tile, 2], brackets[tile, 3] = low, high, best, least

        if tile and floors[tile] == floors[tile - 1] and _is_like_the_last(brackets, tile):  # as most are at first
            for row in range(len(mirrors)):
                mirrors[row, tile] = mirrors[row, tile - 1]
            continue

        # Each trial may turn out better or worse, so the next trials form a tree, which is listed level by level.
        asked, seen, known = 0, 0, 1
        if least == UNKNOWN and wanted != FINISHED:
            mirrors[0, tile], asked = best, 1
        futures[0, 0], futures[0, 1], futures[0, 2] = low, high, best
        while seen < known and asked < len(mirrors):
            low, high, best = futures[seen, 0], futures[seen, 1], futures[seen, 2]
            trial, seen = _trial(low, high, best, floors[tile]), seen + 1
            if trial != FINISHED:
                mirrors[asked, tile], asked = trial, asked + 1
                for better in (True, False):
                    futures[known, 0], futures[known, 1], futures[known, 2] = _narrowed(low, high, best, trial, better)
                    known += 1
        for row in range(asked, len(mirrors)):
            mirrors[row, tile] = FINISHED
        rows = max(rows, asked)
    return rows
