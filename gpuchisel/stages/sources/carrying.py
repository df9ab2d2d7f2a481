"""Carrying one image's sources onto another's pixels, which may differ in scale, rotation and size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuchisel.arrays.statistics import median_of
from gpuchisel.arrays.types import Shape
from gpuchisel.geometry.boxes import lie_on
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.geometry.rings import ring_radius, rings_to
from gpuchisel.stages.sources.model import SourceModel
from gpuchisel.stages.sources.photometry import Circle

Mapping = Callable[[np.ndarray], np.ndarray]
"""Takes complex places on one image to those on another. Those far off it become NaN."""

FAR_OFF = -(1 + 1j) * 1e4  # pixels: where a source stands whose place is not on the image, so that it lights nothing
RADII = ("window", "aperture", "half_light", "kron", "petrosian")


class Carrier(NamedTuple):
    """For each source: its place on the other image, and what a step of a pixel along x, and along y, becomes there."""

    centre: np.ndarray
    along_x: np.ndarray
    along_y: np.ndarray

    @classmethod
    def of(cls, model: SourceModel, mapping: Mapping | None) -> Carrier:
        centre, ones = model.x + 1j * model.y, np.ones(len(model), complex)
        if mapping is None:
            return cls(centre, ones, 1j * ones)
        there, right, above = np.split(mapping(np.concatenate([centre, centre + 1, centre + 1j])), 3)
        known = np.isfinite(there + right + above)
        steps = [each - there for each in (right, above)]
        along_x, along_y = (
            np.where(known, step, step[known][0] if known.any() else usual)
            for step, usual in zip(steps, (1, 1j), strict=True)
        )
        return cls(np.where(known, there, FAR_OFF), along_x, along_y)

    @property
    def scale(self) -> np.ndarray:
        """The other image's pixels along a side of one of these."""
        return np.sqrt(np.abs((self.along_x.conj() * self.along_y).imag))

    @property
    def typical_scale(self) -> float:
        return float(median_of(self.scale)) if len(self.centre) else 1.0

    def on_image(self, shape: Shape) -> np.ndarray:
        return lie_on(self.centre, shape)

    def shapes(self, shapes: np.ndarray | tuple[float, ...]) -> np.ndarray:
        """Gives the (a, b, c) of ellipses as the other image sees them."""
        (a, b, c), scale = np.transpose(shapes), self.scale
        # The inverse of the steps' matrix, scaled to keep areas, has these columns. A mirror changes no radius.
        first = self.along_y.imag / scale, -self.along_x.imag / scale
        second = -self.along_y.real / scale, self.along_x.real / scale
        (u1, v1), (u2, v2) = ((a * dx + b * dy, b * dx + c * dy) for dx, dy in (first, second))
        xx, xy, yy = u1 * u1 + v1 * v1, u1 * u2 + v1 * v2, u2 * u2 + v2 * v2
        return np.column_stack([xx + 1, xy, yy + 1]) / np.sqrt(xx + yy + 2)[:, None]  # the matrix's square root

    def circle(self, circle: Circle) -> Circle:
        return Circle(circle.radius * self.scale, self.shapes(circle.shape))

    def model(self, model: SourceModel, shape: Shape, spacing: float) -> SourceModel:
        """Gives the model on the other image, with rings of that spacing. It keeps each flux, and its own PSF."""
        old, scale = model.profiles, self.scale
        ellipses = np.column_stack([self.centre.real, self.centre.imag, self.shapes(old.ellipses[:, 2:])])
        reach = scale * ring_radius(old.counts - 1, old.spacing)
        new = Profiles.empty(
            shape, spacing, ellipses, np.where(old.counts > 2, rings_to(reach * (1 - 1e-6), spacing), 2)
        )
        (x, y, _, b, c), radii = old.ellipses[new.owners].T, new.radii / scale[new.owners]
        without_stars = old.with_stars(old.psf, 0 * old.stars)
        values = without_stars.light_of(new.owners, x + c * radii, y - b * radii) / scale[new.owners] ** 2
        values[new.starts[1:] - 1] = 0
        profiles = new.with_values(values).with_stars(old.psf, old.stars)
        levels: dict[str, Any] = {"floor": model.floor / scale**2, "pixel": model.pixel / scale**2}
        return replace(model, profiles=profiles, **levels, **{name: getattr(model, name) * scale for name in RADII})
