"""Denoising a stack of stars: it is kept round, except where several stars agree that it is not."""

from __future__ import annotations

import numpy as np

from gpuchisel.common.lazy import cached_property
from gpuchisel.stages.smoothing.windows import smoothed
from gpuchisel.stages.sources.psf.resampling import distances

RING_WIDTH = 0.15  # of its radius, and at least one sample: a power law is nearly straight over it
DEPARTURE_WIDTH = 1.2  # samples, as a Gaussian's sigma, over which a departure's power is averaged
DEPARTURE_POWER = 3.0  # over its variance: a neighbour of one star gives about 1.3, and noise seldom more than 2


class Rings:
    """The rings of a square, which widen outwards. The last also holds the corners."""

    def __init__(self, side: int) -> None:
        self.distances, edges = distances(side), [0.5]
        while edges[-1] < side // 2:
            edges.append(edges[-1] + max(RING_WIDTH * edges[-1], 1))
        self.numbers = np.searchsorted(edges[:-1], self.distances)
        self.sizes = np.bincount(self.numbers.ravel())

    @cached_property
    def radii(self) -> np.ndarray:
        return self.means(self.distances)

    def means(self, square: np.ndarray) -> np.ndarray:
        return np.bincount(self.numbers.ravel(), square.ravel()) / self.sizes

    def medians(self, squares: np.ndarray) -> np.ndarray:
        """Gives a row of medians for each square."""
        by_ring = squares.reshape(len(squares), -1)[:, np.argsort(self.numbers, axis=None, kind="stable")]
        return np.array([np.median(each, axis=1) for each in np.split(by_ring, self.sizes.cumsum()[:-1], axis=1)]).T

    def drawn(self, levels: np.ndarray) -> np.ndarray:
        """Makes the round square that has those levels."""
        return np.interp(self.distances, self.radii, levels)


def significant(departure: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Keeps a departure where it stands clear of its variance, less the share of it that is noise."""
    noise = smoothed(variance, DEPARTURE_WIDTH) / (smoothed(departure**2, DEPARTURE_WIDTH) + 1e-60)
    return np.where(noise < 1 / DEPARTURE_POWER, departure * (1 - noise), 0)
