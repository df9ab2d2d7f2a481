"""What each command does. Each returns its exit status."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuchisel.api import pipeline
from gpuchisel.api.given_labels import read_labels
from gpuchisel.batch.cluster import Cluster
from gpuchisel.batch.frames import EVERY_HDU, FITS_ENDING, default_output, expand, names_several, with_outputs
from gpuchisel.batch.many import process_frames, run_batch
from gpuchisel.batch.options import BatchOptions
from gpuchisel.batch.summary import SUMMARY, Row
from gpuchisel.cli.console import complain, say
from gpuchisel.common.atomic import check_target, make_folder
from gpuchisel.common.errors import UsageError, optional_module
from gpuchisel.common.text import printable
from gpuchisel.inputs.fitsfile import Address
from gpuchisel.outputs import catalogs
from gpuchisel.outputs.read import read_findings
from gpuchisel.outputs.summary import as_text
from gpuchisel.outputs.write import WriteOptions, output_paths, write_findings
from gpuchisel.products.findings import Findings, Step
from gpuchisel.settings.options import Options


def run(args: Namespace, options: dict[str, Any]) -> int:
    """Also serves `detect` and `sky`."""
    last_step: Step = "measure" if args.command == "run" else "detect"
    parsed = Options.parse(options)
    writing = replace(_writing(args, options), sources=parsed.params.sources)
    batch = BatchOptions(parsed, writing, last_step, args.resume)
    first, cluster = args.images[0], Cluster.chosen(args.workers, args.scheduler)
    several = len(args.images) > 1 or names_several(first) or str(batch.options.hdu).lower() == EVERY_HDU
    if not (several or args.resume or cluster):
        return _one_output(args, batch.writing, [first], lambda: batch.compute(first))

    folder = _folder(args)
    summary = run_batch(args.images, folder, batch, cluster, progress=not args.quiet)
    status = _report_failures(summary)
    counts = ", ".join(f"{sum(summary['status'] == status)} {status}" for status in ("done", "skipped", "failed"))
    say(args, f"{counts}; the summary is {printable(folder / SUMMARY)}")
    return status


def segment(args: Namespace, options: dict[str, Any]) -> int:
    image = options.pop("image", None)
    if str(options.pop("hdu", 1)).upper() not in ("1", "INPUT-NO-SKY"):
        raise UsageError("segment reads the image from INPUT-NO-SKY, so hdu cannot name another; give image instead.")

    def compute() -> Findings:
        return pipeline.from_earlier(read_findings(args.file, image), options, "segment")

    return _one_output(args, _writing(args, options), [args.file], compute)


def catalog(args: Namespace, options: dict[str, Any]) -> int:
    writing = _writing(args, options)
    if not args.images:
        return _one_output(args, writing, [args.file], lambda: pipeline.from_earlier(args.file, options, "measure"))
    labels = read_labels(args.file)
    batch = BatchOptions(Options.parse(options, labels.params), writing, labels=labels)
    if len(args.images) == 1:
        return _one_output(args, writing, [*args.images, args.file], lambda: batch.compute(args.images[0]))

    folder = _folder(args)
    frames = with_outputs(expand(args.images, batch.options.hdu), folder)
    make_folder(folder)
    rows = process_frames(frames, batch, None, progress=False)
    for row in rows:
        if row["notes"]:  # there is no summary to hold them
            complain("warning", f"{row['input']}: {row['notes']}")
        if row["output"]:
            say(args, f"{row['input']}: {row['objects']} objects; wrote {row['output']}")
    return _report_failures(rows)


def _writing(args: Namespace, options: dict[str, Any]) -> WriteOptions:
    steps = options.get("keep_steps", False)
    if steps:
        optional_module("matplotlib", "--check", "gpuchisel's plot extra")
    return WriteOptions(args.overwrite, args.compact, args.rawoutput, steps, sky_only=args.command == "sky")


def _report_failures(rows: Iterable[Row]) -> int:
    errors = [row["error"] for row in rows if row["status"] == "failed"]
    for error in errors:
        complain("error", error)
    return int(bool(errors))


def _folder(args: Namespace) -> Path:
    folder = Path(args.output or ".").expanduser()
    if not folder.is_dir() and (catalogs.is_catalog(folder) or FITS_ENDING.search(folder.name)):
        raise UsageError(f"Here the output must be a folder, and {printable(folder)} names a file.")
    return folder


def _one_output(args: Namespace, writing: WriteOptions, inputs: list[str], compute: Callable[[], Findings]) -> int:
    """The output is named after the first input, and is checked before any work is done."""
    target, sources = Path(args.output or ".").expanduser(), [Address.parse(name).path for name in inputs]
    if target.is_dir() or (args.output or "").endswith(("/", os.sep)):
        make_folder(target)
        target = target / default_output(sources[0])
    if catalogs.is_catalog(target) and args.command not in ("run", "catalog"):
        raise UsageError(f"{printable(target)} names a catalogue, which `{args.command}` does not make.")
    for path in output_paths(target, writing):
        check_target(path, writing.overwrite, sources)

    findings = compute()
    write_findings(findings, target, writing)
    say(args, as_text(findings, said_elsewhere=args.warnings))
    for path in output_paths(target, replace(writing, sources="sources" in findings.tables)):
        say(args, f"  wrote  {printable(path)}")
    return 0
