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
from gpuchisel.batch.frames import EVERY_HDU, FITS_ENDING, Frame, default_output, expand, names_several
from gpuchisel.batch.many import process_frames, run_batch
from gpuchisel.batch.options import BatchOptions
from gpuchisel.batch.summary import SUMMARY, UNWRITTEN, Row
from gpuchisel.cli.console import complain, say
from gpuchisel.common.atomic import check_target, make_folder
from gpuchisel.common.errors import UsageError, optional_module
from gpuchisel.common.text import printable
from gpuchisel.inputs.fitsfile import Address
from gpuchisel.outputs import catalogs
from gpuchisel.outputs.read import read_findings
from gpuchisel.outputs.summary import as_text
from gpuchisel.outputs.table_files import check_format, encoded
from gpuchisel.outputs.write import WriteOptions, output_paths, write_findings
from gpuchisel.products.findings import Findings, Step
from gpuchisel.settings.options import Options, budget_in


def run(args: Namespace, options: dict[str, Any]) -> int:
    """Carries out `run`, `detect` or `sky`."""
    last_step: Step = "measure" if args.command == "run" else "detect"
    writing, merged = write_options(args, options), getattr(args, "merged", None)
    parsed = Options.parse(options | wanted_sources(args, writing))
    writing = replace(writing, sources=parsed.params.sources)
    batch = BatchOptions(parsed, writing, last_step, args.resume, merged=merged and Path(merged).expanduser())
    first, output = args.images[0], Path(args.output or ".").expanduser()
    several = len(args.images) > 1 or names_several(first) or str(parsed.hdu).lower() == EVERY_HDU or merged
    if not several and not (args.resume or parsed.on_dask):
        return one_output(args, writing, [first], lambda: batch.compute(first))
    if not several and not output.is_dir() and FITS_ENDING.search(output.name):
        (row,) = process_frames([Frame(*expand([first], parsed.hdu)[0], output.absolute())], batch, progress=False)
        if row["notes"]:  # there is no summary to hold them
            complain("warning", row["notes"])
        if row["output"]:
            say(args, f"{row['status']} {row['input']}; the output is {row['output']}")
        return report_failures([row])

    folder = output_folder(args)
    summary = run_batch(args.images, folder, batch)
    status = report_failures(summary)
    counts = ", ".join(f"{sum(summary['status'] == status)} {status}" for status in ("done", "skipped", "failed"))
    if not summary.meta.get(UNWRITTEN):
        say(args, f"{counts}; the summary is {printable(folder / SUMMARY)}")
        return status
    print(encoded(summary, "ascii.ecsv").decode(), end="")  # so that its rows are not lost
    return 1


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
        sync=args.sync,
    )


def wanted_sources(args: Namespace, writing: WriteOptions) -> dict[str, bool]:
    return {"sources": True} if writing.needs_sources(Path(args.output or ".")) else {}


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

    with recycling(), Checkpoint(target, getattr(args, "resume", False)).in_use(last=True):
        findings = compute()
        write_findings(findings, target, writing)
    say(args, as_text(findings, said_elsewhere=args.warnings))
    for path in output_paths(target, replace(writing, sources="sources" in findings.tables)):
        say(args, f"  wrote  {printable(path)}")
    return 0
