"""The operations on elliptical profiles."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuchisel.backends.cupy.downloads import download
from gpuchisel.backends.cupy.labels import DeviceLabels
from gpuchisel.backends.cupy.launch import BLOCK, WARP, launch
from gpuchisel.backends.cupy.memory import Array, empty, zeros
from gpuchisel.backends.cupy.uploads import Table, upload_all
from gpuchisel.backends.protocol import Probes, RingSums, SourceSums
from gpuchisel.host.apertures import Apertures, ApertureSums
from gpuchisel.host.boxes import pieces_of
from gpuchisel.host.profiles import Profiles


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
        *shapes, looks, cuts = _uploaded(profiles, (np.column_stack(probes), "f4"), (pieces, "i4"))
        threads, work = len(pieces) * WARP, (*shapes, looks, clip, cuts, len(pieces))
        launch("profiles.compare_profiles", threads, *pixels, *work, sums[:split], sums[split:])
        rings, sources = np.split(download(sums), [split])
        return RingSums(*rings.reshape(-1, len(RingSums._fields)).T), SourceSums(
            *sources.reshape(-1, len(SourceSums._fields)).T
        )

    def aperture_sums(self, image: Array, model: Array, profiles: Profiles, apertures: Apertures) -> ApertureSums:
        pieces = pieces_of(apertures.boxes)
        sums = empty((len(pieces), len(ApertureSums._fields)), "f8")
        looks = (apertures.sources, "i4"), (apertures.rows, "f4"), (apertures.taper, "f4")
        *tables, cuts = _uploaded(profiles, *looks, (pieces, "i4"))
        pixels = image, model, image.shape[1]
        launch(
            "apertures.aperture_sums",
            len(pieces) * WARP,
            *pixels,
            *tables,
            len(apertures.taper),
            cuts,
            len(pieces),
            sums,
        )
        return ApertureSums.of_pieces(pieces, download(sums), len(apertures.rows))


def _uploaded(profiles: Profiles, *more: Table) -> tuple[Any, ...]:
    """The four arguments that make a `Profile` in rings.cuh, and then the other tables."""
    tables = upload_all((profiles.ellipses, "f4"), (profiles.starts, "i8"), (profiles.values, "f4"), *more)
    return *tables[:3], profiles.rings_a_pixel, *tables[3:]


def _draw(profiles: Profiles, find_owners: bool) -> Array:
    (starts, members), out = profiles.cells, empty(profiles.shape, "i4")
    tables = _uploaded(profiles, (starts, "i8"), (members, "i4"))
    threads = (len(starts) - 1) * BLOCK
    launch("profiles.draw_profiles", threads, *tables, *profiles.shape, find_owners, out)
    return out
