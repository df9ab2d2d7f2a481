"""The mirror mode of any sample (paper, appendix C)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpuchisel.arrays.devices import on_host
from gpuchisel.backends import cpu_backend
from gpuchisel.backends.protocol import BELOW_EVERYTHING
from gpuchisel.common.errors import ChiselError
from gpuchisel.geometry.tiles import Grid
from gpuchisel.outputs import plots
from gpuchisel.settings import checks
from gpuchisel.stages.detect.threshold import tile_modes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PROBES = 1000  # points at which a mirror is compared, as under the `paper` preset
LEAST_VALUES = 10  # a smaller sample has no shape to mirror


class _Figures(NamedTuple):
    value: float
    quantile: float
    symmetricity: float


class Mode(_Figures):
    """The mode's value, its quantile, and its symmetricity, which is above 0.2 for a trustworthy mode."""

    _sample: np.ndarray

    def plot(self) -> Figure:
        """Draw the sample's histogram and cumulative count, with their mirror images about the mode."""
        return plots.mirror(self._sample, *self)


def mode(values: Any, *, mirrordist: float = 1.5) -> Mode:
    """Find the lowest point about which a sample is symmetric: the noise's level, whatever signal skews it.

    Parameters
    ----------
    values : array
        Of any shape. Values that are masked or not finite are left out.
    mirrordist : float
        How far the mirrored distribution may stray, in Poisson errors.
    """
    tolerance = checks.checked("mirrordist", checks.number(positive=True), mirrordist)
    try:
        sample = np.asarray(on_host(values), np.float64)[~np.ma.getmaskarray(on_host(values))]
    except (TypeError, ValueError):
        raise ChiselError(f"The mode needs an array of real numbers, not {type(values).__name__}.") from None
    ordered = np.sort(sample[np.isfinite(sample)])
    if len(ordered) < LEAST_VALUES:
        raise ChiselError(f"The mode needs at least {LEAST_VALUES} finite values, and {len(ordered)} were given.")

    backend, spread = cpu_backend(1), _without_ties(ordered)[None]
    middle = spread[0, len(ordered) // 2]
    image = backend.import_image(spread, middle, float(middle - spread[0, 0]) or 1.0)
    tiles = backend.sort_tiles(image, backend.above(image, BELOW_EVERYTHING), Grid.cut(spread.shape, spread.shape))
    quantile, symmetricity = (float(each[0]) for each in tile_modes(backend, tiles, tolerance, PROBES))
    found = Mode(float(ordered[round(quantile * (len(ordered) - 1))]), quantile, symmetricity)
    found._sample = ordered
    return found


def _without_ties(ordered: np.ndarray) -> np.ndarray:
    """Equal values spread evenly over one step of the data, as if they had never been rounded."""
    distinct, first, counts = np.unique(ordered, return_index=True, return_counts=True)
    if len(distinct) == 1:
        return ordered
    place = (np.arange(len(ordered)) - first.repeat(counts) + 0.5) / counts.repeat(counts) - 0.5
    return ordered + place * np.diff(distinct).min()
