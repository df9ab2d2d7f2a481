"""The operations on elliptical profiles."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuchisel.backends.cupy.downloads import borrowed
from gpuchisel.backends.cupy.labels import DeviceLabels
from gpuchisel.backends.cupy.launch import BLOCK, WARP, launch
from gpuchisel.backends.cupy.memory import Array, empty, zeros
from gpuchisel.backends.cupy.uploads import Table, Uploads, upload_all
from gpuchisel.backends.protocol import Probes, RingSums, SourceSums, StarProbes, StarSums
from gpuchisel.geometry.apertures import Apertures, ApertureSums
from gpuchisel.geometry.boxes import added_by_box, pieces_of
from gpuchisel.geometry.profiles import Profiles


class ProfileOperations:
    uploads: Uploads

    def draw_profiles(self, profiles: Profiles, wanted: np.ndarray | None = None) -> Array:
        return self._draw(profiles, find_owners=False).view("f4")

    def brightest_profiles(self, profiles: Profiles) -> DeviceLabels:
        return DeviceLabels(self._draw(profiles, find_owners=True), len(profiles))

    def compare_profiles(
        self, image: Array, model: Array | None, profiles: Profiles, probes: Probes, clip: float
    ) -> tuple[RingSums, SourceSums]:
        pieces, split = pieces_of(profiles.ring_boxes), len(profiles.values) * RingSums.WIDTH
        sums = zeros(split + len(profiles) * SourceSums.WIDTH, "f8")  # one array, so one wait
        pixels = image, model, model is None, image.shape[1]
        *shapes, looks, cuts = _uploaded(profiles, (np.column_stack(probes), "f4"), (pieces, "i4"))
        threads, work = len(pieces) * WARP, (*shapes, looks, clip, cuts, len(pieces))
        launch("profiles.compare_profiles", threads, *pixels, *work, sums[:split], sums[split:])
        found = borrowed(sums)
        return RingSums.of(found[:split]), SourceSums.of(found[split:])

    def compare_stars(self, image: Array, model: Array | None, profiles: Profiles, probes: StarProbes) -> StarSums:
        pieces = pieces_of(probes.boxes(profiles))
        sums, pixels = empty((len(pieces), StarSums.WIDTH), "f8"), (image, model, model is None, image.shape[1])
        tables = self._with_stars(profiles, (np.column_stack(probes), "f4"), (pieces, "i4"))
        launch("stars.compare_stars", len(pieces) * WARP, *pixels, *tables, len(pieces), sums)
        return StarSums.of_rows(added_by_box(pieces, borrowed(sums), len(profiles)))

    def aperture_sums(self, image: Array, model: Array, profiles: Profiles, apertures: Apertures) -> ApertureSums:
        pieces = pieces_of(apertures.boxes)
        sums = empty((len(pieces), ApertureSums.WIDTH), "f8")
        looks = (apertures.sources, "i4"), (apertures.rows, "f4"), (apertures.taper, "f4")
        *tables, cuts = self._with_stars(profiles, *looks, (pieces, "i4"))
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
        return ApertureSums.of(added_by_box(pieces, borrowed(sums), len(apertures.rows)))

    def _with_stars(self, profiles: Profiles, *more: Table) -> tuple[Any, ...]:
        """Uploads the arguments that make a `Profile`, then those that make a `Star` in psf.cuh, and then the rest."""
        psf = profiles.psf
        sizes = len(psf.core), psf.core.shape[1], psf.samples_a_pixel, psf.wings.shape[1]
        psf_tables = self.uploads.of(psf, lambda: ((psf.core, "f4"), (psf.wings, "f4"), (sizes, "i4")))
        tables = _uploaded(profiles, (profiles.stars, "f4"), *more)
        return *tables[:5], *psf_tables, *tables[5:]

    def _draw(self, profiles: Profiles, find_owners: bool) -> Array:
        (starts, members), out = profiles.cells, empty(profiles.shape, "i4")
        tables = self._with_stars(profiles, (starts, "i8"), (members, "i4"))
        launch("profiles.draw_profiles", (len(starts) - 1) * BLOCK, *tables, *profiles.shape, find_owners, out)
        return out


def _uploaded(profiles: Profiles, *more: Table) -> tuple[Any, ...]:
    """Returns the four arguments that make a `Profile` in rings.cuh, and then the other tables."""
    tables = upload_all((profiles.ellipses, "f4"), (profiles.starts, "i8"), (profiles.values, "f4"), *more)
    return *tables[:3], profiles.rings_a_pixel, *tables[3:]
