"""Small images of single sources, with their neighbours taken away; and the PSF that the stars' give."""

from __future__ import annotations

import math

import numpy as np

from gpuchisel.common.errors import ChiselError
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import residual, source_model
from gpuchisel.stages.sources import flags
from gpuchisel.stages.sources.psf import RADII

MOST_STARS, LEAST_STARS = 100, 3
STAR_SCORE, FAINTEST_STAR = 0.8, 0.1  # the second is an S/N over that of the tenth best
SPLINE_MARGIN = 4


class Cutter:
    """In the input's units, with NaN for blanks and beyond the edge."""

    def __init__(self, findings: Findings) -> None:
        self.model, self.scale = source_model(findings.tables, findings.shape)
        self.residual = residual(findings)

    def squares(self, which: np.ndarray, side: int) -> np.ndarray:
        """Each is centred on the pixel nearest to its source, and keeps that source's parts."""
        model, (height, width), around = self.model, self.residual.shape, np.arange(side) - side // 2
        rows, columns = (np.rint(each[which]).astype(int)[:, None] + around for each in (model.y, model.x))
        rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        squares = np.where(inside, self.residual[rows.clip(0, height - 1), columns.clip(0, width - 1)], np.nan)
        squares -= model.local_background[which, None, None] * self.scale
        for places, sources in (np.arange(len(which)), which), model.family.parts_of(which):
            light = model.profiles.light_of(np.repeat(sources, side**2), columns[places].ravel(), rows[places].ravel())
            np.add.at(squares, places, light.reshape(-1, side, side) * self.scale)
        return squares


def stacked_psf(findings: Findings) -> np.ndarray:
    """The median of the best stars, each moved to a pixel's centre and scaled to a sum of 1."""
    from scipy import ndimage

    table = findings.tables["sources"]
    stars = table[(table["star_score"] > STAR_SCORE) & (table["flags"] & flags.UNFIT == 0)]
    if len(stars) < LEAST_STARS:
        raise ChiselError(f"{findings.name} has fewer than {LEAST_STARS} clear stars, so no PSF can be built.")
    sn = np.asarray(stars["flux_psf"] / stars["flux_psf_err"])
    best = np.argsort(-sn, kind="stable")[:MOST_STARS]
    stars = stars[best[sn[best] >= FAINTEST_STAR * sn[best[:10][-1]]]]

    cutter = Cutter(findings)
    reach, which = math.ceil(RADII[-1] * cutter.model.psf.fwhm) + SPLINE_MARGIN, np.asarray(stars["id"]) - 1
    squares = cutter.squares(which, 2 * reach + 1) / np.asarray(stars["flux_psf"])[:, None, None]
    offsets = np.column_stack([np.rint(each[which]) - each[which] for each in (cutter.model.y, cutter.model.x)])
    typical = np.ma.median(np.ma.masked_invalid(squares), axis=0).filled(0)
    centred = [
        ndimage.shift(np.where(np.isnan(square), typical, square), offset, order=5)
        for square, offset in zip(squares, offsets, strict=True)
    ]
    psf = np.median(centred, axis=0)[SPLINE_MARGIN:-SPLINE_MARGIN, SPLINE_MARGIN:-SPLINE_MARGIN]
    return (psf / psf.sum()).astype(np.float32)
