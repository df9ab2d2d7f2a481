"""Tile grids (paper, section 4), and maps that give every pixel a value from one value a tile."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.indexing import nearest_indices, starts_of
from gpuchisel.arrays.types import Shape
from gpuchisel.common.compilation import compiled
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.lazy import cached_property


class Blend(NamedTuple):
    """For each pixel along an axis: the two tiles it lies between, and the second one's share."""

    low: np.ndarray
    high: np.ndarray
    share: np.ndarray

    @classmethod
    def nearest(cls, tile: np.ndarray) -> Blend:
        index = tile.astype(np.int32)
        return cls(index, index, np.zeros(len(index), np.float32))

    def within_its_tiles(self) -> Blend:
        return Blend(self.low, self.high, np.minimum(np.maximum(self.share, 0), 1))


@dataclass(eq=False)  # never changed; but freezing would double the cost of making one
class TileMap:
    """An image that is never stored: `values`, blended along columns and then along rows, in float32."""

    values: np.ndarray
    rows: Blend
    columns: Blend

    @property
    def shape(self) -> Shape:
        return len(self.rows.low), len(self.columns.low)

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Gives the value of the pixel that is nearest to each place."""
        found, values = np.empty(len(x), np.float32), np.ascontiguousarray(self.values, np.float32)
        _blend_at(values, *self.rows, *self.columns, nearest_indices(self.shape, x, y), found)
        return found

    def window(self, top: int, bottom: int) -> TileMap:
        """Cuts it down to those rows. A tile that they cross is cut short."""
        low, high, share = (part[top:bottom] for part in self.rows)
        first, last = int(min(low.min(), high.min())), int(max(low.max(), high.max()))
        return TileMap(self.values[first : last + 1], Blend(low - first, high - first, share), self.columns)

    def with_values(self, values: np.ndarray) -> TileMap:
        return TileMap(np.ascontiguousarray(values, np.float32), self.rows, self.columns)

    def without_overshoot(self) -> TileMap:
        """Returns the map held level beyond the outermost tile centres, so that positive values stay positive."""
        return TileMap(self.values, self.rows.within_its_tiles(), self.columns.within_its_tiles())


@compiled
def _blend_at(
    values: np.ndarray,
    rows_above: np.ndarray,
    rows_below: np.ndarray,
    shares_down: np.ndarray,
    lefts: np.ndarray,
    rights: np.ndarray,
    shares_across: np.ndarray,
    pixels: np.ndarray,
    found: np.ndarray,
) -> None:
    for n in range(len(found)):
        y, x = pixels[n] // len(lefts), pixels[n] % len(lefts)
        left, right, above, below = lefts[x], rights[x], values[rows_above[y]], values[rows_below[y]]
        upper = above[left] + shares_across[x] * (above[right] - above[left])
        lower = below[left] + shares_across[x] * (below[right] - below[left])
        found[n] = upper + shares_down[y] * (lower - upper)


@dataclass(frozen=True, eq=False)
class Axis:
    """The tiles along one axis: tile i covers edges[i] to edges[i + 1]. Each channel has as many."""

    edges: np.ndarray
    channels: int = 1

    @classmethod
    @lru_cache(maxsize=64)  # a survey's frames share their grids, and with them the blends
    def cut(cls, length: int, size: int, channels: int = 1, least: float = 0.5, layout: str = "last") -> Axis:
        """Tiles of `size`. A remainder above the fraction `least` of a tile adds a tile.

        The `last` layout puts the remainder at the end; `ends` shares it between the first and last tiles.
        """
        if length % channels:
            raise ChiselError(f"{length} pixels do not divide into {channels} equal channels; change nch1 or nch2.")
        whole, remainder = divmod(length // channels, size)
        sizes = [size] * whole
        if not whole:
            sizes = [remainder]
        elif remainder <= least * size:
            sizes[-1 if layout == "last" else 0] += remainder
        elif layout == "last":
            sizes.append(remainder)
        else:
            sizes[0] = (size + remainder) // 2
            sizes.append(size + remainder - sizes[0])
        return cls(np.cumsum([0, *sizes * channels]).astype(np.int32), channels)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def centres(self) -> np.ndarray:
        return (self.edges[:-1] + self.edges[1:] - 1) / 2

    @cached_property
    def channel_slices(self) -> list[slice]:
        return [slice(a, b) for a, b in pairwise(range(0, len(self) + 1, len(self) // self.channels))]

    @cached_property
    def steps(self) -> Blend:
        return Blend.nearest(np.repeat(np.arange(len(self)), self.sizes))

    @cached_property
    def ramps(self) -> Blend:
        """Straight lines between tile centres, carried on to each channel's border but not across it."""
        per_channel = len(self) // self.channels
        if per_channel == 1:
            return self.steps
        pixel, centres = np.arange(self.edges[-1]), self.centres
        first = self.steps.low // per_channel * per_channel
        low = np.clip(np.searchsorted(centres, pixel) - 1, first, first + per_channel - 2).astype(np.int32)
        share = (pixel - centres[low]) / (centres[low + 1] - centres[low])
        return Blend(low, low + 1, share.astype(np.float32))

    @cached_property
    def walls(self) -> Blend:
        """Index 1 for the first and last pixel of each tile, and 0 for the rest."""
        on_wall = np.zeros(self.edges[-1], bool)
        on_wall[self.edges[:-1]] = on_wall[self.edges[1:] - 1] = True
        return Blend.nearest(on_wall)


@dataclass(frozen=True, eq=False)
class Grid:
    """Tiles over a whole image. Per-tile arrays have the grid's `shape`."""

    rows: Axis
    columns: Axis

    @classmethod
    @lru_cache(maxsize=32)
    def cut(cls, shape: Shape, size: Shape, channels: Shape = (1, 1), least: float = 0.5, layout: str = "last") -> Grid:
        """Cuts an image into tiles. Every pair is (rows, columns)."""
        rows, columns = (Axis.cut(*axis, least, layout) for axis in zip(shape, size, channels, strict=True))
        return cls(rows, columns)

    @cached_property
    def shape(self) -> Shape:
        return len(self.rows), len(self.columns)

    @cached_property
    def size(self) -> int:
        return len(self.rows) * len(self.columns)

    @cached_property
    def image_shape(self) -> Shape:
        return int(self.rows.edges[-1]), int(self.columns.edges[-1])

    @cached_property
    def areas(self) -> np.ndarray:
        return np.outer(self.rows.sizes, self.columns.sizes)

    def slots(self, step: int) -> np.ndarray:
        """Says where each tile begins, and the last ends, when every `step`th row and column is packed tile by tile."""
        return _slots(self, step)

    @cached_property
    def boxes(self) -> np.ndarray:
        """A row of (top, bottom, left, right) for each tile."""
        rows, columns = self.rows.edges[:, None], self.columns.edges
        sides = np.broadcast_arrays(rows[:-1], rows[1:], columns[:-1], columns[1:])
        return np.column_stack([side.ravel() for side in sides])

    def window(self, top: int, bottom: int) -> Grid:
        """Cuts it down to those rows. A tile that they cross is cut short."""
        return Grid(Axis(np.unique(self.rows.edges.clip(top, bottom) - np.int32(top))), self.columns)

    def channels(self, merged: bool = False) -> list[tuple[slice, slice]]:
        """Slices of a per-tile array, one a channel, or one in all if `merged`."""
        if merged:
            return [(slice(None), slice(None))]
        return list(product(self.rows.channel_slices, self.columns.channel_slices))

    def map(self, values: np.ndarray, smooth: bool = False) -> TileMap:
        """Spreads per-tile values over the image: flat on each tile or, if `smooth`, bilinear."""
        rows, columns = (self.rows.ramps, self.columns.ramps) if smooth else (self.rows.steps, self.columns.steps)
        return TileMap(np.ascontiguousarray(values, np.float32).reshape(self.shape), rows, columns)

    def walls(self) -> TileMap:
        """Makes a map that is 1 on the outermost pixels of each tile, and 0 inside."""
        return TileMap(np.array([[0, 1], [1, 1]], np.float32), self.rows.walls, self.columns.walls)


@lru_cache(maxsize=32)
def _slots(grid: Grid, step: int) -> np.ndarray:
    sizes = np.outer(-(-grid.rows.sizes // step), -(-grid.columns.sizes // step))
    return starts_of(sizes.ravel())


@lru_cache(maxsize=8)
def joins(shape: Shape, cells: Grid | None) -> tuple[np.ndarray, np.ndarray]:
    """Says whether each row, and each column, lies in the same cell as the one before it.

    Rows are bytes, with one more for the row past the last. Columns are bits, padded to 64.
    """
    rows, columns = np.ones(shape[0] + 1, np.uint8), np.arange(-(-shape[1] // 64) * 64) < shape[1]
    rows[[0, -1] if cells is None else cells.rows.edges] = 0
    columns[0 if cells is None else cells.columns.edges[:-1]] = False
    return rows, np.packbits(columns, bitorder="little")
