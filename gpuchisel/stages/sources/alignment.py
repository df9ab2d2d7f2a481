"""Checking that a band's stars lie where the reference says, since a WCS may be off, or missing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpuchisel.arrays.statistics import median_of
from gpuchisel.geometry.matching import Match, Shift, match
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.state.run_log import RunLog

MOST_MARKS = 500  # the brightest sources, which give an offset to a hundredth of a pixel
LEAST_HEIGHT = 8.0  # sigma at the peak: a fainter source's centre is uncertain by over a tenth of a FWHM
TOLERANCE = 0.5  # FWHMs, within which two centres are those of one source
REACH = 50.0  # FWHMs: the largest offset that is looked for
NEGLIGIBLE = 0.02  # FWHMs: such an offset changes no flux by a thousandth
SIGNIFICANT = 3.0  # errors of the offset
LARGE = 1.5  # FWHMs: a WCS that is off by more was not solved for this image
ENOUGH_MARKS = 10  # in each image: with so many, it is no chance that none match
DISTORTED = 0.15  # FWHMs of typical misfit after the shift, which loses 3% of a star's flux

Refiner = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes the indices of some sources and their places, and gives the places at which they fit best."""


def marks_of(model: SourceModel, among: np.ndarray | bool = True) -> np.ndarray:
    """Lists the sources whose centres are best known."""
    height = model.profiles.light_of(np.arange(len(model)), model.x, model.y) / model.noise
    bright = np.flatnonzero((height > LEAST_HEIGHT) & among)
    return bright[np.argsort(-height[bright], kind="stable")[:MOST_MARKS]]


def matched(expected: np.ndarray, seen: np.ndarray, fwhm: float) -> Match | None:
    return match(expected, seen, TOLERANCE * fwhm, REACH * fwhm)


def alignment(log: RunLog, expected: np.ndarray, seen: np.ndarray, fwhm: float, refine: Refiner | None = None) -> Shift:
    """Finds the shift from where the reference's bright sources are `expected` to where the band's are `seen`."""
    if (found := matched(expected, seen, fwhm)) is None:
        if min(len(expected), len(seen)) >= ENOUGH_MARKS:
            log.warn(
                f"Alignment: the band's bright sources match the reference's at no offset of up to {REACH * fwhm:.0f}"
                " pixels, so fluxes and colours may be wholly wrong; check that it shows this field, and its WCS."
            )
        else:
            log.note("Alignment: there are too few bright sources to check the band for an offset.")
        return Shift()
    places, offsets, shift = expected[found.first], seen[found.second] - expected[found.first], found.shift
    for _ in range(2 if refine else 0):
        offsets = refine(found.first, places + shift.at(places)) - places  # type: ignore[misc]
        shift = Shift.fitted(places, offsets)

    misfit, size = shift.misfit(places, offsets), float(np.abs(shift.at(places)).max())
    if misfit > DISTORTED * fwhm and len(places) >= ENOUGH_MARKS:
        log.warn(
            f"Alignment: after any offset, the band's bright sources still lie {misfit:.2f} pixels from the"
            " reference's, so fluxes and colours are too low; improve the WCS."
        )
    if size < max(NEGLIGIBLE * fwhm, SIGNIFICANT * misfit / np.sqrt(len(places))):
        return Shift()
    usual = complex(median_of(offsets.real), median_of(offsets.imag))
    what = (
        f"Alignment: {len(places)} bright sources show an offset of {usual.real:+.2f} pixels in x and {usual.imag:+.2f}"
        f" in y from the reference's{f', and of up to {size:.2f}' if shift.along_x else ''}, which was corrected"
    )
    if size > LARGE * fwhm:
        log.warn(f"{what}; so large an offset means that a WCS is wrong or missing.")
    else:
        log.note(f"{what}.")
    return shift
