import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpuchisel.geometry.tiles import Grid
from tests.backends.conftest import Case
from tests.reference import tiles as reference


@pytest.fixture(params=[(None, 1), (3, 1), (None, 3)], ids=["distinct", "ties", "sampled"])
def sortings(request, backend, cases):
    """Pairs of the backend's sorted tiles and the reference's."""
    steps, step = request.param
    large = Case(backend, (75, 130), 0)  # one tile of more values than a block can sort in shared memory
    pairs = []
    for case, grid in [
        *((case, case.random_grid()) for case in cases),
        (large, Grid.cut(large.shape, (75, 110), least=0.1)),
    ]:
        image, keep = case.random_image(steps=steps), case.random_mask(0.8, 4)
        image[case.random_mask(0.02)] += 30
        tiles = backend.sort_tiles(case.image(image), case.mask(keep), grid, step)
        pairs.append((tiles, reference.sort_tiles(image, keep, grid, step)))
    return pairs


def test_counts_and_quantiles(backend, sortings):
    fractions = tuple(np.linspace(0, 1, 41))
    for tiles, expected in sortings:
        assert_array_equal(tiles.counts, [len(tile) for tile in expected])
        assert_array_equal(
            backend.quantiles(tiles, fractions), [[reference.quantile(t, q) for t in expected] for q in fractions]
        )
        assert_allclose(backend.mean_quantile(tiles), [reference.mean_quantile(tile) for tile in expected], atol=1e-6)


@pytest.mark.parametrize("probes", [7, 1000])
def test_mirror(backend, sortings, probes):
    rng = np.random.default_rng(probes)
    for tiles, expected in sortings:
        mirrors = np.floor(rng.uniform(-0.05, 0.8, len(expected)) * tiles.counts).astype(np.int32)
        distances, symmetricities = zip(
            *(reference.mirror(t, m, 1.5, probes) for t, m in zip(expected, mirrors, strict=True)), strict=True
        )
        assert_array_equal(backend.mirror_distance(tiles, mirrors, 1.5, probes), distances)
        rows = backend.mirror_distance(tiles, np.array([mirrors * 0 - 1, mirrors]), 1.5, probes)
        assert_array_equal(rows, [np.zeros_like(mirrors), distances])
        assert_allclose(backend.symmetricity(tiles, mirrors, 1.5, probes), symmetricities, rtol=1e-6)


@pytest.mark.parametrize(("multiple", "tolerance"), [(3.01, 0.2), (2.01, 0.01), (2.51, 3)])
@pytest.mark.parametrize(("steps", "outliers"), [(None, 0), (None, 0.002), (3, 0.02)])
def test_clipped_statistics(backend, cases, multiple, tolerance, steps, outliers):
    for case in cases:
        image, keep, grid = case.random_image(steps=steps), case.random_mask(0.8, 4), case.random_grid((17, 14))
        image += case.random_mask(outliers) * case.rng.uniform(5, 30, case.shape)
        expected = [
            (*reference.clipped(t, multiple, tolerance)[:2], len(t)) for t in reference.sort_tiles(image, keep, grid, 1)
        ]
        found = backend.clipped_statistics(case.image(image), case.mask(keep), grid, multiple, tolerance)
        assert_allclose(np.reshape(found, (3, -1)).T, expected, rtol=1e-6, atol=1e-7)


def test_count_tiles(backend, cases):
    for case in cases:
        mask = case.random_mask(0.5)
        for grid in case.random_grid(), case.random_grid((100, 100)):
            expected = [mask[top:bottom, left:right].sum() for top, bottom, left, right in grid.boxes]
            assert_array_equal(backend.count_tiles(case.mask(mask), grid), np.reshape(expected, grid.shape))
