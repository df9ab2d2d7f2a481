"""Measuring objects and clumps. Columns are plain arrays in the input's units; `tables` describes them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import ANNULI, Boxes, Labels, Mask, Moments
from gpuchisel.stages.job import Job
from gpuchisel.stages.measure.placements import empirical_errors
from gpuchisel.stages.saturation import find_saturation
from gpuchisel.stages.source_noise import for_footprints
from gpuchisel.stages.subtracted import Subtracted

Columns = dict[str, np.ndarray]

TOUCHES_EDGE, TOUCHES_BLANKS, SHARES_DETECTION, NON_POSITIVE_FLUX, SATURATED, INEXACT = 1, 2, 4, 8, 256, 1024


class Survey(NamedTuple):
    """What the backend says of each label."""

    boxes: Boxes
    sums: Moments
    peak: np.ndarray
    sky: np.ndarray
    sky_error: np.ndarray | None


def object_columns(job: Job, subtracted: Subtracted, detections: Labels, objects: Labels, clumps: Labels) -> Columns:
    backend, job = job.backend, for_footprints(job, subtracted, detections)
    with backend.together():
        detection, host = backend.hosts(objects, detections), backend.hosts(clumps, objects)
        survey = _survey(job, subtracted, objects)
    columns = _measure(job, subtracted, objects, survey, _not_sky(job, subtracted, detections, objects))
    columns["flags"] |= _inherited_flags(job, objects, detection)
    return columns | {"detection_id": detection, "n_clumps": np.bincount(host, minlength=objects.count + 1)[1:]}


def clump_columns(job: Job, subtracted: Subtracted, detections: Labels, objects: Labels, clumps: Labels) -> Columns:
    backend, job = job.backend, for_footprints(job, subtracted, detections)
    with backend.together():
        detection, host = backend.hosts(objects, detections), backend.hosts(clumps, objects)
        river, survey = backend.reduce_rim(clumps, subtracted.image, "mean"), _survey(job, subtracted, clumps)
    columns = _measure(job, subtracted, clumps, survey, _not_sky(job, subtracted, detections, objects))
    columns["flags"] |= np.append(0, _inherited_flags(job, objects, detection))[host]
    level = river * np.float64(job.units.scale)
    return columns | {
        "object_id": host,
        "river_level": level,
        "flux_above_river": columns["flux"] - columns["area"] * level,
    }


def _not_sky(job: Job, subtracted: Subtracted, detections: Labels, objects: Labels) -> Mask | None:
    """None unless there are to be random placements."""
    if not job.params.upnum:
        return None
    detected = job.backend.select(detections) | job.backend.select(objects)
    return detected if subtracted.diffuse is None else detected | subtracted.diffuse


def _inherited_flags(job: Job, objects: Labels, detection: np.ndarray) -> np.ndarray:
    """Those of each object that its clumps get too."""
    flags = SHARES_DETECTION * ((np.bincount(detection)[detection] > 1) & (detection > 0))
    if (inexact := job.backend.inexact()) is not None:
        flags |= INEXACT * job.backend.touching(objects, inexact)
    return flags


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
def _measure(job: Job, subtracted: Subtracted, labels: Labels, survey: Survey, detected: Mask | None) -> Columns:
    """Empirical errors are measured if `detected` says where the sky is not."""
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
        **_shape(sums, boxes, per_count),
    }
    columns["half_light_radius"] = _half_light_radius(*_annuli(job, subtracted, labels, columns))
    highest = float(np.nanmax(peak)) if _may_be_clipped(columns["peak"] + columns["sky"], columns["sky_std"]) else None
    if (saturated := find_saturation(job, subtracted, highest).pixels) is not None:
        columns["flags"] |= SATURATED * job.backend.touching(labels, saturated)
    if sky_error is not None:
        columns["sky_err"] = sky_error * np.float64(scale)
    if detected is not None:
        columns["flux_err_empirical"] = empirical_errors(job, subtracted, labels, boxes, detected) * columns["sky_std"]
        columns["upper_limit"] = job.params.upnsigma * columns["flux_err_empirical"]
    return columns


def _may_be_clipped(tops: np.ndarray, std: np.ndarray) -> bool:
    """Says whether the highest peak, with its sky, is level with the next or with the largest 16-bit value."""
    order = np.argsort(-tops)[: np.count_nonzero(np.isfinite(tops))]
    return len(order) > 0 and np.abs(tops[order[0]] - [*tops[order[1:2]], 2**16 - 1]).min() < 2 * std[order[0]]


def _flags(job: Job, labels: Labels, boxes: Boxes, flux: np.ndarray) -> np.ndarray:
    edge = (boxes.top == 0) | (boxes.left == 0) | (boxes.bottom == job.shape[0] - 1) | (boxes.right == job.shape[1] - 1)
    blanks = job.has_blanks and job.backend.touching(labels, job.backend.dilate(~job.valid, 1, 8))
    return TOUCHES_EDGE * edge | TOUCHES_BLANKS * blanks | NON_POSITIVE_FLUX * ~(flux > 0)


def _shape(sums: Moments, boxes: Boxes, per_count: float) -> Columns:
    """Centres and axes, weighted by the positive pixels. Without any, the centre is that of the area."""
    x, y = sums.wx / sums.w, sums.wy / sums.w
    xx, yy, xy = sums.wxx / sums.w - x * x, sums.wyy / sums.w - y * y, sums.wxy / sums.w - x * y
    split = np.hypot((xx - yy) / 2, xy)
    major, minor = (np.sqrt(np.maximum((xx + yy) / 2 + side * split, 0)) for side in (1, -1))

    def centre(weighted: np.ndarray, plain: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return low + np.where(sums.w > 0, weighted, np.where(sums.area > 0, plain / sums.area, (high - low) / 2))

    def error(mean: np.ndarray, spread: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        variance = second - 2 * mean * first + mean * mean * sums.v + per_count * sums.w * spread
        return np.sqrt(np.maximum(variance, 0)) / sums.w

    return {
        "x": centre(x, sums.x, boxes.left, boxes.right),
        "y": centre(y, sums.y, boxes.top, boxes.bottom),
        "x_err": error(x, xx, sums.vx, sums.vxx),
        "y_err": error(y, yy, sums.vy, sums.vyy),
        "semi_major": major,
        "semi_minor": minor,
        "axis_ratio": minor / major,
        "position_angle": np.degrees(np.arctan2(2 * xy, xx - yy)) / 2,
    }


def _annuli(job: Job, subtracted: Subtracted, labels: Labels, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """The flux in each, and the outermost's radius."""
    x, y = columns["x"], columns["y"]
    wide, tall = (
        np.maximum(x - columns["xmin"], columns["xmax"] - x),
        np.maximum(y - columns["ymin"], columns["ymax"] - y),
    )
    reach = np.hypot(wide, tall) + 0.5
    return job.backend.annuli(labels, subtracted.image, np.column_stack([x, y, reach]).astype(np.float32)), reach


@np.errstate(divide="ignore", invalid="ignore")
def _half_light_radius(rings: np.ndarray, reach: np.ndarray) -> np.ndarray:
    enclosed = rings.cumsum(axis=1)
    half = enclosed[:, -1] / 2
    crossing = np.arange(len(rings)), np.argmax(enclosed >= half[:, None], axis=1)
    place = crossing[1] + 0.5 - (enclosed[crossing] - half) / rings[crossing]
    return np.where(half > 0, reach * (np.maximum(place, 0) / (ANNULI - 1)) ** 2, np.nan)
