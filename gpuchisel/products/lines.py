"""The record of what was found in a cube, and its table of sources."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.version import FORMAT_VERSION
from gpuchisel.geometry.cubes import Field
from gpuchisel.inputs.celestial import ellipses_on_the_sky, sky_positions
from gpuchisel.inputs.cube_calibration import CubeCalibration
from gpuchisel.inputs.spectral_axis import KM_S
from gpuchisel.products.columns import COLUMNS, INPUT, Descriptions
from gpuchisel.products.plain_table import PlainTable
from gpuchisel.stages.lines import Emission
from gpuchisel.stages.lines.measuring import Cubelet, Voxels, measured
from gpuchisel.stages.lines.voxels import neighbours_of
from gpuchisel.stages.sources.flags import Flags, combined

if TYPE_CHECKING:
    from astropy.table import Table

FLUX, WIDTH = "flux", "width"
"""Stand for the units that depend on what the header says."""
LINE_COLUMNS: Descriptions = {
    "id": ("i4", None, "Label in labels; the highest flux is 1"),
    **{name: COLUMNS[name] for name in ("x", "y")},
    "z": ("f8", units.pix, "Centroid channel, from 0"),
    **{name: COLUMNS[name] for name in ("ra", "dec")},
    "frequency": ("f8", units.Hz, "Of the centroid"),
    "wavelength": ("f8", units.AA, "Of the centroid: in air if the cube's axis is"),
    "velocity": ("f8", KM_S, "Of the centroid, in the convention that VELCONV names"),
    "redshift": ("f8", None, "Of the centroid"),
    "flux": ("f8", FLUX, "Of the line, within its mask"),
    "flux_err": ("f8", FLUX, "Error of the flux, with correlated noise"),
    "sn": COLUMNS["sn"],
    "reliability": ("f4", None, "Chance that noise makes no source as significant anywhere in the cube"),
    "w20": ("f4", WIDTH, "Full width of the line at 20% of its peak"),
    "w50": ("f4", WIDTH, "Full width of the line at half its peak"),
    **{name: COLUMNS[name] for name in ("semi_major", "semi_minor", "position_angle")},
    **{name: COLUMNS[name] for name in ("semi_major_sky", "semi_minor_sky", "position_angle_sky")},
    "flux_sum": ("f8", INPUT, "Plain sum of the voxels"),
    "peak": ("f4", INPUT, "Highest voxel"),
    "voxels": ("i8", None, "Number of voxels in the mask"),
    "area": ("i4", units.pix, "Number of pixels that the mask covers"),
    **{name: COLUMNS[name] for name in ("xmin", "xmax", "ymin", "ymax")},
    "zmin": ("i4", units.pix, "First channel, from 0"),
    "zmax": ("i4", units.pix, "Last channel, from 0"),
    "flags": ("i2", None, "1 edge, 2 blanks, 4 touches another source, 8 not positive, 16384 on a continuum"),
}
MEASURED = (
    *("x", "y", "z", "flux", "flux_err", "flux_sum", "peak", "voxels", "area", "low20", "high20", "low50", "high50"),
    *("semi_major", "semi_minor", "position_angle", "xmin", "xmax", "ymin", "ymax", "zmin", "zmax"),
)
"""What `measured` gives."""


@dataclass(frozen=True, eq=False, repr=False)
class LineFindings:
    name: str
    values: np.ndarray
    """The cube less its continuum, in the input's units."""
    noise: Field
    masks: list[np.ndarray]
    """The voxels of each source, in the order of their ids."""
    sources: Table
    calibration: CubeCalibration
    files: tuple[Path, ...]
    notes: list[str]
    cards: dict[str, Any]
    """How it was made."""

    def mask_of(self, number: object) -> np.ndarray:
        if not isinstance(number, int | np.integer) or not 1 <= number <= len(self.masks):
            raise ChiselError(f"There is no source {number}; the highest id is {len(self.masks)}.")
        return self.masks[number - 1]

    def labels(self, dtype: type = np.int32) -> np.ndarray:
        labels: np.ndarray = np.zeros(self.values.shape, dtype)
        for number, voxels in enumerate(self.masks, 1):
            labels.ravel()[voxels] = number
        return labels


def line_table(cube: Voxels, emission: Emission, calibration: CubeCalibration) -> tuple[Table, list[np.ndarray]]:
    """Measures every source. Returns the table, and each row's voxels that are not blank."""
    masks = emission.masks.by_source()
    rows = [measured(cube, Cubelet.of(cube, voxels)) for voxels in masks]
    columns = {name: np.array([row[name] for row in rows], float) for name in MEASURED}
    columns["reliability"] = np.exp(-np.exp(emission.log_false))
    columns["flags"] = _flags(columns, cube.values.shape, emission)
    order = np.argsort(-columns["flux"], kind="stable")
    order = order[columns["voxels"][order] > 0]
    columns = {name: column[order] for name, column in columns.items()} | {"id": np.arange(1, len(order) + 1)}
    on_the_sky, frame = _on_the_sky(columns, calibration)
    columns |= on_the_sky | _along_the_spectrum(columns, calibration) | {"sn": columns["flux"] / columns["flux_err"]}

    axis = dict(calibration.spectral.cards)
    meta = {"CHISELFV": FORMAT_VERSION, **({"RADESYS": frame} if frame else {}), **dict(calibration.sky.observation)}
    meta |= {"VELCONV": calibration.spectral.convention} if axis else {}
    meta |= {keyword: axis[keyword] for keyword in ("SPECSYS", "RESTFRQ") if keyword in axis}
    stated = {FLUX: calibration.to_flux().unit, WIDTH: KM_S if axis else units.pix}
    arrays, labels = {}, {}
    for name, (kind, unit, description) in LINE_COLUMNS.items():
        unit = calibration.sky.unit if unit is INPUT else stated[unit] if isinstance(unit, str) else unit
        arrays[name], labels[name] = columns[name].astype(kind), (unit, description)
    table = PlainTable(arrays, meta, labels).as_astropy()
    return table, [masks[row][np.isfinite(cube.values.take(masks[row]))] for row in order]


def _flags(columns: dict[str, np.ndarray], shape: tuple[int, int, int], emission: Emission) -> np.ndarray:
    order = np.argsort(emission.masks.voxels)
    voxels, owners = emission.masks.voxels[order], emission.masks.owners[order]
    touching = np.zeros(len(columns["x"]), bool)
    for neighbours in neighbours_of(voxels, shape).T:
        touching[owners[(neighbours >= 0) & (owners[neighbours] != owners)]] = True
    at_the_edge = [
        (columns[f"{a}min"] == 0) | (columns[f"{a}max"] == side - 1) for a, side in zip("zyx", shape, strict=True)
    ]
    raised = {
        Flags.EDGE: np.any(at_the_edge, axis=0),
        Flags.BLANKS: columns["voxels"] < np.bincount(owners),
        Flags.BLENDED: touching,
        Flags.NOT_POSITIVE: ~(columns["flux"] > 0),
        Flags.CONTINUUM: emission.evened.with_continuum[tuple(np.rint(columns[a]).astype(int) for a in "yx")],
    }
    return combined(raised)


def _on_the_sky(
    columns: dict[str, np.ndarray], calibration: CubeCalibration
) -> tuple[dict[str, np.ndarray], str | None]:
    """Gives the columns that need a celestial WCS, and its frame."""
    wcs, x, y, names = calibration.sky.wcs, columns["x"], columns["y"], ("semi_major", "semi_minor", "position_angle")
    positions = sky_positions(wcs, x, y)
    right, above = (positions.offsets_to(sky_positions(wcs, *at)) for at in ((x + 1, y), (x, y + 1)))
    ellipse = ellipses_on_the_sky(right, above, *(columns[name] for name in names))
    found = {f"{name}_sky": column for name, column in zip(names, ellipse, strict=True)}
    return found | {"ra": positions.ra, "dec": positions.dec}, positions.frame


def _along_the_spectrum(columns: dict[str, np.ndarray], calibration: CubeCalibration) -> dict[str, np.ndarray]:
    axis, z = calibration.spectral, columns["z"]
    found = {"frequency": axis.frequency(z), "wavelength": axis.wavelength(z), "velocity": axis.velocity(z)}
    for share in 20, 50:
        low, high = columns[f"low{share}"], columns[f"high{share}"]
        found[f"w{share}"] = axis.width(low, high) if axis.cards else high - low
    return found | {"redshift": axis.rest / found["frequency"] - 1}
