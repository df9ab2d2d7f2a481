"""The operations on tiles."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuchisel.backends.cupy.launch import BLOCK, WARP, launch
from gpuchisel.backends.cupy.memory import Array, DeviceMask, Uploads, download, empty, upload, zeros
from gpuchisel.backends.protocol import Clipped
from gpuchisel.host.tiles import Grid

ROWS_A_WARP = 32


@dataclass(frozen=True, eq=False)
class DeviceTiles:
    values: Array
    starts: Array
    device_counts: Array

    @cached_property
    def counts(self) -> np.ndarray:
        return download(self.device_counts)

    @property
    def size(self) -> int:
        return self.device_counts.size

    @property
    def arguments(self) -> tuple[Array, Array, Array, int]:
        return self.values, self.starts, self.device_counts, self.size


class TileOperations:
    uploads: Uploads

    def sort_tiles(self, image: Array, keep: DeviceMask, grid: Grid, step: int = 1) -> DeviceTiles:
        starts = grid.slots(step)
        tiles = DeviceTiles(empty(int(starts[-1]), "f4"), upload(starts, "i8"), empty(grid.size, "i4"))
        outputs = tiles.starts, tiles.values, tiles.device_counts
        launch(
            "tiles.sort_tiles",
            grid.size * BLOCK,
            image,
            keep.words,
            image.shape[1],
            *self._grid(grid),
            step,
            *outputs,
        )
        return tiles

    def quantiles(self, sorted_tiles: DeviceTiles, quantiles: tuple[float, ...]) -> np.ndarray:
        out = empty((len(quantiles), sorted_tiles.size), "f4")
        launch("tiles.quantiles", out.size, *sorted_tiles.arguments, upload(quantiles, "f8"), len(quantiles), out)
        return download(out)

    def mean_quantile(self, sorted_tiles: DeviceTiles) -> np.ndarray:
        out = empty(sorted_tiles.size, "f4")
        launch("tiles.mean_quantile", sorted_tiles.size * WARP, *sorted_tiles.arguments, out)
        return download(out)

    def mirror_distance(
        self, sorted_tiles: DeviceTiles, mirrors: np.ndarray, tolerance: float, probes: int
    ) -> np.ndarray:
        return download(_mirror(sorted_tiles, mirrors, tolerance, probes)[0])

    def symmetricity(self, sorted_tiles: DeviceTiles, mirrors: np.ndarray, tolerance: float, probes: int) -> np.ndarray:
        return download(_mirror(sorted_tiles, mirrors, tolerance, probes)[1])

    def clipped_statistics(
        self, image: Array, keep: DeviceMask, grid: Grid, multiple: float, tolerance: float
    ) -> Clipped:
        tiles, out = self.sort_tiles(image, keep, grid), empty((3, *grid.shape), "f4")
        launch("tiles.clip", tiles.size * WARP, *tiles.arguments, multiple, tolerance, out)
        mean, std, counts = download(out)
        return Clipped(mean, std, counts.view(np.int32))

    def count_tiles(self, mask: DeviceMask, grid: Grid) -> np.ndarray:
        counts, bands = zeros(grid.shape, "i4"), -(-int(grid.rows.sizes.max()) // ROWS_A_WARP)
        launch(
            "masks.count_tiles",
            grid.size * bands * WARP,
            mask.words,
            mask.shape[1],
            *self._grid(grid),
            grid.size,
            bands,
            counts,
        )
        return download(counts)

    def _grid(self, grid: Grid) -> tuple[Array, Array, int]:
        return self.uploads.of(
            grid, lambda: (upload(grid.rows.edges, "i4"), upload(grid.columns.edges, "i4"), len(grid.columns))
        )


def _mirror(tiles: DeviceTiles, mirrors: np.ndarray, tolerance: float, probes: int) -> tuple[Array, Array]:
    outputs = empty(tiles.size, "i4"), empty(tiles.size, "f4")
    launch("tiles.mirror", tiles.size * WARP, *tiles.arguments, upload(mirrors, "i4"), tolerance, probes, *outputs)
    return outputs
