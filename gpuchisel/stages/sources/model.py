"""What was learnt of an image's sources, from which they can be drawn and measured again."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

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

    def __len__(self) -> int:
        return len(self.profiles)

    @cached_property
    def family(self) -> Family:
        return Family(self.parent, self.is_part)

    @property
    def is_star(self) -> np.ndarray:
        """Whether it is drawn with the PSF."""
        return self.profiles.stars[:, REACH] > 0

    @property
    def x(self) -> np.ndarray:
        return self.profiles.ellipses[:, 0].astype(np.float64)

    @property
    def y(self) -> np.ndarray:
        return self.profiles.ellipses[:, 1].astype(np.float64)

    @property
    def local_background(self) -> np.ndarray:
        """On open sky a floor is the source's own wings, or noise. On another source it mends that one's model."""
        return np.where(self.parent >= 0, self.floor, 0.0)


PER_SOURCE = tuple(each.name for each in fields(SourceModel) if each.type == "np.ndarray")
