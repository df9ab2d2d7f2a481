"""What each command does. Each returns its exit status."""

from __future__ import annotations

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from gpuchisel import pipeline
from gpuchisel.batch import SUMMARY, run_order
from gpuchisel.batch.frames import EVERY_HDU, FITS_ENDING, default_output, expand, names_several, with_outputs
from gpuchisel.batch.work import Order
from gpuchisel.cli.console import complain, say
from gpuchisel.errors import ChiselError, UsageError, optional_module
from gpuchisel.io import catalogs
from gpuchisel.io.atomic import check_target, make_folder
from gpuchisel.io.fitsfile import Address
from gpuchisel.io.read import load
from gpuchisel.io.text import printable
from gpuchisel.options import Options
from gpuchisel.params import Params
from gpuchisel.results import Detection
from gpuchisel.summary import as_text


def run(args: Namespace, options: dict[str, Any]) -> int:
    """Also serves `detect` and `sky`."""
    order = _order(args, Options.parse(options))
    first = args.images[0]
    several = len(args.images) > 1 or names_several(first) or str(order.options.hdu).lower() == EVERY_HDU
    if not (several or args.resume or args.workers is not None or args.scheduler):
        source = Address.parse(first).path
        target = _target(args, order, source, [source])
        return _finish(args, order, order.compute(first), target)

    folder = _folder(args)
    summary = run_order(args.images, folder, order, args.workers, args.scheduler, None, progress=not args.quiet)
    for row in summary[summary["status"] == "failed"]:
        complain("error", row["error"])
    counts = ", ".join(f"{sum(summary['status'] == status)} {status}" for status in ("done", "skipped", "failed"))
    say(args, f"{counts}; the summary is {printable(folder / SUMMARY)}")
    return int("failed" in summary["status"])


def segment(args: Namespace, options: dict[str, Any]) -> int:
    image, source = options.pop("image", None), Path(args.file)
    if str(options.pop("hdu", 1)).upper() not in ("1", "INPUT-NO-SKY"):
        raise UsageError("segment reads the image from INPUT-NO-SKY, so hdu cannot name another; give image instead.")
    order = _order(args, Options(Params(), keep_steps=options.get("keep_steps", False)))
    target = _target(args, order, source, [source])
    return _finish(args, order, pipeline.segment(load(source, image=image), **options), target)


def catalog(args: Namespace, options: dict[str, Any]) -> int:
    order, labels = _order(args, Options.parse(options)), Address.parse(args.file).path
    if len(args.images) < 2:
        image = args.images[0] if args.images else None
        source = labels if image is None else Address.parse(image).path
        target = _target(args, order, source, [labels, source])
        return _finish(args, order, pipeline.measure_all(args.file, image, options), target)

    addresses, folder = expand(args.images, order.options.hdu), _folder(args)
    frames, inputs, status = with_outputs(addresses, folder), [labels, *(each.path for each in addresses)], 0
    make_folder(folder)
    for frame in frames:
        try:
            check_target(frame.output, args.overwrite, inputs)
            _finish(
                args,
                order,
                pipeline.measure_all(args.file, frame.source, options | {"hdu": frame.hdu}),
                frame.output,
            )
        except ChiselError as error:
            complain("error", str(error))
            status = 1
    return status


def _order(args: Namespace, options: Options) -> Order:
    if options.keep_steps:
        optional_module("matplotlib", "--check", "gpuchisel's plot extra")
    return Order(options, args.command, args.overwrite, getattr(args, "resume", False), args.compact, args.rawoutput)


def _folder(args: Namespace) -> Path:
    folder = Path(args.output or ".").expanduser()
    if not folder.is_dir() and (catalogs.is_catalog(folder) or FITS_ENDING.search(folder.name)):
        raise UsageError(f"Here the output must be a folder, and {printable(folder)} names a file.")
    return folder


def _target(args: Namespace, order: Order, source: Path, inputs: list[Path]) -> Path:
    """The output's name, checked before any work is done."""
    target = Path(args.output or ".").expanduser()
    if target.is_dir() or (args.output or "").endswith(("/", os.sep)):
        make_folder(target)
        target = target / default_output(source)
    if catalogs.is_catalog(target) and args.command not in ("run", "catalog"):
        raise UsageError(f"{printable(target)} names a catalogue, which `{args.command}` does not make.")
    for path in order.outputs(target):
        check_target(path, args.overwrite, inputs)
    return target


def _finish(args: Namespace, order: Order, result: Detection, target: Path) -> int:
    order.write(result, target)
    say(args, as_text(result, said_elsewhere=args.warnings))
    for path in order.outputs(target):
        say(args, f"  wrote  {printable(path)}")
    return 0
