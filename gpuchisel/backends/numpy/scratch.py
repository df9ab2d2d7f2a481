"""Work space for loops that cannot know beforehand how much they need."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

FIRST_LENGTH = 1 << 14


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
