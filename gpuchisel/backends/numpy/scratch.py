"""Work space for loops that search from pixel to pixel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuchisel.arrays.lanes import WORD, repeated, store, where
from gpuchisel.backends.numpy import buffers
from gpuchisel.backends.numpy.bits import BitMask, spread
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.common.compilation import compiled

FIRST_LENGTH = 1 << 14  # items of a work array, which grows if a loop runs out of room


def canvas(threads: Threads, mask: BitMask, value: int) -> np.ndarray:
    """Makes an int32 image with `value` on the mask and 0 on its neighbours.

    The rest is left unset, which saves a pass.
    """
    pixels, near = buffers.empty(mask.shape, np.int32), spread(threads, mask, 1, 8, None, erode=False)
    threads.split(_prime, len(pixels), pixels.size, mask.words, near.words, np.int32(value), pixels)
    return pixels


@compiled
def _prime(top: int, bottom: int, words: np.ndarray, near: np.ndarray, value: np.int32, out: np.ndarray) -> None:
    for y in range(top, bottom):
        for w in range(words.shape[1]):
            if near[y, w]:
                store(out[y], w * WORD, where(words[y, w], repeated(value, WORD), 0))


def resuming(loop: Callable[..., int], *arguments: Any) -> Callable[[int, int], None]:
    """Wrap loop(first, last, *arguments, pixels), which returns where it stopped for want of room.

    `pixels` has rows of (y, x). It is made larger, and the loop resumed, until the loop reaches `last`.
    """

    def run(first: int, last: int) -> None:
        length = FIRST_LENGTH
        while first < last:
            first = loop(first, last, *arguments, np.empty((length, 2), np.int32))
            length *= 8

    return run
