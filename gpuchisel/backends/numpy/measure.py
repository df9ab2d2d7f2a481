"""Sums by label. One thread takes each label's runs in reading order, so threads cannot change a sum."""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.arrays.lanes import (
    FEW,
    RAMP,
    count_bits,
    largest,
    load,
    prefetch,
    repeated,
    root,
    store,
    total,
    where,
    widened,
)
from gpuchisel.backends.numpy.bits import first_bits
from gpuchisel.backends.numpy.runs import LABEL, ROW, RUNS_AHEAD, START, STOP, Groups, Runs, look_ahead
from gpuchisel.backends.numpy.surfaces import Surface, blended, surface
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import ANNULI, Boxes, Moments, Statistic
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.tiles import TileMap

TOTAL, COUNT, MEAN, HIGHEST, TALLIES = range(5)
"""The rows of what is gathered of each label's pixels."""


def boxes(labels: Runs) -> Boxes:
    out = np.empty((len(Boxes._fields), labels.count), np.int32)
    out.fill(-1)
    found = Boxes(*out)
    _boxes(labels.runs, *found)
    return found


@compiled
def _boxes(
    runs: np.ndarray, top: np.ndarray, bottom: np.ndarray, left: np.ndarray, right: np.ndarray, first: np.ndarray
) -> None:
    for r in range(len(runs)):
        n, start, end = runs[r, LABEL] - 1, runs[r, START], runs[r, STOP] - 1
        if top[n] < 0:
            top[n], left[n], first[n] = runs[r, ROW], start, start
        bottom[n] = runs[r, ROW]
        left[n], right[n] = start if start < left[n] else left[n], end if end > right[n] else right[n]


def reduce(threads: Threads, labels: Runs, level: TileMap | np.ndarray, statistic: Statistic) -> np.ndarray:
    out = np.empty((TALLIES, labels.count))
    values = surface(threads, level, labels.shape)
    labels.split_by_label(threads, 2, _reduce, labels.groups, values, out)
    return statistic_of(out, statistic)


def statistic_of(tallies: np.ndarray, statistic: Statistic) -> np.ndarray:
    """Reads it from the tallies of each label."""
    if statistic == "totals":
        return tallies[: COUNT + 1].T.copy()
    return tallies[HIGHEST if statistic == "max" else MEAN].astype(np.float32)


@helper
def set_tallies(tallies: np.ndarray, n: int, sum_of_values: float, count: int, highest: float | np.float32) -> None:
    tallies[TOTAL, n], tallies[COUNT, n] = sum_of_values, count
    tallies[MEAN, n], tallies[HIGHEST, n] = sum_of_values / count, highest if count else np.nan


@compiled
def _reduce(first: int, last: int, groups: Groups, level: Surface, out: np.ndarray) -> None:
    runs, begins = groups
    for n in range(first, last):
        totals, count, highest = repeated(0.0, FEW), 0, repeated(np.float32(-np.inf), FEW)
        for r in range(begins[n], begins[n + 1]):
            ahead = r + RUNS_AHEAD if r + RUNS_AHEAD < len(runs) else r
            prefetch(level[0][level[1][runs[ahead, ROW]]], runs[ahead, START])
            for x in range(runs[r, START], runs[r, STOP], FEW):
                values = blended(level, runs[r, ROW], x, FEW)
                counted = first_bits(runs[r, STOP] - x) & (values == values)
                totals, count = totals + widened(where(counted, values, 0)), count + count_bits(counted)
                highest = where(counted & (values > highest), values, highest)
        set_tallies(out, n, total(totals), count, largest(highest))


def moments(threads: Threads, labels: Runs, image: np.ndarray, std: TileMap | np.ndarray, boxes: Boxes) -> Moments:
    out = np.empty((labels.count, Moments.WIDTH))
    noise = surface(threads, std, labels.shape)
    labels.split_by_label(threads, 8, _moments, labels.groups, image, noise, boxes.top, boxes.left, out)
    return Moments.of(out)


@compiled
def _moments(
    first: int,
    last: int,
    groups: Groups,
    image: np.ndarray,
    std: Surface,
    top: np.ndarray,
    left: np.ndarray,
    out: np.ndarray,
) -> None:
    runs, begins = groups
    for n in range(first, last):
        area = flux = variance = xs = ys = w = wx = wy = wxx = wyy = wxy = v = vx = vy = vxx = vyy = repeated(0.0, FEW)
        for r in range(begins[n], begins[n + 1]):
            look_ahead(runs, r, image)
            row, y = runs[r, ROW], np.float64(runs[r, ROW] - top[n])
            for column in range(runs[r, START], runs[r, STOP], FEW):
                values, x = load(image[row], column, FEW), widened(load(RAMP, 0, FEW)) + (column - left[n])
                counted = first_bits(runs[r, STOP] - column) & (values == values)
                one, value = where(counted, repeated(1.0, FEW), 0), where(counted, widened(values), 0)
                sigma = where(counted, widened(blended(std, row, column, FEW)), 0)
                weight, spread = where(value > 0, value, 0), where(value > 0, sigma * sigma, 0)
                area, flux, variance = area + one, flux + value, variance + sigma * sigma
                xs, ys = xs + one * x, ys + one * y
                w, wx, wy = w + weight, wx + weight * x, wy + weight * y
                wxx, wyy, wxy = wxx + weight * x * x, wyy + weight * y * y, wxy + weight * x * y
                v, vx, vy = v + spread, vx + spread * x, vy + spread * y
                vxx, vyy = vxx + spread * x * x, vyy + spread * y * y
        sums = area, flux, variance, xs, ys, w, wx, wy, wxx, wyy, wxy, v, vx, vy, vxx, vyy
        for field in range(len(sums)):
            out[n, field] = total(sums[field])


def annuli(threads: Threads, labels: Runs, image: np.ndarray, circles: np.ndarray) -> np.ndarray:
    out = np.zeros((labels.count, ANNULI))
    inputs = labels.groups, image, np.ascontiguousarray(circles)

    def some(first: int, last: int) -> None:
        _annuli(first, last, *inputs, np.empty(image.shape[1] + FEW, np.float32), out)

    labels.split_by_label(threads, 8, some)
    return out


@compiled
def _annuli(
    first: int, last: int, groups: Groups, image: np.ndarray, circles: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    runs, begins = groups
    for n in range(first, last):
        rings = out[n]
        for r in range(begins[n], begins[n + 1]):
            look_ahead(runs, r, image)
            row, dy = image[runs[r, ROW]], np.float32(runs[r, ROW]) - circles[n, 1]
            for x in range(runs[r, START], runs[r, STOP], FEW):
                dx = load(RAMP, 0, FEW) + x - circles[n, 0]
                reach = root(dx * dx + dy * dy) / circles[n, 2]
                store(places, x, (ANNULI - 1) * where(reach < 1, root(reach), 1))
            for x in range(runs[r, START], runs[r, STOP]):
                value, place = np.float64(row[np.uint64(x)]), places[np.uint64(x)]
                if value == value:
                    inner = np.uint32(place if place < ANNULI - 2 else ANNULI - 2)
                    rings[inner] += value * (inner + 1 - place)
                    rings[inner + 1] += value * (place - inner)


def shifted_sums(threads: Threads, labels: Runs, image: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    out = np.empty(shifts.shape[:2])
    labels.split_by_label(
        threads, 2 * shifts.shape[1], _shifted_sums, labels.groups, image, np.ascontiguousarray(shifts), out
    )
    return out


@compiled
def _shifted_sums(
    first: int, last: int, groups: Groups, image: np.ndarray, shifts: np.ndarray, out: np.ndarray
) -> None:
    runs, begins = groups
    for n in range(first, last):
        for trial in range(shifts.shape[1]):
            flux, dy, dx = 0.0, shifts[n, trial, 0], shifts[n, trial, 1]
            for r in range(begins[n], begins[n + 1]):
                for value in image[runs[r, ROW] + dy, runs[r, START] + dx : runs[r, STOP] + dx]:
                    flux += value
                if math.isnan(flux):
                    break
            out[n, trial] = flux
