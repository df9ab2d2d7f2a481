import numpy as np
import pytest

from gpuchisel.geometry.boxes import CELL, boxes_around, by_cell, centres_in_boxes, cross_the_edge, share_a_cell
from gpuchisel.geometry.profiles import ellipses_of

SHAPE = (150, 210)


@pytest.fixture(params=[6, 90], ids=["sparse", "crowded"])
def circles(request):
    """Their rows, their boxes, and for each a map of the cells that it reaches into."""
    rng = np.random.default_rng(0)
    ellipses = np.column_stack([rng.uniform(0, [209, 149], (80, 2)), np.tile([1, 0, 1], (80, 1))]).astype(np.float32)
    boxes, cells = boxes_around(ellipses, rng.uniform(1, request.param, 80), SHAPE), np.zeros((80, 5, 7), bool)
    for reached, (top, bottom, left, right) in zip(cells, boxes, strict=True):
        reached[np.ix_(np.arange(top, bottom) // CELL, np.arange(left, right) // CELL)] = True
    return ellipses, boxes, cells.reshape(80, -1)


def test_cells(circles):
    _, boxes, cells = circles
    starts, members = by_cell(boxes, SHAPE)
    assert [list(each) for each in np.split(members, starts[1:-1])] == [list(np.flatnonzero(c)) for c in cells.T]
    assert list(share_a_cell(boxes, boxes[:3], SHAPE)) == list((cells & cells[:3].any(axis=0)).any(axis=1))


def test_centres_in_boxes(circles):
    ellipses, (top, bottom, left, right) = circles[0], circles[1].T
    x, y = np.rint(ellipses[:, :2]).T[..., None]
    inside = (top <= y) & (y < bottom) & (left <= x) & (x < right) & ~np.eye(80, dtype=bool)
    assert sorted(centres_in_boxes(*circles[:2], SHAPE).T.tolist()) == np.argwhere(inside).tolist()


def test_ellipses_that_cross_the_edge():
    rng, turn = np.random.default_rng(0), np.exp(1j * np.linspace(0, 2 * np.pi, 2000))
    centre, shear = rng.uniform(0, 209, 80) + 1j * rng.uniform(0, 149, 80), rng.normal(0, 0.4, (80, 2)) @ [1, 1j]
    ellipses, radii = ellipses_of(centre, shear), rng.uniform(1, 40, 80)
    a, b, c = ellipses[:, 2:].T[..., None]
    outline = centre[:, None] + radii[:, None] * turn / np.hypot(
        a * turn.real + b * turn.imag, b * turn.real + c * turn.imag
    )
    outside = (np.abs(outline.real - 104.5) > 105) | (np.abs(outline.imag - 74.5) > 75)
    assert list(cross_the_edge(ellipses, radii, SHAPE)) == list(outside.any(axis=1))
