"""Measuring objects and clumps. Columns are plain arrays in the input's units; `tables` describes them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import ANNULI, Boxes, Labels, Mask, Moments
from gpuchisel.common.compilation import compiled
from gpuchisel.common.lazy import cached_property
from gpuchisel.stages.measure.placements import empirical_errors
from gpuchisel.stages.measure.shapes import shapes
from gpuchisel.stages.noise.error_maps import for_footprints
from gpuchisel.stages.noise.saturation import find_saturation
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

Columns = dict[str, np.ndarray]

TOUCHES_EDGE = 1  # a bit of the flags
TOUCHES_BLANKS = 2  # a bit of the flags
SHARES_DETECTION = 4  # a bit of the flags
NON_POSITIVE_FLUX = 8  # a bit of the flags
SATURATED = 256  # a bit of the flags, the same as in the sources'
INEXACT = 1024  # a bit of the flags, likewise


class Survey(NamedTuple):
    """What the backend says of each label."""

    boxes: Boxes
    sums: Moments
    peak: np.ndarray
    sky: np.ndarray
    sky_error: np.ndarray | None


@dataclass(frozen=True)
class Catalogues:
    """Measures the objects and the clumps of one image. What both tables need is found once, for the first."""

    given: Job
    subtracted: Subtracted
    detections: Labels
    objects: Labels
    clumps: Labels

    def of_objects(self) -> Columns:
        detection, host, survey = self._hosts_and_survey
        columns = _measure(self._job, self.subtracted, self.objects, survey, self._saturated, self._not_sky())
        columns["flags"] |= self._inherited_flags
        n_clumps = np.bincount(host, minlength=self.objects.count + 1)[1:]
        return columns | {"detection_id": detection, "n_clumps": n_clumps}

    def of_clumps(self) -> Columns:
        job, host = self._job, self._hosts_and_survey[1]
        with job.backend.together():
            river = job.backend.reduce_rim(self.clumps, self.subtracted.image, "mean")
            survey = _survey(job, self.subtracted, self.clumps)
        columns = _measure(job, self.subtracted, self.clumps, survey, self._saturated, self._not_sky())
        columns["flags"] |= np.append(0, self._inherited_flags)[host]
        level = river * np.float64(job.units.scale)
        above_river = columns["flux"] - columns["area"] * level
        return columns | {"object_id": host, "river_level": level, "flux_above_river": above_river}

    @cached_property
    def _job(self) -> Job:
        return for_footprints(self.given, self.subtracted, self.detections)

    @cached_property
    def _hosts_and_survey(self) -> tuple[np.ndarray, np.ndarray, Survey]:
        """Each object's detection, each clump's object, and the objects' survey, for which a GPU waits once."""
        job, backend = self._job, self._job.backend
        with backend.together():
            detection, host = backend.hosts(self.objects, self.detections), backend.hosts(self.clumps, self.objects)
            survey = _survey(job, self.subtracted, self.objects)
        return detection, host, survey

    @cached_property
    def _saturated(self) -> Mask | None:
        survey = self._hosts_and_survey[2]
        highest = float(np.nanmax(survey.peak)) if _may_be_clipped(self._job, survey) else None
        return find_saturation(self._job, self.subtracted, highest).pixels

    @cached_property
    def _inherited_flags(self) -> np.ndarray:
        """The flags of each object that its clumps get too."""
        backend, detection = self._job.backend, self._hosts_and_survey[0]
        flags = SHARES_DETECTION * ((np.bincount(detection)[detection] > 1) & (detection > 0))
        if (inexact := backend.inexact()) is not None:
            flags |= INEXACT * backend.touching(self.objects, inexact)
        return flags

    def _not_sky(self) -> Mask | None:
        """Marks where no random placement may fall; None if there are to be none."""
        backend, diffuse = self._job.backend, self.subtracted.diffuse
        if not self._job.params.upnum:
            return None
        detected = backend.select(self.detections) | backend.select(self.objects)
        return detected if diffuse is None else detected | diffuse


def _survey(job: Job, subtracted: Subtracted, labels: Labels) -> Survey:
    backend = job.backend
    boxes = backend.boxes(labels)
    return Survey(
        boxes,
        backend.moments(labels, subtracted.image, subtracted.std, boxes),
        backend.reduce(labels, subtracted.image, "max"),
        backend.reduce(labels, subtracted.sky, "mean"),
        None if subtracted.sky_error is None else backend.reduce(labels, subtracted.sky_error, "mean"),
    )


@np.errstate(divide="ignore", invalid="ignore")  # a bad object gets NaN and a flag
def _measure(
    job: Job, subtracted: Subtracted, labels: Labels, survey: Survey, saturated: Mask | None, detected: Mask | None
) -> Columns:
    """Makes the columns that both tables have; and empirical errors, if `detected` says where the sky is not."""
    per_count, (offset, scale), (boxes, sums, peak, sky, sky_error) = job.variance_a_count, job.units, survey
    flux = np.where(sums.area > 0, sums.flux * scale, np.nan)
    columns = {
        "area": sums.area,
        "flux": flux,
        "flux_err": np.sqrt(sums.variance + per_count * np.maximum(flux / scale, 0)) * scale,
        "peak": peak * np.float64(scale),
        "sky": sky * np.float64(scale) + offset,
        "sky_std": np.sqrt(sums.variance / sums.area) * scale,
        "xmin": boxes.left,
        "xmax": boxes.right,
        "ymin": boxes.top,
        "ymax": boxes.bottom,
        "flags": _flags(job, labels, boxes, flux),
        **shapes(sums, boxes, per_count),
    }
    columns["half_light_radius"] = _half_light_radius(*_annuli(job, subtracted, labels, columns))
    if saturated is not None:
        columns["flags"] |= SATURATED * job.backend.touching(labels, saturated)
    if sky_error is not None:
        columns["sky_err"] = sky_error * np.float64(scale)
    if detected is not None:
        columns["flux_err_empirical"] = empirical_errors(job, subtracted, labels, boxes, detected) * columns["sky_std"]
        columns["upper_limit"] = job.params.upnsigma * columns["flux_err_empirical"]
    return columns


@np.errstate(divide="ignore", invalid="ignore")
def _may_be_clipped(job: Job, survey: Survey) -> bool:
    """Says whether the highest peak, with its sky, is level with the next or with the largest 16-bit value."""
    offset, scale = job.units
    tops = (survey.peak.astype(np.float64) + survey.sky) * scale + offset
    std = np.sqrt(survey.sums.variance / survey.sums.area) * scale
    order = np.argsort(-tops)[: np.count_nonzero(np.isfinite(tops))]
    return len(order) > 0 and np.abs(tops[order[0]] - [*tops[order[1:2]], 2**16 - 1]).min() < 2 * std[order[0]]


def _flags(job: Job, labels: Labels, boxes: Boxes, flux: np.ndarray) -> np.ndarray:
    edge = (boxes.top == 0) | (boxes.left == 0) | (boxes.bottom == job.shape[0] - 1) | (boxes.right == job.shape[1] - 1)
    blanks = job.has_blanks and job.backend.touching(labels, job.backend.dilate(~job.valid, 1, 8))
    return TOUCHES_EDGE * edge | TOUCHES_BLANKS * blanks | NON_POSITIVE_FLUX * ~(flux > 0)


def _annuli(job: Job, subtracted: Subtracted, labels: Labels, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Returns the flux in each, and the outermost's radius."""
    x, y = columns["x"], columns["y"]
    wide, tall = (
        np.maximum(x - columns["xmin"], columns["xmax"] - x),
        np.maximum(y - columns["ymin"], columns["ymax"] - y),
    )
    reach = np.hypot(wide, tall) + 0.5
    return job.backend.annuli(labels, subtracted.image, np.column_stack([x, y, reach]).astype(np.float32)), reach


def _half_light_radius(rings: np.ndarray, reach: np.ndarray) -> np.ndarray:
    places = np.empty(len(rings))
    _find_halfway_places(np.ascontiguousarray(rings), places)
    return reach * (np.maximum(places, 0) / (ANNULI - 1)) ** 2


@compiled
def _find_halfway_places(rings: np.ndarray, places: np.ndarray) -> None:
    """Finds where, among its rings, each label's light first reaches half its total; NaN unless that is positive."""
    for n in range(len(rings)):
        half = enclosed = 0.0
        for light in rings[n]:
            half += light / 2
        places[n] = np.nan
        for ring in range(rings.shape[1] if half > 0 else 0):
            enclosed += rings[n, ring]
            if enclosed >= half:
                places[n] = ring + 0.5 - (enclosed - half) / rings[n, ring]
                break
