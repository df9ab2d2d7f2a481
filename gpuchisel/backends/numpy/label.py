"""Labelling the connected regions of a mask.

The mask's bits are first turned into horizontal runs. Runs that touch in neighbouring rows are joined by union-find, in
which each points to an earlier run of its region. Threads take bands of rows, and the seams are joined last.
"""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.lanes import count_bits, lowest_bit
from gpuchisel.backends.numpy.bits import ALL, ONE, TOP_BIT, ZERO, BitMask
from gpuchisel.backends.numpy.runs import LABEL, ROW, START, STOP, Runs
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled, helper


def mask_runs(threads: Threads, mask: BitMask) -> Runs:
    """Returns the mask's runs, all labelled 1."""
    begins, runs = _allocate(mask)

    def band(top: int, bottom: int) -> None:
        _extract(top, bottom, mask.words, begins, runs)
        runs[begins[top] : begins[bottom], LABEL] = 1

    threads.run(band, threads.weighted_spans(begins, 8 * len(runs) + mask.words.size))
    return Runs(runs, 1, mask.shape)


def label(threads: Threads, mask: BitMask, connectivity: int) -> Runs:
    """While runs are being joined, the LABEL column holds an earlier run of the same region."""
    words, (begins, runs) = mask.words, _allocate(mask)
    if not len(runs):
        return Runs(runs, 0, mask.shape, mask)
    diagonals = ALL if connectivity == 8 else ZERO
    bands = threads.weighted_spans(begins, 16 * len(runs) + 2 * words.size)

    def band(top: int, bottom: int) -> None:
        _extract(top, bottom, words, begins, runs)
        _join(top + 1, bottom, words, begins, diagonals, runs)

    threads.run(band, bands)
    for seam, _ in bands[1:]:
        _join(seam, seam + 1, words, begins, diagonals, runs)
    return Runs(runs, _number(runs), mask.shape, mask)


def _allocate(mask: BitMask) -> tuple[np.ndarray, np.ndarray]:
    begins = np.zeros(len(mask.words) + 1, np.int64)
    return begins, np.empty((_count(mask.words, begins), 4), np.int32)


@compiled
def _count(words: np.ndarray, begins: np.ndarray) -> int:
    """Finds where each row's runs begin, and returns their number."""
    total = 0
    for y in range(len(words)):
        carry = ZERO
        for word in words[y]:
            total += count_bits(word & ~(word << ONE | carry))
            carry = word >> TOP_BIT
        begins[y + 1] = total
    return total


@compiled
def _extract(top: int, bottom: int, words: np.ndarray, begins: np.ndarray, runs: np.ndarray) -> None:
    for y in range(top, bottom):
        started = stopped = begins[y]
        carry = ZERO
        for w in range(words.shape[1]):
            word = words[y, w]
            left = word << ONE | carry
            starts, stops, carry = word & ~left, left & ~word, word >> TOP_BIT
            while starts:
                runs[started, ROW], runs[started, LABEL] = y, started
                runs[started, START] = 64 * w + lowest_bit(starts)
                starts, started = starts & (starts - ONE), started + 1
            while stops:
                runs[stopped, STOP] = 64 * w + lowest_bit(stops)
                stops, stopped = stops & (stops - ONE), stopped + 1
        if carry:
            runs[stopped, STOP] = 64 * words.shape[1]


@compiled
def _join(top: int, bottom: int, words: np.ndarray, begins: np.ndarray, diagonals: np.uint64, runs: np.ndarray) -> None:
    """Join the runs of each row to those of the row before. Two runs that touch do so where the later one starts."""
    for y in range(top, bottom):
        last_up, last_here, carry_up, carry_here = begins[y - 1] - 1, begins[y] - 1, ZERO, ZERO
        for w in range(words.shape[1]):
            up, here = words[y - 1, w], words[y, w]
            up_left, left = up << ONE | carry_up, here << ONE | carry_here
            # A run starts at a set bit whose left neighbour is clear.
            up_starts, starts = up & ~up_left, here & ~left
            contacts = starts & (up | up_left & diagonals) | up_starts & (here | left & diagonals)
            while contacts:
                # Counting the starts up to the lowest contact gives the two runs that meet there.
                so_far = contacts ^ (contacts - ONE)
                a = _root(runs, last_up + count_bits(up_starts & so_far))
                b = _root(runs, last_here + count_bits(starts & so_far))
                runs[a, LABEL] = runs[b, LABEL] = a if a < b else b
                contacts &= ~so_far
            last_up, last_here = last_up + count_bits(up_starts), last_here + count_bits(starts)
            carry_up, carry_here = up >> TOP_BIT, here >> TOP_BIT


@helper
def _root(runs: np.ndarray, run: int) -> int:
    while runs[run, LABEL] != run:
        # Pointing each run at its grandparent halves the path for the next search.
        runs[run, LABEL] = runs[runs[run, LABEL], LABEL]
        run = runs[run, LABEL]
    return run


@compiled
def _number(runs: np.ndarray) -> int:
    count = 0
    for r in range(len(runs)):
        # A root takes the next number. Any other run points to an earlier one, which has its number by now.
        earlier = runs[r, LABEL]
        count += earlier == r
        runs[r, LABEL] = count if earlier == r else runs[earlier, LABEL]
    return count
