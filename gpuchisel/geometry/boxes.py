"""The boxes around ellipses, and the squares that they are cut into."""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.common.compilation import compiled

CELL = 32
"""The side of the squares by which profiles are found, and into which their work is cut."""


def boxes_around(ellipses: np.ndarray, radii: np.ndarray, shape: Shape, margin: float = 0.0) -> np.ndarray:
    boxes, radii = np.empty((len(ellipses), 4), np.int32), np.array(np.broadcast_to(radii, len(ellipses)), np.float64)
    _boxes(np.array(ellipses, np.float64, order="C"), radii, float(margin), int(shape[0]), int(shape[1]), boxes)
    return boxes


def cross_the_edge(ellipses: np.ndarray, radii: np.ndarray, shape: Shape) -> np.ndarray:
    (x, y, a, b, c), (height, width) = ellipses.T, shape
    tall, wide = radii * np.hypot(a, b), radii * np.hypot(b, c)
    return (np.minimum(y, height - 1 - y) + 0.5 < tall) | (np.minimum(x, width - 1 - x) + 0.5 < wide)


def by_cell(boxes: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Lists the boxes that reach into each cell, in reading order. Returns where each list starts, and the lists."""
    down, across = (-(-side // CELL) for side in shape)
    spans = (boxes + np.array([0, CELL - 1, 0, CELL - 1], np.int32)) // CELL
    listed = np.maximum(spans[:, 1] - spans[:, 0], 0) * np.maximum(spans[:, 3] - spans[:, 2], 0).astype(np.int64)
    starts, members = np.zeros(down * across + 1, np.int64), np.empty(listed.sum(), np.int32)
    _list_by_cell(spans, across, starts, members)
    return starts, members


def pieces_of(boxes: np.ndarray) -> np.ndarray:
    """Cuts each box into squares of a cell's side, as int32 rows of (box, top, bottom, left, right)."""
    boxes = np.array(boxes, np.int32, order="C")
    tall, wide = np.maximum((boxes[:, 1::2] - boxes[:, ::2] + (CELL - 1)) // CELL, 0).T
    pieces = np.empty(((tall * wide.astype(np.int64)).sum(), 5), np.int32)
    _cut(boxes, pieces)
    return pieces


def added_by_box(pieces: np.ndarray, sums: np.ndarray, count: int) -> np.ndarray:
    """Turns a row of sums a piece into a column a box. They are added in their order, so no schedule changes them."""
    return np.array([np.bincount(pieces[:, 0], each, count) for each in sums.T], np.float64)


@compiled
def _cut(boxes: np.ndarray, pieces: np.ndarray) -> None:
    count = 0
    for n in range(len(boxes)):
        for y in range(boxes[n, 0], boxes[n, 1], CELL):
            for x in range(boxes[n, 2], boxes[n, 3], CELL):
                for column, value in enumerate((n, y, min(y + CELL, boxes[n, 1]), x, min(x + CELL, boxes[n, 3]))):
                    pieces[count, column] = value
                count += 1


@compiled
def _list_by_cell(spans: np.ndarray, across: int, starts: np.ndarray, members: np.ndarray) -> None:
    """Does a counting sort. The second pass fills each list from its end, which leaves `starts` at its start."""
    for filling in (False, True):
        for n in range(len(spans) - 1, -1, -1):
            for row in range(spans[n, 0], spans[n, 1]):
                for cell in range(row * across + spans[n, 2], row * across + spans[n, 3]):
                    starts[cell] += -1 if filling else 1
                    if filling:
                        members[starts[cell]] = n
        for cell in range(1, 0 if filling else len(starts)):
            starts[cell] += starts[cell - 1]


@compiled
def _boxes(ellipses: np.ndarray, radii: np.ndarray, margin: float, height: int, width: int, boxes: np.ndarray) -> None:
    for n in range(len(boxes)):
        b = ellipses[n, 3]
        for side, middle, own, length in (
            (0, ellipses[n, 1], ellipses[n, 2], height),
            (2, ellipses[n, 0], ellipses[n, 4], width),
        ):
            half = radii[n] * np.sqrt(own * own + b * b) + margin
            for end, place in (side, np.ceil(middle - half)), (side + 1, np.floor(middle + half) + 1):
                boxes[n, end] = min(place, length) if place > 0 else 0
