"""One step of the fit for resolved sources: their rings, their centres and their shapes."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.records import Row
from gpuchisel.arrays.scalars import TINY, at_least, at_most, between, length, limited
from gpuchisel.backends.protocol import Image, Probes
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.geometry.kernel import FWHM_IN_SIGMAS
from gpuchisel.geometry.rings import half_width, ring_radius, rings_to
from gpuchisel.stages.sources.noise import Correlation, factor_under_gaussian
from gpuchisel.stages.sources.ring_fit import (
    AREA,
    FITTED,
    LIGHT,
    MISFIT,
    RING_COLUMNS,
    STEP,
    VARIANCE,
    WEIGHT,
    Limits,
    fit_rings,
)
from gpuchisel.stages.sources.seeds import WINDOW_RADIUS
from gpuchisel.stages.sources.state import POINT_WINDOW, Figures, Fit, FitContext, move, noise_under

LEAST_REACH = 1.25  # in FWHMs of the window: a star has 90% of its light within it
GROWTH = 2.2  # of the search radius in a round, while a profile is still falling at its end
PLATEAU = 1.0  # sigma a pixel: a heart's profile goes on above it, even where arms make it flat
WINDOW_STEPS = 12  # of Gaussians, which span a star to a source 45 times as wide
WINDOW_STEP = 2**0.5  # between them: a source between two loses under 2% of its S/N
WINDOWS_IN_A_PROFILE = 1.8  # a window is tried only if the profile reaches so many of its sigmas
WIDER_WINDOW_COST = 0.25  # in S/N for each step, since every further trial gives noise another chance
AMPLE_SN = 30.0  # above it, a narrower window places a source well enough, and is less disturbed by neighbours
USUAL_SHEAR = 0.15  # the prior's sigma, which draws faint sources towards round
MOST_SHEAR = 0.95  # an axis ratio of 0.15, as in an edge-on disc
MOST_SHEAR_STEP = 0.3  # beyond it, the linear step overshoots
LEAST_WINDOWED = 0.2  # of the window's variance, that its light is taken to have: no source is narrower
MOST_FOR_A_STEP = 0.6  # the same, at most: a larger gain would overshoot in a blend
MOST_FOR_AN_ERROR = 0.8  # and at most in the centre's error, where overshooting is no danger
HALO_START = 2.0  # fit radii: within them the light is the star's alone, so its halo is level there
RINGS_AT_ONCE = 64  # by which the table of windows grows, so that one table serves every round

LEAST, ROOM, WIDEST, BOUNDS = range(4)
"""The columns of a source's bounds: the radii between which its profile ends, and its widest window."""


class Windows(NamedTuple):
    """The Gaussians under which a source's S/N is measured, from narrow to wide."""

    widths: np.ndarray
    noise_factors: np.ndarray
    weights: np.ndarray
    """A row for each window, and a column for each ring."""
    radii: np.ndarray
    """Of the rings."""
    spacing: float


def ring_step(context: FitContext, model: Image, fit: Fit, clip: float, bounds: np.ndarray) -> Fit:
    """Fits each source's rings to what the model's other sources leave, and steps at its pace towards them.

    Residuals are clipped at `clip` sigma. A star's rings are only its halo, so it keeps its centre, its shape and its
    errors.
    """
    counts, probes = np.empty(len(fit), np.int64), np.empty((len(Probes._fields), len(fit)))
    most_rings = _choose_probes(fit.rows, fit.profiles.starts, bounds, float(fit.profiles.spacing), counts, probes)
    probed = fit.profiles.resized(counts)
    ring_sums, sums = context.backend.compare_profiles(context.image, model, probed, Probes(*probes), clip)

    most_rings = RINGS_AT_ONCE * (most_rings // RINGS_AT_ONCE + 1)
    windows = _windows(context.point_window, context.correlation, float(probed.spacing), most_rings)
    stepped, values, counts = fit.changed(), probed.values.copy(), fit.profiles.counts.copy()
    work = np.empty((most_rings, RING_COLUMNS)), np.empty(WINDOW_STEPS)
    _step(
        stepped.rows, probed.starts, values, counts, ring_sums.rows, sums.rows, bounds, windows, context.figures, *work
    )
    return stepped.with_profiles(stepped.placed(probed.with_values(values).resized(counts)), context.psf)


@lru_cache(maxsize=8)
def _windows(point_window: float, correlation: Correlation, spacing: float, rings: int) -> Windows:
    widths, radii = point_window * WINDOW_STEP ** np.arange(WINDOW_STEPS), ring_radius(np.arange(rings), spacing)
    weights = np.exp(-((radii / widths[:, None]) ** 2) / 2)
    return Windows(widths, correlation.under_gaussian(widths), weights, radii, spacing)


@compiled
def _choose_probes(
    sources: np.ndarray, starts: np.ndarray, bounds: np.ndarray, spacing: float, counts: np.ndarray, probes: np.ndarray
) -> int:
    """Sets the number of rings to look at for each source, and its column of `Probes`. Returns the most rings."""
    most = 0
    for n in range(len(sources)):
        source = sources[n]
        counts[n] = rings_to_probe(source, starts[n + 1] - starts[n], bounds[n, LEAST], spacing)
        probes[0, n], probes[1, n] = source.sky_noise, 0.0 if source.is_star else source.floor
        probes[2, n], most = WINDOW_RADIUS * source.window, at_least(most, counts[n])
    return most


@helper
def rings_to_probe(source: Row, count: int, least: float, spacing: float) -> int:
    """Gives the number of rings that a step looks at: two annuli beyond where a profile could first end."""
    wanted = rings_to(at_least(source.search, STEP**2 * _first_end(source, least)), spacing)
    return wanted if wanted > count else count


@helper
def _first_end(source: Row, least: float) -> float:
    return at_least(LEAST_REACH * FWHM_IN_SIGMAS * source.window / POINT_WINDOW, least / STEP)


@compiled
def _step(
    sources: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    counts: np.ndarray,
    ring_sums: np.ndarray,
    source_sums: np.ndarray,
    bounds: np.ndarray,
    windows: Windows,
    figures: Figures,
    table: np.ndarray,
    trials: np.ndarray,
) -> None:
    """Steps the sources, their rings' `values` and their `counts` of rings, all in place."""
    point_factor = factor_under_gaussian(figures.correlation, figures.seeing / 2)
    for n in range(len(sources)):
        source, sums, profile = sources[n], source_sums[n], values[starts[n] : starts[n + 1]]
        rings, is_star = table[: len(profile)], source.is_star
        core = HALO_START * (figures.fit_radius + source.lost_core) if is_star else 0.0
        for ring in range(len(rings)):
            found, counted = ring_sums[np.uint64(starts[n] + ring)], windows.radii[ring] >= core
            rings[ring, AREA] = found.area
            rings[ring, WEIGHT], rings[ring, MISFIT] = found.weight * counted, found.misfit * counted

        others = 0.0 if is_star else at_least(sums.others, 0.0) / at_least(sums.window + sums.blank, TINY)
        noise, plateau = noise_under(others, source, figures), PLATEAU * source.sky_noise if source.central else np.inf
        first_end = _first_end(source, bounds[n, LEAST])
        limits = Limits(noise * point_factor, figures.unevenness * noise, first_end, bounds[n, ROOM], plateau)
        floor, end, cut_short = fit_rings(rings, windows.radii, profile, 0.0 if is_star else source.floor, limits)

        flux_step, area = _step_profile(source, profile, rings, end)
        counts[n] = counts[n] if source.pace < 1 and counts[n] > end else end + 1
        reach, diagonal = windows.radii[end], length(complex(figures.width, figures.height))
        source.search = at_most(reach * (GROWTH * STEP if cut_short else STEP**1.5), diagonal)
        if is_star:
            continue

        source.noise, source.cut_short, source.flux_step = noise, cut_short, flux_step
        source.floor += source.pace * (floor - source.floor)
        variance = area * (noise * factor_under_gaussian(figures.correlation, reach / 2)) ** 2
        source.flux_error = math.sqrt(variance + figures.per_count * source.ring_flux)
        source.blank_share = sums.blank / at_least(sums.blank + sums.window, TINY)
        _step_centre(source, sums, figures)
        _step_shear(source, sums, point_factor)
        window = _best_window(source, profile[: counts[n]], rings, windows, trials)
        # Nearly all sources go at full pace, and a power is slow.
        widening = window / source.window if source.pace == 1 else (window / source.window) ** source.pace
        source.window = at_most(source.window * widening, bounds[n, WIDEST])


@helper
def _step_profile(source: Row, profile: np.ndarray, rings: np.ndarray, end: int) -> tuple[float, float]:
    """Moves a profile towards its fit. Returns the flux that the whole way would add, and the area within its end."""
    flux = flux_step = area = 0.0
    for ring in range(len(rings)):
        way = np.float32(rings[ring, FITTED]) - profile[ring]
        value = profile[ring] + source.pace * way
        flux, flux_step = flux + rings[ring, AREA] * value, flux_step + rings[ring, AREA] * way
        area += rings[ring, AREA] * (ring < end)
        profile[ring] = value
    source.ring_flux = flux
    return flux_step, area


@helper
def _best_window(source: Row, profile: np.ndarray, rings: np.ndarray, windows: Windows, trials: np.ndarray) -> float:
    """Sets the S/N under the Gaussian that suits the source best, and gives the narrowest one that places it well."""
    reach, source.sn = windows.radii[len(profile) - 1], -np.inf
    for step in range(WINDOW_STEPS):
        if step and WINDOWS_IN_A_PROFILE * windows.widths[step] >= reach:
            break
        signal = variance = 0.0
        for ring in range(len(rings)):
            weight = windows.weights[step, ring]
            signal += weight * rings[ring, LIGHT] * rings[ring, AREA]
            variance += weight * weight * rings[ring, VARIANCE]
        noise = math.sqrt(at_least(variance, TINY)) * source.noise * windows.noise_factors[step]
        trials[step] = signal / noise - WIDER_WINDOW_COST * step
        source.sn = at_least(source.sn, trials[step])
    step = 0
    while trials[step] < at_most(source.sn, AMPLE_SN):
        step += 1
    own_width = 2 * half_width(profile, windows.spacing) / FWHM_IN_SIGMAS if source.sn > AMPLE_SN else 0.0
    return at_least(windows.widths[step], own_width)


@helper
def _step_centre(source: Row, sums: Row, figures: Figures) -> None:
    """Steps towards the windowed centre, and sets that one's variance."""
    per_light = 1 / at_least(sums.light, TINY) if sums.light > 0 else np.nan
    lever = np.pi * (WINDOW_RADIUS * source.window) ** 4 / 180  # the sum of (window * dx) ** 2
    variance = (source.noise * factor_under_gaussian(figures.correlation, source.window)) ** 2 * lever
    variance = (variance + figures.per_count * at_least(sums.xx + sums.yy, 0.0) / 4) * per_light**2
    along, across, axis = _centroid_gains(sums, source.window, MOST_FOR_AN_ERROR)
    source.place_variance = variance * (along**2 + across**2) / 2
    source.place_stretch = axis * (variance * (along**2 - across**2) / 2)

    along, across, axis = _centroid_gains(sums, source.window, MOST_FOR_A_STEP)
    mean = complex(sums.x, sums.y) * per_light if sums.light > 0 else 0j
    mirrored = axis * complex(mean.real, -mean.imag)  # in the long axis
    move(source, limited(mean * ((along + across) / 2) + mirrored * ((along - across) / 2), source.window), figures)


@helper
def _centroid_gains(sums: Row, window: float, most: float) -> tuple[float, float, complex]:
    """Gives the factors by which a windowed mean falls short of the centre, along the long axis and across it.

    Along an axis on which the windowed light has a share s of the window's variance, the factor is 1 / (1 - s). Also
    gives the unit vector at twice that axis's angle.
    """
    scale, stretch = 2 * at_least(sums.light, TINY) * window**2, complex(sums.xx - sums.yy, 2 * sums.xy)
    mean, excess = (sums.xx + sums.yy) / scale, length(stretch) / scale
    along, across = between(mean + excess, LEAST_WINDOWED, most), between(mean - excess, LEAST_WINDOWED, most)
    return 1 / (1 - along), 1 / (1 - across), stretch * (1 / at_least(length(stretch), 1e-300))


@helper
def _step_shear(source: Row, sums: Row, point_factor: float) -> None:
    prior = (point_factor / USUAL_SHEAR) ** 2
    step = (complex(sums.stretch_cos, sums.stretch_sin) - prior * source.shear) * (1 / (sums.stretch_weight + prior))
    source.shear = limited(source.shear + source.pace * limited(step, MOST_SHEAR_STEP), MOST_SHEAR)
