"""Measuring one source of a cube, in pixels and channels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpuchisel.geometry.cubes import Box, Field, box_of
from gpuchisel.stages.lines.correlation import Correlation

OUTLINE_FACTOR = 1.35  # on a fixed mask's error: the outline follows the noise too, so identical sources scatter more
NOISY_PEAK = 10.0  # S/N: a lower peak is mostly the luckiest channel, so the spectrum is smoothed for its widths
WIDE_LINE = 8  # channels above half the peak: that smoothing widens such a line by under 2%


class Voxels(NamedTuple):
    """What is measured, in the input's units."""

    values: np.ndarray
    noise: Field
    correlation: Correlation
    to_flux: np.ndarray
    """What each channel's sum is multiplied by."""


class Cubelet(NamedTuple):
    """A source's box. Outside its mask, and on blanks, the values and the noise are 0."""

    box: Box
    inside: np.ndarray
    values: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, cube: Voxels, voxels: np.ndarray) -> Cubelet:
        box, inside = box_of(voxels, cube.values.shape)
        known = inside & np.isfinite(cube.values[box])
        return cls(box, inside, np.where(known, cube.values[box], 0), np.where(known, cube.noise.within(box), 0))


def measured(cube: Voxels, source: Cubelet) -> dict[str, float]:
    """Measures a source's flux, place, size and widths."""
    (channels, rows, columns), factor = source.box, cube.to_flux[source.box[0]]
    spectrum, usual = source.values.sum(axis=(1, 2), dtype=float), float(source.noise.max()) or 1.0
    error = cube.correlation.error_of_sum(source.noise / usual * (factor / factor.max())[:, None, None].astype("f4"))
    light = np.maximum(spectrum * factor, 0)
    blank = ~source.noise.any(axis=(1, 2))
    channel_noise = error * usual * factor.max() / math.sqrt(len(spectrum))
    line = np.interp(np.arange(len(light)), np.flatnonzero(~blank), light[~blank]) if not blank.all() else light
    return {
        "flux": float(spectrum @ factor),
        "flux_err": OUTLINE_FACTOR * error * usual * factor.max(),
        "flux_sum": spectrum.sum(),
        "peak": source.values.max(),
        "z": channels.start + np.average(np.arange(len(line)), weights=line if line.any() else None),
        **{name: channels.start + place for name, place in _line_ends(line, channel_noise).items()},
        **_on_the_sky(source.values.sum(axis=0, dtype=float), rows.start, columns.start),
        **{f"{axis}min": span.start for axis, span in zip("zyx", source.box, strict=True)},
        **{f"{axis}max": span.stop - 1 for axis, span in zip("zyx", source.box, strict=True)},
        "voxels": np.count_nonzero(source.noise),
        "area": np.count_nonzero(source.noise.any(axis=0)),
    }


def _line_ends(line: np.ndarray, noise: float) -> dict[str, float]:
    """Finds where a spectrum first and last reaches 20% and 50% of its peak, coming in from its ends."""
    if line.max() < NOISY_PEAK * noise and np.count_nonzero(line > line.max() / 2) >= WIDE_LINE:
        line = np.convolve(line, [0.25, 0.5, 0.25], "same")
    padded, ends = np.pad(line, 1), {}
    for share in 20, 50:
        level = share / 100 * line.max()
        above = np.flatnonzero(padded >= level) if level > 0 else None
        for name, end, outwards in ("low", 0, -1), ("high", -1, 1):
            ends[f"{name}{share}"] = math.nan
            if above is not None:
                inner, outer = padded[above[end]], padded[above[end] + outwards]
                ends[f"{name}{share}"] = above[end] - 1 + outwards * (inner - level) / (inner - outer)
    return ends


def _on_the_sky(image: np.ndarray, top: int, left: int) -> dict[str, float]:
    """Measures the centroid of a summed image, and its RMS axes.

    Negative pixels count towards the axes, or noise would widen them; unless that leaves no ellipse.
    """
    y, x = np.indices(image.shape)
    positive = np.maximum(image, 0) if image.max() > 0 else np.ones(image.shape)
    centre = np.average(x + 1j * y, weights=positive)
    offsets = x + 1j * y - centre
    for weights in image, positive:
        total = weights.sum()
        spread, stretch = np.sum(weights * np.abs(offsets) ** 2), np.sum(weights * offsets**2)
        if total > 0 and spread > abs(stretch):
            break
    major, minor = (math.sqrt(max(spread + side * abs(stretch), 0) / (2 * total)) for side in (1, -1))
    angle = math.degrees(np.angle(stretch)) / 2
    return {
        "x": left + centre.real,
        "y": top + centre.imag,
        "semi_major": major,
        "semi_minor": minor,
        "position_angle": angle,
    }
