"""The CPU backend. `backends.protocol` defines what each operation means."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import numba
import numpy as np

from gpuchisel.arrays.devices import on_host
from gpuchisel.arrays.indexing import nearest_indices, numbering
from gpuchisel.arrays.sections import AnyImage, Sections
from gpuchisel.arrays.types import Shape
from gpuchisel.backends.numpy import (
    bits,
    buffers,
    clipping,
    convolve,
    exports,
    flood,
    grow,
    label,
    measure,
    pixels,
    rivers,
    runs,
    summits,
    tiles,
)
from gpuchisel.backends.numpy import profiles as profile_loops
from gpuchisel.backends.numpy.apertures import aperture_sums
from gpuchisel.backends.numpy.bits import BitMask
from gpuchisel.backends.numpy.compare import compare
from gpuchisel.backends.numpy.cubes import CubeLoops
from gpuchisel.backends.numpy.reach import reached
from gpuchisel.backends.numpy.runs import Runs
from gpuchisel.backends.numpy.stars import compare_stars
from gpuchisel.backends.numpy.surfaces import Level
from gpuchisel.backends.numpy.threads import Threads, usable_cores
from gpuchisel.backends.numpy.tiles import Sorted
from gpuchisel.backends.protocol import (
    Borders,
    Boxes,
    Clipped,
    Moments,
    Operations,
    Probes,
    RingSums,
    SourceSums,
    StarProbes,
    StarSums,
    Statistic,
)
from gpuchisel.geometry.apertures import Apertures, ApertureSums
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.geometry.tiles import Grid, TileMap

Array = np.ndarray
_EXPORTING_BRIEFLY: ContextVar[NumpyBackend | None] = ContextVar("exporting briefly", default=None)


class NumpyBackend(CubeLoops, Operations[Array, BitMask, Runs, Sorted]):
    name = "numpy"
    place = name, None

    def __init__(self, threads: int | None = None) -> None:
        self.threads = Threads(threads or usable_cores())

    def active(self) -> AbstractContextManager[object]:
        return buffers.recycling()

    def describe(self) -> str:
        return (
            f"{platform.machine()} CPU, {self.threads.count} threads; NumPy {np.__version__}, Numba {numba.__version__}"
        )

    def release(self) -> None:
        """Nothing is cached outside `active`."""

    def import_image(self, array: Any, offset: float = 0.0, scale: float = 1.0, power: float = 1.0) -> Array:
        return pixels.import_image(self.threads, on_host(array), offset, scale, power)

    def import_labels(self, array: Any, count: int) -> Runs:
        values = np.require(on_host(array), np.int32, ["C", "W"])
        return runs.from_pixels(self.threads, values, count, runs.whole_rows(array.shape))

    @contextmanager
    def exporting_briefly(self) -> Iterator[None]:
        token = _EXPORTING_BRIEFLY.set(self)
        try:
            yield
        finally:
            _EXPORTING_BRIEFLY.reset(token)

    def export_image(self, level: TileMap | Array, offset: float, scale: float, to_host: bool) -> AnyImage:
        return self._exported(exports.image(self.threads, level, offset, scale))

    def export_labels(self, labels: Runs, to_host: bool) -> AnyImage:
        return self._exported(exports.labels(self.threads, labels))

    def _exported(self, sections: Sections) -> AnyImage:
        return sections if _EXPORTING_BRIEFLY.get() is self else exports.whole(sections)

    def standardize(
        self,
        image: TileMap | Array,
        minus: Level,
        over: Level = 1.0,
        times: float = 1.0,
        within: BitMask | None = None,
        lasting: bool = False,
    ) -> Array:
        return pixels.standardize(self.threads, image, minus, over, times, within)

    def only(self, image: Array, keep: BitMask) -> Array:
        return pixels.only(self.threads, image, keep)

    def shrink(self, image: Array, keep: BitMask, factor: int, keep_noise: bool = False) -> Array:
        return pixels.shrink(self.threads, image, keep, factor, keep_noise)

    def convolve(
        self,
        image: Array,
        kernel: Kernel,
        channels: Grid,
        keep_noise: bool = False,
        keep: BitMask | None = None,
        step: int = 1,
    ) -> Array:
        return convolve.convolve(self.threads, image, kernel, channels, keep_noise, keep, step)

    def paint(self, image: Array, labels: Runs, values: Array) -> None:
        runs.paint(self.threads, image, labels, values)

    def sort_tiles(self, image: Array, keep: BitMask, grid: Grid, step: int = 1) -> Sorted:
        return tiles.sort_tiles(self.threads, image, keep.words, grid, step)

    def quantiles(self, sorted_tiles: Sorted, quantiles: tuple[float, ...]) -> Array:
        return tiles.quantiles(sorted_tiles, quantiles)

    def mean_quantile(self, sorted_tiles: Sorted) -> Array:
        return tiles.mean_quantile(self.threads, sorted_tiles)

    def mirror_distance(self, sorted_tiles: Sorted, mirrors: Array, tolerance: float, probes: int) -> Array:
        return tiles.mirror(self.threads, sorted_tiles, mirrors, tolerance, probes)[0]

    def symmetricity(self, sorted_tiles: Sorted, mirrors: Array, tolerance: float, probes: int) -> Array:
        return tiles.mirror(self.threads, sorted_tiles, mirrors, tolerance, probes)[1]

    def clipped_statistics(self, image: Array, keep: BitMask, grid: Grid, multiple: float, tolerance: float) -> Clipped:
        return clipping.clipped_statistics(self.threads, image, keep.words, grid, multiple, tolerance)

    def count_tiles(self, mask: BitMask, grid: Grid) -> Array:
        return bits.count_tiles(self.threads, mask, grid)

    def above(self, image: TileMap | Array, level: Level, times: float = 1.0, within: BitMask | None = None) -> BitMask:
        return pixels.above(self.threads, image, level, times, within)

    def flat(self, image: Array, within: BitMask, tolerance: float) -> BitMask:
        return pixels.flat(self.threads, image, within, tolerance)

    def erode(self, mask: BitMask, times: int, connectivity: int, cells: Grid | None = None) -> BitMask:
        return bits.spread(self.threads, mask, times, connectivity, cells, erode=True)

    def dilate(self, mask: BitMask, times: int, connectivity: int, cells: Grid | None = None) -> BitMask:
        return bits.spread(self.threads, mask, times, connectivity, cells, erode=False)

    def enlarge(self, mask: BitMask, factor: int, shape: Shape) -> BitMask:
        return bits.enlarge(mask, factor, shape)

    def label(self, mask: BitMask, connectivity: int) -> Runs:
        return label.label(self.threads, mask, connectivity)

    def drop_small(self, labels: Runs, least_area: int) -> Runs:
        return runs.relabel(labels, numbering(labels.areas >= least_area))

    def relabel(self, labels: Runs, table: Array) -> Runs:
        return runs.relabel(labels, table)

    def restrict(self, labels: Runs, keep: BitMask) -> Runs:
        return runs.restrict(labels, label.mask_runs(self.threads, keep))

    def restrict_above(self, labels: Runs, image: Array, levels: Array) -> Runs:
        return runs.restrict_above(self.threads, labels, image, levels)

    def overlay(self, first: Runs, second: Runs) -> Runs:
        return runs.overlay(first, second)

    def select(self, labels: Runs, chosen: Array | None = None) -> BitMask:
        return runs.select(self.threads, labels, chosen)

    def reached(self, mask: BitMask, seeds: BitMask, connectivity: int, least_area: int | None = None) -> BitMask:
        found = reached(self.threads, mask, seeds, connectivity)
        if least_area is None:
            return found
        rest = self.label(mask - found, connectivity)
        return found | self.select(rest, rest.areas >= least_area)

    def flood(self, image: Array, within: BitMask, keep_peaks_near_rivers: bool) -> Runs:
        return flood.flood(self.threads, image, within, keep_peaks_near_rivers)

    def summits(self, image: Array, floors: Array, within: BitMask) -> BitMask:
        return summits.summits(self.threads, image, floors, within)

    def grow(self, seeds: Runs, into: BitMask, image: Array, connectivity: int) -> Runs:
        return grow.grow(self.threads, seeds, into, image, connectivity)

    def values_at(self, level: TileMap | Array, x: Array, y: Array) -> Array:
        if isinstance(level, TileMap):
            return level.at(x, y)
        return level.take(nearest_indices(level.shape, x, y))

    def labels_at(self, labels: Runs, x: Array, y: Array) -> Array:
        return runs.labels_at(labels, nearest_indices(labels.shape, x, y))

    def areas(self, labels: Runs) -> Array:
        return labels.areas

    def boxes(self, labels: Runs) -> Boxes:
        return measure.boxes(labels)

    def touching(self, labels: Runs, mask: BitMask) -> Array:
        return runs.touching(self.threads, labels, mask)

    def hosts(self, labels: Runs, others: Runs) -> Array:
        return runs.hosts(self.threads, labels, others)[1]

    def reduce(self, labels: Runs, level: TileMap | Array, statistic: Statistic) -> Array:
        return measure.reduce(self.threads, labels, level, statistic)

    def reduce_rim(self, labels: Runs, image: Array, statistic: Statistic) -> Array:
        return rivers.reduce_rim(self.threads, labels, image, statistic)

    def borders(self, labels: Runs, image: Array) -> Borders:
        return rivers.borders(self.threads, labels, image)

    def moments(self, labels: Runs, image: Array, std: TileMap | Array, boxes: Boxes) -> Moments:
        return measure.moments(self.threads, labels, image, std, boxes)

    def annuli(self, labels: Runs, image: Array, circles: Array) -> Array:
        return measure.annuli(self.threads, labels, image, circles)

    def shifted_sums(self, labels: Runs, image: Array, shifts: Array) -> Array:
        return measure.shifted_sums(self.threads, labels, image, shifts)

    def draw_profiles(self, profiles: Profiles, wanted: Array | None = None) -> Array:
        return profile_loops.draw(self.threads, profiles, wanted)

    def brightest_profiles(self, profiles: Profiles) -> Runs:
        return self.import_labels(profile_loops.brightest(self.threads, profiles), len(profiles))

    def compare_profiles(
        self, image: Array, model: Array | None, profiles: Profiles, probes: Probes, clip: float
    ) -> tuple[RingSums, SourceSums]:
        return compare(self.threads, image, model, profiles, probes, clip)

    def compare_stars(self, image: Array, model: Array | None, profiles: Profiles, probes: StarProbes) -> StarSums:
        return compare_stars(self.threads, image, model, profiles, probes)

    def aperture_sums(self, image: Array, model: Array, profiles: Profiles, apertures: Apertures) -> ApertureSums:
        return aperture_sums(self.threads, image, model, profiles, apertures)
