"""Flux errors from each footprint's scatter over random places on blank sky, which holds for any noise."""

from __future__ import annotations

import numpy as np

from gpuchisel.arrays.indexing import numbering
from gpuchisel.arrays.statistics import clipped_rows
from gpuchisel.backends.protocol import Boxes, Labels, Mask
from gpuchisel.stages.state.job import Job
from gpuchisel.stages.state.subtracted import Subtracted

MOST_ROUNDS = 30  # of drawing places, after which a footprint is taken not to fit on the blank sky
LEAST_PLACEMENTS = 20  # the scatter of fewer is uncertain by over a sixth
PLACEMENTS_AT_ONCE = 2_000_000  # which bounds the memory


def empirical_errors(job: Job, subtracted: Subtracted, labels: Labels, boxes: Boxes, detected: Mask) -> np.ndarray:
    """Measures each label's error from random placements, in units of the pixel deviation.

    It is NaN for a footprint that hardly fits on the blank sky.
    """
    backend, params, wanted = job.backend, job.params, job.params.upnum
    sky = backend.only(backend.standardize(subtracted.image, 0.0, subtracted.std), job.valid - detected)
    rng = np.random.default_rng(params.seed)
    least_shift = -np.column_stack([boxes.top, boxes.left])[:, None]
    shift_limit = (job.shape - np.column_stack([boxes.bottom, boxes.right]))[:, None]
    errors = np.full(labels.count, np.nan)

    batch_size = max(PLACEMENTS_AT_ONCE // wanted, 1)
    for first in range(0, labels.count, batch_size):
        batch = np.arange(first, min(first + batch_size, labels.count))
        sums = np.full((len(batch), wanted), np.nan)
        for _ in range(MOST_ROUNDS):
            short = np.isnan(sums[:, -1])
            if not short.any():
                break
            chosen = np.zeros(labels.count, bool)
            chosen[batch[short]] = True
            shifts = rng.integers(least_shift[chosen], shift_limit[chosen], (short.sum(), wanted, 2)).astype(np.int32)
            tried = np.hstack(
                [sums[short], backend.shifted_sums(backend.relabel(labels, numbering(chosen)), sky, shifts)]
            )
            successes_first = np.argsort(np.isnan(tried), axis=1, kind="stable")[:, :wanted]
            sums[short] = np.take_along_axis(tried, successes_first, axis=1)
        enough = np.count_nonzero(~np.isnan(sums), axis=1) >= min(max(wanted, 2), LEAST_PLACEMENTS)
        errors[batch[enough]] = clipped_rows(sums[enough], params.sigclipmultip, params.sigcliptolerance)[1]
    return errors
