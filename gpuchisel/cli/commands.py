"""The commands that run the steps, and what others share with them. Each returns its exit status."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuchisel.api import pipeline
from gpuchisel.api.mosaics import Checkpoint
from gpuchisel.backends.numpy.buffers import recycling
from gpuchisel.batch.frames import EVERY_HDU, default_output, names_several
from gpuchisel.batch.options import BatchOptions
from gpuchisel.cli.console import say
from gpuchisel.common.atomic import check_target, make_folder
from gpuchisel.common.errors import UsageError, optional_module
from gpuchisel.common.text import printable
from gpuchisel.inputs.fitsfile import Address
from gpuchisel.inputs.positions import read_positions
from gpuchisel.outputs import catalogs
from gpuchisel.outputs.read import read_findings
from gpuchisel.outputs.summary import as_text
from gpuchisel.outputs.table_files import check_format, format_of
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
    first, every_chip = args.images[0], str(parsed.hdu).lower() == EVERY_HDU
    several = bool(len(args.images) > 1 or names_several(first) or every_chip or merged or report)
    if not several and not (args.resume or parsed.on_dask):
        return one_output(args, writing, [first, *map(str, batch.files)], lambda: batch.compute(first))

    from gpuchisel.cli.batches import run_frames  # one image should not wait for its imports

    return run_frames(args, batch, several, every_chip)


def _path(name: str | None) -> Path | None:
    return None if name is None else Path(name).expanduser()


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
