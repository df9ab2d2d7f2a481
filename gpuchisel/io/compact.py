"""The sky and its deviation as tile grids: a thousandth of the size of the images, which they give exactly."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from gpuchisel.backends import cpu_backend
from gpuchisel.host.tiles import Blend, TileMap
from gpuchisel.stages.field import Field
from gpuchisel.stages.job import Units

GRID_HDUS = {"sky": "SKY_GRID", "sky_std": "SKY_STD_GRID"}
PARTS = ("values", *(f"{axis}_{part}" for axis in ("row", "column") for part in Blend._fields))


class SkyGrids(NamedTuple):
    maps: dict[str, TileMap]
    """Without "sky_std" if weights made that differ from pixel to pixel."""
    units: Units

    @classmethod
    def of(cls, field: Field, units: Units) -> SkyGrids:
        levels = {"sky": field.sky, "sky_std": field.std}
        return cls({name: level for name, level in levels.items() if isinstance(level, TileMap)}, units)

    @classmethod
    def from_hdus(cls, hdus: dict[str, Any]) -> SkyGrids:
        maps = {}
        for name in [name for name, hdu in GRID_HDUS.items() if hdu in hdus]:
            hdu = hdus[GRID_HDUS[name]]
            values, *axes = (hdu.data[part].astype(hdu.data[part].dtype.newbyteorder("=")).ravel() for part in PARTS)
            tile_map = TileMap(values.reshape(-1, hdu.header["NTILES1"]), Blend(*axes[:3]), Blend(*axes[3:]))
            for blend, tiles in zip((tile_map.rows, tile_map.columns), tile_map.values.shape, strict=True):
                if min(blend.low.min(), blend.high.min()) < 0 or max(blend.low.max(), blend.high.max()) >= tiles:
                    raise ValueError(f"{GRID_HDUS[name]} points outside its grid")
            maps[name] = tile_map
        header = hdus[GRID_HDUS["sky"]].header
        return cls(maps, Units(float.fromhex(header["OFFSET"]), float.fromhex(header["SCALE"])))

    @property
    def typical_sky(self) -> float:
        return float(np.median(self.maps["sky"].values)) * self.units.scale + self.units.offset

    def render(self, name: str, to_host: bool = True) -> np.ndarray:
        return cpu_backend().export_image(
            self.maps[name], self.units.offset * (name == "sky"), self.units.scale, to_host
        )

    def hdu(self, name: str) -> fits.BinTableHDU:
        tile_map = self.maps[name]
        arrays = tile_map.values.ravel(), *tile_map.rows, *tile_map.columns
        row = np.array([arrays], [(part, array.dtype, array.shape) for part, array in zip(PARTS, arrays, strict=True)])
        hdu = fits.BinTableHDU(row, name=GRID_HDUS[name])
        hdu.header["NTILES1"] = tile_map.values.shape[1], "Tiles in a row of values"
        # A card holds 16 digits of a number, which is one too few.
        hdu.header["OFFSET"] = self.units.offset.hex(), "sky = value * SCALE + OFFSET"
        hdu.header["SCALE"] = self.units.scale.hex(), "deviation = value * SCALE"
        return hdu
