import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.backends.conftest import Case
from tests.reference import measure as reference
from tests.reference.pixels import render


@pytest.fixture(params=[0.6, 0], ids=["patches", "empty"])
def scenes(request, cases):
    """Each case with its labels on the backend, as an array, and as one mask a label; and an image with blanks."""
    made = []
    for case in cases:
        array, count = case.random_labels(coverage=request.param)
        made.append(
            (
                case,
                case.labels(array, count),
                array,
                [array == n + 1 for n in range(count)],
                case.random_image(0.1),
            )
        )
    return made


def test_areas_boxes_touching_and_hosts(backend, scenes):
    for case, labels, _, each, _ in scenes:
        mask, (others, count) = case.random_mask(0.01), case.random_labels(coverage=0.1)
        assert_array_equal(backend.areas(labels), [inside.sum() for inside in each])
        assert_array_equal(np.transpose(backend.boxes(labels)), [reference.box(inside) for inside in each])
        assert_array_equal(backend.touching(labels, case.mask(mask)), [mask[inside].any() for inside in each])
        assert_array_equal(backend.hosts(labels, case.labels(others, count)), [others[i].max(initial=0) for i in each])


@pytest.mark.parametrize("name", ["mean", "max", "totals"])
def test_reduce_inside_and_on_the_rim(backend, scenes, name):
    for case, labels, array, each, image in scenes:
        grid = case.random_grid()
        level = grid.map(case.rng.normal(size=grid.shape), smooth=True)
        for given, values in [(case.image(image), image), (level, render(level))]:
            assert_allclose(
                backend.reduce(labels, given, name),
                [reference.statistic(values[i], name) for i in each],
                rtol=1e-6,
            )
        expected = [reference.statistic(image[reference.rim(array, n + 1)], name) for n in range(labels.count)]
        assert_allclose(backend.reduce_rim(labels, case.image(image), name), expected, rtol=1e-6)


def test_borders(backend, scenes):
    for case, labels, array, _, image in scenes:
        assert_allclose(backend.borders(labels, case.image(image)), reference.borders(array, image), rtol=1e-6)


def test_borders_of_labels_that_each_touch_all_the_others(backend):
    """There are more pairs than a GPU's first table has room for."""
    case = Case(backend, (60, 70), 0)
    array, image = case.rng.integers(1, 41, case.shape), case.random_image()
    assert_allclose(backend.borders(case.labels(array, 40), case.image(image)), reference.borders(array, image), 1e-5)


def test_moments(backend, scenes):
    for case, labels, _, each, image in scenes:
        std = np.abs(case.random_image())
        found = backend.moments(labels, case.image(image), case.image(std), backend.boxes(labels))
        assert_allclose(found.matrix, [reference.moments(inside, image, std) for inside in each], rtol=1e-9)


def test_annuli(backend, scenes):
    for case, labels, _, each, image in scenes:
        circles = case.rng.uniform(1, 50, (labels.count, 3)).astype(np.float32)
        expected = [reference.annuli(inside, image, circle) for inside, circle in zip(each, circles, strict=True)]
        assert_allclose(backend.annuli(labels, case.image(image), circles), expected, atol=1e-4)


def test_shifted_sums(backend, cases):
    for case in cases[4:]:
        array, count = case.random_labels(coverage=0.2)
        array = np.pad(array[3:-3, 3:-3], 3)
        image, shifts = case.random_image(0.005), case.rng.integers(-3, 4, (count, 5, 2), np.int32)
        expected = [[reference.shifted_sum(array == n + 1, image, shift) for shift in shifts[n]] for n in range(count)]
        assert_allclose(backend.shifted_sums(case.labels(array, count), case.image(image), shifts), expected, rtol=1e-9)


def test_moments_about_a_corner_outside_the_image(backend, cases):
    case = cases[-1]
    (array, count), image = case.random_labels(), case.image(case.random_image())
    labels = case.labels(array, count)
    boxes = backend.boxes(labels)._replace(top=np.full(count, -50, np.int32), left=np.full(count, -7, np.int32))
    sums, (y, x) = backend.moments(labels, image, image, boxes), np.indices(case.shape)
    for found, places in (sums.y, y + 50), (sums.x, x + 7):
        assert_allclose(found, np.bincount(array.ravel(), places.ravel(), count + 1)[1:])


@pytest.mark.parametrize("reach", [0, 2, 9])
def test_squares_at(backend, cases, reach):
    for case, count in zip(cases, [0, 1, *[40] * (len(cases) - 2)], strict=True):
        image, side = case.random_image(0.1), 2 * reach + 1
        y, x = (case.rng.uniform(-3, length + 2, count) for length in case.shape)
        continued = np.pad(image, reach + 3, "edge")
        corners = zip(np.rint(y).astype(int) + 3, np.rint(x).astype(int) + 3, strict=True)
        expected = np.reshape(
            [continued[top : top + side, left : left + side] for top, left in corners], (-1, side, side)
        )
        assert_array_equal(backend.squares_at(case.image(image), x, y, reach), expected)
