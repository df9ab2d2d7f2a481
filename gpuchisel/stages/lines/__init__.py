"""Finding line emission in a spectral cube: even the noise, search, split, and grow."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuchisel.backends.cube_protocol import Cube, CubeOperations
from gpuchisel.stages.lines.correlation import Correlation, measured_correlation
from gpuchisel.stages.lines.evening import Evened, even
from gpuchisel.stages.lines.filters import Scale, smoothed
from gpuchisel.stages.lines.growth import grown
from gpuchisel.stages.lines.horns import with_horns_joined
from gpuchisel.stages.lines.search import Found, channel_trust, scales_for, search_scales
from gpuchisel.stages.lines.splitting import split
from gpuchisel.stages.lines.voxels import Owned, highest_of
from gpuchisel.stages.state.run_log import RunLog

USUAL_RESOLUTION = 3.5  # pixels: the FWHM that is assumed where neither a beam nor the noise shows a wider one
ELEMENTS_A_FALSE = 5e5  # so that a small cube's thresholds stay near 5 sigma, above a bright source's sidelobes
LEAST_FALSE = 0.01  # in the smallest cubes, whose few troughs say little of the noise's tail
MOST_FALSE = 1.5  # in a large cube; at 1, a twentieth fewer of the faintest discs are found
SPLITTING_CHANNELS = 6.0  # the FWHM under which dips are judged: it quiets the noise, and keeps a narrow line's shape


class Settings(NamedTuple):
    false: float | None
    continuum: bool
    beam: float | None
    """Its FWHM in pixels, if that is known."""
    noise_is_absolute: bool
    """Whether a given noise is meant as the deviation itself, and not only as its pattern."""


class Emission(NamedTuple):
    """The sources of a cube, which is left evened."""

    masks: Owned
    log_false: np.ndarray
    """For each source, the log of the number of noise peaks in the cube that would be as significant."""
    evened: Evened
    correlation: Correlation
    resolution: float
    false: float


def find_lines(
    backend: CubeOperations,
    cube: Cube,
    given_noise: np.ndarray | None,
    settings: Settings,
    log: RunLog,
    advance: Callable[[], object],
) -> Emission:
    """Finds the sources. `advance` is called after each filter of the search."""
    with log.timing("noise"):
        evened = even(backend, cube, given_noise, settings.continuum, log)
    if given_noise is not None and settings.noise_is_absolute and evened.over_the_given != 1:
        log.note(f"The cube's negative side shows {evened.over_the_given:.3g} times the given noise, so that was used.")
    resolution = max(settings.beam or USUAL_RESOLUTION, evened.correlation_width)
    elements = math.prod(cube.shape) / resolution**2
    false = settings.false or round(min(max(elements / ELEMENTS_A_FALSE, LEAST_FALSE), MOST_FALSE), 2)

    with log.timing("search"):
        scales = scales_for(cube.shape, resolution, evened.correlation_width)
        found = search_scales(backend, cube, evened, scales, false, advance)
        correlation = measured_correlation(backend, cube, evened.correlation_width)  # while the sources are blank
        backend.set_voxels(cube, found.voxels, found.values)

    with log.timing("masks"):
        cores = _parted(backend, cube, found, evened, Scale(scales[0].spatial, SPLITTING_CHANNELS))
        cores = with_horns_joined(backend, cube, found.mask, cores, resolution, correlation.shared_voxels)
        masks = grown(backend, cube, found.mask, cores, resolution, correlation.shared_voxels)
    return Emission(masks, _log_false(cores, found, false), evened, correlation, resolution, false)


def _parted(backend: CubeOperations, cube: Cube, found: Found, evened: Evened, scale: Scale) -> Owned:
    """Shares out the voxels that were found between sources. They are left in rising order."""
    voxels, windows = np.sort(found.voxels), scale.windows(cube.shape, channel_trust(evened))
    quiet, noise = smoothed(backend, cube, windows)
    places = np.unravel_index(voxels, cube.shape)
    cells = [(place + window.step // 2) // window.step for place, window in zip(places, windows, strict=True)]
    heights = backend.voxels_at(quiet, np.ravel_multi_index(cells, quiet.shape)) / noise[cells[0]]
    return Owned(voxels, split(voxels, heights, cube.shape))


def _log_false(cores: Owned, found: Found, false: float) -> np.ndarray:
    """Gives each source the least that any of its peaks has. One without a peak of its own is at the limit."""
    of_each_voxel = np.full(len(cores.voxels), math.log(false))
    np.minimum.at(of_each_voxel, np.searchsorted(cores.voxels, found.peaks), found.log_false)
    return -highest_of(-of_each_voxel, cores.owners)
