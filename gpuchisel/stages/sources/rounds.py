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
    """Does one round where sources are moving, and drops the rows there that are too faint or not needed.

    The fit that is given is used up, unless nothing moves and it is returned: few rows change, and copying all the
    others would cost more than fitting those.
    """
    if not _wake_the_faint(fit.rows, float(least_sn)):
        return fit
    around = around_the_moving(context, fit)
    local = refit(context, fit.taken(around), clip)
    dropped = needless(context, local, least_sn)
    if not np.count_nonzero(dropped):
        return fit.overwritten(around, local)
    kept = np.ones(len(fit), bool)
    kept[around[dropped]] = False
    wake_neighbours(local, local.flux * dropped)
    return fit.overwritten(around, local).kept(kept)


@compiled
def _wake_the_faint(sources: np.ndarray, least_sn: float) -> bool:
    """Sets moving the sources that are too faint, which get one more round first. Returns whether any source moves."""
    any_moves = False
    for n in range(len(sources)):
        sources[n].moving |= not (sources[n].sn > least_sn or sources[n].pinned)
        any_moves |= sources[n].moving
    return any_moves
