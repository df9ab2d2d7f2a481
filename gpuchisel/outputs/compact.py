"""The HDUs in which a compact file keeps its tile grids."""

from __future__ import annotations

from typing import IO, Any

from gpuchisel.common.errors import ChiselError
from gpuchisel.geometry.tiles import Blend, TileMap
from gpuchisel.inputs.structure import BLOCK
from gpuchisel.outputs.hdus import extension_header
from gpuchisel.outputs.plain_tables import FORMATS
from gpuchisel.products.sky_grids import SkyGrids
from gpuchisel.stages.state.job import Units

GRID_HDUS = {"sky": "SKY_GRID", "sky_std": "SKY_STD_GRID", "sky_err": "SKY_ERR_GRID"}
COLUMNS = ("values", *(f"{axis}_{column}" for axis in ("row", "column") for column in Blend._fields))


def write_grid(file: IO[bytes], grids: SkyGrids, name: str, more: list[tuple[Any, ...]]) -> None:
    """Writes a tile grid as a table of one row."""
    tile_map = grids.maps[name]
    arrays = tile_map.values.ravel(), *tile_map.rows, *tile_map.columns
    cards: list[tuple[Any, ...]] = [("TFIELDS", len(COLUMNS))]
    for number, (column, array) in enumerate(zip(COLUMNS, arrays, strict=True), 1):
        cards += [(f"TTYPE{number}", column), (f"TFORM{number}", f"{len(array)}{FORMATS[array.dtype.str[1:]]}")]
    cards += [
        ("EXTNAME", GRID_HDUS[name]),
        ("NTILES1", tile_map.values.shape[1], "Tiles in a row of values"),
        # A card holds 16 digits of a number, which is one too few.
        ("OFFSET", grids.units.offset.hex(), "sky = value * SCALE + OFFSET"),
        ("SCALE", grids.units.scale.hex(), "deviation = value * SCALE"),
    ]
    row = b"".join(array.astype(array.dtype.newbyteorder(">")).tobytes() for array in arrays)
    file.write(extension_header("BINTABLE", 8, (1, len(row)), cards + more) + row + bytes(-len(row) % BLOCK))


def read_grids(hdus: dict[str, Any]) -> SkyGrids | None:
    maps = {name: _tile_map(hdus[hdu]) for name, hdu in GRID_HDUS.items() if hdu in hdus}
    if not maps:
        return None
    header = hdus[GRID_HDUS[next(iter(maps))]].header
    return SkyGrids(maps, Units(float.fromhex(header["OFFSET"]), float.fromhex(header["SCALE"])))


def _tile_map(hdu: Any) -> TileMap:
    values, *axes = (hdu.data[column].astype(hdu.data[column].dtype.newbyteorder("=")).ravel() for column in COLUMNS)
    tile_map = TileMap(values.reshape(-1, hdu.header["NTILES1"]), Blend(*axes[:3]), Blend(*axes[3:]))
    for blend, tiles in zip((tile_map.rows, tile_map.columns), tile_map.values.shape, strict=True):
        if min(blend.low.min(), blend.high.min()) < 0 or max(blend.low.max(), blend.high.max()) >= tiles:
            raise ChiselError(f"The file is truncated or damaged: {hdu.name} points outside its grid.")
    return tile_map
