"""The operations that the method is written in. Each is defined here, once, for every backend.

A backend owns everything the size of the image; NumPy arrays in these signatures hold one value a
tile or a label. Per-label arrays leave out label 0, so label n is at index n - 1. No operation changes
its arguments, except `paint`. Results do not depend on the backend or on its threads: pixel arithmetic
is float32 in one order, sums are float64, ties go to the earlier pixel, and labels count by position.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from gpuchisel.arrays.records import Field, Sums
from gpuchisel.arrays.types import Shape
from gpuchisel.geometry.apertures import Apertures, ApertureSums
from gpuchisel.geometry.boxes import boxes_around
from gpuchisel.geometry.kernel import Kernel
from gpuchisel.geometry.profiles import ROUND, Profiles
from gpuchisel.geometry.tiles import Grid, TileMap

LARGEST_VALUE = 1e24  # leaves room in float32 to divide by a small weight and a small deviation
ABOVE_EVERYTHING = 1e37  # a level that no pixel exceeds; levels must be finite
BELOW_EVERYTHING = -1e37  # a level that every pixel exceeds, unless it is blank
SMALLEST_VALUE = 1e-20  # in working units: products of less would be denormal, which a GPU flushes and a CPU does not
LEAST_FILL_WEIGHT = 0.05  # of a kernel: with less on real pixels, a blank's value would be mostly noise
OVERSHOT = 2**31 - 1  # the distance of a mirror that lies well above the mode: the paper's constant C
CLIMB_COST = 8  # steps downhill that one uphill is worth, so that a label runs down before another climbs
ANNULI = 24  # rings, between which a half-light radius is interpolated
NEIGHBOUR_ERROR = 0.015  # of a neighbour's light: about how well a fitted model matches a pixel
STAR_TERMS = 6  # the PSF's four patterns, a constant and the data

Statistic = Literal["mean", "max", "totals"]


class Image(Protocol):
    """float32 pixels; NaN is blank."""

    @property
    def shape(self) -> Any: ...


class Mask(Protocol):
    """A set of pixels, one bit each."""

    def __and__(self, other: Self) -> Self: ...
    def __or__(self, other: Self) -> Self: ...
    def __sub__(self, other: Self) -> Self: ...
    def __invert__(self) -> Self: ...


class Labels(Protocol):
    """Pixels labelled 1 to `count`; 0 elsewhere."""

    @property
    def count(self) -> int: ...


class SortedTiles(Protocol):
    """Each tile's values in rising order."""

    @property
    def counts(self) -> np.ndarray:
        """How many values each tile has, as a flat array."""


class Clipped(NamedTuple):
    """In the grid's shape. The mean and deviation of an empty tile are NaN; pixels are counted before clipping."""

    mean: np.ndarray
    std: np.ndarray
    pixels: np.ndarray


class Borders(NamedTuple):
    """One entry for each pair of labels that touch, in rising order."""

    low: np.ndarray
    high: np.ndarray
    length: np.ndarray
    mean: np.ndarray


class Moments(Sums):
    """Sums over each label's pixels that are not blank. x and y count from `left` and `top`.

    `w` is the pixel's value where that is positive, and `v` its variance there; both are 0 elsewhere.
    """

    area = Field()
    flux = Field()
    variance = Field()
    x = Field()
    y = Field()
    w = Field()
    wx = Field()
    wy = Field()
    wxx = Field()
    wyy = Field()
    wxy = Field()
    v = Field()
    vx = Field()
    vy = Field()
    vxx = Field()
    vyy = Field()


class Boxes(NamedTuple):
    """Each label's outermost rows and columns, and the column of its first pixel; -1 if it has no pixels."""

    top: np.ndarray
    bottom: np.ndarray
    left: np.ndarray
    right: np.ndarray
    first: np.ndarray


class Probes(NamedTuple):
    """How `compare_profiles` looks at each source."""

    noise: np.ndarray
    floor: np.ndarray
    """The level that it stands on, which no profile holds."""
    window: np.ndarray
    """The radius of its round window."""


class RingSums(Sums):
    """For each ring of each profile. A pixel is shared in proportion between the rings on either side of it."""

    area = Field()
    """Blanks included."""
    weight = Field()
    misfit = Field()
    """Times the weight."""


class SourceSums(Sums):
    """For each profile. The first nine are weighted by its window, and the light is its own plus the misfit."""

    window = Field()
    """Over the pixels that are not blank."""
    others = Field()
    light = Field()
    x = Field()
    y = Field()
    xx = Field()
    yy = Field()
    xy = Field()
    blank = Field()
    stretch_cos = Field()
    stretch_sin = Field()
    stretch_weight = Field()


class StarProbes(NamedTuple):
    """How `compare_stars` looks at each source."""

    radius: np.ndarray
    variance: np.ndarray
    """Of a pixel of sky."""
    per_star: np.ndarray
    """The variance that a pixel would gain if it held all of the source's light."""
    per_count: np.ndarray
    """The variance that a unit of its neighbours' light adds."""
    ceiling: np.ndarray
    """Pixels at or above it are saturated."""
    shift_x: np.ndarray
    shift_y: np.ndarray
    """From the profile's centre to where the PSF is fitted."""

    def circles(self, profiles: Profiles) -> np.ndarray:
        """Gives the float32 rows, as in `Profiles.ellipses`, of the circles in which the PSF is fitted."""
        circles = profiles.ellipses.copy()
        circles[:, 0] += self.shift_x.astype(np.float32)
        circles[:, 1] += self.shift_y.astype(np.float32)
        circles[:, 2:] = ROUND
        return circles

    def boxes(self, profiles: Profiles) -> np.ndarray:
        return boxes_around(self.circles(profiles), self.radius + 0.01, profiles.shape)


class StarSums(NamedTuple):
    """For each source, which is the last axis."""

    products: np.ndarray
    """The weighted products of each two of the STAR_TERMS, as a symmetric matrix."""
    others: np.ndarray
    """Its neighbours' light, times the weight and the PSF."""
    blank: np.ndarray
    """The share of the PSF that falls on blanks."""
    clipped: np.ndarray
    """The share that falls on saturated pixels."""

    WIDTH = STAR_TERMS * (STAR_TERMS + 1) // 2 + 3  # type: ignore[misc]

    @classmethod
    def of_rows(cls, rows: np.ndarray) -> StarSums:
        """Unpacks a row of WIDTH sums a source: the upper triangle of its products, and then the rest."""
        products = rows.take(_PLACES_IN_A_TRIANGLE, axis=1).transpose(1, 2, 0)
        return cls(products, *rows.T[_PLACES_IN_A_TRIANGLE[-1, -1] + 1 :])


# For each product of two terms, its place in a row that holds only the upper triangle.
_PLACES_IN_A_TRIANGLE = np.zeros((STAR_TERMS, STAR_TERMS), int)
_PLACES_IN_A_TRIANGLE[np.triu_indices(STAR_TERMS)] = range(STAR_TERMS * (STAR_TERMS + 1) // 2)
_PLACES_IN_A_TRIANGLE = np.maximum(_PLACES_IN_A_TRIANGLE, _PLACES_IN_A_TRIANGLE.T)


I = TypeVar("I")  # noqa: E741
M = TypeVar("M")
L = TypeVar("L")
S = TypeVar("S")


class Operations(Protocol[I, M, L, S]):
    """A backend, over its own types of image, mask, labels and sorted tiles."""

    name: str
    place: tuple[str, int | None]
    """The name and the device. Backends in one place can use each other's arrays."""

    mirrors_at_once: int = 1
    """How many of each tile's mirrors are worth trying in one call, though the search may not need them all."""

    def active(self) -> AbstractContextManager[object]:
        """Returns the context that operations run in. Exhausted memory leaves it as a `MemoryError`."""

    def together(self) -> AbstractContextManager[object]:
        """Groups measurements, so that a GPU's answers share one wait.

        They are not to be read until this block or an inner one ends.

        Counts may be read at any time, and `boxes` may be given to `moments`.
        """
        return nullcontext()

    def exporting_briefly(self) -> AbstractContextManager[object]:
        """Says that what this block exports is only read and then dropped.

        It may therefore lie in scarce memory, or come as `Sections` that are made as they are read.
        """
        return nullcontext()

    def describe(self) -> str:
        """Returns the hardware and the library versions, in a line."""

    def release(self) -> None:
        """Return cached memory to the system."""

    def announce(self, stage: str) -> None:
        """Tells the backend which stage has begun. One that takes long may show it."""
        return

    def inexact(self) -> M | None:
        """Marks where labels may differ from those of a backend that holds the whole image; None if nowhere."""
        return None

    # In and out

    def import_image(self, array: Any, offset: float = 0.0, scale: float = 1.0, power: float = 1.0) -> I:
        """Imports ((array - offset) / scale) ** power, from float32 or float64, for a power of 1, 0.5 or -0.5.

        What is not finite becomes blank. Magnitudes are capped at LARGEST_VALUE, and 0 below SMALLEST_VALUE.
        """

    def import_labels(self, array: Any, count: int) -> L:
        """Labels from an array of whole numbers from 0 to `count`."""

    def export_image(self, level: TileMap | I, offset: float, scale: float, to_host: bool) -> Any:
        """Exports level * scale + offset, as a new float32 array."""

    def export_labels(self, labels: L, to_host: bool) -> Any:
        """Exports the labels as a new int32 array."""

    # Pixels

    def standardize(
        self,
        image: TileMap | I,
        minus: float | TileMap | I,
        over: float | TileMap | I = 1.0,
        times: float = 1.0,
        within: M | None = None,
        lasting: bool = False,
    ) -> I:
        """Returns (image - times * minus) / over.

        If only the pixels `within` are wanted, the rest may hold anything. A `lasting` image is to be read many
        times, so a backend that would work it out for each reading stores it.
        """

    def only(self, image: I, keep: M) -> I:
        """Returns the image, blank outside `keep`."""

    def shrink(self, image: I, keep: M, factor: int, keep_noise: bool = False) -> I:
        """Takes the mean of the n kept pixels in each square of `factor` pixels a side; blank where n is 0.

        Columns are summed first. With `keep_noise` the divisor is the root of n, as in `convolve`.
        """

    def convolve(
        self, image: I, kernel: Kernel, channels: Grid, keep_noise: bool = False, keep: M | None = None, step: int = 1
    ) -> I:
        """Smooth each channel apart, dividing by the weight that fell on pixels that are not blank.

        A blank is filled in where that weight exceeds LEAST_FILL_WEIGHT. With `keep_noise` the divisor is
        the weight's root, which keeps the noise even instead of the level, and blanks stay blank.
        Pixels outside `keep` count as blank. If only every `step`th row is wanted, the rest may hold anything.
        """

    def paint(self, image: I, labels: L, values: np.ndarray) -> None:
        """Set each label's pixels to its value, in place."""

    # Tiles

    def sort_tiles(self, image: I, keep: M, grid: Grid, step: int = 1) -> S:
        """Sort the kept pixels of each tile, from every `step`th row and column. None may be blank."""

    def by_tiles(self, sorted_tiles: S, function: Callable[[Any, S], Any]) -> Any:
        """Calls function(backend, tiles), perhaps on a few tiles at a time.

        It gives arrays whose last axis is by tile.
        """
        return function(self, sorted_tiles)

    def quantiles(self, sorted_tiles: S, quantiles: tuple[float, ...]) -> np.ndarray:
        """Reads each tile's value at index floor(q * (n - 1) + 0.5), for each quantile q; NaN if it is empty."""

    def mean_quantile(self, sorted_tiles: S) -> np.ndarray:
        """Returns the quantile of the value nearest to each tile's mean; NaN with fewer than two values."""

    def mirror_distance(self, sorted_tiles: S, mirrors: np.ndarray, tolerance: float, probes: int) -> np.ndarray:
        """Measures how far each tile's cumulative count strays from its mirror image about index m (appendix C).

        With k = ceil(m / probes), at i = k, 2k, ... up to m, the stray is the number of values up to
        2 X[m] - X[m - i], less m + i + 1. The distance is the largest absolute stray, or OVERSHOT if any is
        below -tolerance * sqrt(m). Tiles with a negative mirror are skipped, and give 0.
        There may be several rows of mirrors.
        """

    def symmetricity(self, sorted_tiles: S, mirrors: np.ndarray, tolerance: float, probes: int) -> np.ndarray:
        """Returns (X[m] - X[m - i]) / (X[m] - X[m // 50]), or 0 if that is undefined.

        i is the first probe whose absolute stray exceeds tolerance * sqrt(m), or else the last.
        """

    def clipped_statistics(self, image: I, keep: M, grid: Grid, multiple: float, tolerance: float) -> Clipped:
        """Returns the statistics of each tile's kept pixels, clipped about the median. None may be blank.

        Clipping stops when the deviation falls by less than the fraction `tolerance`, and the round before is
        kept. A tolerance of 1 or more is a number of rounds.
        """

    def count_tiles(self, mask: M, grid: Grid) -> np.ndarray:
        """Returns the number of set pixels in each tile, in the grid's shape."""

    # Masks

    def above(self, image: TileMap | I, level: float | TileMap | I, times: float = 1.0, within: M | None = None) -> M:
        """Marks where image > times * level, among the pixels `within` if that is given. A blank is above nothing."""

    def flat(self, image: I, within: M, tolerance: float) -> M:
        """Marks the pixels of `within` whose eight neighbours in the image differ from them by `tolerance` at most."""

    def erode(self, mask: M, times: int, connectivity: int, cells: Grid | None = None) -> M:
        """Remove the pixels with a neighbour outside the mask. The edges of the image and of `cells` do not erode."""

    def dilate(self, mask: M, times: int, connectivity: int, cells: Grid | None = None) -> M:
        """Add the pixels with a neighbour in the mask, and in the same one of the `cells`."""

    def opened(self, mask: M, times: int, connectivity: int, cells: Grid | None = None) -> M:
        """Eroded, and then dilated."""
        return self.dilate(self.erode(mask, times, connectivity, cells), times, connectivity, cells)

    def enlarge(self, mask: M, factor: int, shape: Shape) -> M:
        """Puts a mask of a shrunken image on the pixels of the original."""

    # Labels

    def label(self, mask: M, connectivity: int) -> L:
        """Labels the connected regions, numbered by their first pixels."""

    def drop_small(self, labels: L, least_area: int) -> L:
        """Remove the labels with fewer pixels, and close the gaps in the numbering."""

    def relabel(self, labels: L, table: np.ndarray) -> L:
        """Replace each label by its entry in `table`, which may be 0. The count is the largest entry."""

    def restrict(self, labels: L, keep: M) -> L:
        """Returns the labels on the pixels of `keep` alone."""

    def restrict_above(self, labels: L, image: I, levels: np.ndarray) -> L:
        """Returns each label on those of its pixels where the image is above its own level, which is not NaN."""
        inside = self.select(labels)
        painted = self.standardize(image, 0.0, within=inside)
        self.paint(painted, labels, levels)
        return self.restrict(labels, self.above(image, painted, within=inside))

    def overlay(self, first: L, second: L) -> L:
        """Joins two sets of labels that share no pixel. The count is the larger of theirs."""

    def select(self, labels: L, chosen: np.ndarray | None = None) -> M:
        """Returns the pixels of the chosen labels, or of all."""

    def select_touching(self, labels: L, mask: M, least_area: int | None = None) -> M:
        """Returns the pixels of the labels that have one in the mask, or that have at least that area."""
        chosen = self.touching(labels, mask)
        return self.select(labels, chosen if least_area is None else chosen | (self.areas(labels) >= least_area))

    def reached(self, mask: M, seeds: M, connectivity: int, least_area: int | None = None) -> M:
        """Returns the mask's connected regions that hold a seed, or that have at least that area."""
        return self.select_touching(self.label(mask, connectivity), seeds, least_area)

    def flood(self, image: I, within: M, keep_peaks_near_rivers: bool) -> L:
        """Clumps, numbered by their peaks' positions (section 3.2.1). No pixel of `within` may be blank.

        From the brightest pixel down, a pixel joins the one clump among its eight neighbours, starts a clump
        if there is none, and is a river (0) if there are several. Connected equal pixels act as one, at the
        position of the first. Unless kept, a clump is dropped if its peak has a neighbour outside it.
        """

    def summits(self, image: I, floors: I, within: M) -> M:
        """Returns the tops of the peaks that stand clear of everything higher.

        A pixel's top is what it reaches through 8-connected pixels of `within` at or above its floor. It
        counts if that floor is positive and the highest in the top, the earlier pixel winning a tie. Where a
        floor is positive, it must not exceed the image.
        """

    def grow(self, seeds: L, into: M, image: I, connectivity: int) -> L:
        """Give each pixel of `into` the label that reaches it at least cost, and the lowest of equals.

        A step costs 1, or CLIMB_COST if it leads to a brighter pixel. Seeds keep their labels.
        """

    # Measurements

    def values_at(self, level: TileMap | I, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Returns the values of the nearest pixels, in float32."""

    def squares_at(self, image: I, x: np.ndarray, y: np.ndarray, reach: int) -> np.ndarray:
        """Returns a square of pixels about the one nearest to each place. The image's edge continues beyond it."""
        side = 2 * reach + 1
        down, across = np.indices((side, side)).reshape(2, -1) - float(reach)
        columns, rows = np.rint(x)[:, None] + across, np.rint(y)[:, None] + down
        return self.values_at(image, columns.ravel(), rows.ravel()).reshape(len(x), side, side)

    def labels_at(self, labels: L, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Returns the labels of the nearest pixels."""

    def areas(self, labels: L) -> np.ndarray:
        """Returns the number of pixels of each label."""

    def boxes(self, labels: L) -> Boxes:
        """Finds where each label lies."""

    def touching(self, labels: L, mask: M) -> np.ndarray:
        """Says whether each label has a pixel in the mask."""

    def hosts(self, labels: L, others: L) -> np.ndarray:
        """Returns the highest of the other labels on each label's pixels."""

    def reduce(self, labels: L, level: TileMap | I, statistic: Statistic) -> np.ndarray:
        """Returns a float32 statistic of each label's pixels that are not blank; NaN if there are none.

        "totals" are float64 rows of their sum and their number.
        """

    def reduce_rim(self, labels: L, image: I, statistic: Statistic) -> np.ndarray:
        """Reduces as `reduce` does, over the unlabelled pixels that are 8-connected to each label."""

    def borders(self, labels: L, image: I) -> Borders:
        """Returns the rivers between labels: the pixels of the higher label with a 4-connected neighbour in the lower.

        Each counts with the mean of the pixels around it (3 x 3) that are not blank, or not at all if all are.
        """

    def moments(self, labels: L, image: I, std: TileMap | I, boxes: Boxes) -> Moments:
        """Gathers the sums that a catalogue is computed from."""

    def annuli(self, labels: L, image: I, circles: np.ndarray) -> np.ndarray:
        """Returns each label's flux in ANNULI rings, from float32 rows of (x, y, radius).

        A pixel at distance r lies at (ANNULI - 1) * sqrt(min(r / radius, 1)), and is shared in proportion
        between the rings on either side.
        """

    def shifted_sums(self, labels: L, image: I, shifts: np.ndarray) -> np.ndarray:
        """Returns the sum under each label, moved by each of its int32 (dy, dx); NaN if it covers a blank.

        `shifts` has the shape (labels, trials, 2), and keeps every label inside the image.
        """

    # Profiles

    def draw_profiles(self, profiles: Profiles, wanted: np.ndarray | None = None) -> I:
        """Draws the profiles' sum, added in their order; each one's rings come before its star.

        If only the pixels in some boxes are `wanted`, the rest may hold anything.
        """

    def brightest_profiles(self, profiles: Profiles) -> L:
        """Labels each pixel with the first profile that gives it the most light, if any gives some."""

    def compare_profiles(
        self, image: I, model: I | None, profiles: Profiles, probes: Probes, clip: float
    ) -> tuple[RingSums, SourceSums]:
        """Compares the image with each profile, over the pixels within its last ring.

        With `own` the value of the profile's rings, `model` that of all profiles (or `own`, if None), and s the noise:

            others = model - own
            misfit = image - model - floor, limited to clip * (s + |model| / 8) either way; 0 on a blank
            weight = 1 / (1 + (others / (s + own / 2)) ** 2); 0 on a blank
            window = (1 - distance ** 2 / radius ** 2) ** 4, within its radius

        The stretch sums are those of a least-squares step in the ellipse's shape. With fall = -r d(own)/dr and
        p = weight * fall / (s + own / 4) ** 2, they are of p * misfit * cos 2a, the same with sin 2a, and p * fall / 2,
        where a is the pixel's angle in the ellipse's round frame.
        """

    def compare_stars(self, image: I, model: I | None, profiles: Profiles, probes: StarProbes) -> StarSums:
        """Gathers the sums of a least-squares fit of the PSF at or near each profile's centre, within its radius.

        With `own` the light of the profile's rings and star, and `psf` that of a star of unit flux, at the fit's place:

            others = model - own; 0 if there is no model
            data = image - others
            1 / weight = variance + per_star * psf + per_count * others + (NEIGHBOUR_ERROR * others) ** 2

        A negative `psf` or `others` adds no variance. Blank and saturated pixels have no weight.
        """

    def aperture_sums(self, image: I, model: I, profiles: Profiles, apertures: Apertures) -> ApertureSums:
        """Weighted sums of the image, the model and each aperture's own profile; `host.apertures` defines them."""


Backend: TypeAlias = Operations[Image, Mask, Labels, SortedTiles]
Level: TypeAlias = TileMap | Image
