"""`gpuchisel completeness`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from gpuchisel.api.depth import measure_depth
from gpuchisel.cli.console import say
from gpuchisel.common.atomic import check_target
from gpuchisel.common.errors import optional_module
from gpuchisel.common.text import printable
from gpuchisel.inputs.companions import FITS_ENDING
from gpuchisel.inputs.fitsfile import Address
from gpuchisel.outputs.table_files import check_table_target, write_lone_table
from gpuchisel.outputs.write import write_figure


def completeness(args: Namespace, options: dict[str, Any]) -> int:
    source, target = Address.parse(args.image).path, Path(args.output or ".").expanduser()
    if target.is_dir():
        target = target / f"{FITS_ENDING.sub('', source.name)}_completeness.ecsv"
    check_table_target(target, args.overwrite, [source])
    if picture := args.plot and Path(args.plot).expanduser():
        optional_module("matplotlib", "--plot", "gpuchisel's plot extra")
        check_target(picture, args.overwrite, [source])

    magnitudes = options.pop("magnitudes", None)
    table, bare = measure_depth(args.image, args.kind, magnitudes, args.count, not args.quiet, options)
    write_lone_table(table, "COMPLETENESS", target, args.overwrite, bare.files)
    if picture:
        check_target(picture, args.overwrite, bare.files)
        write_figure(table.plot(), picture, args.overwrite)
    shown = table["mag", "found", "bias", "scatter", "false"]
    shown.round(3)
    limits = "50% are found at magnitude {MAG50:.2f}, and 90% at {MAG90:.2f}; {FALSE:.1f} false sources a megapixel"
    say(args, "\n".join([*shown.pformat(-1), limits.format(**table.meta), f"Wrote {printable(target)}"]))
    return 0
