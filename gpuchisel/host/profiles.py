"""Sources as elliptical profiles: a value on each of a series of rings, joined by straight lines.

Ring t has the radius spacing * t * (1 + t / 8), so rings are close in a core and wide apart in a halo, and a pixel's
place among them takes only square roots, which every backend rounds alike. Radii are those of circles of equal area.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuchisel.common.compilation import compiled, helper
from gpuchisel.host.arrays import nearest_pixels
from gpuchisel.host.tiles import Shape

CELL = 32
"""The side of the squares by which profiles are found, and into which their work is cut."""


def ring_radius(ring: np.ndarray | float, spacing: float) -> np.ndarray:
    return spacing * np.asarray(ring) * (1 + np.asarray(ring) / 8)


def ring_at(radius: np.ndarray | float, spacing: float) -> np.ndarray:
    return np.sqrt(16 + 8 * np.asarray(radius) / spacing) - 4


@dataclass(frozen=True, eq=False)
class Profiles:
    shape: Shape
    spacing: float
    ellipses: np.ndarray
    """float32 rows of (x, y, a, b, c). A pixel's radius is the length of (a dx + b dy, b dx + c dy); ac - bb is 1."""
    starts: np.ndarray
    """Where each profile begins in `values`, and the last ends. Each has two rings or more, and stops at its last."""
    values: np.ndarray
    """float32."""

    @classmethod
    def empty(cls, shape: Shape, spacing: float, ellipses: np.ndarray, counts: np.ndarray) -> Profiles:
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        return cls(shape, spacing, np.ascontiguousarray(ellipses, np.float32), starts, np.zeros(starts[-1], np.float32))

    def __len__(self) -> int:
        return len(self.ellipses)

    @property
    def rings_a_pixel(self) -> np.float32:
        """The factor in `ring_at`, as backends use it."""
        return np.float32(8 / self.spacing)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def owners(self) -> np.ndarray:
        """For each of `values`, its profile."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def rings(self) -> np.ndarray:
        return np.arange(len(self.values)) - self.starts[self.owners]

    @cached_property
    def radii(self) -> np.ndarray:
        return ring_radius(self.rings, self.spacing)

    def total(self, by_ring: np.ndarray) -> np.ndarray:
        """The sum over each profile's rings."""
        return np.bincount(self.owners, by_ring, len(self))

    def with_values(self, values: np.ndarray) -> Profiles:
        return replace(self, values=np.asarray(values, np.float32))

    def taken(self, chosen: np.ndarray, counts: np.ndarray | None = None) -> Profiles:
        """Those at the given indices, cut to so many rings or padded with 0."""
        own = self.counts[chosen]
        new = Profiles.empty(self.shape, self.spacing, self.ellipses[chosen], own if counts is None else counts)
        old = new.rings < own[new.owners]
        new.values[old] = self.values[(self.starts[chosen][new.owners] + new.rings)[old]]
        return new

    def window(self, top: int, bottom: int, chosen: np.ndarray | None = None) -> tuple[np.ndarray, Profiles]:
        """The chosen ones, or those that reach into those rows: their indices, and they themselves on those rows."""
        chosen = np.flatnonzero((self.boxes[:, 0] < bottom) & (self.boxes[:, 1] > top)) if chosen is None else chosen
        taken = self.taken(chosen)
        moved = taken.ellipses - np.array([0, top, 0, 0, 0], np.float32)
        return chosen, replace(taken, shape=(bottom - top, self.shape[1]), ellipses=moved)

    def joined(self, other: Profiles) -> Profiles:
        starts = np.concatenate([self.starts[:-1], self.starts[-1] + other.starts])
        ellipses, values = np.concatenate([self.ellipses, other.ellipses]), np.concatenate([self.values, other.values])
        return Profiles(self.shape, self.spacing, ellipses, starts, values)

    @cached_property
    def boxes(self) -> np.ndarray:
        """int32 rows of (top, bottom, left, right), within the image. The ends are not included."""
        return boxes_around(self.ellipses, ring_radius(self.counts - 1, self.spacing) + 0.01, self.shape)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """For the image's cells in reading order: where each one's list starts; and the profiles that reach into it."""
        down, across = (-(-side // CELL) for side in self.shape)
        top, bottom, left, right = self.boxes.T
        owners, rows, columns = _squares(top // CELL, -(-bottom // CELL), left // CELL, -(-right // CELL))
        cell = rows * across + columns
        starts = np.concatenate([[0], np.bincount(cell, minlength=down * across).cumsum()])
        return starts.astype(np.int64), owners[np.argsort(cell, kind="stable")].astype(np.int32)

    def light_of(self, which: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """What each of those profiles gives at each of those places."""
        light = np.empty(len(which))
        places = np.asarray(which, np.int64), np.array(x, np.float64), np.array(y, np.float64)
        _light_of(self.ellipses, self.starts, self.values, self.rings_a_pixel, *places, light)
        return light

    def along_radius(self, which: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """For each of those profiles, its values at a row of radii."""
        x, y, a, b, _ = self.ellipses[which].T[..., None].astype(np.float64)
        x, y, which = np.broadcast_arrays(x + radii / np.hypot(a, b), y, which[:, None])
        return self.light_of(which.ravel(), x.ravel(), y.ravel()).reshape(x.shape)

    def share_within(self, radii: np.ndarray) -> np.ndarray:
        """For each profile, the share of its light within a row of radii."""
        inner = np.maximum(np.arange(len(self.values)) - 1, 0)
        r0, r1, v0, v1 = self.radii[inner], self.radii, self.values[inner], self.values
        light = (self.rings > 0) * (r1 - r0) * (v0 * (2 * r0 + r1) + v1 * (r0 + 2 * r1))
        enclosed = np.cumsum(light / np.maximum(self.total(light), 1e-300)[self.owners])
        enclosed -= enclosed[self.starts[:-1]][self.owners]
        # One search serves all: each profile takes half of the unit interval that starts at its index.
        reach = ring_radius(self.counts - 1, self.spacing)
        wanted = np.arange(len(self))[:, None] + np.minimum(radii / reach[:, None], 1) ** 2 / 2
        known = self.owners + (self.radii / reach[self.owners]) ** 2 / 2
        return np.interp(wanted, known, enclosed) if len(self) else wanted

    def overlaps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair in which one's centre is lit by another: the first, the second, and that light."""
        starts, members = self.cells
        x, y = self.ellipses[:, 0], self.ellipses[:, 1]
        row, column = nearest_pixels(self.shape, x, y)
        cell = row // CELL * -(-self.shape[1] // CELL) + column // CELL
        nothing = np.zeros_like(cell)
        lit, _, places = _squares(nothing, nothing + 1, starts[cell], starts[cell + 1])
        lighting = members[places]
        light = self.light_of(lighting, x[lit], y[lit])
        real = (light > 0) & (lit != lighting)
        return lit[real], lighting[real], light[real]

    def brightest_other(self, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of those that rank higher, the one that gives each centre the most light, or -1; and that light."""
        lit, lighting, light = self.overlaps()
        order = np.argsort(light, kind="stable")
        order = order[(rank[lighting] > rank[lit])[order]]
        other, most = np.full(len(self), -1), np.zeros(len(self))
        other[lit[order]], most[lit[order]] = lighting[order], light[order]
        return other, most


def boxes_around(ellipses: np.ndarray, radii: np.ndarray, shape: Shape, margin: float = 0.0) -> np.ndarray:
    x, y, a, b, c = ellipses.T.astype(np.float64)
    tall, wide = radii * np.hypot(a, b) + margin, radii * np.hypot(b, c) + margin
    sides = np.column_stack([np.ceil(y - tall), np.floor(y + tall) + 1, np.ceil(x - wide), np.floor(x + wide) + 1])
    return np.clip(sides, 0, np.repeat(shape, 2)).astype(np.int32)


def cross_the_edge(ellipses: np.ndarray, radii: np.ndarray, shape: Shape) -> np.ndarray:
    (x, y, a, b, c), (height, width) = ellipses.T, shape
    tall, wide = radii * np.hypot(a, b), radii * np.hypot(b, c)
    return (np.minimum(y, height - 1 - y) + 0.5 < tall) | (np.minimum(x, width - 1 - x) + 0.5 < wide)


def pieces_of(boxes: np.ndarray) -> np.ndarray:
    """Each box cut into squares of a cell's side: int32 rows of (box, top, bottom, left, right)."""
    top, bottom, left, right = boxes.T
    nothing = np.zeros_like(top)
    owners, rows, columns = _squares(nothing, -((top - bottom) // CELL), nothing, -((left - right) // CELL))
    y, x = top[owners] + rows * CELL, left[owners] + columns * CELL
    sides = y, np.minimum(y + CELL, bottom[owners]), x, np.minimum(x + CELL, right[owners])
    return np.column_stack([owners, *sides]).astype(np.int32)


def _squares(
    top: np.ndarray, bottom: np.ndarray, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every square of each rectangle: the rectangle's index, the row and the column."""
    wide = np.maximum(right - left, 0).astype(np.int64)
    counts = np.maximum(bottom - top, 0) * wide
    owners = np.repeat(np.arange(len(counts)), counts)
    rows, columns = np.divmod(np.arange(len(owners)) - (counts.cumsum() - counts)[owners], wide[owners])
    return owners, top[owners] + rows, left[owners] + columns


@helper
def place_among_rings(
    ellipse: np.ndarray, rings_a_pixel: np.float32, dx: float, dy: float
) -> tuple[float, float, float]:
    """The pixel's offset in the ellipse's own round frame, and its ring; all in float32, if the offset is."""
    u, v = ellipse[2] * dx + ellipse[3] * dy, ellipse[3] * dx + ellipse[4] * dy
    return u, v, np.sqrt(np.float32(16) + np.sqrt(u * u + v * v) * rings_a_pixel) - np.float32(4)


@compiled
def _light_of(
    ellipses: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    rings_a_pixel: np.float32,
    which: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    light: np.ndarray,
) -> None:
    for i in range(len(which)):
        ellipse = ellipses[which[i]]
        place = place_among_rings(ellipse, rings_a_pixel, x[i] - ellipse[0], y[i] - ellipse[1])[2]
        at = starts[which[i]] + int(place)
        inside = at + 1 < starts[which[i] + 1]
        light[i] = values[at] + (place - int(place)) * (values[at + 1] - values[at]) if inside else 0.0
