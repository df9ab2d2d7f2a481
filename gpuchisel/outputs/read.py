"""Reading results back: our files, and those of Gnuastro's NoiseChisel and Segment."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from gpuchisel.arrays.devices import on_host
from gpuchisel.arrays.sections import Sections, distinct_labels, highest, sectionwise
from gpuchisel.arrays.types import Shape
from gpuchisel.backends import cpu_backend
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import from_card, printable
from gpuchisel.common.version import FORMAT_VERSION
from gpuchisel.geometry.tiles import Grid
from gpuchisel.inputs.calibration import calibrated
from gpuchisel.inputs.exposure import ZERO_POINT_FIT, Calibration
from gpuchisel.inputs.fitsfile import card, check_whole, hdu_name, open_fits
from gpuchisel.inputs.header import cards_of, observation_of
from gpuchisel.inputs.limits import fits_in_memory
from gpuchisel.inputs.planes import read_plane
from gpuchisel.inputs.stored import pixels_of, sections_of
from gpuchisel.inputs.structure import is_packed
from gpuchisel.inputs.wcs import from_header
from gpuchisel.outputs.compact import read_grids
from gpuchisel.outputs.layout import (
    FORMAT_KEYWORD,
    KIND_KEYWORD,
    LABEL_MAPS,
    LINES,
    MAP_HDUS,
    STD_KEYWORDS,
    TABLE_HDUS,
    clumps_over_the_image,
)
from gpuchisel.outputs.primary_header import recorded_cards, recorded_notes, recorded_params, recorded_texts
from gpuchisel.products.findings import Findings, Tables
from gpuchisel.products.maps import Maps
from gpuchisel.products.sky_grids import SkyGrids
from gpuchisel.settings.params import make_params
from gpuchisel.stages.state.subtracted import StdRange

if TYPE_CHECKING:
    from astropy.table import Table


def read_findings(path: str | os.PathLike[str], image: Any = None, budget: int | None = None) -> Findings:
    """Reads an output file of ours or of Gnuastro's.

    `image` is the original, for a file that leaves it out. Maps that are too large come as `Sections`.
    """
    path = Path(path).expanduser()
    name = printable(path)
    with open_fits(path) as hdu_list:
        header, hdus = hdu_list[0].header, hdus_by_name(hdu_list, name)
        ours = FORMAT_KEYWORD in header
        if header.get(KIND_KEYWORD) == LINES:
            raise ChiselError(f"{name} holds the lines of a cube, and no image's labels; load reads it.")
        found, grids = {key: hdus[hdu] for key, hdu in MAP_HDUS.items() if hdu in hdus}, read_grids(hdus)
        if not (found.keys() & LABEL_MAPS or (ours and (found or grids))):
            if ours:
                raise ChiselError(f"{name} holds a table alone; open it with astropy's Table.read.")
            raise ChiselError(f"{name} is not an output of gpuchisel, NoiseChisel or Segment: it has no labels.")
        findings = _from_headers(path, header, hdus)
        maps, calibration = _read_maps(found, grids, path, hdu_list, budget)
        if ours:
            calibration = _with_recorded_zero_point(calibration, header)
        tables = _read_tables(hdus) if ours else {}
    _standardise_labels(maps, ours, tables.get("clump_catalog"), findings.counts.get("clumps"))

    if image is not None:
        findings = replace(findings, files=findings.files + _add_image(maps, image))
    if np.isnan(findings.std_range).any():
        deviations = _finite_sample(maps.get("sky_std"), np.nan)
        findings = replace(findings, std_range=StdRange(*np.quantile(deviations, [0, 0.5, 1]).tolist()))
    if math.isnan(findings.sky_level):
        findings = replace(findings, sky_level=float(np.median(_finite_sample(maps.get("sky"), 0))))
    by_sections = any(isinstance(each, Sections) for each in maps.values())
    stated = findings.counts if by_sections else {}
    measured = {"catalog", "clump_catalog"} <= tables.keys()
    return replace(
        findings,
        last_step="measure" if measured else "segment" if "objects" in maps else "detect",
        shape=next(iter(maps.values())).shape,
        calibration=calibration,
        counts={
            key: stated[key] if key in stated else len(distinct_labels(maps[key])) for key in LABEL_MAPS if key in maps
        },
        maps=Maps({}, made=maps),
        sky_grids=grids,
        strips=max(header.get("NPARTS", 2), 2) if by_sections else 1,
        tables=Tables(made=tables if measured else None),
    )


def holds_lines(path: Path) -> bool:
    """Says whether a file is of a cube's lines."""
    with open_fits(path) as hdus:
        return card(hdus[0].header, KIND_KEYWORD) == LINES


def read_headers(path: Path) -> tuple[Findings, fits.Header]:
    """Reads what a whole output says of itself without its pixels, and its primary header."""
    with open_fits(path) as hdu_list:
        header = hdu_list[0].header
        return _from_headers(path, header, hdus_by_name(hdu_list, printable(path))), header


def _with_recorded_zero_point(calibration: Calibration, header: fits.Header) -> Calibration:
    fit = tuple((keyword, header[keyword]) for keyword in ZERO_POINT_FIT if keyword in header)
    return replace(
        calibration, zeropoint=header.get("ZEROPNT"), zeropoint_source=from_card(header["ZPSOURCE"]), zeropoint_fit=fit
    )


def hdus_by_name(hdu_list: fits.HDUList, name: str) -> dict[str, Any]:
    header, hdus = hdu_list[0].header, {hdu_name(hdu): hdu for hdu in hdu_list[1:]}
    if header.get(FORMAT_KEYWORD, 0) > FORMAT_VERSION:
        raise ChiselError(f"{name} has format version {header[FORMAT_KEYWORD]}, which needs a newer gpuchisel.")
    check_whole(hdu_list, name, header.get("NEXTEND") if FORMAT_KEYWORD in header else None)
    if "INPUT" in hdus:  # Segment's name for it
        hdus.setdefault(MAP_HDUS["subtracted"], hdus["INPUT"])
    return hdus


def _read_tables(hdus: dict[str, Any]) -> dict[str, Table]:
    from gpuchisel.outputs.fits_tables import read_table  # slow to import

    return {key: read_table(hdus[hdu]) for key, hdu in TABLE_HDUS.items() if hdu in hdus}


def _from_headers(path: Path, header: fits.Header, hdus: dict[str, Any]) -> Findings:
    """Makes findings from the headers alone. A figure that the file does not state is NaN."""

    def figure(keyword: str) -> float:
        stated = (hdu.header.get(keyword) for hdu in reversed(hdus.values()))
        return next((value for value in stated if isinstance(value, int | float)), math.nan)

    ours = FORMAT_KEYWORD in header
    labels = {name: hdus[MAP_HDUS[name]].header for name in LABEL_MAPS if MAP_HDUS[name] in hdus}
    return Findings(
        last_step="detect",
        name=printable(path),
        shape=(0, 0),
        calibration=Calibration(),
        files=(path.absolute(), *map(Path, recorded_texts(header, "SOURCE"))),
        params=recorded_params(header) if ours else make_params("gnuastro", {}),
        backend=header["BACKEND"] if ours else "gnuastro",
        notes=recorded_notes(header),
        sky_level=header.get("SKYLEVEL", math.nan) if ours else math.nan,
        std_range=StdRange(*map(figure, STD_KEYWORDS)),
        counts={name: each["NUMLABS"] for name, each in labels.items() if "NUMLABS" in each}
        | ({"sources": header["NSOURCES"]} if "NSOURCES" in header else {}),
        sn_threshold=figure("DETSN"),
        clump_sn_threshold=figure("CLUMPSN"),
        maps=Maps({}),
    )


def _read_maps(
    found: dict[str, Any], grids: SkyGrids | None, path: Path, hdu_list: fits.HDUList, budget: int | None
) -> tuple[dict[str, np.ndarray], Calibration]:
    header, name = hdu_list[0].header, printable(path)
    shapes = [each.shape for each in (*found.values(), *(grids.maps.values() if grids else ()))]
    whole = "NPARTS" not in header and all(fits_in_memory(each, budget) for each in shapes)
    whole = whole or is_packed(path) or len(set(shapes)) > 1
    maps = {key: grids.render(key, by_sections=not whole) for key in grids.maps} if grids else {}
    for key, hdu in found.items():
        plain = _as_labels if key in LABEL_MAPS else _as_floats
        if whole:
            values = pixels_of(hdu, name)
            maps[key] = plain(np.asarray(values), np.ma.getmask(values))
        else:
            sections, masked = sections_of(path, hdu_list.index(hdu), hdu, name, (slice(None),) * 2, hdu.shape)
            maps[key] = sectionwise(plain, sections, *([] if masked is None else [masked]))
    shape = max((array.shape for array in maps.values()), key=math.prod)
    for key, array in maps.items():
        if array.shape != shape:
            maps[key] = _untiled(array, shape, header)
    ours = FORMAT_KEYWORD in header

    own = recorded_cards(header) if ours else cards_of(header)
    cards = cards_of(next(iter(found.values())).header) if found else {}
    cards |= {"BUNIT": own["INUNIT"]} if ours and "INUNIT" in own else {}
    astrometry = from_header(cards, (1, 2), shape, name, hdu_list)
    return maps, calibrated(dict(observation_of(own)) | cards, astrometry, shape, None, None).calibration


def _as_labels(values: np.ndarray, masked: Any = False) -> np.ndarray:
    labels = (np.nan_to_num(values) if values.dtype.kind == "f" else values).astype(np.int32)
    return np.where(masked, 0, labels) if np.any(masked) else labels


def _as_floats(values: np.ndarray, masked: Any = False) -> np.ndarray:
    return (
        np.where(masked, np.float32(np.nan), values.astype(np.float32)) if np.any(masked) else values.astype(np.float32)
    )


def _standardise_labels(maps: dict[str, np.ndarray], ours: bool, clump_catalog: Any, clumps: int | None) -> None:
    """Brings a file's labels into our form.

    Gnuastro's detections may be all 1, and its Segment writes none; `noobjects` writes no objects.
    """
    labelled = maps.get("detections", maps.get("objects", maps.get("clumps")))
    if labelled is None:
        return
    if "detections" not in maps or (not ours and highest(labelled) <= 1):
        backend = cpu_backend()
        detected = backend.select(backend.import_labels(np.asarray(labelled) != 0, 1))
        maps["detections"] = backend.export_labels(backend.label(detected, 8), to_host=True)
    if "clumps" in maps:
        maps["clumps"] = clumps_over_the_image(
            maps["clumps"], maps.setdefault("objects", maps["detections"]), clump_catalog, clumps
        )
    elif "objects" in maps:
        maps["clumps"] = sectionwise(np.zeros_like, maps["objects"])


def _untiled(values: np.ndarray, shape: Shape, header: fits.Header) -> np.ndarray:
    """Returns an image from Gnuastro's --oneelempertile, by the tiling that its header records."""
    size, channels = (tuple(map(int, str(header[key]).split(",")))[::-1] for key in ("tilesize", "numchannels"))
    grid = Grid.cut(shape, (size[0], size[-1]), (channels[0], channels[-1]), float(header["remainderfrac"]), "ends")
    return cpu_backend().export_image(grid.map(values), 0.0, 1.0, to_host=True)


def _add_image(maps: dict[str, np.ndarray], image: Any) -> tuple[Path, ...]:
    first = next(iter(maps.values()))
    plane = read_plane(image, "The image", budget=1 if isinstance(first, Sections) else None)
    if plane.values.shape != first.shape:
        raise ChiselError(f"{plane.name} does not have the shape of the labels that it is to go with.")
    subtracted = (
        sectionwise(np.subtract, on_host(plane.values), maps["sky"]) if "sky" in maps else on_host(plane.values)
    )
    maps["subtracted"] = sectionwise(_as_floats, subtracted, *([] if plane.masked is None else [plane.masked]))
    return (plane.path.absolute(),) if plane.path else ()


def _finite_sample(array: np.ndarray | None, otherwise: float) -> np.ndarray:
    values = (
        np.zeros(0)
        if array is None
        else array[:: max(len(array) // 100, 1), ::7]
        if isinstance(array, Sections)
        else array.ravel()[::7]
    )
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.array([otherwise])
