"""Sources as elliptical profiles: a value on each of a series of rings, joined by straight lines.

A profile may also hold a star, which is a copy of the PSF at its centre. A star needs no rings, and a galaxy no star.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuchisel.arrays.indexing import starts_of, with_rows
from gpuchisel.arrays.scalars import TINY, at_least, length
from gpuchisel.arrays.types import Shape
from gpuchisel.common.compilation import compiled, helper
from gpuchisel.common.lazy import cached_property
from gpuchisel.geometry.boxes import by_cell, centres_in_boxes, half_sides, set_box
from gpuchisel.geometry.rings import (
    add_up_rings,
    copy_rings,
    find_radii_holding,
    find_shares_within,
    ring_radius,
    rings_to,
)
from gpuchisel.geometry.stars import FIRST_WEIGHT, NO_PSF, REACH, PsfArrays, PsfTables, star_light

ROUND = (1.0, 0.0, 1.0)
"""The (a, b, c) of a circle."""
ELLIPSE_COLUMNS = 5  # its centre, and its (a, b, c)
BOX_MARGIN = 0.01  # pixels, so that rounding puts no lit pixel outside its box


def ellipses_of(centre: np.ndarray, shear: np.ndarray) -> np.ndarray:
    """Makes `Profiles.ellipses` from complex centres and shears.

    A shear is half the log of the axis ratio, at twice the position angle. The matrix is its exponential.
    """
    ellipses = np.empty((len(centre), ELLIPSE_COLUMNS), np.float32)
    _fill_ellipses(np.array(centre, complex), np.array(shear, complex), ellipses)
    return ellipses


@helper
def shear_of(ellipse: np.ndarray) -> complex:
    """Undoes `set_ellipse`."""
    stretch = complex((np.float64(ellipse[4]) - ellipse[2]) / 2, -ellipse[3])
    return stretch * (math.asinh(length(stretch)) / at_least(length(stretch), TINY))


@dataclass(eq=False)  # never changed; but freezing would double the cost of making one
class Profiles:
    shape: Shape
    spacing: float
    ellipses: np.ndarray
    """float32 rows of (x, y, a, b, c). A pixel's radius is the length of (a dx + b dy, b dx + c dy); ac - bb is 1."""
    starts: np.ndarray
    """Where each profile begins in `values`, and the last ends. Each has two rings or more, and stops at its last."""
    values: np.ndarray
    """float32."""
    psf: PsfTables
    stars: np.ndarray
    """A row for each profile, as `host.stars` describes. One with no star has a flux and a reach of 0."""

    @classmethod
    def empty(cls, shape: Shape, spacing: float, ellipses: np.ndarray, counts: np.ndarray) -> Profiles:
        return cls._dark(shape, spacing, np.ascontiguousarray(ellipses, np.float32), starts_of(counts))

    @classmethod
    def reaching(
        cls, shape: Shape, spacing: float, centre: np.ndarray, shear: np.ndarray | complex, radii: np.ndarray
    ) -> Profiles:
        """Makes dark profiles at those complex centres, with enough rings to reach those radii."""
        shears, ellipses = np.empty(len(centre), complex), np.empty((len(centre), ELLIPSE_COLUMNS), np.float32)
        shears[:], starts = shear, np.zeros(len(centre) + 1, np.int64)
        _lay_out(np.array(centre, complex), shears, np.array(radii, float), float(spacing), ellipses, starts)
        return cls._dark(shape, spacing, ellipses, starts)

    @classmethod
    def _dark(cls, shape: Shape, spacing: float, ellipses: np.ndarray, starts: np.ndarray) -> Profiles:
        values, stars = np.zeros(starts[-1], np.float32), np.zeros((len(ellipses), FIRST_WEIGHT + 1), np.float32)
        return cls(shape, spacing, ellipses, starts, values, NO_PSF, stars)

    def __len__(self) -> int:
        return len(self.ellipses)

    @property
    def rings_a_pixel(self) -> np.float32:
        """The factor in `ring_at`, as backends use it."""
        return np.float32(8 / self.spacing)

    @cached_property
    def counts(self) -> np.ndarray:
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def most_rings(self) -> int:
        return int(np.maximum.reduce(self.counts, initial=0))

    @cached_property
    def owners(self) -> np.ndarray:
        """For each of `values`, its profile."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def rings(self) -> np.ndarray:
        return np.arange(len(self.values)) - np.repeat(self.starts[:-1], self.counts)

    @cached_property
    def ring_radii(self) -> np.ndarray:
        """Of as many rings as any profile has."""
        return ring_radius(np.arange(self.most_rings), self.spacing)

    @cached_property
    def radii(self) -> np.ndarray:
        return self.ring_radii[self.rings]

    def ring_totals(self) -> np.ndarray:
        """Gives the light of each profile's rings, on the image or not."""
        totals = np.empty(len(self))
        add_up_rings(self.starts, self.values, float(self.spacing), totals)
        return totals

    def with_ellipses(self, ellipses: np.ndarray) -> Profiles:
        return Profiles(self.shape, self.spacing, ellipses, self.starts, self.values, self.psf, self.stars)

    def with_values(self, values: np.ndarray) -> Profiles:
        values = np.asarray(values, np.float32)
        return Profiles(self.shape, self.spacing, self.ellipses, self.starts, values, self.psf, self.stars)

    def with_stars(self, psf: PsfTables, stars: np.ndarray) -> Profiles:
        stars = np.ascontiguousarray(stars, np.float32)
        return Profiles(self.shape, self.spacing, self.ellipses, self.starts, self.values, psf, stars)

    def taken(self, chosen: np.ndarray) -> Profiles:
        """Picks the profiles at the given indices. Here and in `updated`, boxes that are known are handed on."""
        chosen = np.array(chosen, np.int64)
        ellipses, stars = self.ellipses.take(chosen, 0), self.stars.take(chosen, 0)
        new = self._of_rings(ellipses, self.starts[chosen], self.starts[chosen + 1], self.values, stars)
        if "boxes" in vars(self):
            vars(new)["boxes"] = self.boxes.take(chosen, 0)
        return new

    def resized(self, counts: np.ndarray) -> Profiles:
        """Cuts each profile to so many rings, or pads it with 0."""
        return self._of_rings(self.ellipses, self.starts[:-1], self.starts[1:], self.values, self.stars, counts)

    def updated(self, which: np.ndarray, other: Profiles) -> Profiles:
        """Puts the other's profiles in place of those at the indices `which`."""
        ellipses, stars = with_rows(self.ellipses, which, other.ellipses), with_rows(self.stars, which, other.stars)
        first, last, theirs = self.starts[:-1].copy(), self.starts[1:].copy(), other.starts + len(self.values)
        first[which], last[which] = theirs[:-1], theirs[1:]
        new = self._of_rings(ellipses, first, last, np.concatenate([self.values, other.values]), stars)
        if "boxes" in vars(self):
            vars(new)["boxes"] = with_rows(self.boxes, which, other.boxes)
        return new

    def _of_rings(
        self,
        ellipses: np.ndarray,
        first: np.ndarray,
        last: np.ndarray,
        values: np.ndarray,
        stars: np.ndarray,
        counts: np.ndarray | None = None,
    ) -> Profiles:
        """Makes profiles on the same image, each of which has the values from its `first` to its `last`."""
        starts = starts_of(last - first if counts is None else counts)
        packed = np.zeros(starts[-1], np.float32)
        copy_rings(values, first, last, starts, packed)
        return Profiles(self.shape, self.spacing, ellipses, starts, packed, self.psf, stars)

    def kept(self, keep: np.ndarray) -> Profiles:
        """Picks the profiles for which `keep` is true. They inherit the `overlaps`, if those are known."""
        if "overlaps" not in vars(self):
            return self.taken(keep.nonzero()[0])
        (lit, lighting, light), places = self.overlaps, keep.cumsum() - 1
        new, both = self.taken(keep.nonzero()[0]), keep[lit] & keep[lighting]
        vars(new)["overlaps"] = places[lit[both]], places[lighting[both]], light[both]
        return new

    def window(self, top: int, bottom: int, chosen: np.ndarray | None = None) -> tuple[np.ndarray, Profiles]:
        """Cuts the chosen profiles, or all that reach into those rows, down to those rows. Their indices come first."""
        chosen = np.flatnonzero((self.boxes[:, 0] < bottom) & (self.boxes[:, 1] > top)) if chosen is None else chosen
        taken = self.taken(chosen)
        moved = taken.ellipses - np.array([0, top, 0, 0, 0], np.float32)
        return chosen, replace(taken, shape=(bottom - top, self.shape[1]), ellipses=moved)

    def joined(self, other: Profiles) -> Profiles:
        starts = np.concatenate([self.starts[:-1], self.starts[-1] + other.starts])
        ellipses, values = np.concatenate([self.ellipses, other.ellipses]), np.concatenate([self.values, other.values])
        stars = np.concatenate([self.stars, other.stars])
        return Profiles(self.shape, self.spacing, ellipses, starts, values, self.psf, stars)

    @cached_property
    def ring_boxes(self) -> np.ndarray:
        """int32 rows of (top, bottom, left, right), within the image. The ends are not included."""
        return self._boxes(self.stars[:0])

    @cached_property
    def boxes(self) -> np.ndarray:
        """As `ring_boxes`, around the stars too."""
        return self._boxes(self.stars)

    def _boxes(self, stars: np.ndarray) -> np.ndarray:
        boxes, (height, width) = np.empty((len(self), 4), np.int32), self.shape
        _fill_boxes(self.ellipses, self.starts, float(self.spacing), stars, (int(height), int(width)), boxes)
        return boxes

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """For the image's cells in reading order: where each one's list starts; and the profiles that reach into it."""
        return by_cell(self.boxes, self.shape)

    def light_of(self, which: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Returns what each of those profiles gives at each of those places."""
        light = np.empty(len(which))
        places = np.asarray(which, np.int64), np.array(x, np.float32), np.array(y, np.float32)
        _light_of(*self._light_tables, *places, light)
        return light

    def radius_holding(self, share: float) -> np.ndarray:
        """Gives the radius that holds that share of the light of each profile's rings."""
        radii = np.empty(len(self))
        find_radii_holding(self.starts, self.values, float(self.spacing), share, radii)
        return radii

    def share_within(self, sizes: np.ndarray, multiples: np.ndarray) -> np.ndarray:
        """Returns the share of each profile's light within those rising multiples of its size."""
        shares, radii = np.empty((len(self), len(multiples))), (np.array(sizes, float), np.array(multiples, float))
        find_shares_within(self.starts, self.values, self.ring_radii, *radii, np.empty_like(self.ring_radii), shares)
        return shares

    @cached_property
    def overlaps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair in which one's centre is lit by another: the first, the second, and that light."""
        pairs = centres_in_boxes(self.ellipses, self.boxes, self.shape)
        lit, lighting, light = pairs[0], pairs[1], np.empty(pairs.shape[1])
        count = len(light) and _keep_the_lit(*self._light_tables, lit, lighting, light)
        return lit[:count], lighting[:count], light[:count]

    @property
    def _light_tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.float32, PsfArrays, np.ndarray]:
        return self.ellipses, self.starts, self.values, self.rings_a_pixel, self.psf.arrays, self.stars

    def brightest_other(self, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Finds, of the profiles that rank higher, the one that lights each centre most, or -1; and that light."""
        other, most = np.empty(len(self), np.int64), np.zeros(len(self))
        _find_brightest(*self.overlaps, np.array(rank, np.float64), other, most)
        return other, most


@compiled
def _light_of(
    ellipses: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    rings_a_pixel: np.float32,
    psf: PsfArrays,
    stars: np.ndarray,
    which: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    light: np.ndarray,
) -> None:
    for i in range(len(which)):
        n = which[i]
        light[i] = light_from(ellipses[n], values[starts[n] : starts[n + 1]], rings_a_pixel, x[i], y[i])
        light[i] += star_light(psf, stars[n], x[i] - ellipses[n, 0], y[i] - ellipses[n, 1])


@compiled
def _keep_the_lit(
    ellipses: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    rings_a_pixel: np.float32,
    psf: PsfArrays,
    stars: np.ndarray,
    inner: np.ndarray,
    outer: np.ndarray,
    light: np.ndarray,
) -> int:
    """Moves to the front the pairs in which the outer profile lights the inner one's centre, and counts them."""
    count = 0
    for pair in range(len(inner)):
        n, x, y = outer[pair], ellipses[inner[pair], 0], ellipses[inner[pair], 1]
        light[count] = light_from(ellipses[n], values[starts[n] : starts[n + 1]], rings_a_pixel, x, y)
        light[count] += star_light(psf, stars[n], x - ellipses[n, 0], y - ellipses[n, 1])
        inner[count], outer[count] = inner[pair], n
        count += light[count] > 0
    return count


@compiled
def _find_brightest(
    lit: np.ndarray, lighting: np.ndarray, light: np.ndarray, rank: np.ndarray, other: np.ndarray, most: np.ndarray
) -> None:
    for n in range(len(other)):
        other[n] = -1
    for pair in range(len(lit)):
        if rank[lighting[pair]] > rank[lit[pair]] and light[pair] >= most[lit[pair]]:
            other[lit[pair]], most[lit[pair]] = lighting[pair], light[pair]


@helper
def light_from(ellipse: np.ndarray, values: np.ndarray, rings_a_pixel: np.float32, x: Any, y: Any) -> float:
    """Gives the light of one profile's rings at that place."""
    dx, dy = x - ellipse[0], y - ellipse[1]
    u, v = ellipse[2] * dx + ellipse[3] * dy, ellipse[3] * dx + ellipse[4] * dy
    place = np.sqrt(np.float32(16) + np.sqrt(u * u + v * v) * rings_a_pixel) - np.float32(4)
    ring = int(place)
    if ring + 1 >= len(values):
        return 0.0
    return values[ring] + (place - np.float32(ring)) * (values[ring + 1] - values[ring])


@compiled
def _fill_ellipses(centre: np.ndarray, shear: np.ndarray, ellipses: np.ndarray) -> None:
    for n in range(len(ellipses)):
        set_ellipse(ellipses[n], centre[n], shear[n])


@compiled
def _lay_out(
    centre: np.ndarray, shear: np.ndarray, radii: np.ndarray, spacing: float, ellipses: np.ndarray, starts: np.ndarray
) -> None:
    for n in range(len(ellipses)):
        set_ellipse(ellipses[n], centre[n], shear[n])
        starts[n + 1] = starts[n] + rings_to(radii[n], spacing)


@helper
def set_ellipse(ellipse: np.ndarray, centre: complex, shear: complex) -> None:
    size = length(shear)
    sinh = math.sinh(size)
    round_part = math.sqrt(1 + sinh * sinh)  # the cosh
    stretch = shear * (sinh / at_least(size, TINY))
    ellipse[0], ellipse[1] = centre.real, centre.imag
    ellipse[2], ellipse[3], ellipse[4] = round_part - stretch.real, -stretch.imag, round_part + stretch.real


@compiled
def _fill_boxes(
    ellipses: np.ndarray, starts: np.ndarray, spacing: float, stars: np.ndarray, shape: Shape, boxes: np.ndarray
) -> None:
    """Finds the box around each profile's rings; and around its star too, if any of the `stars` has a reach."""
    has_stars = False
    for n in range(len(stars)):
        has_stars |= stars[n, REACH] != 0
    for n in range(len(boxes)):
        reach = ring_radius(starts[n + 1] - starts[n] - 1, spacing) + BOX_MARGIN
        tall, wide = half_sides(ellipses[n], reach)
        if has_stars:
            reach = stars[n, REACH] + np.float32(BOX_MARGIN)
            tall, wide = at_least(tall, reach), at_least(wide, reach)
        set_box(boxes[n], ellipses[n], tall, wide, shape)
