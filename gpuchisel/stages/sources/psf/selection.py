"""Choosing the stars that the PSF is measured from.

Stars are all alike, and nothing in the sky is narrower. So among the sizes and shapes of the bright sources they are
the narrowest crowd, however many galaxies and doubles there are. What the detector makes may be narrower still, but it
is either sharper than any optics or tied to the pixel grid.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.scalars import TINY, at_least, between, length, limited
from gpuchisel.arrays.statistics import median_of, robust_deviation
from gpuchisel.backends.protocol import Probes, SourceSums
from gpuchisel.common.compilation import compiled
from gpuchisel.geometry.kernel import FWHM_IN_SIGMAS
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.stages.sources.artefacts import sharpness
from gpuchisel.stages.sources.psf.resampling import phases
from gpuchisel.stages.sources.psf.variation import Variation
from gpuchisel.stages.sources.seeds import WINDOW_RADIUS, Seeds
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

CLEAR_HEIGHT = 20.0  # sigma at the peak: such a source's size is known to about 2%
ENOUGH_CLEAR = 20  # with fewer of those, the fainter candidates join them
MOST_CANDIDATES = 500  # the highest; comparing them takes the square of this
ISOLATION = 4.0  # FWHMs from any higher candidate
BEAD_HEIGHT = 0.01  # of a star's: the beads along its spikes and rings are fainter,
BEAD_REACH = 20.0  # and lie within so many FWHMs of it
LEAST_STARS = 3  # a median of fewer cannot reject a neighbour
SURE_STARS = 5  # fewer could be alike by chance
SHARPEST_STAR = 0.12  # the pixels beside the peak, over the peak: 0.16 for a FWHM of one pixel
PIXEL_VARIANCE = 0.5  # square pixels, added to each size, so that a star's place in its pixel hardly changes it
LEAST_SEEN = 1e-3  # square pixels of variance under a window: noise can make the measured one negative
MOST_SEEN = 0.7  # of the window's own variance: nearer to 1, taking the window out would blow up the noise
LEAST_WINDOW = 1.3  # pixels, as a Gaussian's sigma: a narrower window would favour the pixels' centres
LAST_WINDOW = 2.2  # pixels, at least: a narrower one would pull an undersampled star towards its pixel's centre
ALIKE = 0.06  # the distance between two stars' `Candidates.forms`, in the log of a length
EDGE_SHARE = 0.25  # a crowd holds at least this share of all that is as narrow as it
STARS_A_TERM = 8  # for each term of the polynomial that follows the crowd over the image
GROWTH_ROUNDS = 6  # each takes the crowd further into soft corners
ON_THE_GRID = 0.1  # pixels from a pixel's centre, edge or corner: 16% of real stars lie that close
NARROW_FWHM = 1.6  # pixels: below it, a cosmic ray's hit looks like a star
GRID_FWHM = 3.5  # pixels: no spreading of a warm pixel is wider


class Candidates(NamedTuple):
    centre: np.ndarray
    """Complex."""
    height: np.ndarray
    noise: np.ndarray
    fwhm: np.ndarray
    """That of the round Gaussian with the same second moments."""
    thickness: np.ndarray
    """The same, along its minor axis."""
    forms: np.ndarray
    """Rows of the log of the size, and the two components of the shear."""
    sound: np.ndarray
    """Whether it has neither blanks nor saturated pixels."""

    def taken(self, chosen: np.ndarray) -> Candidates:
        return Candidates(*(each[chosen] for each in self))


class Crowd(NamedTuple):
    stars: Candidates
    """From the highest down."""
    doubt: str | None
    """Why they may not be stars."""


def measure_candidates(job: Job, subtracted: Subtracted, blobs: Seeds, ceilings: np.ndarray) -> Candidates:
    """Measures the form of each blob that is not too sharp for a star, under a window of its own size."""
    peak, beside = sharpness(job, subtracted, blobs.x, blobs.y)
    chosen = np.flatnonzero(~(beside < SHARPEST_STAR * peak))
    chosen = chosen[np.argsort(-blobs.height[chosen] / blobs.noise[chosen], kind="stable")[:MOST_CANDIDATES]]
    blobs, unsaturated = blobs.taken(chosen), (peak < ceilings)[chosen]

    centre, window = blobs.x + 1j * blobs.y, np.maximum(2 * blobs.half_width / FWHM_IN_SIGMAS, LEAST_WINDOW)
    for _ in range(3):
        centre, variance, stretch, sums = _under_windows(job, subtracted, centre, window)
        window = np.minimum(np.maximum(np.sqrt(variance), LEAST_WINDOW), 1.5 * window)
    pull = _under_windows(job, subtracted, centre, np.maximum(window, LAST_WINDOW))[0] - centre
    if len(pull):  # what they all share is a lopsided PSF's, whose centre is to stay at its peak
        centre = centre + pull - complex(median_of(pull.real), median_of(pull.imag))

    shear = stretch / (4 * (variance + PIXEL_VARIANCE))
    forms = np.column_stack([np.log(variance + PIXEL_VARIANCE) / 2, shear.real, shear.imag])
    sound = unsaturated & (sums.blank < 0.01 * sums.window)
    fwhm, thickness = FWHM_IN_SIGMAS * np.sqrt([variance, np.maximum(variance - np.abs(stretch) / 2, 0)])
    found = Candidates(centre, blobs.height, blobs.noise, fwhm, thickness, forms, sound)
    isolated = sums.light > 0
    _drop_the_outshone(centre, blobs.height.astype(float), fwhm, isolated)
    return found.taken(isolated)


@compiled
def _drop_the_outshone(centre: np.ndarray, height: np.ndarray, fwhm: np.ndarray, kept: np.ndarray) -> None:
    """Drops what lies beside an earlier, higher peak: it may be a feature of that one's PSF, and is spoilt by it."""
    for n in range(len(centre)):
        for higher in range(n):
            reach = (BEAD_REACH if height[n] < BEAD_HEIGHT * height[higher] else ISOLATION) * fwhm[higher]
            apart = centre[n] - centre[higher]
            kept[n] &= not apart.real**2 + apart.imag**2 < reach**2


def _under_windows(
    job: Job, subtracted: Subtracted, centre: np.ndarray, window: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, SourceSums]:
    """Gives the centre, mean variance and complex stretch of the Gaussian that would look so under each window."""
    radius, count = WINDOW_RADIUS * window, len(centre)
    dark = Profiles.reaching(job.shape, 1.0, centre, 0j, radius)
    probes = Probes(np.ones(count), np.zeros(count), radius)
    sums = job.backend.compare_profiles(subtracted.image, None, dark, probes, np.inf)[1]
    centre, variance, stretch = centre.copy(), np.empty(count), np.empty(count, complex)
    _take_windows_out(sums.rows, np.array(window, float), centre, variance, stretch)
    return centre, variance, stretch, sums


@compiled
def _take_windows_out(
    all_sums: np.ndarray, windows: np.ndarray, centre: np.ndarray, variance: np.ndarray, stretch: np.ndarray
) -> None:
    for n in range(len(windows)):
        sums, window = all_sums[n], windows[n]
        per_light = 1 / at_least(sums.light, TINY)
        mean = complex(sums.x, sums.y) * per_light
        seen = between(((sums.xx + sums.yy) * per_light - length(mean) ** 2) / 2, LEAST_SEEN, MOST_SEEN * window**2)
        widening = 1 / (1 - seen / window**2)  # a Gaussian window shrinks a Gaussian's variance and offset by this
        centre[n] += limited(mean * widening, window)
        variance[n] = seen * widening
        stretch[n] = (complex(sums.xx - sums.yy, 2 * sums.xy) * per_light - mean * mean) * widening**2


def find_crowd(candidates: Candidates, near_fwhm: float | None = None) -> Crowd | None:
    """Finds the stars among the candidates, or among those of about that FWHM. None if too few are alike."""
    usable = candidates.sound
    if near_fwhm is not None:
        usable = usable & (np.abs(np.log(candidates.fwhm / near_fwhm)) < 4 * ALIKE)
    clear = usable & (candidates.height > CLEAR_HEIGHT * candidates.noise)
    candidates = candidates.taken(clear if np.count_nonzero(clear) >= ENOUGH_CLEAR else usable)
    if (members := _narrowest_crowd(candidates)) is None:
        return None

    narrowest, fwhm = _judged(candidates, members), median_of(candidates.thickness[members])
    tied = fwhm < GRID_FWHM and np.mean(_on_the_grid(candidates.centre[members])) > 0.7
    if not (tied or fwhm < NARROW_FWHM):
        return narrowest
    # These may be the detector's own marks. They give way to a wider crowd, if that is beyond doubt.
    rest = candidates.taken(candidates.thickness > max(1.3 * fwhm, NARROW_FWHM))
    if (others := _narrowest_crowd(rest)) is not None and (wider := _judged(rest, others)).doubt is None:
        return wider
    if tied and np.count_nonzero(members) >= SURE_STARS and fwhm < 2.5:
        return narrowest._replace(doubt="the sharp sources all lie alike on the pixel grid, as warm pixels do")
    return narrowest


def _on_the_grid(centres: np.ndarray) -> np.ndarray:
    doubled = phases(2 * centres) / 2
    return np.maximum(np.abs(doubled.real), np.abs(doubled.imag)) < ON_THE_GRID


def _narrowest_crowd(candidates: Candidates) -> np.ndarray | None:
    """Marks the narrowest crowd of forms that stands out among what is as narrow; or else the densest."""
    forms = candidates.forms
    if len(forms) < LEAST_STARS:
        return None
    alike, counts, sizes = np.empty((len(forms), len(forms)), bool), np.zeros(len(forms), np.int64), forms[:, 0]
    size, plus, cross = forms.T.copy()
    _find_alike(size, plus, cross, alike, counts)
    if counts.max() < LEAST_STARS:
        return None
    as_narrow = np.searchsorted(np.sort(sizes), sizes + ALIKE / 2)
    at_the_edge = (counts >= min(SURE_STARS, counts.max())) & (counts >= EDGE_SHARE * as_narrow)
    first = np.argmin(np.where(at_the_edge, sizes, np.inf)) if at_the_edge.any() else np.argmax(counts)
    members = alike[np.argmax(counts * alike[first])]

    for _ in range(GROWTH_ROUNDS):
        apart = _apart_from_crowd(candidates, members)
        scatter = max(robust_deviation(each) for each in apart[members].T)
        near = np.linalg.norm(apart, axis=1) < np.clip(4 * scatter, ALIKE / 2, ALIKE)
        if np.count_nonzero(near) < LEAST_STARS or np.array_equal(near, members):
            break
        members = near
    return members


@compiled
def _find_alike(size: np.ndarray, plus: np.ndarray, cross: np.ndarray, alike: np.ndarray, counts: np.ndarray) -> None:
    """Marks each two forms that are alike, from their sizes and their shears' components; and counts them by row."""
    for n in range(len(alike)):
        row, count = alike[n], 0
        for other in range(len(row)):
            apart = (size[other] - size[n]) ** 2 + (plus[other] - plus[n]) ** 2 + (cross[other] - cross[n]) ** 2
            row[other] = apart < ALIKE**2
            count += row[other]
        counts[n] = count


def _apart_from_crowd(candidates: Candidates, members: np.ndarray) -> np.ndarray:
    """Gives each candidate's form less the members' at its place, as a polynomial follows theirs over the image."""
    count = np.count_nonzero(members)
    degree = next(n for n in (2, 1, 0) if n == 0 or STARS_A_TERM * (n + 1) * (n + 2) // 2 <= count)
    terms = Variation.over(candidates.centre, degree).monomials(candidates.centre)
    return candidates.forms - terms @ np.linalg.lstsq(terms[members], candidates.forms[members], 1e-3)[0]


def _judged(candidates: Candidates, members: np.ndarray) -> Crowd:
    """Doubts a crowd that is small, or that is only the narrow end of the galaxies."""
    count, apart = np.count_nonzero(members), _apart_from_crowd(candidates, members)
    beside = np.count_nonzero(~members & (apart[:, 0] < 2 * ALIKE) & (apart[:, 0] > -4 * ALIKE))
    doubt = None
    if count < SURE_STARS:
        doubt = f"only {count} sources look like stars"
    elif beside > count:
        doubt = "no crowd of stars stands apart from the small galaxies"
    return Crowd(candidates.taken(members), doubt)
