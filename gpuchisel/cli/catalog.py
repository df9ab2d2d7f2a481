"""`gpuchisel catalog`."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuchisel.api import pipeline
from gpuchisel.api.bands import measure_at, measure_bands
from gpuchisel.api.given_labels import opened
from gpuchisel.api.reference import labels_of
from gpuchisel.batch.frames import expand, with_outputs, without_companions
from gpuchisel.batch.many import process_frames
from gpuchisel.batch.options import BatchOptions
from gpuchisel.cli.batches import output_folder, report_frames
from gpuchisel.cli.commands import one_output, wanted_sources, write_options
from gpuchisel.cli.console import say
from gpuchisel.cli.spellings import named_band
from gpuchisel.common.atomic import make_folder
from gpuchisel.common.errors import UsageError
from gpuchisel.common.text import printable
from gpuchisel.inputs.companions import FITS_ENDING
from gpuchisel.inputs.fitsfile import Address
from gpuchisel.inputs.positions import read_positions
from gpuchisel.outputs.catalogs import is_catalog
from gpuchisel.outputs.layout import TABLE_HDUS
from gpuchisel.outputs.table_files import check_table_target, format_of, write_lone_table
from gpuchisel.products.findings import TABLES, Findings
from gpuchisel.settings.options import Options, budget_in


def catalog(args: Namespace, options: dict[str, Any]) -> int:
    writing = write_options(args, options)
    sources = wanted_sources(args, writing)
    if not args.images and args.at is None:
        return one_output(
            args, writing, [args.file], lambda: pipeline.from_earlier(args.file, options | sources, "measure")
        )
    output = Path(args.output or ".").expanduser()
    names_a_file = not output.is_dir() and bool(is_catalog(output) or FITS_ENDING.search(output.name))
    if args.at is not None or any(map(named_band, args.images)) or (len(args.images) > 1 and names_a_file):
        return _joined(args, options, output, names_a_file)

    unwanted = "objects" if options.get("sources") is False else None
    labels = labels_of(args.file, "sources" if sources else args.table or unwanted, options)
    if format_of(output) == "ldac":  # its stamps are cut from the reference's own pixels
        labels = labels._replace(only_sources=False)
    writing = replace(writing, sources=labels.sources is not None)
    batch = BatchOptions(Options.parse(options, labels.params), writing, labels=labels)
    if len(args.images) == 1:
        return one_output(args, writing, [*args.images, args.file], lambda: batch.compute(args.images[0]))

    folder = output_folder(args)
    frames = with_outputs(without_companions(expand(args.images, batch.options.hdu), batch.options), folder)
    make_folder(folder)
    rows = process_frames(frames, batch, progress=False)
    return report_frames(args, rows, lambda row: f"{row['input']}: {row['objects']} objects; wrote {row['output']}")


def _joined(args: Namespace, options: dict[str, Any], output: Path, names_a_file: bool) -> int:
    """Measures several bands, or given positions, into one table.

    A band that is not named takes its file's name.
    """
    images = dict(named_band(each) or (_stem(each), each) for each in args.images)
    if len(images) < len(args.images):
        raise UsageError("Two bands have the same name; name each, as in g=first.fits r=second.fits.")
    if isinstance(zeropoints := options.get("zeropoint"), tuple) and len(zeropoints) == len(images):
        options["zeropoint"] = dict(zip(images, zeropoints, strict=True))
    if not names_a_file and (output.is_dir() or args.output.endswith(("/", os.sep))):
        make_folder(output)
        output = output / f"{_stem(args.file)}_{'bands' if args.at is None else 'positions'}.fits"
    inputs = [args.file, *images.values(), *filter(None, [args.at])]
    check_table_target(output, args.overwrite, [Address.parse(each).path for each in inputs])

    source = opened(args.file, budget_in(options))
    if args.at is None:
        which = args.table or ("sources" if isinstance(source, Findings) and "sources" in source.tables else "objects")
        table, files = measure_bands(source, images, which, options)
    elif args.table in (None, "sources"):
        are_bands = len(images) > 1 or any(map(named_band, args.images))
        on = images if are_bands else next(iter(args.images), None)
        which, (table, files) = "positions", measure_at(source, on, read_positions(args.at), options)
    else:
        raise UsageError(f"at gives a row for each position, so it cannot be given with {args.table}.")
    write_lone_table(table, TABLE_HDUS[TABLES.get(which, which)], output, args.overwrite, files)
    say(args, f"{len(table)} {which} in {', '.join(images) or printable(args.file)}; wrote {printable(output)}")
    for number, band in enumerate(images, 1):
        if (note := table.meta.get(f"NOTE{number}", table.meta.get("NOTE"))) and note not in " ".join(args.warnings):
            say(args, f"  note   Band {band}: {note}")
    return 0


def _stem(name: str) -> str:
    return re.sub(r"[^\w.+-]", "_", FITS_ENDING.sub("", Address.parse(name).path.name), flags=re.ASCII)
