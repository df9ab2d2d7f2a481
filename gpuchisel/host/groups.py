"""Groups of labels that are linked, directly or through others."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def linked_groups(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For labels 1 to `count`, the number of each one's group, from 1, in the order of their lowest labels."""
    links = coo_array((np.ones(len(first), bool), (first - 1, second - 1)), shape=(count, count))
    return connected_components(links, directed=False)[1] + 1
