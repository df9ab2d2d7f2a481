"""Labels that lie within others, as clumps do within objects."""

from __future__ import annotations

import numpy as np

from gpuchisel.common.compilation import compiled, helper

AT_ONCE = 32  # pixels


def with_owners(owners: np.ndarray, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Extends `owners`, which gives each inner label's outer one, to the labels on these pixels."""
    owners = np.append(owners, np.zeros(max(inner.max(initial=0) + 1 - len(owners), 0), np.int32))
    _note_owners(_flat(inner), _flat(outer), owners)
    return owners


def renumbered(numbers: np.ndarray, rest: int, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Gives each inner label its entry in `numbers`, and `rest` to the other pixels that have an outer label."""
    out = np.empty(inner.shape, np.int32)
    _renumber(_flat(inner), _flat(outer), _flat(numbers), rest, out.reshape(-1))
    return out


def _flat(labels: np.ndarray) -> np.ndarray:
    return np.require(labels, np.int32, ["C", "A", "W", "E"]).reshape(-1)


@compiled
def _note_owners(inner: np.ndarray, outer: np.ndarray, owners: np.ndarray) -> None:
    for start in range(0, len(inner), AT_ONCE):
        for pixel in range(start, _end_if_labelled(inner, start)):
            if inner[pixel] > 0:
                owners[inner[pixel]] = outer[pixel]


@compiled
def _renumber(inner: np.ndarray, outer: np.ndarray, numbers: np.ndarray, rest: int, out: np.ndarray) -> None:
    for pixel in range(len(out)):
        out[pixel] = rest if outer[pixel] else 0
    for start in range(0, len(inner), AT_ONCE):
        for pixel in range(start, _end_if_labelled(inner, start)):
            if 0 < inner[pixel] < len(numbers):
                out[pixel] = numbers[inner[pixel]]


@helper
def _end_if_labelled(labels: np.ndarray, start: int) -> int:
    """Says where the pixels from `start` on end; or returns `start`, if they are all 0, as most are."""
    if start + AT_ONCE > len(labels):
        return len(labels)
    found = False
    for step in range(AT_ONCE):
        found |= labels[np.uint64(start + step)] != 0
    return start + AT_ONCE * found
