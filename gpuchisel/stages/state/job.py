"""What the stages share while they work on one image."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.backends.protocol import Backend, Labels, Level, Mask
from gpuchisel.common.lazy import cached_property
from gpuchisel.geometry.tiles import Grid, TileMap
from gpuchisel.settings.params import Params
from gpuchisel.stages.state.run_log import RunLog


class Units(NamedTuple):
    """Pixels are worked on near zero and near unit noise: input = working value * scale + offset."""

    offset: float
    scale: float


@dataclass(frozen=True)
class Job:
    backend: Backend
    params: Params
    log: RunLog
    shape: Shape
    units: Units
    valid: Mask

    @cached_property
    def tiles(self) -> Grid:
        return self._grid(self.params.smeshsize)

    @cached_property
    def meshes(self) -> Grid:
        return self._grid(self.params.lmeshsize)

    @cached_property
    def whole(self) -> Grid:
        return Grid.cut(self.shape, self.shape)

    @cached_property
    def convolution_channels(self) -> Grid:
        return self.whole if self.params.fullconvolution else self._grid(max(self.shape))

    @cached_property
    def mesh_walls(self) -> Mask:
        return self.backend.above(self.meshes.walls(), 0.5)

    @cached_property
    def image_edge(self) -> Mask:
        return self.backend.above(self.whole.walls(), 0.5)

    @property
    def variance_a_count(self) -> float:
        """What a working unit of light adds to a pixel's variance; 0 if no gain is known."""
        return 1 / (self.params.gain * self.units.scale) if self.params.gain else 0.0

    @property
    def nothing(self) -> Mask:
        return self.valid - self.valid

    @cached_property
    def valid_in_tiles(self) -> np.ndarray:
        return self.backend.count_tiles(self.valid, self.tiles)

    @cached_property
    def valid_pixels(self) -> int:
        return int(self.valid_in_tiles.sum())

    @cached_property
    def has_blanks(self) -> bool:
        return self.valid_pixels < self.shape[0] * self.shape[1]

    @cached_property
    def well_filled_tiles(self) -> np.ndarray:
        """Tiles that are not slivers of data beside a blank area, whose statistics would be noisy."""
        filling = self.valid_in_tiles / self.tiles.areas
        return filling >= filling.max() / 4

    def short_channels(self, accepted: np.ndarray) -> tuple[list[tuple[slice, slice]], str]:
        """Returns the channels with too few accepted tiles to interpolate from, and the first one's count in words."""
        channels = self.tiles.channels(self.params.fullinterpolation)
        short = [
            channel
            for channel in channels
            if np.count_nonzero(accepted[channel]) < self.params.numnearest
            and np.count_nonzero(self.valid_in_tiles[channel])
        ]
        first = accepted[(short or channels)[0]]
        return short, f"{np.count_nonzero(first)} of {first.size} tiles{' in a channel' if len(channels) > 1 else ''}"

    def off_blanks(self, mask: Mask) -> Mask:
        return mask & self.valid if self.has_blanks else mask

    def count(self, mask: Mask) -> int:
        return int(self.backend.count_tiles(mask, self.meshes).sum())

    def tile_map(self, values: np.ndarray) -> TileMap:
        return self.tiles.map(values, self.params.smoothmaps)

    def show_image(self, name: str, level: Level, offset: float = 0.0) -> None:
        if self.log.keep_steps:
            self.log.steps[name] = self.backend.export_image(level, offset, self.units.scale, to_host=True)

    def show_labels(self, name: str, labels: Labels) -> None:
        if self.log.keep_steps:
            self.log.steps[name] = self.backend.export_labels(labels, to_host=True)

    def show_mask(self, name: str, mask: Mask) -> None:
        if self.log.keep_steps:
            labels = self.backend.label(self.off_blanks(mask), 8)
            self.log.steps[name] = self.backend.export_labels(labels, to_host=True) > 0

    def show_tiles(self, name: str, chosen: np.ndarray) -> None:
        if self.log.keep_steps:
            self.log.steps[name] = chosen.reshape(self.tiles.shape)[
                np.ix_(self.tiles.rows.steps.low, self.tiles.columns.steps.low)
            ]

    def _grid(self, size: int | tuple[int, int]) -> Grid:
        width, height = (size, size) if isinstance(size, int) else size
        params = self.params
        return Grid.cut(self.shape, (height, width), (params.nch2, params.nch1), params.lastmeshfrac, params.meshlayout)
