"""The boxes around ellipses, and the squares that they are cut into."""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.arrays.indexing import nearest_pixel, starts_of
from gpuchisel.arrays.scalars import at_most
from gpuchisel.arrays.types import Shape
from gpuchisel.common.compilation import compiled, helper

CELL = 32
"""The side of the squares by which profiles are found, and into which their work is cut."""
PAIRS_A_BOX = 8  # centres in each box, on average, for which there is room at first; a crowd takes a second try


def boxes_around(ellipses: np.ndarray, radii: np.ndarray, shape: Shape, margin: float = 0.0) -> np.ndarray:
    """Gives int32 rows of (top, bottom, left, right), within the image. The ends are not included."""
    boxes = np.empty((len(ellipses), 4), np.int32)
    _boxes(*_sized(ellipses, radii), float(margin), (int(shape[0]), int(shape[1])), boxes)
    return boxes


def cross_the_edge(ellipses: np.ndarray, radii: np.ndarray, shape: Shape) -> np.ndarray:
    crossing = np.empty(len(ellipses), bool)
    _cross_the_edge(*_sized(ellipses, radii), (int(shape[0]), int(shape[1])), crossing)
    return crossing


def _sized(ellipses: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives the ellipses, and a radius for each, in the one form for which the loops are compiled."""
    for_each = np.empty(len(ellipses))
    for_each[:] = radii
    return np.ascontiguousarray(ellipses, np.float32), for_each


def lie_on(places: np.ndarray, shape: Shape) -> np.ndarray:
    """Marks the complex places that lie on a pixel of the image."""
    (height, width), x, y = shape, places.real + 0.5, places.imag + 0.5
    return (x >= 0) & (x <= width) & (y >= 0) & (y <= height)


def cells_in(shape: Shape) -> Shape:
    """Counts the cells down an image, and across it."""
    return -(-shape[0] // CELL), -(-shape[1] // CELL)


def by_cell(boxes: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Lists the boxes that reach into each cell, in reading order. Returns where each list starts, and the lists."""
    down, across = cells_in(shape)
    starts = np.zeros(down * across + 1, np.int64)
    _list_by_cell(boxes, across, starts, np.empty(0, np.int32))
    starts = starts_of(starts)[1:]  # so far, where each list ends
    members = np.empty(starts[-1], np.int32)
    _list_by_cell(boxes, across, starts, members)
    return starts, members


def share_a_cell(boxes: np.ndarray, others: np.ndarray, shape: Shape) -> np.ndarray:
    """Marks the boxes that reach into a cell that one of the others reaches into."""
    found, (down, across) = np.empty(len(boxes), bool), cells_in(shape)
    _share_a_cell(boxes, others, np.zeros((down + 1, across + 1), np.int32), found)
    return found


def centres_in_boxes(ellipses: np.ndarray, boxes: np.ndarray, shape: Shape) -> np.ndarray:
    """Lists each ellipse whose centre's pixel lies in another one's box, and under it that other one."""
    (down, across), room = cells_in(shape), PAIRS_A_BOX * len(boxes)
    starts, centres = np.zeros(down * across + 1, np.int32), np.empty((len(boxes), 3), np.int32)
    _sort_centres(ellipses, int(shape[0]), int(shape[1]), across, starts, centres)
    while True:
        pairs = np.empty((2, room + 1), np.int64)
        if (found := _centres_in_boxes(boxes, across, starts, centres, pairs)) <= room:
            return pairs[:, :found]
        room = found


def pieces_of(boxes: np.ndarray) -> np.ndarray:
    """Cuts each box into squares of a cell's side, as int32 rows of (box, top, bottom, left, right)."""
    boxes = np.array(boxes, np.int32, order="C")
    pieces = np.empty((_cut(boxes, np.empty((0, 5), np.int32)), 5), np.int32)
    _cut(boxes, pieces)
    return pieces


def added_by_box(pieces: np.ndarray, sums: np.ndarray, count: int) -> np.ndarray:
    """Turns a row of sums a piece into a row a box. They are added in their order, so no schedule changes them."""
    totals = np.zeros((count, sums.shape[1]))
    _add_by_box(pieces, np.ascontiguousarray(sums, np.float64), totals)
    return totals


@compiled
def _cut(boxes: np.ndarray, pieces: np.ndarray) -> int:
    """Counts the pieces, and lists them if there is room."""
    count = 0
    for n in range(len(boxes)):
        bottom, right = boxes[n, 1], boxes[n, 3]
        for y in range(boxes[n, 0], bottom, CELL):
            for x in range(boxes[n, 2], right, CELL):
                if len(pieces):
                    pieces[count, 0], pieces[count, 1], pieces[count, 3] = n, y, x
                    pieces[count, 2] = y + CELL if y + CELL < bottom else bottom
                    pieces[count, 4] = x + CELL if x + CELL < right else right
                count += 1
    return count


@compiled
def _add_by_box(pieces: np.ndarray, sums: np.ndarray, totals: np.ndarray) -> None:
    for piece in range(len(pieces)):
        total, share = totals[pieces[piece, 0]], sums[piece]
        for column in range(len(total)):
            total[column] += share[column]


@helper
def _cells_from(start: int, end: int) -> range:
    """Gives the cells along one axis that a span of pixels reaches into."""
    return range(start // CELL, (end + CELL - 1) // CELL)


@compiled
def _list_by_cell(boxes: np.ndarray, across: int, starts: np.ndarray, members: np.ndarray) -> None:
    """Does one pass of a counting sort.

    Without `members` it counts. With them it fills each list from its end, which leaves `starts` at its start.
    """
    for n in range(len(boxes) - 1, -1, -1):
        for row in _cells_from(boxes[n, 0], boxes[n, 1]):
            for column in _cells_from(boxes[n, 2], boxes[n, 3]):
                cell = row * across + column
                if len(members):
                    starts[cell] -= 1
                    members[starts[cell]] = n
                else:
                    starts[cell] += 1


@compiled
def _share_a_cell(boxes: np.ndarray, others: np.ndarray, reached: np.ndarray, found: np.ndarray) -> None:
    """`reached` comes to count the cells above and to the left of each corner, so that a box needs only its four."""
    for n in range(len(others)):
        for row in _cells_from(others[n, 0], others[n, 1]):
            for column in _cells_from(others[n, 2], others[n, 3]):
                reached[row + 1, column + 1] = 1
    for row in range(1, len(reached)):
        above, own, in_the_row = reached[row - 1], reached[row], 0
        for column in range(len(own)):
            in_the_row += own[column]
            own[column] = above[column] + in_the_row
    for n in range(len(boxes)):
        top, bottom = reached[boxes[n, 0] // CELL], reached[(boxes[n, 1] + CELL - 1) // CELL]
        left, right = boxes[n, 2] // CELL, (boxes[n, 3] + CELL - 1) // CELL
        found[n] = bottom[right] - bottom[left] > top[right] - top[left]


@helper
def _centre_pixel(ellipse: np.ndarray, height: int, width: int) -> tuple[int, int]:
    return nearest_pixel(np.float64(ellipse[1]), height), nearest_pixel(np.float64(ellipse[0]), width)


@compiled
def _sort_centres(
    ellipses: np.ndarray, height: int, width: int, across: int, starts: np.ndarray, centres: np.ndarray
) -> None:
    """Sorts the centres by cell, as rows of (index, y, x), and finds where each cell's begin."""
    for n in range(len(ellipses)):
        y, x = _centre_pixel(ellipses[n], height, width)
        starts[y // CELL * across + x // CELL] += 1
    total = 0
    for cell in range(len(starts)):
        starts[cell] = total = total + starts[cell]
    for n in range(len(ellipses)):
        y, x = _centre_pixel(ellipses[n], height, width)
        cell = y // CELL * across + x // CELL
        starts[cell] = place = starts[cell] - 1
        centres[place, 0], centres[place, 1], centres[place, 2] = n, y, x


@compiled
def _centres_in_boxes(
    boxes: np.ndarray, across: int, starts: np.ndarray, centres: np.ndarray, pairs: np.ndarray
) -> int:
    """Counts the pairs, and lists as many as there is room for. The last column of `pairs` takes the rest."""
    found, room = 0, pairs.shape[1] - 1
    for n in range(len(boxes)):
        top, bottom, left, right = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        first, end = left // CELL, (right + CELL - 1) // CELL
        for row in _cells_from(top, bottom):
            for place in range(starts[row * across + first], starts[row * across + end]):
                inner, y, x = centres[place, 0], centres[place, 1], centres[place, 2]
                slot = found if found < room else room  # every candidate is written, since a branch costs more
                pairs[0, slot], pairs[1, slot] = inner, n
                found += (inner != n) & (top <= y) & (y < bottom) & (left <= x) & (x < right)
    return found


@helper
def _pixel_within(place: float, side: int) -> int:
    return (int(place) if place < side else side) if place > 0 else 0


@helper
def half_sides(ellipse: np.ndarray, radius: float) -> tuple[float, float]:
    """Gives half the height, and half the width, of an ellipse of that radius."""
    a, b, c = np.float64(ellipse[2]), np.float64(ellipse[3]), np.float64(ellipse[4])
    return radius * math.sqrt(a * a + b * b), radius * math.sqrt(c * c + b * b)


@helper
def set_box(box: np.ndarray, ellipse: np.ndarray, tall: float, wide: float, shape: Shape) -> None:
    """Makes a box reach so far from an ellipse's centre."""
    x, y = np.float64(ellipse[0]), np.float64(ellipse[1])
    box[0], box[1] = _pixel_within(np.ceil(y - tall), shape[0]), _pixel_within(np.floor(y + tall) + 1, shape[0])
    box[2], box[3] = _pixel_within(np.ceil(x - wide), shape[1]), _pixel_within(np.floor(x + wide) + 1, shape[1])


@compiled
def _boxes(ellipses: np.ndarray, radii: np.ndarray, margin: float, shape: Shape, boxes: np.ndarray) -> None:
    for n in range(len(boxes)):
        tall, wide = half_sides(ellipses[n], radii[n])
        set_box(boxes[n], ellipses[n], tall + margin, wide + margin, shape)


@compiled
def _cross_the_edge(ellipses: np.ndarray, radii: np.ndarray, shape: Shape, crossing: np.ndarray) -> None:
    for n in range(len(crossing)):
        crossing[n] = crosses_the_edge(ellipses[n], radii[n], shape)


@helper
def crosses_the_edge(ellipse: np.ndarray, radius: float, shape: Shape) -> bool:
    x, y, (tall, wide) = ellipse[0], ellipse[1], half_sides(ellipse, radius)
    return at_most(y, shape[0] - 1 - y) + 0.5 < tall or at_most(x, shape[1] - 1 - x) + 0.5 < wide
