import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gpuchisel.arrays.indexing import linked_groups


@pytest.mark.parametrize(("count", "links"), [(1, 0), (9, 0), (300, 100), (300, 200), (300, 900)])
def test_groups_are_the_connected_components(count, links):
    first, second = np.random.default_rng(links).integers(0, count, (2, links))
    graph = coo_array((np.ones(links), (first, second)), shape=(count, count))
    assert_array_equal(linked_groups(count, first + 1, second + 1), connected_components(graph, directed=False)[1] + 1)


def test_a_long_shuffled_chain_is_one_group():
    chain = np.random.default_rng(0).permutation(20_000) + 1
    assert (linked_groups(len(chain), chain[:-1], chain[1:]) == 1).all()
