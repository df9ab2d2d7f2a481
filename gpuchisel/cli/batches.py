"""The commands' work on many frames, or on one that may be resumed."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from gpuchisel.backends.numpy.buffers import recycling
from gpuchisel.batch.frames import EVERY_HDU, Frame, expand
from gpuchisel.batch.many import process_frames, run_batch
from gpuchisel.batch.options import BatchOptions
from gpuchisel.batch.summary import SUMMARY, UNWRITTEN, Row, warn_of_frames
from gpuchisel.cli.console import complain, say
from gpuchisel.common.atomic import check_target
from gpuchisel.common.errors import UsageError
from gpuchisel.common.text import printable
from gpuchisel.inputs.companions import FITS_ENDING
from gpuchisel.inputs.structure import keeping_unpacked
from gpuchisel.outputs import catalogs, table_files
from gpuchisel.outputs.ldac import check_one_exposure, write_ldac
from gpuchisel.outputs.table_files import encoded, format_of


def run_frames(args: Namespace, batch: BatchOptions, several: bool, every_chip: bool) -> int:
    """Runs the frames as a batch, and returns the exit status."""
    first, output = args.images[0], Path(args.output or ".").expanduser()
    if every_chip and format_of(output) == "ldac" and not output.is_dir() and batch.last_step == "measure":
        return _every_chip_for_scamp(args, batch, output)
    if not several and not output.is_dir() and FITS_ENDING.search(output.name):
        frame = Frame(*expand([first], batch.options.hdu)[0], output.absolute())
        (row,) = process_frames([frame], batch, progress=False)
        return report_frames(args, [row], lambda row: f"{row['status']} {row['input']}; the output is {row['output']}")

    folder = output_folder(args)
    summary = run_batch(args.images, folder, batch)
    status = report_failures(summary)
    counts = ", ".join(f"{sum(summary['status'] == status)} {status}" for status in ("done", "skipped", "failed"))
    if not summary.meta.get(UNWRITTEN):
        say(args, f"{counts}; the summary is {printable(folder / SUMMARY)}")
        return status
    print(encoded(summary, "ascii.ecsv").decode(), end="")  # so that its rows are not lost
    return 1


def _every_chip_for_scamp(args: Namespace, batch: BatchOptions, output: Path) -> int:
    """Writes all the chips of one file as one LDAC catalogue, and nothing else."""
    if batch.merged or batch.report or batch.resume or batch.positions is not None:
        raise UsageError(f"With merged, report, resume or at, give a folder as the output, and --merged {output.name}.")
    chips = expand(args.images, EVERY_HDU)
    check_one_exposure([path for path, _ in chips], output)
    check_target(output, args.overwrite, [chips[0].path])
    runs = (replace(batch, options=replace(batch.options, hdu=hdu)).compute(path) for path, hdu in chips)
    with recycling(), keeping_unpacked(), table_files.writing(output, args.overwrite) as file:
        write_ldac(file, runs)
    say(args, f"{len(chips)} chips; wrote {printable(output)}")
    return 0


def report_frames(args: Namespace, rows: list[Row], describe: Callable[[Row], str]) -> int:
    """Prints what became of frames that have no summary to hold it."""
    for row in rows:
        if row["output"]:
            say(args, describe(row) + (f"\n  note   {row['notes']}" if row["notes"] else ""))
    warn_of_frames(rows)
    return report_failures(rows)


def report_failures(rows: Iterable[Row]) -> int:
    errors = [row["error"] for row in rows if row["status"] == "failed"]
    for error in errors:
        complain("error", error)
    return int(bool(errors))


def output_folder(args: Namespace) -> Path:
    folder = Path(args.output or ".").expanduser()
    if not folder.is_dir() and (catalogs.is_catalog(folder) or FITS_ENDING.search(folder.name)):
        raise UsageError(f"Here the output must be a folder, and {printable(folder)} names a file.")
    return folder
