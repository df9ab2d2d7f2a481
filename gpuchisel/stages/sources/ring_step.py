"""One step of the fit for resolved sources: their rings, their centres and their shapes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpuchisel.backends.protocol import Image, Probes, SourceSums
from gpuchisel.geometry.kernel import FWHM_IN_SIGMAS
from gpuchisel.geometry.profiles import Profiles, ring_radius, rings_to
from gpuchisel.stages.sources.ring_fit import STEP, fit_rings, under_gaussians
from gpuchisel.stages.sources.seeds import WINDOW_RADIUS
from gpuchisel.stages.sources.state import POINT_WINDOW, Fit, FitContext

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


def ring_step(
    context: FitContext, model: Image, fit: Fit, clip: float, room: np.ndarray, widest: np.ndarray, least: np.ndarray
) -> Fit:
    """Fits each source's rings to what the model's other sources leave, and steps at its pace towards them.

    Residuals are clipped at `clip` sigma. A profile ends between the radii `least` and `room`, and its window is no
    wider than `widest`. A star's rings are only its halo, so it keeps its centre, its shape and its errors.
    """
    everyone, spacing, is_star = np.arange(len(fit)), fit.profiles.spacing, fit.is_star
    probed, least = fit.profiles.taken(everyone, rings_to_probe(fit, least)), _first_end(fit, least)
    probes = Probes(fit.sky_noise, np.where(is_star, 0, fit.floor), WINDOW_RADIUS * fit.window)
    rings, sums = context.backend.compare_profiles(context.image, model, probed, probes, clip)
    if is_star.any():  # the core is the star's alone, so a halo is level there
        in_core = is_star[probed.owners] & (probed.radii < 2 * (context.psf.fit_radius + fit.lost_core)[probed.owners])
        rings = rings._replace(weight=rings.weight * ~in_core, misfit=rings.misfit * ~in_core)

    others = np.maximum(sums.others, 0) / np.maximum(sums.window + sums.blank, 1e-30)
    noise = context.noise_under(others * ~is_star, fit.sky_noise)
    limits = np.column_stack([least, room, np.where(fit.central, PLATEAU * fit.sky_noise, np.inf)])
    correlated = noise * context.correlation.within(context.psf.fwhm)
    fitted = fit_rings(probed, rings, probes.floor, correlated, context.unevenness * noise, limits)

    flux_step = probed.total(rings.area * (fitted.values - probed.values))
    values = probed.values + fit.pace[probed.owners] * (fitted.values - probed.values)
    counts = np.where(fit.pace < 1, np.maximum(fitted.end + 1, fit.profiles.counts), fitted.end + 1)
    profiles = probed.with_values(values).taken(everyone, counts)
    reach = ring_radius(fitted.end, spacing)
    search = np.minimum(reach * np.where(fitted.cut_short, GROWTH * STEP, STEP**1.5), np.hypot(*profiles.shape))
    ring_flux = probed.total(rings.area * values)
    haloed = replace(fit, profiles=profiles, search=search, ring_flux=ring_flux)

    sn, window = _best_window(context, probed.with_values(fitted.light), rings.area, fitted.variances, noise, profiles)
    area = probed.total(rings.area * (probed.rings < fitted.end[probed.owners]))
    variance = area * (noise * context.correlation.within(reach)) ** 2 + context.per_count * ring_flux
    place_step = limited(_centroid_step(sums, fit.window), fit.window) * (not context.forced)
    stepped = replace(
        haloed,
        floor=fit.floor + fit.pace * (fitted.floor - fit.floor),
        window=np.minimum(fit.window * (window / fit.window) ** fit.pace, widest),
        noise=noise,
        sn=sn,
        flux_error=np.sqrt(variance),
        place_variance=_place_variance(context, sums, noise, fit.window),
        blank_share=sums.blank / np.maximum(sums.blank + sums.window, 1e-30),
        cut_short=fitted.cut_short,
        flux_step=flux_step,
        place_step=place_step,
    )
    shear = limited(fit.shear + fit.pace * _shear_step(context, sums, fit.shear), MOST_SHEAR)
    stepped = stepped.moved_to(next_centre(fit, place_step), shear)
    return stepped.updated(stars := np.flatnonzero(is_star), haloed.taken(stars)) if is_star.any() else stepped


def rings_to_probe(fit: Fit, least: np.ndarray) -> np.ndarray:
    """Gives the number of rings that a step looks at: two annuli beyond where each profile could first end."""
    search = np.maximum(fit.search, STEP**2 * _first_end(fit, least))
    return np.maximum(rings_to(search, fit.profiles.spacing), fit.profiles.counts)


def _first_end(fit: Fit, least: np.ndarray) -> np.ndarray:
    return np.maximum(LEAST_REACH * FWHM_IN_SIGMAS * fit.window / POINT_WINDOW, least / STEP)


def next_centre(fit: Fit, step: np.ndarray) -> np.ndarray:
    """Takes that step at each source's pace, but stays near where it was first seen, and on the image."""
    moved = fit.origin + limited(fit.centre + fit.pace * step - fit.origin, 2 * fit.window)
    height, width = fit.profiles.shape
    return moved.real.clip(-0.5, width - 0.5) + 1j * moved.imag.clip(-0.5, height - 0.5)


def limited(vectors: np.ndarray, length: np.ndarray | float) -> np.ndarray:
    """Shortens the complex vectors that are longer than that."""
    return vectors * np.minimum(length / np.maximum(np.abs(vectors), 1e-30), 1)


def _best_window(
    context: FitContext, seen: Profiles, areas: np.ndarray, variances: np.ndarray, noise: np.ndarray, fitted: Profiles
) -> tuple[np.ndarray, np.ndarray]:
    """Gives the S/N under the Gaussian that suits each source best, and the narrowest one that places it well."""
    widths = context.point_window * WINDOW_STEP ** np.arange(WINDOW_STEPS)
    suited = np.searchsorted(WINDOWS_IN_A_PROFILE * widths[1:], ring_radius(fitted.counts - 1, seen.spacing)) + 1
    widths = widths[: suited.max(initial=1)]
    sn = under_gaussians(seen, areas, variances, widths, suited)
    sn /= noise * context.correlation.under_gaussian(widths)[:, None]
    sn -= WIDER_WINDOW_COST * np.arange(len(widths))[:, None]
    best = sn.max(axis=0)
    narrowest = widths[np.argmax(sn >= np.minimum(best, AMPLE_SN), axis=0)]
    return best, np.maximum(narrowest, np.where(best > AMPLE_SN, fitted.half_widths() * 2 / FWHM_IN_SIGMAS, 0))


def _centroid_gains(sums: SourceSums, window: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gives the factors by which a windowed mean falls short of the centre, along and across; and that unit axis.

    Along an axis on which the windowed light has a share s of the window's variance, the factor is 1 / (1 - s).
    """
    scale = 2 * np.maximum(sums.light, 1e-30) * window**2
    mean, stretch = (sums.xx + sums.yy) / scale, (sums.xx - sums.yy + 2j * sums.xy) / scale
    along, across = (1 / (1 - np.clip(mean + side * np.abs(stretch), 0.2, most)) for side in (1, -1))
    return along, across, np.exp(0.5j * np.angle(stretch))


def _centroid_step(sums: SourceSums, window: np.ndarray) -> np.ndarray:
    along, across, axis = _centroid_gains(sums, window, most=0.6)  # a larger factor would overshoot in a blend
    mean = np.where(sums.light > 0, (sums.x + 1j * sums.y) / np.maximum(sums.light, 1e-30), 0) / axis
    return (along * mean.real + 1j * across * mean.imag) * axis


def _place_variance(context: FitContext, sums: SourceSums, noise: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Gives the windowed centre's variance along x and y, and its covariance; NaN if there is no light."""
    lever = np.pi * (WINDOW_RADIUS * window) ** 4 / 180  # the sum of (window * dx) ** 2
    photons = context.per_count * np.maximum(sums.xx + sums.yy, 0) / 4
    variance = (noise * context.correlation.under_gaussian(window)) ** 2 * lever + photons
    variance /= np.where(sums.light > 0, sums.light, np.nan) ** 2
    along, across, axis = _centroid_gains(sums, window, most=0.8)
    mean, stretch = variance * (along**2 + across**2) / 2, variance * (along**2 - across**2) / 2 * axis**2
    return np.column_stack([mean + stretch.real, mean - stretch.real, stretch.imag])


def _shear_step(context: FitContext, sums: SourceSums, shear: np.ndarray) -> np.ndarray:
    prior = (context.correlation.within(context.psf.fwhm) / USUAL_SHEAR) ** 2
    step = (sums.stretch_cos + 1j * sums.stretch_sin - prior * shear) / (sums.stretch_weight + prior)
    return limited(step, MOST_SHEAR_STEP)
