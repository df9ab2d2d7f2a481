"""`gpuchisel compile`."""

from __future__ import annotations

import tempfile
from argparse import Namespace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from gpuchisel import mock
from gpuchisel.api.lines import lines
from gpuchisel.api.mode import mode
from gpuchisel.api.steps import measure, run
from gpuchisel.backends import cpu_backend, selftest
from gpuchisel.common import code_cache
from gpuchisel.common.errors import ChiselError, collected_warnings
from gpuchisel.common.text import printable
from gpuchisel.geometry.boxes import by_cell
from gpuchisel.inputs.planes import read_plane
from gpuchisel.inputs.tiled import PIXEL_TYPES
from gpuchisel.outputs.layout import clumps_within_objects
from gpuchisel.settings.params import PRESETS


def compile_loops(args: Namespace, options: dict[str, Any]) -> int:
    """Compiles every loop, by running each operation, and each preset on each kind of array."""
    selftest.timed_operations(cpu_backend(), selftest.SHORT)
    image = np.pad(mock.field((260, 260))[0], 20)
    with collected_warnings():
        for dtype, writable in product((np.float32, np.float64), (True, False)):
            pixels = image.astype(dtype)
            pixels.flags.writeable = writable
            mode(pixels)
            for preset, rms in product(PRESETS if writable else ["default"], (None, pixels)):
                result = run(pixels, preset=preset, backend="numpy", upnum=2, apertures=3, gain=1, rms=rms)
                repr(result)
        measure(result, {"band": image}, table="sources", backend="numpy")
        result.profile(1)
        len(result.catalog)
        _fit_stars()
        _follow_a_wavy_sky()
        clumps_within_objects(result.clumps, result.objects)
        measure(result, at=[(50.0, 60.0)], apertures=3, backend="numpy")
        _read_rice(image)
        _search_a_cube()
    if code_cache.unsaved:
        raise ChiselError("The compiled loops could not be kept; set NUMBA_CACHE_DIR to a folder that can be written.")
    kept = [folder for folder in code_cache.folders() if any(folder.glob("*.nbc"))]
    print(f"The loops are compiled for this processor, in {' and '.join(map(printable, kept))}")
    return 0


def _fit_stars() -> None:
    stars = [mock.Star(x, y, 1e4) for x, y in product(np.arange(20, 200, 22.3), repeat=2)]
    image = mock.render(stars, (220, 220)) + np.random.default_rng(0).standard_normal((220, 220))
    for psf in None, mock.moffat():
        len(run(image, psf=psf, backend="numpy").sources)
    by_cell(np.zeros((0, 4), np.int32), image.shape)  # only a GPU's host lists the profiles so


def _follow_a_wavy_sky() -> None:
    """Reaches the sky's layers, which are fitted only where there are many tiles and the sky is uneven."""
    waves = np.sin(np.arange(600) / 50)
    run(np.random.default_rng(0).standard_normal((600, 600)) + np.outer(waves, waves) / 2, backend="numpy")


def _search_a_cube() -> None:
    cube = np.random.default_rng(0).standard_normal((24, 30, 30))
    cube[10:13, 10:14, 10:14] += 5
    lines(cube, backend="numpy", progress=False)


def _read_rice(image: np.ndarray) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for dtype in PIXEL_TYPES.values():
            fits.CompImageHDU(image.clip(0, 255).astype(dtype)).writeto(path := Path(folder, f"{dtype}.fits"))
            read_plane(path, "An example")
