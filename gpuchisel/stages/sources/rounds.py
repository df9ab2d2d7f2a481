"""A round of the fit after which the rows that it does not need are dropped."""

from __future__ import annotations

import numpy as np

from gpuchisel.common.compilation import compiled
from gpuchisel.stages.sources.fit import CLIP, around_the_moving, refit, wake_neighbours
from gpuchisel.stages.sources.pruning import needless
from gpuchisel.stages.sources.state import Fit, FitContext

CONFIRMING = 0.15  # a row that was fitted needs this much less than `sourcesigma`, having passed it once
LAST_ROUNDS = 7  # at most, after the last search: under 1% of a deep field's rows then still move


def refined(context: FitContext, fit: Fit, least_sn: float, clip: float = CLIP) -> Fit:
    """Does one round where sources are moving, and drops the rows there that are too faint or not needed."""
    if not (restless := _count_restless(fit.rows, float(least_sn))):
        return fit
    if restless > np.count_nonzero(fit.moving):
        fit = fit.changed(moving=fit.moving | ~((fit.sn > least_sn) | fit.pinned))
    around = around_the_moving(context, fit)
    local = refit(context, fit.taken(around), clip)
    dropped = needless(context, local, least_sn)
    if not np.count_nonzero(dropped):
        return fit.updated(around, local)
    kept = np.ones(len(fit), bool)
    kept[around[dropped]] = False
    wake_neighbours(local, local.flux * dropped)
    return fit.updated(around, local).kept(kept)


@compiled
def _count_restless(sources: np.ndarray, least_sn: float) -> int:
    """Counts the sources that are moving, or so faint that they are to be fitted again before they are dropped."""
    count = 0
    for n in range(len(sources)):
        count += sources[n].moving or not (sources[n].sn > least_sn or sources[n].pinned)
    return count
