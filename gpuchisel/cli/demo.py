"""`gpuchisel demo`."""

from __future__ import annotations

from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gpuchisel import mock
from gpuchisel.api.steps import run
from gpuchisel.cli.console import say
from gpuchisel.common.atomic import check_target, make_folder
from gpuchisel.common.text import printable
from gpuchisel.outputs.write import write_figure

SHAPE = (600, 800)


def demo(args: Namespace, options: dict[str, Any]) -> int:
    folder = Path(args.output or ".").expanduser()
    data, picture = folder / "demo_chisel.fits", folder / "demo_chisel.png"
    make_folder(folder)
    for path in data, picture:
        check_target(path, args.overwrite)

    image, sources = mock.field(SHAPE)
    result = run(image, **options)
    result.write(data, overwrite=args.overwrite)
    found = sum(
        result.detections[min(int(source.y), SHAPE[0] - 1), min(int(source.x), SHAPE[1] - 1)] > 0 for source in sources
    )
    say(
        args,
        f"{result!r}\n  truth  {found} of {len(sources)} sources are detected; the sky is 10000, deviation 100",
    )
    brightest = result.catalog[result.catalog.argsort("flux", reverse=True)[:5]][
        "id", "x", "y", "area", "flux", "sn", "n_clumps"
    ]
    brightest.round(1)
    say(args, f"\nThe brightest objects:\n{brightest}\n\nWrote {printable(data)}")
    if find_spec("matplotlib") is None:
        say(args, "Install gpuchisel's plot extra to get a picture too.")
    else:
        write_figure(result.plot(), picture, args.overwrite)
        say(args, f"Wrote {printable(picture)}")
    return 0
