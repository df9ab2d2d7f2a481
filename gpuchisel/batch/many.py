"""Running many frames."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from astropy.table import Table

from gpuchisel.batch.frames import Frame, Name, expand, with_absolute_paths, with_outputs
from gpuchisel.batch.on_dask import process_on_dask
from gpuchisel.batch.options import BatchOptions
from gpuchisel.batch.summary import SUMMARY, Row, failed, is_a_summary, write_summary
from gpuchisel.batch.work import process_overlapped
from gpuchisel.common.atomic import check_target, make_folder
from gpuchisel.common.errors import ChiselError, UsageError
from gpuchisel.common.text import printable
from gpuchisel.outputs.merged import check_mergeable, is_merged, write_merged
from gpuchisel.outputs.table_files import check_table_target
from gpuchisel.outputs.write import WriteOptions
from gpuchisel.settings.keywords import (
    DEFAULT,
    BackendName,
    BatchKeywords,
    HduName,
    ImageLike,
    KernelLike,
    Preset,
    Size,
    TableName,
    given_options,
)
from gpuchisel.settings.options import Options


def run_many(
    inputs: Name | Iterable[Name],
    output: Name = ".",
    *,
    overwrite: bool = False,
    resume: bool = False,
    compact: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    client: object = None,
    progress: bool = True,
    table: TableName | None = None,
    merged: Name | None = None,
    sync: bool = False,
    hdu: HduName | None = DEFAULT,
    mask: ImageLike | None = DEFAULT,
    weight: ImageLike | None = DEFAULT,
    zeropoint: float | None = DEFAULT,
    preset: Preset = DEFAULT,
    backend: BackendName = DEFAULT,
    kernel: KernelLike = DEFAULT,
    skyscale: float | None = DEFAULT,
    scalesigma: float = DEFAULT,
    detgrowquant: float = DEFAULT,
    segquant: float = DEFAULT,
    clumpcontrast: float = DEFAULT,
    objbordersn: float = DEFAULT,
    gain: float | None = DEFAULT,
    saturation: float | None = DEFAULT,
    seeing: Size | None = DEFAULT,
    psf: ImageLike | None = DEFAULT,
    apertures: Size | Sequence[Size] = DEFAULT,
    sourcesigma: float = DEFAULT,
    **options: Unpack[BatchKeywords],
) -> Table:
    """Run many images, writing ``NAME_chisel.fits`` for each and ``chisel_summary.ecsv`` for all.

    A frame that fails stops nothing: its row has the status ``"failed"`` and the cause.

    Parameters
    ----------
    inputs : path or list of paths
        FITS files, folders, patterns as in a shell, or ``"@list.txt"``. Each may end in an HDU: ``"*.fits[SCI]"``.
    output : path
        The folder to write in. It is made if need be.
    overwrite : bool
        Replace existing outputs.
    resume : bool
        Skip each frame whose output is complete and was made from the same input with the same parameters.
    compact, sync : bool
        As for `Result.write`.
    workers : int, optional
        Start a local Dask cluster of so many processes.
    scheduler : str, optional
        The address of an existing Dask scheduler.
    client : distributed.Client, optional
        A client of an existing Dask cluster.
    progress : bool
        Report on standard error: a bar on a terminal, and otherwise a line a frame.
    table : {"sources", "objects", "clumps"}, optional
        Write only this table for each frame.
    merged : path, optional
        Also write every frame's rows to this one file, with a column ``frame``. They are those of `table`, or else
        the sources, if those are made, or else the objects.
    **options
        As for `run`. ``hdu="all"`` takes each chip of a mosaic camera.

    Returns
    -------
    astropy.table.Table
        One row a frame, in the order given.
    """
    given = given_options(locals(), "inputs", "output", "overwrite", "resume", "compact", "table", "merged", "sync")
    parsed = Options.parse(given | ({"sources": True} if table == "sources" else {}))
    writing = WriteOptions(overwrite, compact, steps=parsed.keep_steps, table=table, sync=sync)
    batch = BatchOptions(parsed, writing, resume=resume, merged=None if merged is None else Path(merged).expanduser())
    names = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise UsageError("run_many takes the names of files; for arrays, call run on each.")
    return run_batch(names, Path(output).expanduser(), batch)


def run_batch(names: list[Name], folder: Path, batch: BatchOptions) -> Table:
    frames, summary = with_outputs(expand(names, batch.options.hdu), folder), folder / SUMMARY
    make_folder(folder)
    # A summary describes the latest run, so each run replaces it.
    check_target(summary, overwrite=is_a_summary(summary) or batch.writing.overwrite)
    if batch.merged is not None:
        check_mergeable(batch.merged)
        taken = [summary, *(path for frame in frames for path in (frame.source, frame.output))]
        if os.path.realpath(batch.merged) in map(os.path.realpath, taken):
            raise UsageError(f"{printable(batch.merged)} is one of the batch's own files; choose another name.")
        check_table_target(batch.merged, _may_replace_merged(batch), ())
    rows = process_frames(frames, batch, batch.options.progress)
    table = write_summary(rows, summary)
    outputs = {frame.name: frame.output for frame, row in zip(frames, rows, strict=True) if row["output"]}
    if batch.merged is not None and outputs:
        which = batch.writing.table or ("sources" if batch.options.params.sources else "objects")
        write_merged(outputs, which, batch.merged, _may_replace_merged(batch))
    return table


def _may_replace_merged(batch: BatchOptions) -> bool:
    return batch.writing.overwrite or (batch.resume and batch.merged is not None and is_merged(batch.merged))


def process_frames(frames: list[Frame], batch: BatchOptions, progress: bool) -> list[Row]:
    batch = replace(batch, options=with_absolute_paths(batch.options))
    inputs = {os.path.realpath(frame.source) for frame in frames}
    rows: dict[int, Row] = {
        index: failed(frame, ChiselError(f"{printable(frame.output)} is an input, and inputs are never overwritten."))
        for index, frame in enumerate(frames)
        if os.path.realpath(frame.output) in inputs
    }
    places = [index for index in range(len(frames)) if index not in rows]
    to_do = [frames[index] for index in places]
    with closing((process_on_dask if batch.options.on_dask else process_overlapped)(to_do, batch)) as finished:
        rows |= {places[index]: row for index, row in (_reported(finished, len(to_do)) if progress else finished)}
    return [rows[index] for index in range(len(frames))]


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
