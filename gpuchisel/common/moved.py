"""Where the classes in older pickles live now. A pickle names each class by its module, so those stay importable."""

from __future__ import annotations

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "errors": {name: f"common.errors.{name}" for name in ("ChiselError", "ChiselWarning", "UsageError")},
    "exposure": {"Calibration": "inputs.exposure.Calibration"},
    "host": {},
    "host.tiles": {name: f"geometry.tiles.{name}" for name in ("Blend", "TileMap")},
    "io": {},
    "io.compact": {"SkyGrids": "products.sky_grids.SkyGrids"},
    "maps": {"Maps": "products.maps.Maps"},
    "mirror": {"Mode": "api.mode.Mode"},
    "params": {"Params": "settings.params.Params"},
    "pipeline": {name: f"api.steps.{name}" for name in ("run", "detect", "segment", "measure")},
    "results": {name: f"api.results.{name}" for name in ("Detection", "Segmentation", "Result")}
    | {"Facts": "common.moved.Fields"},
    "stages.field": {"StdRange": "stages.state.subtracted.StdRange"},
    "stages.job": {"Units": "stages.state.job.Units"},
    "stages.subtracted": {"StdRange": "stages.state.subtracted.StdRange"},
}


class Fields:
    """Receives the fields of a record whose class is gone."""


def keep_old_modules_importable() -> None:
    for old, homes in MOVED.items():
        module = sys.modules[f"gpuchisel.{old}"] = ModuleType(f"gpuchisel.{old}")
        vars(module).update(__path__=[], __getattr__=partial(_from_its_home, homes))


def _from_its_home(homes: dict[str, str], name: str) -> Any:
    if name not in homes:
        raise AttributeError(name)
    module, _, new_name = homes[name].rpartition(".")
    return getattr(import_module(f"gpuchisel.{module}"), new_name)
