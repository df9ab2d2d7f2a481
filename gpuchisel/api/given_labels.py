"""Label images from elsewhere, for forced photometry."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuchisel.arrays.devices import on_host
from gpuchisel.arrays.sections import sectionwise
from gpuchisel.arrays.types import Shape
from gpuchisel.common.errors import ChiselError
from gpuchisel.inputs.exposure import Calibration
from gpuchisel.inputs.fitsfile import Address, hdu_name, open_fits
from gpuchisel.inputs.planes import read_plane
from gpuchisel.outputs.read import read_findings
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import tables_of_sources
from gpuchisel.settings.params import Params

if TYPE_CHECKING:
    from astropy.table import Table


class GivenLabels(NamedTuple):
    objects: np.ndarray
    clumps: np.ndarray | None = None
    detections: np.ndarray | None = None
    params: Params | None = None
    files: tuple[Path, ...] = ()
    calibration: Calibration = Calibration()
    sources: dict[str, Table] | None = None
    """The tables of their sources, if those are to be measured too."""
    only_sources: bool = False
    """Whether nothing else is wanted, so that a band may lie on other pixels."""
    name: str = "The reference"

    @property
    def shape(self) -> Shape:
        return self.objects.shape


def opened(source: object, budget: int | None = None) -> object:
    """Reads a result's file into its findings. Anything else is returned as it is."""
    if isinstance(source, str | os.PathLike) and _is_a_result(Address.parse(source)):
        return read_findings(source, budget=budget)
    return source


def params_for_bands(reference: Findings) -> Params:
    """Returns the reference's parameters, without those that describe its own image."""
    return replace(reference.params, gain=None, seeing=None, saturation=None, psf=None, psf_oversample=1.0)


def read_labels(source: object, with_sources: bool = False, budget: int | None = None) -> GivenLabels:
    source = opened(source, budget)
    if isinstance(source, Findings):
        maps = source.maps
        clumps = maps.on_host("clumps") if "clumps" in maps else None
        params = params_for_bands(source)
        labels = maps.on_host(source.main_labels), clumps, maps.on_host("detections")
        sources = tables_of_sources(source.tables) if with_sources else None
        return GivenLabels(*labels, params, source.files, source.calibration, sources)

    from_photutils = hasattr(source, "labels")
    plane = read_plane(getattr(source, "data", source) if from_photutils else source, "The label image", budget=budget)

    def whole_numbers(values: np.ndarray, masked: np.ndarray | bool = False, name: str = plane.name) -> np.ndarray:
        values = np.where((values > 0) & np.logical_not(masked), values, 0)
        if values.max() > np.iinfo(np.int32).max or (values.dtype.kind == "f" and (values % 1).any()):
            raise ChiselError(f"{name} is not a label image: its values must be whole numbers below 2^31.")
        return values.astype(np.int32)

    values = sectionwise(whole_numbers, on_host(plane.values), *([] if plane.masked is None else [plane.masked]))
    return GivenLabels(
        values,
        files=(plane.path.absolute(),) if plane.path else (),
        calibration=Calibration(plane.astrometry.wcs),
    )


def _is_a_result(address: Address) -> bool:
    with open_fits(address.path) as hdus:
        return address.hdu is None and any(hdu_name(hdu) in ("OBJECTS", "CLUMPS", "DETECTIONS") for hdu in hdus)
