"""What the fit works with, and what it knows of each source so far."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.backends.protocol import NEIGHBOUR_ERROR, Backend, Image
from gpuchisel.geometry.kernel import FWHM_IN_SIGMAS
from gpuchisel.geometry.profiles import Profiles, ellipses_of, ring_radius, rings_to, shear_of
from gpuchisel.geometry.stars import FLUX, REACH
from gpuchisel.stages.noise.saturation import Saturation
from gpuchisel.stages.sources.noise import Correlation
from gpuchisel.stages.sources.psf.shape import Psf, moffat_light
from gpuchisel.stages.sources.ring_fit import STEP
from gpuchisel.stages.sources.seeds import Seeds

RING_SPACING = 0.2  # FWHMs between the innermost rings: straight lines then follow a star's core to 1%
LEAST_RING_SPACING = 0.45  # pixels: closer rings would hold no pixel
FIRST_BETA = 2.5  # of the Moffat profile that a fit starts from: between a star's wings and a galaxy's
POINT_WINDOW = 1.15  # in sigmas of the PSF, since most faint sources are a little wider than stars
LEAST_SEEING = 1.6  # pixels: a narrower window would weigh one pixel alone


class FitContext(NamedTuple):
    """The image, and what holds for all of its sources."""

    backend: Backend
    image: Image
    psf: Psf
    saturation: Saturation
    per_count: float
    """The variance that a unit of light adds."""
    unevenness: float
    """Of the sky, in sigma a pixel: a profile that falls by less has ended."""
    correlation: Correlation = Correlation()
    star_odds: float = 0.0
    """The log of the odds that a faint, compact source is a star."""
    crowding: float = 0.0
    """From 0 for a sparse image to 1 for one in which blends are common."""
    forced: bool = False
    """Whether another image has said where the sources are, and which are stars."""

    @property
    def point_window(self) -> float:
        """The sigma of the Gaussian that best finds the faintest sources."""
        return POINT_WINDOW * max(self.psf.fwhm, LEAST_SEEING) / FWHM_IN_SIGMAS

    def noise_under(self, others: np.ndarray, sky_noise: np.ndarray) -> np.ndarray:
        """Gives a pixel's noise where neighbours add that much light, with their photons and their model's error."""
        return np.sqrt(sky_noise**2 + self.per_count * others + (NEIGHBOUR_ERROR * others) ** 2)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """One entry a source, in working units. Places and steps are complex, as x + iy."""

    profiles: Profiles
    shear: np.ndarray
    """Complex: half the log of the axis ratio, at twice the position angle."""
    origin: np.ndarray
    """Where it was first seen."""
    sky_noise: np.ndarray
    central: np.ndarray
    """As in `Seeds`."""
    floor: np.ndarray
    """The level around it that no source explains."""
    window: np.ndarray
    """The sigma of the Gaussian under which its centre is found."""
    search: np.ndarray
    """The radius out to which the next round looks for its rings."""
    lost_core: np.ndarray
    """The radius within which it is saturated or blank."""

    # What its last round measured.
    ring_flux: np.ndarray
    noise: np.ndarray
    """A pixel's, with what its neighbours add."""
    sn: np.ndarray
    flux_error: np.ndarray
    place_variance: np.ndarray
    """Rows of the centre's variance along x, along y, and the covariance."""
    blank_share: np.ndarray
    """Of the weight on its core."""
    cut_short: np.ndarray

    # How it is settling.
    moving: np.ndarray
    pace: np.ndarray
    """The share of a round's step that it takes."""
    flux_step: np.ndarray
    """What its last round asked for, before the pace."""
    place_step: np.ndarray

    @classmethod
    def starting(
        cls, profiles: Profiles, sky_noise: np.ndarray, window: np.ndarray, central: np.ndarray, floor: np.ndarray
    ) -> Fit:
        """Makes a fit that starts from those profiles, and has measured nothing yet."""
        count, (x, y) = len(profiles), profiles.ellipses[:, :2].T.astype(np.float64)
        zeros, unknown = np.zeros(count), np.full(count, np.inf)
        return cls(
            profiles=profiles,
            shear=shear_of(profiles.ellipses),
            origin=x + 1j * y,
            sky_noise=sky_noise,
            central=central,
            floor=floor,
            window=window,
            search=STEP**2 * ring_radius(profiles.counts - 1.5, profiles.spacing),
            lost_core=zeros,
            ring_flux=profiles.ring_totals(),
            noise=sky_noise,
            sn=unknown,
            flux_error=zeros,
            place_variance=np.zeros((count, 3)),
            blank_share=zeros,
            cut_short=np.zeros(count, bool),
            moving=np.ones(count, bool),
            pace=np.ones(count),
            flux_step=zeros,
            place_step=np.zeros(count, complex),
        )

    def __len__(self) -> int:
        return len(self.profiles)

    @cached_property
    def centre(self) -> np.ndarray:
        return self.profiles.ellipses[:, 0].astype(np.float64) + 1j * self.profiles.ellipses[:, 1]

    @property
    def is_star(self) -> np.ndarray:
        """Whether it is drawn with the PSF."""
        return self.profiles.stars[:, REACH] > 0

    @property
    def star_flux(self) -> np.ndarray:
        return self.profiles.stars[:, FLUX].astype(np.float64)

    @property
    def flux(self) -> np.ndarray:
        """That of its model."""
        return self.ring_flux + self.star_flux

    def peak(self, psf: Psf) -> np.ndarray:
        """Gives its height. That of rings is read on the first one out, which has more pixels than the centre."""
        return self.profiles.values[self.profiles.starts[:-1] + 1] + psf.peak * self.star_flux

    def widths(self, psf: Psf) -> np.ndarray:
        """Gives its FWHM."""
        return np.where(self.is_star, psf.fwhm, 2 * self.profiles.half_widths())

    def moved_to(self, centre: np.ndarray, shear: np.ndarray | None = None) -> Fit:
        shear = self.shear if shear is None else shear
        return replace(self, profiles=replace(self.profiles, ellipses=ellipses_of(centre, shear)), shear=shear)

    def taken(self, chosen: np.ndarray) -> Fit:
        """Gives the sources at those indices, or those for which it is True."""
        if len(chosen) == len(self) and np.array_equal(chosen, np.arange(len(self))) and chosen.dtype != bool:
            return self
        profiles = self.profiles.kept(chosen) if chosen.dtype == bool else self.profiles.taken(chosen)
        return Fit(profiles=profiles, **{name: getattr(self, name)[chosen] for name in _PER_SOURCE})

    def joined(self, other: Fit) -> Fit:
        arrays = {name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in _PER_SOURCE}
        return Fit(profiles=self.profiles.joined(other.profiles), **arrays)

    def updated(self, which: np.ndarray, other: Fit) -> Fit:
        """Puts the other's sources in place of those at the rising indices `which`."""
        if len(which) in (0, len(self)):
            return other if len(which) else self
        order, arrays = np.arange(len(self)), {name: getattr(self, name).copy() for name in _PER_SOURCE}
        order[which] = len(self) + np.arange(len(which))
        for name, array in arrays.items():
            array[which] = getattr(other, name)
        return Fit(profiles=self.profiles.joined(other.profiles).taken(order), **arrays)


_PER_SOURCE = [each.name for each in fields(Fit) if each.name != "profiles"]


def first_fit(seeds: Seeds, shape: Shape, context: FitContext) -> Fit:
    """Gives each seed a round Moffat profile of its height and width."""
    psf, centre = context.psf, seeds.x + 1j * seeds.y
    spacing = max(RING_SPACING * psf.fwhm, LEAST_RING_SPACING)
    half_width = np.maximum(seeds.half_width, 0.4 * psf.fwhm)
    reach = np.maximum(seeds.reach, 3 * half_width)
    profiles = Profiles.empty(shape, spacing, ellipses_of(centre, 0 * centre), rings_to(reach, spacing))
    of = profiles.owners
    light = moffat_light(profiles.radii, half_width[of], FIRST_BETA) - moffat_light(reach, half_width, FIRST_BETA)[of]
    profiles = profiles.with_values(seeds.height[of] * np.maximum(light, 0))
    window = np.maximum(half_width * 2 / FWHM_IN_SIGMAS, context.point_window)
    return Fit.starting(with_psf(profiles, psf), seeds.noise, window, seeds.central, seeds.floor * ~seeds.central)


def with_psf(profiles: Profiles, psf: Psf, flux: np.ndarray | float = 0.0, reach: np.ndarray | float = 0.0) -> Profiles:
    """Gives each profile the PSF of its place, and a star of that flux and reach."""
    weights = psf.variation.weights(profiles.ellipses[:, 0].astype(np.float64) + 1j * profiles.ellipses[:, 1])
    flux, reach = (np.broadcast_to(each, len(profiles)) for each in (flux, reach))
    return profiles.with_stars(psf.tables, np.column_stack([flux, reach, weights]))
