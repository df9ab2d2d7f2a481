import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from tests.backends.conftest import Case
from tests.reference import regions as reference
from tests.reference.pixels import structure


def spiral(side):
    """A one-pixel corridor that winds inward, holding the distance along it; 0 in its walls."""
    out, (y, x), (dy, dx), distance = np.zeros((side, side), np.float32), (0, 0), (0, 1), 1
    out[0, 0] = 1
    for length in [side - 1, *np.repeat(np.arange(side - 1, 0, -2), 2)]:
        for _ in range(length):
            y, x, distance = y + dy, x + dx, distance + 1
            out[y, x] = distance
        dy, dx = dx, -dy
    return out


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("fraction", [0, 0.1, 0.42, 0.6, 1])
def test_label(backend, cases, fraction, connectivity):
    for case in cases:
        mask = case.random_mask(fraction)
        expected, count = ndimage.label(mask, structure(connectivity))
        labels = backend.label(case.mask(mask), connectivity)
        assert labels.count == count
        assert_array_equal(case.label_array(labels), expected)


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("least", [None, 1, 7, 2**40])
def test_choosing_among_regions(backend, cases, least, connectivity):
    for case in cases:
        mask, seeds = case.random_mask(0.5, 0.6), case.random_mask(0.03)
        array, count = ndimage.label(mask, structure(connectivity))
        for labels in backend.label(~case.mask(~mask), connectivity), case.labels(array, count):
            found = backend.select_touching(labels, case.mask(seeds), least)
            assert_array_equal(case.mask_array(found), reference.select_touching(array, seeds, least))
            large = np.bincount(array.ravel())[1:] >= (least or 3)
            kept = backend.drop_small(labels, least or 3)
            assert kept.count == large.sum()
            assert_array_equal(case.label_array(kept), np.r_[0, large.cumsum() * large][array])


@pytest.mark.parametrize("least", [None, 5])
@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize(("fraction", "blur"), [(0.45, 0), (0.6, 0.6), (0.98, 0)])
def test_reached(backend, cases, connectivity, least, fraction, blur):
    for case in cases:
        mask, seeds = case.random_mask(fraction, blur), case.random_mask(0.002)
        expected = reference.select_touching(ndimage.label(mask, structure(connectivity))[0], seeds, least)
        assert_array_equal(
            case.mask_array(backend.reached(case.mask(mask), case.mask(seeds), connectivity, least)), expected
        )


def test_any_logic_on_masks(backend, cases):
    for case in cases:
        pairs = [(array := case.random_mask(0.5), case.mask(array)) for _ in range(5)]
        for _ in range(12):
            (a, on_a), (b, on_b) = (pairs[each] for each in case.rng.integers(len(pairs), size=2))
            choices = [(a & b, on_a & on_b), (a | b, on_a | on_b), (a & ~b, on_a - on_b), (~a, ~on_a)]
            pairs.append(choices[case.rng.integers(4)])
        for array, mask in pairs[::-1]:
            assert backend.count_tiles(mask, case.random_grid()).sum() == array.sum()
            assert_array_equal(case.mask_array(backend.dilate(mask, 1, 4)), ndimage.binary_dilation(array))
            assert_array_equal(case.mask_array(mask), array)


def test_renumbering_and_combining(backend, cases):
    for case in cases:
        (array, count), keep = case.random_labels(), case.random_mask(0.5, 1)
        labels, table = case.labels(array, count), case.rng.integers(0, 5, count)
        relabelled = backend.relabel(labels, table)
        assert relabelled.count == table.max()
        assert_array_equal(case.label_array(relabelled), np.r_[0, table][array])
        assert_array_equal(case.mask_array(backend.select(labels, table > 2)), np.r_[0, table][array] > 2)
        large = np.bincount(array.ravel(), minlength=count + 1)[1:] >= 9
        assert backend.drop_small(labels, 9).count == large.sum()
        assert_array_equal(case.label_array(backend.drop_small(labels, 9)), np.r_[0, large.cumsum() * large][array])
        inside, outside = backend.restrict(labels, case.mask(keep)), backend.restrict(labels, case.mask(~keep))
        assert_array_equal(case.label_array(inside), array * keep)
        assert_array_equal(case.label_array(backend.overlay(inside, outside)), array)


def test_restrict_above(backend, cases):
    for case in cases:
        (array, count), chequered = case.random_labels(), np.indices(case.shape).sum(axis=0) % 2 * 8 - 4.0
        levels = case.rng.integers(-2, 3, count) / 2  # which many pixels equal
        for image in case.random_image(0.1, steps=2), -chequered:
            kept = backend.restrict_above(case.labels(array, count), case.image(image), levels)
            assert kept.count == count
            assert_array_equal(case.label_array(kept), array * (image > np.r_[0, levels][array]))


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize(
    ("steps", "blur", "coverage"), [(None, 1, 1), (None, 0, 0.7), (2, 2, 0.9), (1, 0, 1), (9, 1, 0)]
)
def test_flood_equals_the_sorted_sweep(backend, cases, steps, blur, coverage, keep):
    for case in cases:
        image, within = case.random_image(steps=steps, blur=blur), case.random_mask(coverage, 2)
        clumps, expected = (
            backend.flood(case.image(image), case.mask(within), keep),
            reference.flood(image, within, keep),
        )
        assert clumps.count == expected.max()
        assert_array_equal(case.label_array(clumps), expected)


@pytest.mark.parametrize(("steps", "depth"), [(None, 0.3), (2, 0.5), (2, 0), (None, 1.5)])
def test_summits(backend, cases, steps, depth):
    for case in cases:
        image, within = case.random_image(steps=steps, blur=1.5), case.random_mask(0.9, 2)
        floors = image - np.float32(depth) * np.linspace(1, 1 + (steps is None), case.shape[1], dtype=np.float32)
        found = backend.summits(case.image(image), case.image(floors), case.mask(within))
        assert_array_equal(case.mask_array(found), reference.summits(image, floors, within))


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("coverage", [0.5, 0.95])
def test_grow(backend, cases, coverage, connectivity):
    for case in cases:
        (seeds, count), into = case.random_labels(coverage=0.04), case.random_mask(coverage, 0.7)
        image = case.random_image(0.02, steps=3, blur=1)
        grown = backend.grow(case.labels(seeds, count), case.mask(into), case.image(image), connectivity)
        assert_array_equal(case.label_array(grown), reference.grow(seeds, into, image, connectivity))


def test_long_chains_along_a_spiral(backend):
    distance = spiral(75)
    case, corridor = Case(backend, distance.shape, 0), distance > 0
    image, within, end = case.image(distance), case.mask(corridor), distance == distance.max()
    assert backend.label(within, 4).count == 1
    assert_array_equal(case.label_array(backend.flood(image, within, True)), corridor)
    assert_array_equal(case.label_array(backend.flood(case.image(np.float32(corridor)), within, True)), corridor)
    assert_array_equal(case.label_array(backend.grow(case.labels(end, 1), within, image, 4)), corridor)
    floors = case.image(np.float32(end + 0.5 * (distance == 1)))
    assert_array_equal(case.mask_array(backend.summits(image, floors, within)), corridor)


def test_a_smooth_galaxy_a_thousand_pixels_wide_is_one_clump(backend):
    y, x = np.ogrid[-6:7, -520:521]
    galaxy = np.float32(np.exp(-np.hypot(y - 0.3, x - 0.2) / 200))
    case = Case(backend, galaxy.shape, 0)
    assert (case.label_array(backend.flood(case.image(galaxy), case.mask(galaxy > 0), False)) == 1).all()
