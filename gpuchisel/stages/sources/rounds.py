"""A round of the fit after which the rows that it does not need are dropped."""

from __future__ import annotations

import numpy as np

from gpuchisel.stages.sources.fit import CLIP, around_the_moving, refit, wake_neighbours
from gpuchisel.stages.sources.pruning import needless
from gpuchisel.stages.sources.state import Fit, FitContext

CONFIRMING = 0.15  # a row that was fitted needs this much less than `sourcesigma`, having passed it once
LAST_ROUNDS = 7  # at most, after the last search: under 1% of a deep field's rows then still move


def refined(context: FitContext, fit: Fit, least_sn: float, clip: float = CLIP) -> Fit:
    """Does one round where sources are moving, and drops the rows there that are too faint or not needed."""
    if (too_faint := ~((fit.sn > least_sn) | fit.moving | fit.pinned)).any():
        fit = fit.changed(moving=fit.moving | too_faint)
    if not fit.moving.any():
        return fit
    around = around_the_moving(context, fit)
    local = refit(context, fit.taken(around), clip)
    dropped = (~(local.sn > least_sn) | needless(context, local)) & ~local.pinned
    if not dropped.any():
        return fit.updated(around, local)
    kept = np.ones(len(fit), bool)
    kept[around[dropped]] = False
    wake_neighbours(local, local.flux * dropped)
    return fit.updated(around, local).kept(kept)
