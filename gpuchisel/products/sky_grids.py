"""The sky and its deviation as tile grids: a thousandth of the size of the images, which they give exactly."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuchisel.arrays.sections import Sections
from gpuchisel.backends import cpu_backend
from gpuchisel.geometry.tiles import TileMap
from gpuchisel.stages.state.job import Units
from gpuchisel.stages.state.subtracted import Subtracted


class SkyGrids(NamedTuple):
    maps: dict[str, TileMap]
    """Without "sky_std" if weights made that differ from pixel to pixel."""
    units: Units

    @classmethod
    def of(cls, subtracted: Subtracted, units: Units) -> SkyGrids:
        levels = {"sky": subtracted.sky, "sky_std": subtracted.std, "sky_err": subtracted.sky_error}
        return cls({name: level for name, level in levels.items() if isinstance(level, TileMap)}, units)

    def render(self, name: str, by_sections: bool = False) -> Any:
        level, scaling = self.maps[name], (self.units.offset if name == "sky" else 0.0, self.units.scale)
        if by_sections:
            return Sections(level.shape, np.float32, lambda *span: partial(_rendered, level.window(*span), *scaling))
        return _rendered(level, *scaling)


def _rendered(level: TileMap, offset: float, scale: float) -> np.ndarray:
    return cpu_backend().export_image(level, offset, scale, to_host=True)
