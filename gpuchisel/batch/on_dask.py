"""Running frames on Dask. Workers read and write the files themselves, and only summary rows travel."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from functools import partial

from gpuchisel.api.cluster import connected
from gpuchisel.batch.frames import Frame
from gpuchisel.batch.options import BatchOptions
from gpuchisel.batch.resume import Fingerprints
from gpuchisel.batch.summary import Row, failed
from gpuchisel.batch.work import process
from gpuchisel.common.atomic import remove_leftovers
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.pool import WorkerLost, threads_on_this_worker
from gpuchisel.inputs.opening import is_a_mosaic


def process_on_dask(frames: list[Frame], batch: BatchOptions) -> Generator[tuple[int, Row], None, None]:
    """Hands the frames to a cluster, and yields their rows as they come.

    A mosaic is led from here, and its strips go to the workers.
    """
    fingerprints, unfinished = Fingerprints(batch), set(range(len(frames)))
    mosaics = {n for n, frame in enumerate(frames) if is_a_mosaic(frame.source, replace(batch.options, hdu=frame.hdu))}
    ordinary = sorted(unfinished - mosaics)
    try:
        with connected(batch.options, 4096 if mosaics else len(frames)) as pool:
            options = replace(batch.options.alone(), threads=pool.threads)
            work = partial(_process, batch=replace(batch, options=options), fingerprints=fingerprints)
            with closing(pool.outcomes(work, [frames[index] for index in ordinary])) as outcomes:
                for place, outcome in outcomes:
                    index = ordinary[place]
                    if isinstance(outcome, WorkerLost):
                        outcome = ChiselError(f"{frames[index].name} was not done: {outcome}.")
                    elif not isinstance(outcome, Exception):
                        unfinished.remove(index)
                    yield index, failed(frames[index], outcome) if isinstance(outcome, Exception) else outcome
            for index in sorted(mosaics):
                led = replace(batch, options=replace(options, client=pool.client))
                yield index, process(frames[index], led, fingerprints, retried=False)
    finally:
        for index in unfinished:
            remove_leftovers(frames[index].output)


def _process(frame: Frame, batch: BatchOptions, fingerprints: Fingerprints) -> Row:
    options = replace(batch.options, threads=threads_on_this_worker(batch.options.threads), progress=False)
    return process(frame, replace(batch, options=options), fingerprints, retried=True)
