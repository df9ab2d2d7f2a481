"""What was learnt of an image's sources, from which they can be drawn and measured again."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from gpuchisel.common.lazy import cached_property
from gpuchisel.geometry.profiles import Profiles
from gpuchisel.geometry.stars import REACH
from gpuchisel.stages.sources.family import Family
from gpuchisel.stages.sources.noise import Correlation
from gpuchisel.stages.sources.psf.shape import Psf


@dataclass(frozen=True, kw_only=True)
class SourceModel:
    """In working units. The arrays have one entry a source, and radii are those of circles of equal area."""

    profiles: Profiles
    psf: Psf
    correlation: Correlation
    parent: np.ndarray
    is_part: np.ndarray
    central: np.ndarray
    floor: np.ndarray
    noise: np.ndarray
    """A pixel's, with what its neighbours add."""
    window: np.ndarray
    aperture: np.ndarray
    half_light: np.ndarray
    kron: np.ndarray
    petrosian: np.ndarray
    pixel: np.ndarray
    """The image's value at its centre."""
    to_total: np.ndarray
    """Its total flux, over what a band would measure on this image: the PSF's flux, or the sum in its aperture."""

    def __len__(self) -> int:
        return len(self.profiles)

    def with_neighbours(self, profiles: Profiles, noise: np.ndarray) -> SourceModel:
        """Adds rows that belong to no family, and have no apertures of their own."""
        stand_ins = {"parent": -1, "noise": noise, "is_part": 0, "central": 0, "floor": 0}
        arrays = {name: getattr(self, name) for name in PER_SOURCE}
        added = {name: np.full(len(profiles), stand_ins.get(name, 1), own.dtype) for name, own in arrays.items()}
        joined: dict[str, Any] = {name: np.append(own, added[name]) for name, own in arrays.items()}
        return replace(self, profiles=self.profiles.joined(profiles), **joined)

    @cached_property
    def family(self) -> Family:
        return Family(self.parent, self.is_part)

    @cached_property
    def is_star(self) -> np.ndarray:
        """Whether it is drawn with the PSF."""
        return self.profiles.stars[:, REACH] > 0

    @cached_property
    def x(self) -> np.ndarray:
        return self.profiles.ellipses[:, 0].astype(np.float64)

    @cached_property
    def y(self) -> np.ndarray:
        return self.profiles.ellipses[:, 1].astype(np.float64)

    @cached_property
    def local_background(self) -> np.ndarray:
        """On open sky a floor is the source's own wings, or noise. On another source it mends that one's model."""
        return np.where(self.parent >= 0, self.floor, 0.0)


PER_SOURCE = tuple(each.name for each in fields(SourceModel) if each.type == "np.ndarray")
