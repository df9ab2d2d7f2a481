"""The image's PSF: the user's own, or else the shape that its bright stars have in common."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import ONE_SIGMA_BELOW, quantile_of
from gpuchisel.stages.noise.saturation import Saturation
from gpuchisel.stages.sources.psf.core import Core, NotAlike, Stamps, fit_stars, measure_core
from gpuchisel.stages.sources.psf.resampling import cut_squares, distances, middle_of, offsets, phases, resampled
from gpuchisel.stages.sources.psf.rings import Rings, significant
from gpuchisel.stages.sources.psf.selection import (
    LEAST_STARS,
    SURE_STARS,
    Candidates,
    Crowd,
    find_crowd,
    measure_candidates,
)
from gpuchisel.stages.sources.psf.shape import Psf, core_reach
from gpuchisel.stages.sources.psf.wings import VOTERS, Wings, measure_wings
from gpuchisel.stages.sources.seeds import Seeds
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

USUAL_SEEING = 3.0  # pixels: instruments are built to sample the seeing about so
WIDEST_GUESS = 10.0  # pixels: a few sources that are wider are likelier galaxies than a sign of the seeing
CORE_PIXELS = 60_000  # in all the stars' squares together, which bounds the time
VARYING = 1.15  # the stars' widest FWHM over their narrowest: above it, following the PSF takes thrice the stars
DOUBTFUL_STARS = 20  # no more are stacked if they may not be stars
WING_PIXELS = 300_000  # the same for the wings
LEAST_WING_STARS = 12  # however many pixels they take
WING_RANGE = 4.0  # a star that is so many times fainter than the fifth brightest adds next to nothing
FIRST_WING_REACH = 2.5  # over the core's
MOST_WING_REACH = 80  # pixels; the few stars that shine further get haloes of their own
MOST_ERROR = 0.12  # stars that the PSF misses by a greater share of their light are not copies of one shape
SATURATED_MISFIT = 0.3  # a saturated source that the core misses by more is no star
DISAGREEMENT = 1.15  # the ratio of two FWHMs above which one belies the other
WRONG_UNIT = 2.0  # the ratio above which a stated seeing cannot have been meant in pixels


class Stated(NamedTuple):
    """What the user says of the PSF."""

    seeing: float | None = None
    """In pixels."""
    psf: Psf | None = None


def find_psf(job: Job, subtracted: Subtracted, blobs: Seeds, saturation: Saturation, stated: Stated) -> Psf:
    """Chooses the PSF, and warns if it is in doubt or if the stars belie what was stated."""
    candidates = measure_candidates(job, subtracted, blobs, saturation.ceilings(blobs.x, blobs.y))
    expected = stated.psf.fwhm if stated.psf else stated.seeing
    crowd = find_crowd(candidates, expected) if expected else None
    agreeing, crowd = crowd is not None, crowd or find_crowd(candidates)
    if crowd is None:
        return stated.psf or _without_stars(job, candidates, stated.seeing)
    try:
        measured = _measured(_Cutter(job, subtracted, saturation), crowd, candidates, with_wings=stated.psf is None)
    except NotAlike:
        return stated.psf or _without_stars(job, candidates, stated.seeing)
    if measured.error > MOST_ERROR:
        if len(crowd.stars.centre) < SURE_STARS:
            return stated.psf or _without_stars(job, candidates, stated.seeing)
        crowd = crowd._replace(doubt=f"the starlike sources differ by {measured.error:.0%} in shape")
    if expected is None:
        if crowd.doubt:
            job.log.warn_unless_too_small(
                f"Seeing: {crowd.doubt}, so the PSF (FWHM {measured.fwhm:.1f} pixels) is in doubt, and so are flux_psf"
                " and star_score; give psf or seeing."
            )
        return measured

    ratio = max(measured.fwhm / expected, expected / measured.fwhm)
    if ratio < DISAGREEMENT and agreeing:
        if stated.psf:
            return stated.psf
        return replace(measured, stated_fwhm=expected)
    own = stated.psf or Psf.moffat(expected, "given")
    if crowd.doubt or ratio < DISAGREEMENT:
        return own
    belied = f"Seeing: {len(crowd.stars.centre)} stars have a FWHM of {measured.fwhm:.2f} pixels, not {expected:.2f}"
    if stated.psf:
        job.log.warn(f"{belied} as psf has, so stars' fluxes and scores are off; check psf and psf_oversample.")
    elif ratio > WRONG_UNIT:
        job.log.warn(f"{belied} as seeing says, so their own PSF was used; a bare number is pixels, not arcsec.")
        return measured
    else:
        job.log.warn(f"{belied} as seeing says, so flux_psf and star_score are off; leave seeing out.")
    return own


def _without_stars(job: Job, candidates: Candidates, seeing: float | None) -> Psf:
    if seeing is not None:
        return Psf.moffat(seeing, "given")
    widths = candidates.fwhm[candidates.sound]
    sharpest = quantile_of(widths, 0.1) if len(widths) else np.inf
    guess = max(round(sharpest, 1), 1.0) if sharpest <= WIDEST_GUESS else USUAL_SEEING
    job.log.warn_unless_too_small(
        f"Seeing: fewer than {LEAST_STARS} sources look like stars, so a FWHM of {guess:.1f} pixels was assumed;"
        " give psf or seeing."
    )
    return Psf.moffat(guess, "guessed")


class _Cutter(NamedTuple):
    job: Job
    subtracted: Subtracted
    saturation: Saturation

    def stamps(self, centres: np.ndarray, noise: np.ndarray, reach: int) -> Stamps:
        """Cuts a square about each centre, in which saturated pixels are blank."""
        pixels = cut_squares(self.job.backend, self.subtracted.image, centres, reach)
        pixels[pixels >= self.saturation.ceilings(centres.real, centres.imag)[:, None, None]] = np.nan
        noise = noise * _crowding(pixels / noise[:, None, None])
        return Stamps(pixels, centres, phases(centres), noise.astype(np.float32), self.job.variance_a_count)


def _crowding(squares: np.ndarray) -> float:
    """Gives the factor by which other sources roughen the rims of the emptier squares, which are in sigmas."""
    rims = np.nan_to_num(squares[:, np.rint(distances(squares.shape[-1])) == squares.shape[-1] // 2 - 1])
    low, high = np.quantile(rims, [ONE_SIGMA_BELOW, 1 - ONE_SIGMA_BELOW], axis=1)
    return max(quantile_of(high - low, 0.25) / 2, 1.0)


def _measured(cutter: _Cutter, crowd: Crowd, candidates: Candidates, with_wings: bool) -> Psf:
    widest = quantile_of(crowd.stars.fwhm, 0.95)
    reach = core_reach(widest)
    most = DOUBTFUL_STARS if crowd.doubt else max(CORE_PIXELS // (2 * reach + 1) ** 2, DOUBTFUL_STARS)
    if widest > VARYING * quantile_of(crowd.stars.fwhm, 0.05) and not crowd.doubt:
        most *= 3
    # A star's own width must not rank it, or those that noise has widened would be chosen.
    flux_over_noise = crowd.stars.height * _widths_nearby(crowd.stars) ** 2 / crowd.stars.noise
    stars = crowd.stars.taken(np.argsort(-flux_over_noise, kind="stable")[:most])
    core, stamps, flux = measure_core(cutter.stamps(stars.centre, stars.noise, reach), stars.fwhm)
    rings = Rings(core.terms.shape[-1])
    round_part = rings.drawn(np.maximum(rings.means(core.terms[0]), 0))
    alone = Psf.of_samples(_denoised(core, core.terms[0], round_part), core.spacing, "doubtful")
    alone = replace(alone, variation=core.variation, error=core.error)
    if crowd.doubt or core.error > MOST_ERROR or not with_wings:
        return alone

    wings = _wings(cutter, core, stamps, flux, candidates.taken(~candidates.sound), alone.fit_radius)
    terms, light = _joined(core, reach, wings, alone.fit_radius)
    light = middle_of(light, min(max(math.ceil(wings.end), reach), len(light) // 2))
    psf = Psf.of_samples(terms, core.spacing, "stars", light)
    return replace(psf, variation=core.variation, error=core.error, wing_error=wings.error)


def _widths_nearby(stars: Candidates) -> np.ndarray:
    """Gives the median FWHM of each star's nearest fellows."""
    nearest = np.argsort(np.abs(stars.centre - stars.centre[:, None]), axis=1, kind="stable")[:, 1 : SURE_STARS + 1]
    return np.median(stars.fwhm[nearest], axis=1)


def _denoised(core: Core, mean: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Gives the core's terms, with the smoother image in place of the mean wherever the two agree within the noise."""
    return np.concatenate([[smooth + significant(mean - smooth, core.variance)], core.terms[1:]])


def _wings(
    cutter: _Cutter, core: Core, stars: Stamps, flux: np.ndarray, spoilt: Candidates, fit_radius: float
) -> Wings:
    """Measures the wings on the brightest of the stars, and of the saturated or masked sources that the core fits."""
    reach = stars.pixels.shape[-1] // 2
    centre = stars.centre - phases(stars.centre) + stars.phase
    noise = stars.noise
    if len(spoilt.centre):
        others = cutter.stamps(spoilt.centre[: 3 * LEAST_WING_STARS], spoilt.noise[: 3 * LEAST_WING_STARS], reach)
        fit = fit_stars(core, others)
        seen = np.isfinite(others.pixels[:, distances(2 * reach + 1) < reach]).mean(axis=1)
        starlike = (fit.misfit < SATURATED_MISFIT) & (seen > 0.5)
        centre = np.append(centre, (others.centre + fit.step)[starlike])
        flux, noise = np.append(flux, fit.flux[starlike]), np.append(noise, others.noise[starlike])
    best = np.argsort(noise / flux, kind="stable")
    useful = np.count_nonzero(noise / flux < WING_RANGE * (noise / flux)[best[:VOTERS][-1]])

    def out_to(radius: int) -> Wings:
        chosen = best[: max(min(useful, WING_PIXELS // (2 * radius + 1) ** 2), LEAST_WING_STARS)]
        return measure_wings(cutter.stamps(centre[chosen], noise[chosen], radius), flux[chosen], reach, fit_radius)

    near, far = math.ceil(FIRST_WING_REACH * reach), min(MOST_WING_REACH, max(cutter.job.shape) // 2)
    # Stars that are still bright at the core's rim need no trial.
    rim = float(
        np.mean(resampled(core.terms[0], offsets(reach) / core.spacing)[np.rint(distances(2 * reach + 1)) == reach - 3])
    )
    if far > near and rim * (flux / noise)[best[:VOTERS][-1]] > 1:
        return out_to(far)
    wings = out_to(near)
    return out_to(far) if far > near and wings.end > 0.7 * near else wings


def _joined(core: Core, reach: int, wings: Wings, fit_radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Puts the core into the wings. Each star had a background of its own, so the wings give the core's zero."""
    knots = offsets(core.terms.shape[-1] // 2) * core.spacing
    radii, from_wings = np.hypot(knots, knots[:, None]), resampled(wings.light, knots)
    rim = (radii > (reach + min(fit_radius, reach - 2)) / 2) & (radii < reach)
    level = max(np.mean(each[rim]) for each in (from_wings, resampled(wings.stack, knots)))
    mean = core.terms[0] + level - np.mean(core.terms[0][rim])
    terms, light = _denoised(core, mean, np.where(radii > fit_radius, from_wings, mean)), wings.light.copy()
    middle_of(light, reach)[...] = resampled(terms[0], offsets(reach) / core.spacing)
    return terms, light
