"""NoiseChisel (Akhlaghi & Ichikawa 2015) for Python and GPUs.

>>> result = gpuchisel.run("image.fits")  # doctest: +SKIP
>>> result.catalog  # doctest: +SKIP
"""

import concurrent.futures.thread as _threads  # noqa: F401  (it cannot be imported once the main thread has ended)
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from gpuchisel.common.errors import ChiselError, ChiselWarning
from gpuchisel.common.moved import keep_old_modules_importable as _keep_old_modules_importable
from gpuchisel.common.version import __version__

if _TYPE_CHECKING:
    from gpuchisel import mock
    from gpuchisel.api.depth import completeness
    from gpuchisel.api.line_results import Lines
    from gpuchisel.api.lines import lines
    from gpuchisel.api.mode import Mode, mode
    from gpuchisel.api.results import Detection, Result, Segmentation
    from gpuchisel.api.steps import detect, load, measure, run, segment
    from gpuchisel.batch.many import run_many
    from gpuchisel.settings.params import Params
    from gpuchisel.stages.sources.flags import Flags

_keep_old_modules_importable()

__all__ = [
    "ChiselError",
    "ChiselWarning",
    "Detection",
    "Flags",
    "Lines",
    "Mode",
    "Params",
    "Result",
    "Segmentation",
    "__version__",
    "completeness",
    "detect",
    "lines",
    "load",
    "measure",
    "mock",
    "mode",
    "run",
    "run_many",
    "segment",
]

# Names are imported on first use, so that `gpuchisel --help` does not wait for Numba and astropy.
_HOMES = {
    "api.depth": ("completeness",),
    "api.line_results": ("Lines",),
    "api.lines": ("lines",),
    "api.mode": ("Mode", "mode"),
    "api.results": ("Detection", "Result", "Segmentation"),
    "api.steps": ("detect", "load", "measure", "run", "segment"),
    "batch.many": ("run_many",),
    "settings.params": ("Params",),
    "stages.sources.flags": ("Flags",),
}


def __getattr__(name: str) -> object:
    if name == "mock":
        return _import_module("gpuchisel.mock")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"gpuchisel.{home}"), name)
    raise AttributeError(f"module 'gpuchisel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
