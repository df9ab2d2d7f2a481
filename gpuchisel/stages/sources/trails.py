"""Satellite trails and stripes: straight ridges of even light, far longer than any galaxy is for its width.

The fit cuts a trail into a chain of long rows. Each two that point at each other propose a line, the line that most
rows follow is tried first, and it is a trail if the image itself shows a ridge along nearly all of it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import SIGMAS_A_MAD
from gpuchisel.stages.sources.state import Fit, FitContext

LEAST_SHEAR = 0.25  # an axis ratio of 0.6: a rounder row's direction means little
MOST_PROPOSERS = 300  # the longest rows; comparing them takes the square of this
AIM = np.cos(2 * np.radians(15))  # a stretch of a faint trail points along it to within 15 degrees
LEAST_STRETCHES = 4  # in a line: any two rows make one, and three often do by chance
MOST_LINES = 8  # that are tried against the image, in one call
LEAST_LENGTH = 25.0  # in the trail's FWHMs: the flattest galaxies reach about 15
SEGMENTS = 8  # of a line: a star or a gap may spoil one
SEGMENT_SAMPLES = 64  # each segment's median then has an error of a fifth of a sigma
RIDGE_ERRORS = 2.0  # all segments but one must stand so far above both sides
MOST_CONTRAST = 2.5  # between a segment and their median: a galaxy or a star's spikes fall off far faster
ACROSS = np.linspace(-5, 5, 41)  # in the rows' widths: the places at which a trail's profile is read
SKIRT = 0.15  # of a trail's height: fainter light at its sides makes no rows
STRETCH_HEIGHT = 2.0  # over the ridge: a higher row is a real source; twice this, if it is drawn out along it


class OnTrails(NamedTuple):
    rows: np.ndarray
    """Whether each row lies on one."""
    stretches: np.ndarray
    """Whether it is no more than a stretch of it."""


class Line(NamedTuple):
    start: complex
    direction: complex
    length: float
    width: float

    def seen_from(self, places: np.ndarray) -> np.ndarray:
        """Gives complex places as their distances along the line and across it."""
        return (places - self.start) / self.direction


def find_trails(context: FitContext, fit: Fit) -> OnTrails:
    found, peak = OnTrails(*np.zeros((2, len(fit)), bool)), fit.peak
    if not (lines := _proposed_lines(context, fit)):
        return found
    for line, ridge in zip(lines, _ridges(context, lines), strict=True):
        if (level := _even_level(ridge)) is not None:
            # A trail goes on beyond the last rows that happen to point along it.
            places = line.seen_from(fit.centre)
            profile = _profile_across(context, line)
            left, right = _edges(line, profile)
            height = np.minimum(np.interp(places.imag, line.width * ACROSS, profile), level)
            on_it = (left < places.imag) & (places.imag < right) & (np.abs(places.real - line.length / 2) < line.length)
            found.rows[on_it] = True
            least_peak = peak * (1 - 3 / np.maximum(fit.sn, 3))  # three errors below
            drawn_out = (fit.shear * np.conj(line.direction) ** 2).real > 3 * LEAST_SHEAR
            found.stretches[on_it & (least_peak < STRETCH_HEIGHT * height * (1 + drawn_out))] = True
    return found


def _even_level(ridge: np.ndarray) -> np.floating | None:
    """Gives a ridge's height, if all its segments but one show it and none is far higher; otherwise None."""
    heights = np.median(ridge, axis=1)
    error = np.sqrt(np.pi / 2 / SEGMENT_SAMPLES) * SIGMAS_A_MAD * np.median(np.abs(ridge - heights[:, None]))
    level, second_lowest = np.median(heights), np.sort(heights)[1]
    throughout = second_lowest > max(RIDGE_ERRORS * error, level / MOST_CONTRAST)
    return level if throughout and heights.max() < MOST_CONTRAST * level else None


def _profile_across(context: FitContext, line: Line) -> np.ndarray:
    """Gives the trail's median light above its surroundings, at each place ACROSS it."""
    along, across = np.linspace(0, line.length, SEGMENTS * SEGMENT_SAMPLES), line.width * ACROSS
    places = line.start + line.direction * (along + 1j * across[:, None])
    light = context.backend.values_at(context.image, places.real.ravel(), places.imag.ravel()).reshape(places.shape)
    profile = np.median(np.nan_to_num(light), axis=1)
    return profile - np.quantile(profile, 0.25)


def _edges(line: Line, profile: np.ndarray) -> tuple[float, float]:
    """Gives how far the trail's light reaches on each side of the line. A stripe may have a long skirt on one."""
    across = line.width * ACROSS
    faint = across[profile < SKIRT * profile[np.abs(ACROSS) <= 1].max()]
    return faint[faint <= -line.width].max(initial=across[0]), faint[faint >= line.width].min(initial=across[-1])


def _proposed_lines(context: FitContext, fit: Fit) -> list[Line]:
    long = np.flatnonzero(np.abs(fit.shear) > LEAST_SHEAR)
    long = long[np.argsort(-np.abs(fit.shear[long]), kind="stable")[:MOST_PROPOSERS]]
    if len(long) < LEAST_STRETCHES:
        return []
    centre, axis = fit.centre[long], fit.shear[long] / np.abs(fit.shear[long])
    width = np.maximum(fit.widths(context.psf)[long] * np.exp(-np.abs(fit.shear[long])), context.psf.fwhm)

    first, second = np.triu_indices(len(long), 1)
    way = centre[second] - centre[first]
    direction = way / np.maximum(np.abs(way), 1e-30)
    turned_back = direction.conj() ** 2
    aimed = np.minimum((axis[first] * turned_back).real, (axis[second] * turned_back).real) > AIM
    first, direction = first[aimed], direction[aimed, None]
    across = ((centre - centre[first, None]) * direction.conj()).imag
    follows = (np.abs(across) < np.minimum(width, width[first, None]) / 2) & ((axis * direction.conj() ** 2).real > AIM)

    lines: list[Line] = []
    while len(lines) < MOST_LINES and (followers := follows.sum(axis=1)).max(initial=0) >= LEAST_STRETCHES:
        members = follows[np.argmax(followers)].copy()
        follows[:, members] = False
        middle = centre[members].mean()
        along = np.exp(0.5j * np.angle(np.sum((centre[members] - middle) ** 2)))
        ends = ((centre[members] - middle) / along).real
        line = Line(middle + ends.min() * along, along, float(np.ptp(ends)), float(np.median(width[members])))
        if line.length > LEAST_LENGTH * line.width:
            lines.append(line)
    return lines


def _ridges(context: FitContext, lines: list[Line]) -> np.ndarray:
    """Samples each line's light above the mean of its two sides, in the shape (lines, SEGMENTS, SEGMENT_SAMPLES).

    Rows place a line only roughly, so each segment is read where it is highest, of three places across it.
    """
    along, across = np.linspace(0, 1, SEGMENTS * SEGMENT_SAMPLES), 1j * np.array([[-2], [2], [-0.5], [0], [0.5]])
    places = np.array([line.start + line.direction * (line.length * along + line.width * across) for line in lines])
    light = context.backend.values_at(context.image, places.real.ravel(), places.imag.ravel())
    light = light.reshape(len(lines), len(across), SEGMENTS, SEGMENT_SAMPLES)
    ridges = np.nan_to_num(light[:, 2:] - light[:, :2].mean(axis=1, keepdims=True))
    highest = np.median(ridges, axis=-1, keepdims=True).argmax(axis=1, keepdims=True)
    return np.take_along_axis(ridges, highest, axis=1)[:, 0]
