"""Error maps that hold the sources' own photon noise, as Hubble's, JWST's and LSST's do. It must count once."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import Labels
from gpuchisel.geometry.tiles import TileMap
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

LIT = 1.0  # sigma
BRIGHTEST = 30  # sources are looked at, since their photon noise shows best
LEAST_MEAN = 3.0  # sigma a pixel: a fainter source adds too little noise to tell
LEAST_AREA = 9  # pixels: a smaller source may be a hot pixel, whose error is raised for another reason
LEAST_EXCESS = 0.02  # of the variance: if the sources add less, counting it twice does no harm
MOST_AGREE = 0.8  # of those sources must raise the variance; in a map of depth alone, half do


class SourceNoise(NamedTuple):
    regions: Labels
    around: np.ndarray
    """The deviation at each region's rim."""
    a_count: float
    """The variance that a working unit of light adds."""


def for_footprints(job: Job, subtracted: Subtracted, detections: Labels) -> Job:
    """Drops the gain if the error map holds the sources' noise.

    A sum over a label takes each pixel's variance from the map, so no gain is applied on top of that.
    """
    if not job.params.gain or _in_the_map(job, subtracted, detections) is None:
        return job
    job.log.note("The error map already holds the sources' own noise, so it was not counted again for the gain.")
    return replace(job, params=replace(job.params, gain=None))


def for_models(job: Job, subtracted: Subtracted, detections: Labels) -> tuple[Job, Subtracted]:
    """Takes the sources' noise out of the error map, if it holds it.

    A model needs the sky's noise and the source's apart. The map's own gain serves if none was given.
    """
    if (found := _in_the_map(job, subtracted, detections)) is None:
        return job, subtracted
    std = job.backend.standardize(subtracted.std, 0.0)
    job.backend.paint(std, found.regions, np.nan_to_num(found.around, nan=subtracted.std_range.median))
    gain = job.params.gain or 1 / (found.a_count * job.units.scale)
    return replace(job, params=replace(job.params, gain=gain)), subtracted._replace(std=std)


@np.errstate(divide="ignore", invalid="ignore")
def _in_the_map(job: Job, subtracted: Subtracted, detections: Labels) -> SourceNoise | None:
    """Measures the sources' noise in the map; None unless it rises with the light in nearly all the brightest."""
    if isinstance(subtracted.std, TileMap):
        return None
    backend, typical = job.backend, subtracted.std_range.median
    regions = backend.label(backend.above(subtracted.image, LIT * typical, within=backend.select(detections)), 8)
    around = backend.reduce_rim(regions, subtracted.std, "mean").astype(np.float64)
    sums = backend.moments(regions, subtracted.image, subtracted.std, backend.boxes(regions))
    mean, excess = sums.flux / sums.area / around, sums.variance / sums.area / around**2 - 1
    bright = np.flatnonzero((mean > LEAST_MEAN) & (sums.area >= LEAST_AREA) & np.isfinite(excess))
    bright = bright[np.argsort(-mean[bright], kind="stable")[:BRIGHTEST]]
    if not len(bright) or np.mean(excess[bright] > 0) < MOST_AGREE or np.median(excess[bright]) < LEAST_EXCESS:
        return None
    return SourceNoise(regions, around, float(np.median((excess / mean * around)[bright])))
