"""Fitting every source's profile, place and shape at once, each with its neighbours' light taken away."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuchisel.backends.protocol import Backend, Image, Probes, SourceSums
from gpuchisel.host.kernel import FWHM_IN_SIGMAS
from gpuchisel.host.profiles import Profiles, ring_at, ring_radius
from gpuchisel.host.ring_fit import STEP, fit_rings, under_gaussians
from gpuchisel.host.tiles import Shape
from gpuchisel.stages.sources.noise import Correlation
from gpuchisel.stages.sources.seeds import Seeds

SPACING, LEAST_SPACING = 0.2, 0.45  # of the innermost rings: in FWHMs of the seeing, and in pixels
LEAST_REACH = 1.25  # in FWHMs of the window
GROWTH = 2.2
FIRST_SLOPE = 2.5  # of the Moffat profile that a fit starts from
POINT_WINDOW = 1.15  # in sigmas of the PSF; most faint sources are a little wider
WINDOW_RADIUS = 3.2  # of the backends' window, in sigmas of the Gaussian that it resembles
WINDOW_STEPS, WINDOW_STEP = 12, 2**0.5
WIDER_WINDOW_COST, AMPLE_SN = 0.25, 30.0
EMBEDDED_SIGMAS, EMBEDDED_SHARE, EMBEDDED_WINDOW = 3.0, 0.25, 2.0
PLATEAU = 1.0  # sigma a pixel
SHARE_OF_THE_WAY = 0.8
MODEL_ERROR = 0.015
CLIP = 4.0  # sigmas, once the model is close
ROUNDNESS, FLATTEST = 0.15, 0.95  # the expected and the greatest shear, which is half the log of the axis ratio
MOST_SHEAR_STEP = 0.3


class Setting(NamedTuple):
    backend: Backend
    image: Image
    seeing: float
    correlation: Correlation
    per_count: float = 0.0
    """The variance that a unit of light adds."""
    unevenness: float = 0.0
    """Of the sky, in sigma a pixel: a profile that falls by less has ended."""

    @property
    def point_window(self) -> float:
        return POINT_WINDOW * max(self.seeing, 1.6) / FWHM_IN_SIGMAS


@dataclass(frozen=True)
class Fit:
    """One entry a source, in working units."""

    profiles: Profiles
    shear: np.ndarray
    """Complex: half the log of the axis ratio, at twice the position angle."""
    origin: np.ndarray
    """Complex: where it was first seen."""
    noise: np.ndarray
    floor: np.ndarray
    window: np.ndarray
    """A Gaussian's sigma."""
    search: np.ndarray
    """The radius out to which the next round looks."""
    sn: np.ndarray
    central: np.ndarray

    def __len__(self) -> int:
        return len(self.profiles)

    @cached_property
    def centre(self) -> np.ndarray:
        return self.profiles.ellipses[:, 0].astype(np.float64) + 1j * self.profiles.ellipses[:, 1]

    @cached_property
    def peak(self) -> np.ndarray:
        """On its first ring out, which has more pixels than the centre."""
        return self.profiles.values[self.profiles.starts[:-1] + 1]

    def taken(self, chosen: np.ndarray) -> Fit:
        profiles = self.profiles.kept(chosen) if chosen.dtype == bool else self.profiles.taken(chosen)
        return Fit(profiles, *(getattr(self, each.name)[chosen] for each in fields(self)[1:]))

    def joined(self, other: Fit) -> Fit:
        rest = (np.concatenate([getattr(self, each.name), getattr(other, each.name)]) for each in fields(self)[1:])
        return Fit(self.profiles.joined(other.profiles), *rest)


class Evidence(NamedTuple):
    """What a round saw of each source, out to its search radius."""

    rings: Profiles
    """Its own light on each ring, noise and all."""
    areas: np.ndarray
    noise: np.ndarray
    """A pixel's, with what its neighbours add."""
    sums: SourceSums
    cut_short: np.ndarray
    gained: np.ndarray
    """The light that the round added to its profile."""


def first_fit(seeds: Seeds, shape: Shape, setting: Setting) -> Fit:
    spacing, centre = max(SPACING * setting.seeing, LEAST_SPACING), seeds.x + 1j * seeds.y
    half_width = np.maximum(seeds.half_width, 0.4 * setting.seeing)
    reach, shear = np.maximum(seeds.reach, 3 * half_width), np.zeros(len(centre), complex)
    profiles = Profiles.empty(shape, spacing, _ellipses(centre, shear), _rings_to(reach, spacing))
    of = profiles.owners

    def moffat(radius: np.ndarray) -> np.ndarray:
        return (1 + (2 ** (1 / FIRST_SLOPE) - 1) * (radius / half_width[of]) ** 2) ** -FIRST_SLOPE

    values = seeds.height[of] * np.maximum(moffat(profiles.radii) - moffat(reach[of]), 0)
    window = np.maximum(half_width * 2 / FWHM_IN_SIGMAS, setting.point_window)
    search, unknown = STEP**2 * reach, np.full(len(centre), np.inf)
    return Fit(
        profiles.with_values(values),
        shear,
        centre,
        seeds.noise,
        seeds.floor * ~seeds.central,
        window,
        search,
        unknown,
        seeds.central,
    )


def fit_from(profiles: Profiles, noise: np.ndarray, window: np.ndarray, central: np.ndarray) -> Fit:
    """A start from profiles that were fitted elsewhere."""
    x, y, a, b, c = profiles.ellipses.T.astype(np.float64)
    stretch = (c - a) / 2 - 1j * b
    shear = stretch * np.arcsinh(np.abs(stretch)) / np.maximum(np.abs(stretch), 1e-30)
    search = STEP**1.5 * ring_radius(profiles.counts - 1, profiles.spacing)
    return Fit(profiles, shear, x + 1j * y, noise, np.zeros(len(x)), window, search, np.full(len(x), np.inf), central)


def recentred(fit: Fit) -> Fit:
    """Back where each was first seen."""
    return replace(fit, profiles=replace(fit.profiles, ellipses=_ellipses(fit.origin, fit.shear)))


def refit(
    setting: Setting, fit: Fit, clip: float, alone: bool = False, move: bool = True, reach: np.ndarray | float = 0.0
) -> tuple[Fit, Evidence]:
    """One round. Residuals are clipped at `clip` sigma, and sources that are `alone` ignore each other.

    No profile ends before `reach`, unless a brighter source stops it.
    """
    backend, everyone, spacing = setting.backend, np.arange(len(fit)), fit.profiles.spacing
    least_reach = np.maximum(LEAST_REACH * FWHM_IN_SIGMAS * fit.window / POINT_WINDOW, np.asarray(reach) / STEP)
    search = np.maximum(fit.search, STEP**2 * least_reach)
    probed = fit.profiles.taken(everyone, np.maximum(_rings_to(search, spacing), fit.profiles.counts))
    model = None if alone else backend.draw_profiles(fit.profiles)
    rings, sums = backend.compare_profiles(
        setting.image, model, probed, Probes(fit.noise, fit.floor, WINDOW_RADIUS * fit.window), clip
    )

    others = np.maximum(sums.others, 0) / np.maximum(sums.window + sums.blank, 1e-30)
    noise = np.sqrt(fit.noise**2 + setting.per_count * others + (MODEL_ERROR * others) ** 2)
    room, widest = np.full((2, len(fit)), np.inf) if alone else _room(fit, setting)
    fitted = fit_rings(
        probed,
        rings,
        fit.floor,
        noise * setting.correlation.within(setting.seeing),
        setting.unevenness * noise,
        np.column_stack([least_reach, room, np.where(fit.central, PLATEAU * fit.noise, np.inf)]),
    )

    gained = probed.total(rings.area * (fitted.values - probed.values))
    evidence = Evidence(probed.with_values(fitted.light), rings.area, noise, sums, fitted.cut_short, gained)
    profiles = probed.with_values(fitted.values).taken(everyone, fitted.end + 1)
    sn, window = _best_window(setting, evidence, fitted.variances, profiles)
    reach = ring_radius(fitted.end, spacing)
    search = np.minimum(reach * np.where(fitted.cut_short, GROWTH * STEP, STEP**1.5), np.hypot(*profiles.shape))
    if not move:
        return replace(fit, profiles=profiles, floor=fitted.floor, search=search, sn=sn), evidence
    shear = _next_shear(fit, sums, setting)
    profiles = replace(profiles, ellipses=_ellipses(_next_centre(fit, sums), shear))
    return Fit(
        profiles, shear, fit.origin, fit.noise, fitted.floor, np.minimum(window, widest), search, sn, fit.central
    ), evidence


def _rings_to(radius: np.ndarray, spacing: float) -> np.ndarray:
    return np.maximum(np.ceil(ring_at(radius, spacing)).astype(np.int64) + 1, 4)


def _ellipses(centre: np.ndarray, shear: np.ndarray) -> np.ndarray:
    size = np.abs(shear)
    round_part, stretch = np.cosh(size), shear * np.sinh(size) / np.maximum(size, 1e-30)
    columns = centre.real, centre.imag, round_part - stretch.real, -stretch.imag, round_part + stretch.real
    return np.column_stack(columns).astype(np.float32)


def _room(fit: Fit, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """The greatest radius and window of each source.

    It ends before the centre of one that outshines it at their distance, or both would take the same halo. If it
    is deep in that one's light, it stays small, or it would spread along a spiral arm.
    """
    lit, lighting, light = fit.profiles.overlaps
    centre, (room, widest) = fit.centre, np.full((2, len(fit)), np.inf)
    outshone = light > fit.profiles.light_of(lit, centre.real[lighting], centre.imag[lighting])
    outshone = (outshone | fit.central[lighting]) & ~fit.central[lit]
    np.minimum.at(room, lit[outshone], SHARE_OF_THE_WAY * np.abs(centre[lit] - centre[lighting])[outshone])
    deep = outshone & (light > EMBEDDED_SIGMAS * fit.noise[lit]) & (light > EMBEDDED_SHARE * fit.peak[lit])
    widest[lit[deep]] = EMBEDDED_WINDOW * setting.point_window
    return np.minimum(room, 2 * WINDOW_RADIUS * widest), widest


def _best_window(
    setting: Setting, evidence: Evidence, variances: np.ndarray, profiles: Profiles
) -> tuple[np.ndarray, np.ndarray]:
    """The S/N under the Gaussian that suits each source best; and the narrowest that places it well."""
    rings, widths = evidence.rings, setting.point_window * WINDOW_STEP ** np.arange(WINDOW_STEPS)
    suited = np.searchsorted(1.8 * widths[1:], ring_radius(profiles.counts - 1, rings.spacing)) + 1
    widths = widths[: suited.max(initial=1)]
    sn = under_gaussians(rings, evidence.areas, variances, widths, suited)
    sn /= evidence.noise * setting.correlation.under_gaussian(widths)[:, None]
    sn -= WIDER_WINDOW_COST * np.arange(len(widths))[:, None]
    best = sn.max(axis=0)
    narrowest = widths[np.argmax(sn >= np.minimum(best, AMPLE_SN), axis=0)]
    return best, np.maximum(narrowest, np.where(best > AMPLE_SN, profiles.half_widths() * 2 / FWHM_IN_SIGMAS, 0))


def centroid_gain(sums: SourceSums, window: np.ndarray) -> np.ndarray:
    """A windowed mean falls short of the centre, and the more so the wider the source is against the window."""
    spread = (sums.xx + sums.yy) / (2 * np.maximum(sums.light, 1e-30) * window**2)
    return 1 / (1 - np.clip(spread, 0.2, 0.6))


def centroid_step(fit: Fit, sums: SourceSums) -> np.ndarray:
    mean = np.where(sums.light > 0, (sums.x + 1j * sums.y) / np.maximum(sums.light, 1e-30), 0)
    return mean * centroid_gain(sums, fit.window)


def _next_centre(fit: Fit, sums: SourceSums) -> np.ndarray:
    moved = fit.centre + _limited(centroid_step(fit, sums), fit.window)
    moved = fit.origin + _limited(moved - fit.origin, 2 * fit.window)
    height, width = fit.profiles.shape
    return moved.real.clip(-0.5, width - 0.5) + 1j * moved.imag.clip(-0.5, height - 0.5)


def _next_shear(fit: Fit, sums: SourceSums, setting: Setting) -> np.ndarray:
    prior = (setting.correlation.within(setting.seeing) / ROUNDNESS) ** 2
    step = (sums.stretch_cos + 1j * sums.stretch_sin - prior * fit.shear) / (sums.stretch_weight + prior)
    return _limited(fit.shear + _limited(step, MOST_SHEAR_STEP), FLATTEST)


def _limited(vectors: np.ndarray, length: np.ndarray | float) -> np.ndarray:
    return vectors * np.minimum(length / np.maximum(np.abs(vectors), 1e-30), 1)
