"""The operations on tiles."""

from __future__ import annotations

import numpy as np

from gpuchisel.backends.cupy.downloads import fetched, wait, with_next_wait
from gpuchisel.backends.cupy.launch import BLOCK, WARP, launch
from gpuchisel.backends.cupy.masks import DeviceMask
from gpuchisel.backends.cupy.memory import Array, empty, zeros
from gpuchisel.backends.cupy.uploads import Table, Uploads, upload
from gpuchisel.backends.protocol import Clipped
from gpuchisel.geometry.tiles import Grid

ROWS_A_WARP = 32  # of one tile that a warp counts, as in the kernel


class DeviceTiles:
    def __init__(self, values: Array, starts: Array, device_counts: Array) -> None:
        self.values, self.starts, self.device_counts = values, starts, device_counts
        self._counts: np.ndarray | None = None

    def send_counts(self) -> None:
        if self._counts is None:
            with_next_wait(self.device_counts, lambda counts: setattr(self, "_counts", counts.copy()))

    @property
    def counts(self) -> np.ndarray:
        if self._counts is None:
            self.send_counts()
            wait()
        assert self._counts is not None
        return self._counts

    @property
    def size(self) -> int:
        return self.device_counts.size

    @property
    def arguments(self) -> tuple[Array, Array, Array, int]:
        return self.values, self.starts, self.device_counts, self.size


class TileOperations:
    uploads: Uploads
    mirrors_at_once = 32

    def sort_tiles(self, image: Array, keep: DeviceMask, grid: Grid, step: int = 1) -> DeviceTiles:
        starts = grid.slots(step)
        rows, columns, on_device = self.uploads.alike(*_edges(grid), (starts, "i8"))
        tiles = DeviceTiles(empty(int(starts[-1]), "f4"), on_device, empty(grid.size, "i4"))
        cuts, outputs = (rows, columns, len(grid.columns), step), (tiles.starts, tiles.values, tiles.device_counts)
        launch("tiles.sort_tiles", grid.size * BLOCK, image, *keep.arguments, image.shape[1], *cuts, *outputs)
        return tiles

    def quantiles(self, sorted_tiles: DeviceTiles, quantiles: tuple[float, ...]) -> np.ndarray:
        out = empty((len(quantiles), sorted_tiles.size), "f4")
        launch(
            "tiles.quantiles",
            out.size,
            *sorted_tiles.arguments,
            *self.uploads.alike((quantiles, "f8")),
            len(quantiles),
            out,
        )
        sorted_tiles.send_counts()
        return fetched(out)

    def mean_quantile(self, sorted_tiles: DeviceTiles) -> np.ndarray:
        out = empty(sorted_tiles.size, "f4")
        launch("tiles.mean_quantile", sorted_tiles.size * WARP, *sorted_tiles.arguments, out)
        return fetched(out)

    def mirror_distance(
        self, sorted_tiles: DeviceTiles, mirrors: np.ndarray, tolerance: float, probes: int
    ) -> np.ndarray:
        return fetched(_mirror(sorted_tiles, mirrors, tolerance, probes)[0])

    def symmetricity(self, sorted_tiles: DeviceTiles, mirrors: np.ndarray, tolerance: float, probes: int) -> np.ndarray:
        return fetched(_mirror(sorted_tiles, mirrors, tolerance, probes)[1])

    def clipped_statistics(
        self, image: Array, keep: DeviceMask, grid: Grid, multiple: float, tolerance: float
    ) -> Clipped:
        tiles, out = self.sort_tiles(image, keep, grid), empty((3, *grid.shape), "f4")
        launch("tiles.clip", tiles.size * WARP, *tiles.arguments, multiple, tolerance, out)
        mean, std, counts = fetched(out)
        return Clipped(mean, std, counts.view(np.int32))

    def count_tiles(self, mask: DeviceMask, grid: Grid) -> np.ndarray:
        counts, bands = zeros(grid.shape, "i4"), -(-int(grid.rows.sizes.max()) // ROWS_A_WARP)
        launch(
            "masks.count_tiles",
            grid.size * bands * WARP,
            *mask.arguments,
            mask.shape[1],
            *self.uploads.alike(*_edges(grid)),
            len(grid.columns),
            grid.size,
            bands,
            counts,
        )
        return fetched(counts)


def _edges(grid: Grid) -> tuple[Table, Table]:
    return (grid.rows.edges, "i4"), (grid.columns.edges, "i4")


def _mirror(tiles: DeviceTiles, mirrors: np.ndarray, tolerance: float, probes: int) -> tuple[Array, Array]:
    outputs = empty(mirrors.shape, "i4"), empty(mirrors.shape, "f4")
    places = upload(mirrors, "i4"), mirrors.size // tiles.size
    launch("tiles.mirror", mirrors.size * WARP, *tiles.arguments, *places, tolerance, probes, *outputs)
    return outputs
