"""The commands that run the steps, and what others share with them. Each returns its exit status."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuchisel.api import pipeline
from gpuchisel.api.mosaics import Checkpoint
from gpuchisel.backends.numpy.buffers import recycling
from gpuchisel.batch.frames import EVERY_HDU, Frame, default_output, expand, names_several
from gpuchisel.batch.many import process_frames, run_batch
from gpuchisel.batch.options import BatchOptions
from gpuchisel.batch.summary import SUMMARY, UNWRITTEN, Row, warn_of_frames
from gpuchisel.cli.console import complain, say
from gpuchisel.common.atomic import check_target, make_folder
from gpuchisel.common.errors import UsageError, optional_module
from gpuchisel.common.text import printable
from gpuchisel.inputs.companions import FITS_ENDING
from gpuchisel.inputs.fitsfile import Address
from gpuchisel.inputs.positions import read_positions
from gpuchisel.inputs.structure import keeping_unpacked
from gpuchisel.outputs import catalogs, table_files
from gpuchisel.outputs.ldac import check_one_exposure, write_ldac
from gpuchisel.outputs.read import read_findings
from gpuchisel.outputs.summary import as_text
from gpuchisel.outputs.table_files import check_format, encoded, format_of
from gpuchisel.outputs.write import WriteOptions, bytes_a_pixel, output_paths, write_findings
from gpuchisel.products.findings import Findings, Step
from gpuchisel.settings.options import Options, budget_in


def run(args: Namespace, options: dict[str, Any]) -> int:
    """Carries out `run`, `detect` or `sky`."""
    last_step: Step = "measure" if args.command == "run" else "detect"
    writing, merged, report = write_options(args, options), _path(getattr(args, "merged", None)), _path(args.report)
    for_scamp = {"sources": True} if merged and format_of(merged) == "ldac" else {}
    parsed = Options.parse(options | wanted_sources(args, writing) | for_scamp)
    writing = replace(writing, sources=parsed.params.sources)
    positions = read_positions(args.at) if writing.positions else None
    batch = BatchOptions(parsed, writing, last_step, args.resume, merged=merged, report=report, positions=positions)
    first, output = args.images[0], Path(args.output or ".").expanduser()
    every_chip = str(parsed.hdu).lower() == EVERY_HDU
    if every_chip and format_of(output) == "ldac" and not output.is_dir() and last_step == "measure":
        return _every_chip_for_scamp(args, batch, output)
    several = len(args.images) > 1 or names_several(first) or every_chip or merged or report
    if not several and not (args.resume or parsed.on_dask):
        return one_output(args, writing, [first, *map(str, batch.files)], lambda: batch.compute(first))
    if not several and not output.is_dir() and FITS_ENDING.search(output.name):
        (row,) = process_frames([Frame(*expand([first], parsed.hdu)[0], output.absolute())], batch, progress=False)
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


def _path(name: str | None) -> Path | None:
    return None if name is None else Path(name).expanduser()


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


def segment(args: Namespace, options: dict[str, Any]) -> int:
    image = options.pop("image", None)
    if str(options.pop("hdu", 1)).upper() not in ("1", "INPUT-NO-SKY"):
        raise UsageError("segment reads the image from INPUT-NO-SKY, so hdu cannot name another; give image instead.")

    def compute() -> Findings:
        return pipeline.from_earlier(read_findings(args.file, image, budget_in(options)), options, "segment")

    return one_output(args, write_options(args, options), [args.file], compute)


def write_options(args: Namespace, options: dict[str, Any]) -> WriteOptions:
    steps = options.get("keep_steps", False)
    if steps:
        optional_module("matplotlib", "--check", "gpuchisel's plot extra")
    return WriteOptions(
        args.overwrite,
        args.compact,
        args.rawoutput,
        steps,
        sky_only=args.command == "sky",
        table=args.table,
        positions=getattr(args, "at", None) is not None,
        sync=args.sync,
    )


def wanted_sources(args: Namespace, writing: WriteOptions) -> dict[str, bool]:
    return {"sources": True} if writing.needs_sources(Path(args.output or ".")) else {}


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


def one_output(args: Namespace, writing: WriteOptions, inputs: list[str], compute: Callable[[], Findings]) -> int:
    """Computes and writes one output.

    The output is named after the first input, and is checked before any work is done.
    """
    target, sources = Path(args.output or ".").expanduser(), [Address.parse(name).path for name in inputs]
    if target.is_dir() or (args.output or "").endswith(("/", os.sep)):
        make_folder(target)
        target = target / default_output(sources[0])
    if catalogs.is_catalog(target) and args.command not in ("run", "catalog"):
        raise UsageError(f"{printable(target)} names a catalogue, which `{args.command}` does not make.")
    check_format(target)
    for path in output_paths(target, writing):
        check_target(path, writing.overwrite, sources)

    room = bytes_a_pixel(target, writing, "detect" if args.command in ("detect", "sky") else "measure")
    with recycling(), Checkpoint(target, getattr(args, "resume", False), room).in_use(last=True):
        findings = compute()
        write_findings(findings, target, writing)
    say(args, as_text(findings, said_elsewhere=args.warnings))
    for path in output_paths(target, replace(writing, sources="sources" in findings.tables)):
        say(args, f"  wrote  {printable(path)}")
    return 0
