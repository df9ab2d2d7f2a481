"""What the fit works with, and what it knows of each source so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpuchisel.arrays.records import Field, Records, Row
from gpuchisel.arrays.scalars import at_least, between, limited
from gpuchisel.arrays.types import Shape
from gpuchisel.backends.protocol import NEIGHBOUR_ERROR, Backend, Image
from gpuchisel.common.compilation import compiled, formula, helper
from gpuchisel.common.lazy import cached_property
from gpuchisel.geometry.kernel import FWHM_IN_SIGMAS
from gpuchisel.geometry.profiles import ELLIPSE_COLUMNS, Profiles, set_ellipse, shear_of
from gpuchisel.geometry.rings import half_width, ring_radius
from gpuchisel.geometry.stars import FIRST_WEIGHT, FLUX, REACH
from gpuchisel.stages.noise.saturation import Saturation
from gpuchisel.stages.sources.noise import Correlation
from gpuchisel.stages.sources.psf.shape import Psf
from gpuchisel.stages.sources.ring_fit import STEP
from gpuchisel.stages.sources.seeds import Seeds

RING_SPACING = 0.2  # FWHMs between the innermost rings: straight lines then follow a star's core to 1%
LEAST_RING_SPACING = 0.45  # pixels: closer rings would hold no pixel
POINT_WINDOW = 1.15  # in sigmas of the PSF, since most faint sources are a little wider than stars
HALO_RADIUS = 0.7  # of the PSF's reach, beyond which it is forced towards 0
HALO_LIGHT = 0.5  # sigma a pixel: a star that is so bright there has wings beyond the PSF, and gets a halo too
LOST_CORE_RADII = 1.5  # by which the PSF's fit reaches further if a core is lost, to see as much again
LEAST_SEEING = 1.6  # pixels: a narrower window would weigh one pixel alone


class Figures(NamedTuple):
    """What compiled loops need of a `FitContext`, under the same names."""

    per_count: float
    unevenness: float
    correlation: np.ndarray
    star_odds: float
    crowding: float
    point_window: float
    seeing: float
    """The PSF's FWHM."""
    fit_radius: float
    psf_reach: float
    halo_share: float
    """The share of a star's flux on a pixel at HALO_RADIUS."""
    width: int
    height: int


@dataclass(frozen=True)
class FitContext:
    """The image, and what holds for all of its sources."""

    backend: Backend
    image: Image
    psf: Psf
    saturation: Saturation
    per_count: float
    """The variance that a unit of light adds."""
    unevenness: float
    """Of the sky, in sigma a pixel: a profile that falls by less has ended."""
    correlation: Correlation = field(default_factory=Correlation)
    star_odds: float = 0.0
    """The log of the odds that a faint, compact source is a star."""
    crowding: float = 0.0
    """From 0 for a sparse image to 1 for one in which blends are common."""

    @cached_property
    def point_window(self) -> float:
        """The sigma of the Gaussian that best finds the faintest sources."""
        return POINT_WINDOW * max(self.psf.fwhm, LEAST_SEEING) / FWHM_IN_SIGMAS

    @cached_property
    def figures(self) -> Figures:
        return Figures(
            per_count=float(self.per_count),
            unevenness=float(self.unevenness),
            correlation=self.correlation.table,
            star_odds=float(self.star_odds),
            crowding=float(self.crowding),
            point_window=float(self.point_window),
            seeing=float(self.psf.fwhm),
            fit_radius=float(self.psf.fit_radius),
            psf_reach=float(self.psf.reach),
            halo_share=float(self.psf.at(HALO_RADIUS * self.psf.reach)),
            width=int(self.image.shape[1]),
            height=int(self.image.shape[0]),
        )


class Fit(Records):
    """A row and a profile for each source, in working units. Places and steps are complex, as x + iy."""

    profiles: Profiles

    # What its profile shows; `with_profiles` keeps these in step with it.
    centre = Field(complex)
    is_star = Field(bool)
    """Whether it is drawn with the PSF."""
    star_flux = Field()
    flux = Field()
    """That of its rings and its star."""
    peak = Field()
    """Its height. That of rings is read on the first one out, which has more pixels than the centre."""
    half_width = Field()
    """The radius at which its rings have fallen to half."""

    shear = Field(complex)
    """Half the log of the axis ratio, at twice the position angle."""
    origin = Field(complex)
    """Where it was first seen."""
    sky_noise = Field()
    central = Field(bool)
    """As in `Seeds`."""
    pinned = Field(bool)
    """Whether another image has said that it is there, and whether it is a star."""
    floor = Field()
    """The level around it that no source explains."""
    window = Field()
    """The sigma of the Gaussian under which its centre is found."""
    search = Field()
    """The radius out to which the next round looks for its rings."""
    lost_core = Field()
    """The radius within which it is saturated or blank."""

    # What its last round measured.
    ring_flux = Field()
    noise = Field()
    """A pixel's, with what its neighbours add."""
    sn = Field()
    flux_error = Field()
    place_variance = Field()
    """The mean of the centre's variances along x and y; NaN if it has no light."""
    place_stretch = Field(complex)
    """Half of the first less the second, and their covariance."""
    blank_share = Field()
    """Of the weight on its core."""
    cut_short = Field(bool)

    # How it is settling.
    moving = Field(bool)
    pace = Field()
    """The share of a round's step that it takes."""
    flux_step = Field()
    """What its last round asked for, before the pace."""
    place_step = Field(complex)

    @classmethod
    def starting(
        cls,
        profiles: Profiles,
        psf: Psf,
        sky_noise: np.ndarray,
        window: np.ndarray,
        central: np.ndarray,
        floor: np.ndarray,
    ) -> Fit:
        """Makes a fit that starts from those profiles, and has measured nothing yet."""
        fit = cls(len(profiles)).changed(
            sky_noise=sky_noise, central=central, floor=floor, window=window, ring_flux=profiles.ring_totals()
        )
        _start(fit.rows, profiles.ellipses, profiles.starts, float(profiles.spacing))
        return fit.with_profiles(profiles, psf)

    def with_profiles(self, profiles: Profiles, psf: Psf) -> Fit:
        """Gives those profiles to a fit that `changed` has just made, and returns it."""
        rings = profiles.starts, profiles.values, float(profiles.spacing)
        _describe(self.rows, profiles.ellipses, profiles.stars, *rings, psf.peak)
        return self._drawn_as(profiles)

    def placed(self, profiles: Profiles) -> Profiles:
        """Moves those profiles to the centres and the shears that a step has left in the rows."""
        ellipses = np.empty((len(self), ELLIPSE_COLUMNS), np.float32)
        _place(self.rows, ellipses)
        return profiles.with_ellipses(ellipses)

    def widths(self, psf: Psf) -> np.ndarray:
        """Gives each source's FWHM."""
        return np.where(self.is_star, psf.fwhm, 2 * self.half_width)

    def taken(self, chosen: np.ndarray) -> Fit:
        """Gives the sources at those rising indices."""
        return self if len(chosen) == len(self) else self.reordered(chosen)

    def reordered(self, order: np.ndarray) -> Fit:
        return super().taken(order)._drawn_as(self.profiles.taken(order))

    def kept(self, keep: np.ndarray) -> Fit:
        """Gives the sources for which `keep` is true."""
        return super().taken(keep.nonzero()[0])._drawn_as(self.profiles.kept(keep))

    def joined(self, other: Fit) -> Fit:
        return super().joined(other)._drawn_as(self.profiles.joined(other.profiles))

    def updated(self, which: np.ndarray, other: Fit) -> Fit:
        """Puts the other's sources in place of those at the rising indices `which`."""
        if len(which) in (0, len(self)):
            return other if len(which) else self
        return super().updated(which, other)._drawn_as(self.profiles.updated(which, other.profiles))

    def overwritten(self, which: np.ndarray, other: Fit) -> Fit:
        """Does as `updated`, but takes over this fit's rows, so that this fit is not to be used again."""
        if len(which) == len(self):
            return other
        self.update(which, other)
        return self._holding(self._bytes)._drawn_as(self.profiles.updated(which, other.profiles))

    def _drawn_as(self, profiles: Profiles) -> Fit:
        self.profiles = profiles
        return self


@compiled
def _start(sources: np.ndarray, ellipses: np.ndarray, starts: np.ndarray, spacing: float) -> None:
    for n in range(len(sources)):
        source = sources[n]
        source.shear, source.origin = shear_of(ellipses[n]), complex(ellipses[n, 0], ellipses[n, 1])
        source.search = STEP**2 * ring_radius(starts[n + 1] - starts[n] - 1.5, spacing)
        source.noise, source.sn, source.moving, source.pace = source.sky_noise, np.inf, True, 1.0


@compiled
def _place(sources: np.ndarray, ellipses: np.ndarray) -> None:
    for n in range(len(sources)):
        set_ellipse(ellipses[n], sources[n].centre, sources[n].shear)


@compiled
def _describe(
    sources: np.ndarray,
    ellipses: np.ndarray,
    stars: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    spacing: float,
    psf_peak: float,
) -> None:
    for n in range(len(sources)):
        source = sources[n]
        source.centre = complex(ellipses[n, 0], ellipses[n, 1])
        source.is_star, source.star_flux = stars[n, REACH] > 0, stars[n, FLUX]
        source.flux = source.ring_flux + source.star_flux
        source.peak = values[starts[n] + 1] + psf_peak * source.star_flux
        source.half_width = half_width(values[starts[n] : starts[n + 1]], spacing)


@formula
def has_halo(source: Row, figures: Figures) -> Any:
    """Says whether a star is so bright that its light may go on beyond the PSF's end."""
    return source.star_flux * figures.halo_share > HALO_LIGHT * source.sky_noise


@formula
def fit_radius(source: Row, figures: Figures) -> Any:
    """Gives the radius within which the PSF is fitted."""
    return figures.fit_radius + LOST_CORE_RADII * source.lost_core


@helper
def noise_under(others: float, source: Row, figures: Figures) -> float:
    """Gives a pixel's noise where neighbours add that much light, with their photons and their model's error."""
    return math.sqrt(source.sky_noise**2 + figures.per_count * others + (NEIGHBOUR_ERROR * others) ** 2)


@helper
def move(source: Row, step: complex, figures: Figures) -> None:
    """Takes that step at the source's pace, but stays near where it was first seen, and on the image."""
    if source.pinned:
        return
    source.place_step = step
    place = source.origin + limited(source.centre + source.pace * source.place_step - source.origin, 2 * source.window)
    source.centre = complex(
        between(place.real, -0.5, figures.width - 0.5), between(place.imag, -0.5, figures.height - 0.5)
    )


def ring_spacing(psf: Psf) -> float:
    return max(RING_SPACING * psf.fwhm, LEAST_RING_SPACING)


def first_fit(seeds: Seeds, shape: Shape, context: FitContext) -> Fit:
    """Gives each seed a round Moffat profile of its height and width."""
    psf, centre = context.psf, seeds.x + 1j * seeds.y
    spacing = ring_spacing(psf)
    widths = np.maximum(seeds.half_width, 0.4 * psf.fwhm)
    reach = np.maximum(seeds.reach, 3 * widths)
    profiles = Profiles.reaching(shape, spacing, centre, 0j, reach)
    heights, widths, reach = (np.array(each, float) for each in (seeds.height, widths, reach))
    _fill_moffats(profiles.starts, float(spacing), heights, widths, reach, profiles.values)
    window = np.maximum(widths * 2 / FWHM_IN_SIGMAS, context.point_window)
    return Fit.starting(with_psf(profiles, psf), psf, seeds.noise, window, seeds.central, seeds.floor * ~seeds.central)


@compiled
def _fill_moffats(
    starts: np.ndarray, spacing: float, heights: np.ndarray, widths: np.ndarray, reach: np.ndarray, values: np.ndarray
) -> None:
    """Gives each profile's rings Moffat's light, lowered so that it ends at its reach."""
    for n in range(len(heights)):
        rings, at_the_end = values[starts[n] : starts[n + 1]], _first_moffat(reach[n] / widths[n])
        for ring in range(len(rings)):
            rings[ring] = heights[n] * at_least(_first_moffat(ring_radius(ring, spacing) / widths[n]) - at_the_end, 0.0)


@helper
def _first_moffat(half_widths: float) -> float:
    """Gives Moffat's profile for a beta of 2.5, which is between a star's wings and a galaxy's, and needs no power."""
    base = 1 + (2**0.4 - 1) * half_widths * half_widths
    return 1 / (base * base * math.sqrt(base))


def with_psf(profiles: Profiles, psf: Psf, flux: np.ndarray | float = 0.0, reach: np.ndarray | float = 0.0) -> Profiles:
    """Gives each profile the PSF of its place, and a star of that flux and reach."""
    stars = np.empty((len(profiles), FIRST_WEIGHT + len(psf.core)), np.float32)
    stars[:, FLUX], stars[:, REACH] = flux, reach
    places = profiles.ellipses[:, :2].astype(float, order="C").view(complex)[:, 0]
    stars[:, FIRST_WEIGHT:] = psf.variation.weights(places)
    return profiles.with_stars(psf.tables, stars)
