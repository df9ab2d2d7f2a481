"""`gpuchisel lines`."""

from __future__ import annotations

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from gpuchisel.api.lines import found_in
from gpuchisel.cli.console import say
from gpuchisel.common.atomic import check_target, make_folder
from gpuchisel.common.errors import optional_module
from gpuchisel.common.text import printable
from gpuchisel.inputs.companions import stem_of
from gpuchisel.inputs.fitsfile import Address
from gpuchisel.outputs import line_plots, summary
from gpuchisel.outputs.line_files import check_lines_target, write_lines
from gpuchisel.outputs.write import write_figure
from gpuchisel.settings.line_options import LineOptions


def lines(args: Namespace, options: dict[str, Any]) -> int:
    parsed = LineOptions.parse(options)
    source, target = Address.parse(args.cube).path, Path(args.output or ".").expanduser()
    if target.is_dir() or (args.output or "").endswith(("/", os.sep)):
        make_folder(target)
        target = target / f"{stem_of(source)}_lines.fits"
    check_lines_target(target, args.overwrite, [source])
    if picture := args.plot and Path(args.plot).expanduser():
        optional_module("matplotlib", "--plot", "gpuchisel's plot extra")
        check_target(picture, args.overwrite, [source])

    found = found_in(args.cube, parsed)
    write_lines(found, target, args.overwrite)
    if picture:
        check_target(picture, args.overwrite, (*found.files, target))
        write_figure(line_plots.overview(found), picture, args.overwrite)
    say(args, f"{summary.lines_as_text(found, said_elsewhere=args.warnings)}\n  wrote  {printable(target)}")
    return 0
