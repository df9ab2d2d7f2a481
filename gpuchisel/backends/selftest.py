"""Comparing a GPU with the CPU, operation by operation, on a made-up image."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np

from gpuchisel.arrays.types import Shape
from gpuchisel.backends import cpu_backend
from gpuchisel.backends.cube_protocol import CubeOperations
from gpuchisel.backends.protocol import BELOW_EVERYTHING, Backend, Image, Labels, Mask, Probes, StarProbes
from gpuchisel.geometry.apertures import SHARP, Apertures
from gpuchisel.geometry.cubes import Field, Window
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.geometry.stars import PATTERNS, PsfTables
from gpuchisel.geometry.tiles import Grid

SHORT = (70, 101)  # pixels: quick enough for every first use of a card; the odd sides reach the kernels' edge cases
FULL = (1021, 1013)  # pixels: large enough to fill a card
MANY_BLOCKS = (1100, 2000)
"""Above 2^21 pixels, each thread that numbers the blocks takes several."""
CUBE = (13, 21, 37)  # voxels: enough for several blocks, and for windows that reach past both ends
TOLERANCE = 1e-6  # relative and absolute: float64 sums in another order, rounded to float32, differ by less


class Check(NamedTuple):
    operation: str
    agrees: bool
    cpu_seconds: float
    gpu_seconds: float


def compare(gpu: Backend, shape: Shape = FULL) -> list[Check]:
    """Runs each operation on both backends, and compares the results.

    Each operation's time includes bringing its result back.
    """
    on_cpu, on_gpu = (timed_operations(backend, shape) for backend in (cpu_backend(), gpu))
    return [
        Check(name, _agree(expected, found), cpu_seconds, gpu_seconds)
        for (name, expected, cpu_seconds), (_, found, gpu_seconds) in zip(on_cpu, on_gpu, strict=True)
    ]


def timed_operations(backend: Backend, shape: Shape) -> list[tuple[str, np.ndarray, float]]:
    timed = []
    with backend.active():
        for name, operation in chain(
            _operations(backend, shape), _rare_paths(backend), _on_cubes(cast(CubeOperations, backend))
        ):
            start = time.perf_counter()
            timed.append((name, np.asarray(operation()), time.perf_counter() - start))
    return timed


def _agree(expected: np.ndarray, found: np.ndarray) -> bool:
    if expected.shape != found.shape or expected.dtype.kind != "f":
        return np.array_equal(expected, found)
    return bool(np.allclose(found, expected, TOLERANCE, TOLERANCE, equal_nan=True))


def _operations(b: Backend, shape: Shape) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yields each operation, on noise with blobs, blanks and a plateau.

    Later operations start from the backend's own earlier results.
    """
    rng, (y, x) = np.random.default_rng(0), np.indices(shape)
    pixels = np.minimum(rng.standard_normal(shape) + 9 * (np.sin(y / 7) * np.sin(x / 9)) ** 4, 5).astype(np.float32)
    pixels[rng.random(shape) < 0.01] = np.nan
    grid, whole, kernel = Grid.cut(shape, (32, 32)), Grid.cut(shape, shape), Kernel.gaussian(2.0)
    level = grid.map(rng.uniform(0.5, 1, grid.shape), smooth=True)

    def of_image(image: Image) -> np.ndarray:
        return b.export_image(image, 0.0, 1.0, to_host=True)

    def of_labels(labels: Labels) -> np.ndarray:
        return b.export_labels(labels, to_host=True)

    def of_mask(mask: Mask) -> np.ndarray:
        return of_labels(b.label(mask, 4))

    def painted() -> np.ndarray:
        canvas = b.only(image, high)
        b.paint(canvas, clumps, np.arange(clumps.count))
        return of_image(canvas)

    image = b.import_image(pixels)
    valid, smoothed = b.above(image, BELOW_EVERYTHING), b.convolve(image, kernel, whole)
    high, tiles = b.above(smoothed, level, 0.3), b.sort_tiles(image, valid, grid)
    regions, clumps = b.label(high, 8), b.flood(smoothed, high, True)
    grown, boxes = b.grow(clumps, valid, smoothed, 4), b.boxes(clumps)
    specks = b.label(b.above(image, 0.0), 4)
    mingled = b.relabel(specks, np.arange(specks.count) % 2 + 1)  # many threads add to one sum at once
    circles = np.column_stack([boxes.left, boxes.top, boxes.right - boxes.left + 1]).astype(np.float32)
    to_corner = -np.column_stack([boxes.top, boxes.left])[:, None]

    profiles, probes = _profiles(shape, rng)
    places = profiles.ellipses[:, 0], profiles.ellipses[:, 1]

    def compared() -> np.ndarray:
        rings, sums = b.compare_profiles(image, b.draw_profiles(profiles), profiles, probes, 2.0)
        return np.append(rings.matrix, sums.matrix)

    def compared_with_stars() -> np.ndarray:
        shifts = probes.floor, probes.noise - 1
        looks = StarProbes(probes.window, probes.noise, probes.noise, probes.noise / 2, 3 * probes.noise, *shifts)
        return np.concatenate(b.compare_stars(image, b.draw_profiles(profiles), profiles, looks), axis=None)

    def in_apertures(taper: np.ndarray) -> np.ndarray:
        rows = np.column_stack([profiles.ellipses, probes.window, probes.floor]).astype(np.float32)
        apertures = Apertures(np.arange(len(rows)), rows, profiles.boxes, taper)
        return b.aperture_sums(image, b.draw_profiles(profiles), profiles, apertures).matrix

    yield "import_image", lambda: of_image(b.import_image(pixels.astype(np.float64), 1.0, 2.0))
    yield "convolve", lambda: of_image(b.convolve(image, kernel, whole, keep=b.above(smoothed, -0.5)))
    yield "standardize", lambda: of_image(b.standardize(image, level, level))
    yield "only, paint", painted
    yield "shrink, enlarge", lambda: of_mask(b.enlarge(b.above(b.shrink(image, valid, 4), 1.0), 4, shape))
    yield "sort_tiles, quantiles", lambda: b.quantiles(b.sort_tiles(image, valid, grid), (0.1, 0.5, 0.9))
    yield "mean_quantile", lambda: b.mean_quantile(tiles)
    yield (
        "mirror_distance",
        lambda: b.mirror_distance(tiles, np.array([tiles.counts // 3, tiles.counts // 2]), 1.5, 100),
    )
    yield "symmetricity", lambda: b.symmetricity(tiles, tiles.counts // 3, 1.5, 100)
    yield "clipped_statistics", lambda: b.clipped_statistics(image, valid, grid, 2.0, 0.1)
    yield "above, count_tiles", lambda: b.count_tiles(b.above(image, level, within=~high) | ~valid, grid)
    yield "flat", lambda: of_mask(b.flat(image, valid, 0.5))
    yield "erode, dilate", lambda: of_mask(b.dilate(b.erode(high, 2, 4), 1, 8, grid))
    yield "opened", lambda: of_mask(b.opened(valid - high, 2, 4))
    yield "label", lambda: of_labels(b.label(b.above(image, 0.3), 8))
    yield "select_touching", lambda: of_mask(b.select_touching(specks, high, 9))
    yield "drop_small, of regions", lambda: of_labels(b.drop_small(specks, 3))
    yield "flood", lambda: of_labels(b.flood(image, valid, False))
    yield "reached", lambda: of_mask(b.reached(b.above(image, 0.3), high, 4, 9))
    yield "summits", lambda: of_mask(b.summits(smoothed, b.standardize(smoothed, 0.5), high))
    yield "grow", lambda: of_labels(b.grow(clumps, valid, smoothed, 8))
    yield (
        "drop_small, relabel",
        lambda: of_labels(b.drop_small(b.relabel(clumps, np.arange(clumps.count) // 2), 9)),
    )
    yield "select, restrict, overlay", lambda: of_labels(b.overlay(clumps, b.restrict(grown, ~b.select(clumps))))
    yield "restrict_above", lambda: of_labels(b.restrict_above(clumps, image, np.arange(clumps.count) % 3))
    yield "squares_at", lambda: b.squares_at(image, *places, 3)
    yield "areas, boxes", lambda: [b.areas(clumps), *b.boxes(clumps)]
    yield "touching, hosts", lambda: [b.touching(clumps, ~valid), b.hosts(clumps, regions)]
    yield (
        "reduce",
        lambda: [b.reduce(mingled, each, how) for each in (level, image) for how in ("mean", "max")],
    )
    yield "reduce_rim", lambda: [b.reduce_rim(clumps, image, "mean"), b.reduce_rim(clumps, image, "max")]
    yield "borders", lambda: b.borders(grown, image)
    yield "moments", lambda: b.moments(clumps, image, level, boxes).matrix
    yield "annuli", lambda: b.annuli(clumps, image, circles)
    yield "shifted_sums", lambda: b.shifted_sums(clumps, smoothed, to_corner.astype(np.int32))
    yield "values_at, labels_at", lambda: [b.values_at(image, *places), b.labels_at(grown, *places)]
    yield "draw_profiles", lambda: of_image(b.draw_profiles(profiles))
    yield "brightest_profiles", lambda: of_labels(b.brightest_profiles(profiles))
    yield "compare_profiles", compared
    yield "compare_stars", compared_with_stars
    yield "aperture_sums", lambda: [in_apertures(SHARP), in_apertures(np.array([1, 0.8, 0.1], np.float32))]


def _profiles(shape: Shape, rng: np.random.Generator) -> tuple[Profiles, Probes]:
    """Makes small profiles, of which every other holds a star, and one that lies over many blocks."""
    count = shape[0] * shape[1] // 1000
    x, y, a, b = rng.uniform([0, 0, 0.6, -0.5], [shape[1], shape[0], 1.6, 0.5], (count, 4)).T
    rings = np.append(rng.integers(2, 14, count - 1), 40)
    profiles = Profiles.empty(shape, 0.7, np.column_stack([x, y, a, b, (1 + b * b) / a]), rings)
    psf = PsfTables(rng.random((2, 13, 13, PATTERNS), np.float32), 3, rng.random((1, 11, 11, PATTERNS), np.float32))
    stars = np.column_stack([a, 5 * a * (np.arange(count) % 2), np.ones(count), b])
    return profiles.with_values(rng.random(len(profiles.values))).with_stars(psf, stars), Probes(a, b, 5 * a)


def _rare_paths(b: Backend) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yields the cases that a small, ordinary image does not reach, each on an image made for it."""
    rng = np.random.default_rng(1)

    def as_labels(array: np.ndarray) -> Labels:
        return b.import_labels(array.astype(np.int32), int(array.max()))

    def noise(shape: Shape) -> Image:
        return b.import_image(rng.standard_normal(shape))

    def many_blocks() -> np.ndarray:
        dashes = np.zeros(MANY_BLOCKS, bool)
        dashes[::4, ::50] = dashes[:, 25] = True
        return b.export_labels(b.label(b.select(as_labels(dashes)), 4), to_host=True)

    def across_corners() -> np.ndarray:
        """Floods an image in which the only way from each patch to the next is through its corner."""
        line = np.eye(200, dtype=bool)
        seed = as_labels(line * (np.arange(200) == 100))
        return b.export_labels(b.grow(seed, b.select(as_labels(line)), noise(line.shape), 8), to_host=True)

    def many_borders() -> Any:
        """Far more pairs than connected labels could make."""
        return b.borders(as_labels(rng.integers(1, 41, (64, 64))), noise((64, 64)))

    def large_tiles() -> list[np.ndarray]:
        """Measures tiles, of which one is too large to sort in shared memory, and too tall for one warp to count."""
        image, grid = noise((75, 130)), Grid.cut((75, 130), (75, 110), least=0.1)
        kept = b.above(image, -1.0)
        return [*b.quantiles(b.sort_tiles(image, kept, grid), (0.1, 0.5, 0.9)), *b.count_tiles(kept, grid)]

    yield "label, over many blocks", many_blocks
    yield "grow, across corners", across_corners
    yield "borders, many a label", many_borders
    yield "large tiles", large_tiles


def _on_cubes(b: CubeOperations) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yields each operation on cubes, on noise with blanks."""
    rng, depth = np.random.default_rng(2), CUBE[0]
    voxels = np.where(rng.random(CUBE) < 0.02, np.nan, rng.standard_normal(CUBE)).astype(np.float32)
    field = Field.of(rng.uniform(0.5, 2, (3, *CUBE[1:])), np.linspace(0, 2, depth), 1.5, 0.1)
    spectral, down, across = (
        Window.gaussian(fwhm, rng.random(side)) for fwhm, side in zip((6, 3, 7), CUBE, strict=True)
    )

    def standardized() -> np.ndarray:
        cube = b.import_cube(array := voxels.copy())
        b.standardize_cube(cube, field, field)
        b.set_voxels(cube, np.arange(0, voxels.size, 7), voxels.ravel()[::-7])
        return b.export_cube(cube, array)

    def smoothed() -> np.ndarray:
        result = b.smooth_cube(b.import_cube(voxels), (spectral, down, across))
        return b.voxels_at(result, np.arange(np.prod(result.shape)))

    def summed() -> np.ndarray:
        sums = (b.cube_sums(b.import_cube(voxels), axis, 5, np.arange(CUBE[axis]), 2.0) for axis in (0, 1))
        return np.concatenate([np.ravel(each) for each in sums])

    yield "standardize_cube, set_voxels", standardized
    yield "smooth_cube, voxels_at", smoothed
    yield "cube_sums", summed
    yield "voxels_beyond", lambda: b.voxels_beyond(b.import_cube(voxels), 1.5)
