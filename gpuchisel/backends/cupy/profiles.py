"""The operations on elliptical profiles."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuchisel.backends.cupy.launch import BLOCK, WARP, launch
from gpuchisel.backends.cupy.memory import Array, DeviceLabels, download, empty, upload, zeros
from gpuchisel.backends.protocol import Probes, RingSums, SourceSums
from gpuchisel.host.apertures import Apertures, ApertureSums
from gpuchisel.host.profiles import Profiles, pieces_of


class ProfileOperations:
    def draw_profiles(self, profiles: Profiles) -> Array:
        return _draw(profiles, find_owners=False).view("f4")

    def brightest_profiles(self, profiles: Profiles) -> DeviceLabels:
        return DeviceLabels(_draw(profiles, find_owners=True), len(profiles))

    def compare_profiles(
        self, image: Array, model: Array | None, profiles: Profiles, probes: Probes, clip: float
    ) -> tuple[RingSums, SourceSums]:
        pieces, split = pieces_of(profiles.boxes), len(profiles.values) * len(RingSums._fields)
        sums = zeros(split + len(profiles) * len(SourceSums._fields), "f8")  # one array, so one wait
        pixels = image, model, model is None, image.shape[1]
        looks = upload(np.column_stack(probes), "f4"), clip, upload(pieces, "i4"), len(pieces)
        threads = len(pieces) * WARP
        launch("profiles.compare_profiles", threads, *pixels, *_uploaded(profiles), *looks, sums[:split], sums[split:])
        rings, sources = np.split(download(sums), [split])
        return RingSums(*rings.reshape(-1, len(RingSums._fields)).T), SourceSums(
            *sources.reshape(-1, len(SourceSums._fields)).T
        )

    def aperture_sums(self, image: Array, model: Array, profiles: Profiles, apertures: Apertures) -> ApertureSums:
        pieces = pieces_of(apertures.boxes)
        sums = empty((len(pieces), len(ApertureSums._fields)), "f8")
        tables = upload(apertures.sources, "i4"), upload(apertures.rows, "f4"), upload(apertures.taper, "f4")
        looks = *tables, len(apertures.taper), upload(pieces, "i4"), len(pieces)
        pixels = image, model, image.shape[1]
        launch("apertures.aperture_sums", len(pieces) * WARP, *pixels, *_uploaded(profiles), *looks, sums)
        return ApertureSums.of_pieces(pieces, download(sums), len(apertures.rows))


def _uploaded(profiles: Profiles) -> tuple[Any, ...]:
    tables = upload(profiles.ellipses, "f4"), upload(profiles.starts, "i8"), upload(profiles.values, "f4")
    return *tables, profiles.rings_a_pixel


def _draw(profiles: Profiles, find_owners: bool) -> Array:
    (starts, members), out = profiles.cells, empty(profiles.shape, "i4")
    cells = upload(starts, "i8"), upload(members, "i4")
    threads = (len(starts) - 1) * BLOCK
    launch("profiles.draw_profiles", threads, *_uploaded(profiles), *cells, *profiles.shape, find_owners, out)
    return out
