"""Sharing the first run's compilation with a second process.

Numba compiles one loop at a time, when it is first called. So while this process compiles detection, another fits
a few made-up stars, which leaves the loops of `sources` in the cache. If that one fails, they are compiled here.
"""

from __future__ import annotations

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from gpuchisel.backends import cpu_backend
from gpuchisel.backends.protocol import BELOW_EVERYTHING
from gpuchisel.common import code_cache
from gpuchisel.settings.params import Params
from gpuchisel.stages.sources import find_sources
from gpuchisel.stages.sources.psf import Stated
from gpuchisel.stages.state.job import Job, Units
from gpuchisel.stages.state.run_log import RunLog
from gpuchisel.stages.state.subtracted import StdRange, Subtracted

SIDE = 220  # pixels: room for enough stars to make a PSF
STAR_SPACING = 22.3  # pixels: a fraction, so that the stars fall on all parts of a pixel
STAR_PEAK = 500.0  # sigma: bright enough to give a PSF
GALAXY_PEAK = 50.0  # sigma: bright enough to be told from a star
WIDTH = 2.0  # pixels in which either's light falls by e, which keeps neighbours apart
LABELLED = 5.0  # sigma: no noise is so high, so each label is a source

_one_at_a_time = threading.Lock()


@contextmanager
def rehearsing() -> Iterator[None]:
    """Starts the second process once the block has compiled and kept a loop, and ends it with the block."""
    with ExitStack() as stack:
        if _is_plain_python() and _one_at_a_time.acquire(blocking=False):
            stack.callback(_one_at_a_time.release)
            stack.enter_context(code_cache.at_the_first_save(lambda: _start(stack)))
        yield


def _is_plain_python() -> bool:
    """Says whether a second interpreter can be started. In an application that embeds one, it would be that again."""
    return Path(sys.executable or "").name.lower().startswith("python")


def _start(stack: ExitStack) -> None:
    # It must import what this process did, and nothing from the working folder.
    command = [sys.executable, "-P", "-c", f"from {__name__} import rehearse; rehearse()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    nowhere = subprocess.DEVNULL
    with suppress(OSError):
        process = subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)
        stack.callback(process.wait)
        stack.callback(process.kill)


def rehearse() -> None:
    """Finds the sources of a grid of stars and galaxies, whose sky and labels need no detection."""
    backend = cpu_backend(1)
    image = backend.import_image(_made_up_image())
    valid = backend.above(image, BELOW_EVERYTHING)
    job = Job(backend, Params(), RunLog(), image.shape, Units(0.0, 1.0), valid)
    sky, std = job.tile_map(np.zeros(job.tiles.shape)), job.tile_map(np.ones(job.tiles.shape))
    labels = backend.label(backend.above(image, LABELLED), 8)
    find_sources(job, Subtracted(image, sky, std, StdRange(1, 1, 1)), labels, labels, labels, None, [], Stated())


def _made_up_image() -> np.ndarray:
    """Draws two rows of exponential discs, and then rows of Gaussian stars, in noise of 1."""
    y, x = np.indices((SIDE, SIDE))
    radius = np.hypot(x % STAR_SPACING - STAR_SPACING / 2, y % STAR_SPACING - STAR_SPACING / 2) / WIDTH
    light = np.where(y < 2 * STAR_SPACING, GALAXY_PEAK * np.exp(-radius), STAR_PEAK * np.exp(-(radius**2)))
    return (light + np.random.default_rng(0).standard_normal(light.shape)).astype(np.float32)
