"""NoiseChisel (Akhlaghi & Ichikawa 2015) for Python and GPUs.

>>> result = gpuchisel.run("image.fits")  # doctest: +SKIP
>>> result.catalog  # doctest: +SKIP
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from gpuchisel.errors import ChiselError, ChiselWarning
from gpuchisel.version import __version__

if _TYPE_CHECKING:
    from gpuchisel import mock
    from gpuchisel.batch import run_many
    from gpuchisel.io.read import load
    from gpuchisel.mirror import Mode, mode
    from gpuchisel.params import Params
    from gpuchisel.pipeline import detect, measure, run, segment
    from gpuchisel.results import Detection, Result, Segmentation

__all__ = [
    "ChiselError",
    "ChiselWarning",
    "Detection",
    "Mode",
    "Params",
    "Result",
    "Segmentation",
    "__version__",
    "detect",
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
    "batch": ("run_many",),
    "io.read": ("load",),
    "mirror": ("Mode", "mode"),
    "params": ("Params",),
    "pipeline": ("detect", "measure", "run", "segment"),
    "results": ("Detection", "Result", "Segmentation"),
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
