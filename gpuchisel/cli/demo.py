"""`gpuchisel demo`."""

from __future__ import annotations

from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from gpuchisel import mock
from gpuchisel.api.steps import run
from gpuchisel.cli.console import say
from gpuchisel.common.atomic import check_target, make_folder
from gpuchisel.common.text import printable
from gpuchisel.outputs.write import write_figure

SHAPE = (600, 800)  # pixels: enough sky to calibrate on, and a run of a second
MATCH_PIXELS = 3  # the mock's FWHM: a row that lies further from a source is not that source


def demo(args: Namespace, options: dict[str, Any]) -> int:
    folder = Path(args.output or ".").expanduser()
    data, picture = folder / "demo_chisel.fits", folder / "demo_chisel.png"
    make_folder(folder)
    for path in data, picture:
        check_target(path, args.overwrite)

    image, sources = mock.field(SHAPE)
    result = run(image, **options)
    result.write(data, overwrite=args.overwrite)
    rows = result.sources[result.sources["primary"]]
    found = sum(np.hypot(rows["x"] - each.x, rows["y"] - each.y).min() < MATCH_PIXELS for each in sources)
    say(args, f"{result!r}\n  truth  {found} of {len(sources)} sources have a row; the sky is 10000, deviation 100")
    brightest = rows[rows.argsort("flux", reverse=True)[:5]]["id", "x", "y", "flux", "flux_err", "half_light_radius"]
    brightest.round(1)
    say(args, f"\nThe brightest sources:\n{brightest}\n\nWrote {printable(data)}")
    if find_spec("matplotlib") is None:
        say(args, "Install gpuchisel's plot extra to get a picture too.")
    else:
        write_figure(result.plot(), picture, args.overwrite)
        say(args, f"Wrote {printable(picture)}")
    return 0
