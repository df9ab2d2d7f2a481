"""Groups of labels that are linked, directly or through others."""

from __future__ import annotations

import numpy as np


def linked_groups(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For labels 1 to `count`, the number of each one's group, from 1, in the order of their lowest labels.

    SciPy has this too, but takes half a run's time to import.
    """
    roots = np.arange(count + 1)
    while (roots[first] != roots[second]).any():
        ends = roots[first], roots[second]
        np.minimum.at(roots, np.maximum(*ends), np.minimum(*ends))
        while (roots != roots[roots]).any():
            roots = roots[roots]
    return np.unique(roots, return_inverse=True)[1][1:]
