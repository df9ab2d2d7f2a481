"""A sky of the user's own, which takes the place of the measured one. The noise is still measured."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gpuchisel.arrays.statistics import median_of
from gpuchisel.backends.protocol import BELOW_EVERYTHING, LARGEST_VALUE, Image, Level
from gpuchisel.common.errors import ChiselError
from gpuchisel.geometry.tiles import TileMap
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

FAR_OFF = 1.0  # sigma a pixel: a sky so far from the blank pixels' level outshines a faint source in any aperture


def import_sky(job: Job, image: Image, sky: Any, pedestal: float) -> tuple[Job, Image, Level]:
    """Puts a given sky on the backend. Returns the job, the image to detect in, and the sky in working units.

    A sky that is an image is taken off before detection, and its blanks are blanks of the image.
    """
    backend, offset, scale = job.backend, job.units.offset - pedestal, job.units.scale
    if isinstance(sky, float):
        level = np.clip((sky - offset) / scale, -LARGEST_VALUE, LARGEST_VALUE)
        return job, image, job.tile_map(np.full(job.tiles.shape, level))
    given = backend.import_image(sky, offset, scale)
    job = replace(job, valid=job.valid & backend.above(given, BELOW_EVERYTHING))
    if not job.valid_in_tiles.any():
        raise ChiselError("The given sky is blank wherever the image is not.")
    return job, backend.standardize(image, given, lasting=True), given


def with_given_sky(job: Job, image: Image, measured: Subtracted, sky: Level) -> Subtracted:
    """Subtracts the given sky in place of the one that was measured on the `image` from `import_sky`."""
    assert isinstance(measured.sky, TileMap)
    is_level = isinstance(sky, TileMap)
    left = float(median_of(measured.sky.values)) - (float(sky.values[0, 0]) if isinstance(sky, TileMap) else 0.0)
    sigmas = left / measured.std_range.median
    what = f"Sky: the given one was used, and the blank pixels lie {sigmas:+.2g} sigma from it"
    if abs(sigmas) > FAR_OFF:
        job.log.warn(f"{what}, so fluxes and sizes are far off unless that light is real; check sky and its unit.")
    else:
        job.log.note(f"{what}.")
    return measured._replace(image=job.backend.standardize(image, sky, lasting=True) if is_level else image, sky=sky)
