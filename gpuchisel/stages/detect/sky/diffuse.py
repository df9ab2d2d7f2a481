"""Diffuse light: the patches that were cut out of the sky. And what must be said when the two cannot be told apart."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.protocol import Mask
from gpuchisel.stages.detect.sky.patches import Patches
from gpuchisel.stages.detect.sky.tile_regions import highest_in, label_tiles
from gpuchisel.stages.detect.sky.trend import Trend
from gpuchisel.stages.smoothing.windows import smoothed
from gpuchisel.stages.state.job import Job

SURE_SIGMAS = 5.0  # that a whole patch needs to be labelled; a doubtful one is only kept out of the sky
LEAST_TILES = 6  # a smaller patch is a source's wings, which detection has found
MOSTLY_CUT = 0.6  # of the image: with more in patches, what is left may not be sky either
IRREGULAR = 0.3  # sigma a pixel, RMS: a sky whose layers vary more is likelier a nebula
WIDE_SPAN = 5.0  # sigma a pixel: a trend that spans more could hide a galaxy that fills the image


def diffuse_light(job: Job, patches: Patches | None) -> Mask | None:
    """Returns the bright patches that are beyond doubt, with smooth outlines."""
    if patches is None or np.count_nonzero(patches.bright) < LEAST_TILES:
        return None
    labels, count = label_tiles(patches.bright)
    sure = (highest_in(labels, count, patches.significance()) > SURE_SIGMAS) & (
        np.bincount(labels.ravel()) >= LEAST_TILES
    )
    if not sure.any():
        return None
    share = smoothed(sure[labels], 0.7) / smoothed(np.ones(labels.shape), 0.7)
    return job.off_blanks(job.backend.above(job.tiles.map(share, smooth=True).without_overshoot(), 0.3))


def name_doubts(job: Job, trend: Trend, std: float) -> None:
    present, patches = job.valid_in_tiles > 0, trend.patches
    channels = [channel for channel in job.tiles.channels(job.params.fullinterpolation) if present[channel].any()]
    span = max(float(np.ptp(trend.level[channel][present[channel]])) for channel in channels) / std
    wiggles = float(trend.wiggles[present].std()) / std if np.count_nonzero(trend.wiggles) else 0.0
    share = np.count_nonzero(patches.bright & present) / np.count_nonzero(present)
    advice = "use a larger image, or give skyscale if you know how fast the sky varies"
    if share > MOSTLY_CUT:
        job.log.fall_back(
            f"Sky: diffuse light covers {share:.0%} of the image, and cannot be told from the sky",
            "the sky may include signal and large sources' fluxes may be too low",
            advice,
        )
    elif wiggles > IRREGULAR and job.params.skyscale is None:
        job.log.fall_back(
            f"Sky: it spans {span:.1f} sigma in an irregular way, and cannot be told from diffuse signal",
            "any nebulosity was subtracted with it",
            advice,
        )
    elif span > WIDE_SPAN:
        job.log.note(
            f"Sky: it spans {span:.1f} sigma, which was taken for a gradient or vignetting; the light of a source that"
            " fills the image cannot be told from that."
        )
    if patches.dark.any():
        job.log.note(
            f"Sky: dark patches over {patches.dark[present].mean():.1%} of the image were left out of it, so they stay"
            " negative and fluxes in them are low; a small skyscale follows them."
        )
