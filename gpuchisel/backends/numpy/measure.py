"""Sums by label. One thread takes each label's runs in reading order, so threads cannot change a sum."""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.backends.numpy.runs import LABEL, ROW, START, STOP, Groups, Runs
from gpuchisel.backends.numpy.surfaces import Surface, blended, surface, surface_row
from gpuchisel.backends.numpy.threads import Threads
from gpuchisel.backends.protocol import ANNULI, Boxes, Moments, Statistic
from gpuchisel.host.tiles import TileMap
from gpuchisel.jit import compiled


def boxes(labels: Runs) -> Boxes:
    out = np.full((len(Boxes._fields), labels.count), -1, np.int32)
    _boxes(labels.runs, *out)
    return Boxes(*out)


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
    means, maxima = np.empty((2, labels.count), np.float32)
    threads.run(_reduce, labels.label_spans(threads), labels.groups, surface(level, labels.shape), means, maxima)
    return means if statistic == "mean" else maxima


@compiled
def _reduce(first: int, last: int, groups: Groups, level: Surface, means: np.ndarray, maxima: np.ndarray) -> None:
    runs, begins = groups
    for n in range(first, last):
        total, count, highest = np.float64(0), 0, np.float32(-np.inf)
        for r in range(begins[n], begins[n + 1]):
            row = surface_row(level, runs[r, ROW])
            for x in range(runs[r, START], runs[r, STOP]):
                value = blended(row, x)
                if value == value:
                    total, count, highest = total + value, count + 1, value if value > highest else highest
        means[n], maxima[n] = total / count, highest if count else np.nan


def moments(threads: Threads, labels: Runs, image: np.ndarray, std: TileMap | np.ndarray, where: Boxes) -> Moments:
    out = np.zeros((labels.count, len(Moments._fields)))
    noise = surface(std, labels.shape)
    threads.run(_moments, labels.label_spans(threads, 4), labels.groups, image, noise, where.top, where.left, out)
    return Moments(*out.T)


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
        for r in range(begins[n], begins[n + 1]):
            row, noise = image[runs[r, ROW]], surface_row(std, runs[r, ROW])
            area = flux = variance = xs = w = wx = wxx = v = vx = vxx = 0.0
            for column in range(runs[r, START], runs[r, STOP]):
                value, x = np.float64(row[np.uint64(column)]), np.float64(column - left[n])
                if value == value:
                    sigma = np.float64(blended(noise, column))
                    area, flux, variance, xs = area + 1, flux + value, variance + sigma * sigma, xs + x
                    weight, spread = (value, sigma * sigma) if value > 0 else (0.0, 0.0)
                    w, wx, wxx = w + weight, wx + weight * x, wxx + weight * x * x
                    v, vx, vxx = v + spread, vx + spread * x, vxx + spread * x * x
            y = np.float64(runs[r, ROW] - top[n])
            sums = (
                area,
                flux,
                variance,
                xs,
                area * y,
                w,
                wx,
                w * y,
                wxx,
                w * y * y,
                wx * y,
                v,
                vx,
                v * y,
                vxx,
                v * y * y,
            )
            for field in range(len(sums)):
                out[n, field] += sums[field]


def annuli(threads: Threads, labels: Runs, image: np.ndarray, circles: np.ndarray) -> np.ndarray:
    out = np.zeros((labels.count, ANNULI))
    threads.run(_annuli, labels.label_spans(threads, 4), labels.groups, image, np.ascontiguousarray(circles), out)
    return out


@compiled
def _annuli(first: int, last: int, groups: Groups, image: np.ndarray, circles: np.ndarray, out: np.ndarray) -> None:
    runs, begins = groups
    for n in range(first, last):
        rings = out[n]
        for r in range(begins[n], begins[n + 1]):
            row, dy = image[runs[r, ROW]], np.float32(runs[r, ROW]) - circles[n, 1]
            for x in range(runs[r, START], runs[r, STOP]):
                value, dx = np.float64(row[np.uint64(x)]), np.float32(x) - circles[n, 0]
                if value == value:
                    reach = np.sqrt(dx * dx + dy * dy) / circles[n, 2]
                    place = np.float32(ANNULI - 1) * (np.sqrt(reach) if reach < 1 else np.float32(1))
                    inner = int(place) if place < ANNULI - 1 else ANNULI - 2
                    rings[inner] += value * (inner + 1 - place)
                    rings[inner + 1] += value * (place - inner)


def shifted_sums(threads: Threads, labels: Runs, image: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    out = np.empty(shifts.shape[:2])
    spans = labels.label_spans(threads, shifts.shape[1])
    threads.run(_shifted_sums, spans, labels.groups, image, np.ascontiguousarray(shifts), out)
    return out


@compiled
def _shifted_sums(
    first: int, last: int, groups: Groups, image: np.ndarray, shifts: np.ndarray, out: np.ndarray
) -> None:
    runs, begins = groups
    for n in range(first, last):
        for trial in range(shifts.shape[1]):
            total, dy, dx = 0.0, shifts[n, trial, 0], shifts[n, trial, 1]
            for r in range(begins[n], begins[n + 1]):
                for value in image[runs[r, ROW] + dy, runs[r, START] + dx : runs[r, STOP] + dx]:
                    total += value
                if math.isnan(total):
                    break
            out[n, trial] = total
