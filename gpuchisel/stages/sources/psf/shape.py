"""The PSF: the share of a star's light that falls on a pixel, by its offset and the star's place in the image."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from gpuchisel.common.lazy import cached_property
from gpuchisel.geometry.kernel import FWHM_IN_SIGMAS, WIDEST, Kernel
from gpuchisel.geometry.stars import PsfTables
from gpuchisel.stages.sources.psf.resampling import distances, envelope, interpolation, middle_of, offsets, resampled
from gpuchisel.stages.sources.psf.variation import Variation

SAMPLES_A_SIGMA = 5.0  # in the core's table: bilinear interpolation then errs by under 0.5% of the peak
MOST_SAMPLES_A_PIXEL = 10  # enough for a FWHM of one pixel
MOST_CORE_REACH = 64  # pixels; it bounds the table's size
MOFFAT_BETA = 3.0  # of the PSF that is assumed without stars: usual for the atmosphere
MOFFAT_REACH = 4.0  # FWHMs, beyond which that profile has 0.3% of its light
UNKNOWN_ERROR = 0.05  # the `error` of a PSF that no star was compared with
ALLOWED_SIGMAS = 3.0  # of its own uncertainty: light within this of a star's may be the star's
FIT_SHARE = 0.995  # of the PSF's squared light, which is the information on a faint star's flux
FIT_MARGIN = 1.3  # over the radius that holds that share, for stars that are wider than the mean
LEAST_FIT_RADIUS = 2.5  # pixels: five terms need some twenty pixels
LEAST_LIKENESS = 0.88  # correlation with a round Gaussian: 0.94 for a star twice as long as wide, 0.75 for a ring
KERNEL_SHARE = 0.99  # of the matched filter's power that its separable terms must hold


@dataclass(frozen=True, eq=False)
class Psf:
    core: np.ndarray
    """Finely sampled squares, whose weighted sum is the PSF near its centre. The first is the mean over the image."""
    samples_a_pixel: int
    wings: np.ndarray
    """The mean PSF, with a sample for each pixel, as far as it is known. It sums to about 1."""
    origin: str
    """One of "stars", "doubtful" (what may not be stars), "file", or a Moffat profile's "given" or "guessed" width."""
    variation: Variation = field(default_factory=Variation)
    error: float = UNKNOWN_ERROR
    """The RMS misfit of a bright star's core, over its RMS light."""
    wing_error: float = UNKNOWN_ERROR
    """The same, further out."""
    stated_fwhm: float | None = None

    @classmethod
    def of_samples(cls, terms: np.ndarray, spacing: float, origin: str, wings: np.ndarray | None = None) -> Psf:
        """Makes a PSF from terms that are sampled every `spacing` pixels. Without `wings`, the first gives them."""
        reach, sigma = max(int((min(terms.shape[1:]) - 1) / 2 * spacing), 1), finest_sigma(terms[0]) * spacing
        if wings is None:
            wings = resampled(terms[0], offsets(reach) / spacing)
            reach = reach if len(terms) > 1 else min(reach, core_reach(_fwhm(terms[0]) * spacing))
        reach = min(reach, MOST_CORE_REACH)
        fine = min(math.ceil(SAMPLES_A_SIGMA / sigma), MOST_SAMPLES_A_PIXEL)
        core = resampled(terms, offsets(reach * fine) / fine / spacing)
        # The core's sum is a mean over all places in a pixel, and so is truer than that of the wings' middle.
        in_core = np.sum(core[0, 1:, 1:], dtype=float) / fine**2
        total = np.float32(in_core + wings.sum(dtype=float) - np.sum(middle_of(wings, reach)[1:, 1:], dtype=float))
        return cls(core / total, fine, wings.astype(np.float32) / total, origin)

    @classmethod
    def of_profile(cls, radii: np.ndarray, light: np.ndarray, fwhm: float, origin: str) -> Psf:
        """Makes a round PSF from its light at evenly spaced radii."""
        spacing = float(radii[1])
        square = np.interp(distances(2 * math.ceil(radii[-1] / spacing) + 1) * spacing, radii, light, right=0)
        return replace(cls.of_samples(square[None], spacing, origin), stated_fwhm=fwhm)

    @classmethod
    @lru_cache(maxsize=32)  # cut-outs have too few stars, and so share a few guesses
    def moffat(cls, fwhm: float, origin: str) -> Psf:
        radii = np.linspace(0, MOFFAT_REACH * fwhm, 49)
        return cls.of_profile(radii, moffat_light(radii, fwhm / 2, MOFFAT_BETA), fwhm, origin)

    @property
    def draws_stars(self) -> bool:
        """Whether it is known well enough to stand for the stars in the model."""
        return self.origin in ("stars", "file")

    @property
    def reach(self) -> int:
        return len(self.wings) // 2

    @cached_property
    def fwhm(self) -> float:
        """In pixels: the diameter of the circle as large as the area above half the peak."""
        return self.stated_fwhm or _fwhm(self.core[0]) / self.samples_a_pixel

    @cached_property
    def peak(self) -> float:
        return float(self.core[0].max())

    @cached_property
    def sharpness(self) -> float:
        """The mean of the two pixels beside a star's peak, over the peak, along the axis where that is lower."""
        light = np.pad(self.wings, 1)
        y, x = np.unravel_index(light.argmax(), light.shape)
        return float(min(light[y, x - 1] + light[y, x + 1], light[y - 1, x] + light[y + 1, x]) / 2 / light[y, x])

    @cached_property
    def effective_area(self) -> float:
        """The number of pixels whose white noise equals that of a faint star's fitted flux."""
        return self.samples_a_pixel**2 / float(np.sum(self.core[0] ** 2, dtype=float))

    @cached_property
    def fit_radius(self) -> float:
        """Pixels beyond it say next to nothing of a star's flux or place."""
        radii, power = _summed_outwards(self.core[0] ** 2, self.samples_a_pixel)
        return max(FIT_MARGIN * float(np.interp(FIT_SHARE * power[-1], power, radii)), LEAST_FIT_RADIUS)

    @cached_property
    def growth(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising radii, and the share of a star's light within each."""
        near_radii, near = _summed_outwards(self.core[0], self.samples_a_pixel)
        far_radii, far = _summed_outwards(self.wings, 1)
        beyond = far_radii > near_radii[-1]
        light = np.append(near / self.samples_a_pixel**2, far[beyond])
        return np.append(near_radii, far_radii[beyond]), np.maximum.accumulate(light).clip(0, 1)

    @cached_property
    def round_profile(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising radii, and the mean light of a pixel at each."""
        near_radii, near = _ring_means(self.core[0], self.samples_a_pixel)
        far_radii, far = _ring_means(self.wings, 1)
        beyond = far_radii > near_radii[-1]
        return np.append(near_radii, far_radii[beyond]), np.append(near, far[beyond])

    def at(self, radius: np.ndarray | float) -> np.ndarray:
        """Gives the mean light of a pixel at that distance."""
        return np.interp(radius, *self.round_profile, right=0)

    def radius_holding(self, share: float) -> float:
        radii, light = self.growth
        return float(np.interp(share, light, radii))

    @cached_property
    def half_light(self) -> float:
        return self.radius_holding(0.5)

    def enclosed(self, radius: np.ndarray, half_light: np.ndarray) -> np.ndarray:
        """Gives the share of a source's light within a radius."""
        return np.interp(radius * self.scale_of(half_light), *self.growth)

    def scale_of(self, half_light: np.ndarray) -> np.ndarray:
        """Gives the factor on a radius at which a star loses as much light as a source of that size does."""
        return np.sqrt(np.fmin(self.half_light / half_light, 1))

    def reach_above(self, light: np.ndarray) -> np.ndarray:
        """Gives the radius beyond which no pixel has that share of a star's flux."""
        return np.searchsorted(-self._brightest_beyond, -light).clip(math.ceil(self.fit_radius), None) + 1.0

    @cached_property
    def _brightest_beyond(self) -> np.ndarray:
        brightest = np.zeros(self.reach + 1)
        np.maximum.at(brightest, distances(len(self.wings)).astype(int).clip(0, self.reach), self.wings.astype(float))
        return np.maximum.accumulate(brightest[::-1])[::-1]

    @cached_property
    def _windowed_moments(self) -> tuple[float, np.ndarray]:
        """A Gaussian window's variance; and under it each term's light, spread and complex stretch."""
        along = offsets(self.core.shape[1] // 2) / self.samples_a_pixel
        grid, window = along + 1j * along[:, None], (self.fwhm / FWHM_IN_SIGMAS) ** 2 * (2 if self.has_one_peak else 8)
        weighted = self.core * np.exp(-(np.abs(grid) ** 2) / (2 * window))
        return window, np.array([np.sum(weighted * each, axis=(1, 2)) for each in (1, np.abs(grid) ** 2, grid**2)]).T

    def forms_at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gives the size of a star at each place, over the mean PSF's, and its complex shear."""
        window, moments = self._windowed_moments
        light, spread, stretch = np.vstack([moments[:1], self.variation.weights(places) @ moments]).T
        seen = np.clip((spread.real + np.outer([1, -1], np.abs(stretch))) / (2 * light.real), 1e-3, 0.9 * window)
        major, minor = np.log(seen / (1 - seen / window)) / 2  # the sigmas of the Gaussian that would show so
        size = np.exp((major + minor) / 2)
        return size[1:] / size[0], ((major - minor) / 2 * np.exp(1j * np.angle(stretch)))[1:]

    def local_core(self, place: complex) -> np.ndarray:
        return np.tensordot(self.variation.weights(np.array([place]))[0], self.core, 1)

    def image_at(self, place: complex, offset: complex = 0j) -> np.ndarray:
        """Draws a star of unit flux from that place of the image, so far from the middle pixel of a square."""

        def read(table: np.ndarray, samples_a_pixel: int, reach: int) -> np.ndarray:
            places = ((offsets(reach) - each) * samples_a_pixel for each in (offset.imag, offset.real))
            down, across = (interpolation(each, len(table), linear=True) for each in places)
            return down @ table @ across.T

        image, reach = read(self.wings, 1, self.reach), min(self.core.shape[1] // 2 // self.samples_a_pixel, self.reach)
        middle_of(image, reach)[...] = read(self.local_core(place), self.samples_a_pixel, reach)
        return image / image.sum()

    @cached_property
    def has_one_peak(self) -> bool:
        """Whether a round Gaussian filter finds its stars nearly as well as the PSF itself does."""
        if not self.draws_stars:
            return True
        square = middle_of(self.wings, math.ceil(self.fit_radius))
        sigmas = self.fwhm / FWHM_IN_SIGMAS * np.geomspace(0.5, 2, 9)
        gaussians = np.exp(-((distances(len(square)).ravel() / sigmas[:, None]) ** 2) / 2)
        likeness = gaussians @ square.ravel() / np.linalg.norm(gaussians, axis=1) / np.linalg.norm(square)
        return bool(likeness.max() > LEAST_LIKENESS)

    @cached_property
    def matched_kernel(self) -> Kernel:
        """The PSF as a filter, in a few separable terms."""
        square = middle_of(self.wings, min(math.ceil(self.fit_radius), WIDEST // 2)).astype(float)
        down, strengths, across = np.linalg.svd(square / square.sum())
        count = np.searchsorted(np.cumsum(strengths**2), KERNEL_SHARE * np.sum(strengths**2)) + 1
        return Kernel(*(np.ascontiguousarray(each[:count], np.float32) for each in ((down * strengths).T, across)))

    @cached_property
    def tables(self) -> PsfTables:
        sigma = finest_sigma(self.core[0]) / self.samples_a_pixel
        core, wings = _patterns(self.core, self.samples_a_pixel, sigma), _patterns(self.wings[None], 1, sigma)
        return PsfTables(core, self.samples_a_pixel, wings)

    @cached_property
    def raised_tables(self) -> PsfTables:
        """The tables of the brightest PSF that its uncertainty allows."""
        reach = self.core.shape[1] // 2
        inside = distances(len(self.wings)) < self.fit_radius
        doubt = ALLOWED_SIGMAS * np.where(inside, self.error, self.wing_error) * envelope(self.wings)
        onto_core = interpolation(offsets(reach) / self.samples_a_pixel, len(doubt), linear=True)
        core, wings = self.tables.core.copy(), self.tables.wings.copy()
        core[0, ..., 0] += onto_core @ doubt @ onto_core.T
        wings[0, ..., 0] += doubt
        return PsfTables(core, self.samples_a_pixel, wings)


def moffat_light(radius: np.ndarray, half_width: np.ndarray | float, beta: float) -> np.ndarray:
    """Gives Moffat's profile, with a peak of 1."""
    return (1 + (2 ** (1 / beta) - 1) * (radius / half_width) ** 2) ** -beta


def core_reach(fwhm: float) -> int:
    """Gives the pixels out to which the PSF is sampled finely and may vary: all but 1% of a usual star's light."""
    return min(math.ceil(2 * fwhm + 6), MOST_CORE_REACH)


def finest_sigma(square: np.ndarray) -> float:
    """Gives, in samples, the sigma of the Gaussian that is as steep as the square is in its steepest direction."""
    slopes = np.reshape(np.gradient(square.astype(float)), (2, -1))
    return float(np.sqrt(np.sum(square.astype(float) ** 2) / (2 * np.linalg.eigvalsh(slopes @ slopes.T)[-1])))


def _fwhm(square: np.ndarray) -> float:
    """Gives the FWHM in samples. One that the contour crosses counts in part."""
    slope = np.hypot(*np.gradient(square.astype(float))) + 1e-30
    return 2 * math.sqrt(np.clip(0.5 + (square - square.max() / 2) / slope, 0, 1).sum() / math.pi)


def _ring_means(square: np.ndarray, samples_a_pixel: int) -> tuple[np.ndarray, np.ndarray]:
    """Gives the mean radius in pixels, and the mean value, of each ring that is one sample wide."""
    radii = distances(len(square)).ravel()
    rings, count = np.rint(radii).astype(int), len(square) // 2 + 1
    sizes, radius, value = (np.bincount(rings, each)[:count] for each in (None, radii, square.ravel()))
    return radius / sizes / samples_a_pixel, value / sizes


def _summed_outwards(square: np.ndarray, samples_a_pixel: int) -> tuple[np.ndarray, np.ndarray]:
    """Gives radii in pixels, from 0, and the sum of the samples within each."""
    rings, count = np.rint(distances(len(square))).astype(int).ravel(), len(square) // 2 + 1
    areas, sums = (np.append(0, np.bincount(rings, each)[:count].cumsum()) for each in (None, square.ravel()))
    return np.sqrt(areas / np.pi) / samples_a_pixel, sums


def _patterns(terms: np.ndarray, samples_a_pixel: int, sigma: float) -> np.ndarray:
    """Adds to each term its change for a move of one pixel along x and y, and for a blur that doubles sigma squared."""
    down, across = np.gradient(terms, 1 / samples_a_pixel, axis=(1, 2))
    # A blur adds half its variance times the Laplacian. A step of under a sigma would make that noisy.
    step = max(round(0.7 * sigma * samples_a_pixel), 1)
    widening = sigma**2 / 2 * _laplacian(terms, step) * samples_a_pixel**2
    # Bilinear interpolation is such a blur too, of a sixth of a square sample on average, so it is undone beforehand.
    light = terms - _laplacian(terms, 1) / 12
    return np.ascontiguousarray(np.stack([light, -across, -down, widening], axis=-1), np.float32)


def _laplacian(squares: np.ndarray, step: int) -> np.ndarray:
    """Sums the second derivatives along both axes, from the samples that lie `step` away."""
    places = np.arange(squares.shape[1])
    around = sum(squares.take(places + way, axis, mode="clip") for axis in (1, 2) for way in (-step, step))
    return (around - 4 * squares) / step**2
