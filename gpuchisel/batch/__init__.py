"""Many frames in one warm process, or on a Dask cluster."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from astropy.table import Table

from gpuchisel import checks
from gpuchisel.batch.cluster import process_on_dask
from gpuchisel.batch.frames import Name, expand, with_absolute_paths, with_outputs
from gpuchisel.batch.work import Order, Row, failed, process_overlapped
from gpuchisel.errors import ChiselError, UsageError
from gpuchisel.io.atomic import check_target, make_folder, remove_leftovers, replacing
from gpuchisel.io.layout import FORMAT_KEYWORD
from gpuchisel.io.text import printable
from gpuchisel.options import Options
from gpuchisel.version import FORMAT_VERSION

SUMMARY = "chisel_summary.ecsv"


def run_many(
    inputs: Name | Iterable[Name],
    output: Name = ".",
    *,
    overwrite: bool = False,
    resume: bool = False,
    compact: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **options: Any,
) -> Table:
    """Run many images, writing ``NAME_chisel.fits`` for each and ``chisel_summary.ecsv`` for all.

    A frame that fails stops nothing: its row has the status ``"failed"`` and the cause.

    Parameters
    ----------
    inputs : path or list of paths
        FITS files, folders, patterns with ``*``, or ``"@list.txt"``.
    output : path
        The folder to write in. It is made if need be.
    overwrite : bool
        Replace existing outputs.
    resume : bool
        Skip each frame whose output is complete and was made from the same input with the same parameters.
    compact : bool
        As for `Result.write`.
    workers : int, optional
        Start a local Dask cluster of so many processes.
    scheduler : str, optional
        The address of an existing Dask scheduler.
    client : distributed.Client, optional
        A client of an existing Dask cluster.
    progress : bool
        Report on standard error: a bar on a terminal, and otherwise a line a frame.
    **options
        As for `run`. ``hdu="all"`` takes each chip of a mosaic camera.

    Returns
    -------
    astropy.table.Table
        One row a frame, in the order given.
    """
    order = Order(Options.parse(options), overwrite=overwrite, resume=resume, compact=compact)
    names = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise UsageError("run_many takes the names of files; for arrays, call run on each.")
    return run_order(names, Path(output).expanduser(), order, workers, scheduler, client, progress)


def run_order(
    names: list[Name],
    folder: Path,
    order: Order,
    workers: int | None,
    scheduler: str | None,
    client: Any,
    progress: bool,
) -> Table:
    workers = checks.checked("workers", checks.optional(checks.integer(1, 4096)), workers)
    elsewhere = sum(each is not None for each in (workers, scheduler, client))
    if elsewhere > 1:
        raise UsageError("Give only one of workers, scheduler and client.")
    frames = with_outputs(expand(names, order.options.hdu), folder)
    order = replace(order, options=with_absolute_paths(order.options))
    summary = folder / SUMMARY
    make_folder(folder)
    check_target(summary, overwrite=_is_a_summary(summary) or order.overwrite)

    inputs = {os.path.realpath(frame.source) for frame in frames}
    rows: dict[int, Row] = {
        index: failed(frame, ChiselError(f"{printable(frame.output)} is an input, and inputs are never overwritten."))
        for index, frame in enumerate(frames)
        if os.path.realpath(frame.output) in inputs
    }
    places = [index for index in range(len(frames)) if index not in rows]
    to_do = [frames[index] for index in places]
    finished = (
        process_on_dask(to_do, order, workers, scheduler, client) if elsewhere else process_overlapped(to_do, order)
    )
    with closing(finished):
        rows |= {places[index]: row for index, row in (_reported(finished, len(to_do)) if progress else finished)}

    table = Table([rows[index] for index in range(len(frames))], meta={FORMAT_KEYWORD: FORMAT_VERSION})
    remove_leftovers(summary)
    with replacing(summary, overwrite=True) as temporary:
        table.write(temporary, format="ascii.ecsv")
    return table


def _is_a_summary(path: Path) -> bool:
    """A summary describes the latest run, so each run replaces it."""
    return path.is_file() and FORMAT_KEYWORD.encode() in path.read_bytes()


def _reported(finished: Iterator[tuple[int, Row]], total: int) -> Iterator[tuple[int, Row]]:
    from tqdm import tqdm  # not imported for a single frame

    with tqdm(total=total, unit="frame", disable=not sys.stderr.isatty(), file=sys.stderr) as bar:
        for done, (index, row) in enumerate(finished, 1):
            if bar.disable:
                found = row["error"] or (
                    f"{row['detections']} detections" if row["detections"] >= 0 else "sky measured"
                )
                print(f"[{done}/{total}] {row['status']} {row['input']}: {found}", file=sys.stderr, flush=True)
            bar.update()
            yield index, row
