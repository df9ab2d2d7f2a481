"""Running many frames."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from astropy.table import Table

from gpuchisel.api.cluster import room_for_workers, visible_cards
from gpuchisel.api.known_stars import known_stars
from gpuchisel.batch.frames import Frame, Name, expand, with_absolute_paths, with_outputs, without_companions
from gpuchisel.batch.on_dask import process_on_dask
from gpuchisel.batch.options import BatchOptions
from gpuchisel.batch.pace import Times, bottleneck
from gpuchisel.batch.report import check_report_target, write_report
from gpuchisel.batch.summary import (
    SUMMARY,
    TIMES,
    Row,
    failed,
    is_a_summary,
    mark_suspects,
    warn_of_frames,
    write_summary,
)
from gpuchisel.batch.work import process_overlapped
from gpuchisel.common.atomic import check_target, make_folder
from gpuchisel.common.errors import ChiselError, UsageError, warn
from gpuchisel.common.text import printable
from gpuchisel.inputs.companions import companion_files, is_a_pattern
from gpuchisel.inputs.limits import fits_in_memory
from gpuchisel.inputs.opening import stated_shape
from gpuchisel.inputs.positions import read_positions
from gpuchisel.outputs.ldac import check_one_exposure, write_ldac
from gpuchisel.outputs.merged import check_mergeable, is_merged, write_merged
from gpuchisel.outputs.read import read_findings
from gpuchisel.outputs.table_files import format_of
from gpuchisel.outputs.table_files import writing as writing_to
from gpuchisel.outputs.write import WriteOptions
from gpuchisel.products.findings import TABLES
from gpuchisel.settings.keywords import (
    DEFAULT,
    BackendName,
    BatchKeywords,
    HduName,
    ImageLike,
    KernelLike,
    PositionsLike,
    Preset,
    Size,
    TableName,
    Workers,
    given_options,
)
from gpuchisel.settings.options import Options

POSITIONS = "chisel_positions.ecsv"
SAMPLED_FRAMES = 8  # whose headers are read to size the workers; a survey's frames are alike


def run_many(
    inputs: Name | Iterable[Name],
    output: Name = ".",
    *,
    overwrite: bool = False,
    resume: bool = False,
    compact: bool = False,
    workers: Workers | None = None,
    scheduler: str | None = None,
    client: object = None,
    progress: bool = True,
    table: TableName | None = None,
    merged: Name | None = None,
    sync: bool = False,
    report: Name | None = None,
    at: PositionsLike | None = None,
    hdu: HduName | None = DEFAULT,
    mask: ImageLike | None = DEFAULT,
    weight: ImageLike | None = DEFAULT,
    zeropoint: float | str | None = DEFAULT,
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
    workers : int or "auto", optional
        Start a local Dask cluster of so many processes, or of as many as the cores and the memory allow.
    scheduler : str, optional
        The address of an existing Dask scheduler.
    client : distributed.Client, optional
        A client of an existing Dask cluster.
    progress : bool
        Report on standard error: a bar on a terminal, and otherwise a line a frame.
    table : {"sources", "objects", "clumps"}, optional
        Write only this table for each frame.
    merged : path, optional
        Also write every frame's rows to this one file, with the columns ``frame``, ``zeropoint``, ``filter``,
        ``mjd`` and ``exptime``. They are those of `table`, or else the sources, if those are made, or else the objects.
        An ``.ldac`` file takes the chips of one exposure, for SCAMP.
    report : path, optional
        Also write one HTML page of the frames' figures, with pictures of the suspect frames.
    at : SkyCoord, table, path or array, optional
        Positions, as for `measure`, to measure on every frame. Their rows are the ones that are merged, by default
        into ``chisel_positions.ecsv``.
    **options
        As for `run`. ``hdu="all"`` takes each chip of a mosaic camera.

    Returns
    -------
    astropy.table.Table
        One row a frame, in the order given. ``suspect`` says why a frame stands out from the others, if it does.
    """
    own = "inputs", "output", "overwrite", "resume", "compact", "table", "merged", "sync", "report", "at"
    given = given_options(locals(), "own", *own)
    needs_sources = table == "sources" or at is not None or (merged is not None and format_of(Path(merged)) == "ldac")
    parsed = Options.parse(given | ({"sources": True} if needs_sources else {}))
    writing = WriteOptions(overwrite, compact, steps=parsed.keep_steps, table=table, sync=sync)
    batch = BatchOptions(
        parsed,
        writing,
        resume=resume,
        merged=None if merged is None else Path(merged).expanduser(),
        report=None if report is None else Path(report).expanduser(),
        positions=None if at is None else read_positions(at),
    )
    names = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise UsageError("run_many takes the names of files; for arrays, call run on each.")
    return run_batch(names, Path(output).expanduser(), batch)


def run_batch(names: list[Name], folder: Path, batch: BatchOptions) -> Table:
    """Runs the frames, and writes what describes them all. Whatever could not be written is refused first."""
    frames = with_outputs(without_companions(expand(names, batch.options.hdu), batch.options), folder)
    if batch.positions is not None and batch.merged is None:
        batch = replace(batch, merged=folder / POSITIONS)
    if batch.options.reference is not None and not is_a_pattern(batch.options.reference):
        known_stars(batch.options)  # a table that cannot be read would fail every frame
    make_folder(folder)
    _check_targets(frames, folder / SUMMARY, batch)

    rows = process_frames(frames, batch, batch.options.progress)
    mark_suspects(rows)
    table = write_summary(rows, folder / SUMMARY)
    if batch.report is not None:
        write_report(frames, rows, batch.options, batch.report, batch.writing.overwrite)
    if batch.merged is not None:
        _merge(frames, rows, batch, batch.merged)
    warn_of_frames(rows)
    return table


def _check_targets(frames: list[Frame], summary: Path, batch: BatchOptions) -> None:
    # A summary describes the latest run, so each run replaces it.
    check_target(summary, overwrite=is_a_summary(summary) or batch.writing.overwrite)
    if batch.report is not None:
        check_report_target(batch.report, batch.writing.overwrite)
    if batch.merged is None:
        return
    check_mergeable(batch.merged)
    taken = [summary, *batch.files, *companion_files(batch.options, frames[0].source)]
    taken += [path for frame in frames for path in (frame.source, frame.output)]
    if os.path.realpath(batch.merged) in map(os.path.realpath, taken):
        raise UsageError(f"{printable(batch.merged)} is one of the batch's own files; choose another name.")
    if format_of(batch.merged) == "ldac":
        check_one_exposure([frame.source for frame in frames], batch.merged)
        if batch.writing.table or batch.writing.compact or batch.writing.raw or batch.positions is not None:
            raise UsageError(f"{printable(batch.merged)} needs each chip's full output, and holds only its sources.")
    check_target(batch.merged, _may_replace_merged(batch))


def _merge(frames: list[Frame], rows: list[Row], batch: BatchOptions, path: Path) -> None:
    outputs = {frame.name: frame.output for frame, row in zip(frames, rows, strict=True) if row["output"]}
    if format_of(path) == "ldac" and len(outputs) < len(frames):
        warn(f"{printable(path)} was not written, since SCAMP counts the chips and some failed.")
    elif format_of(path) == "ldac":
        with writing_to(path, _may_replace_merged(batch)) as file:
            write_ldac(file, map(read_findings, outputs.values()))
    elif outputs:
        which = batch.writing.table or ("sources" if batch.options.params.sources else "objects")
        write_merged(
            outputs, TABLES[which] if batch.positions is None else "positions", path, _may_replace_merged(batch)
        )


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
    if batch.options.workers == "auto":
        room = _room_for_workers(to_do, batch.options)
        batch = replace(batch, options=replace(batch.options, workers=room if room > 1 else None))
    with closing((process_on_dask if batch.options.on_dask else process_overlapped)(to_do, batch)) as finished:
        rows |= {places[index]: row for index, row in (_reported(finished, len(to_do)) if progress else finished)}
    if progress and (times := [row[TIMES] for row in rows.values() if TIMES in row]):
        _say_what_held_it_back(times, to_do, batch.options)
    return [rows[index] for index in range(len(frames))]


def _room_for_workers(frames: list[Frame], options: Options) -> int:
    """Counts the workers that fit, for the largest of a few frames. A mosaic's strips are cut to fit any number."""
    sample = frames[:: max(len(frames) // SAMPLED_FRAMES, 1)]
    shapes = [stated_shape(frame.source, replace(options, hdu=frame.hdu)) for frame in sample]
    whole = [math.prod(shape) for shape in shapes if fits_in_memory(shape, options.max_memory)]
    room = room_for_workers(options, max(whole, default=0))
    return min(room, len(frames)) if len(whole) == len(shapes) else room


def _say_what_held_it_back(times: list[Times], frames: list[Frame], options: Options) -> None:
    if options.scheduler is None and options.client is None:  # of another machine, nothing is known
        workers, cards = int(options.workers or 1), max(len(visible_cards(options)), 1)
        if sentence := bottleneck(times, workers, min(cards, workers), _room_for_workers(frames, options)):
            print(sentence, file=sys.stderr, flush=True)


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
