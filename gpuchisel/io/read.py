"""Reading results back: our files, and those of Gnuastro's NoiseChisel and Segment."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from gpuchisel.backends import cpu_backend
from gpuchisel.errors import ChiselError
from gpuchisel.exposure import Calibration
from gpuchisel.host.arrays import on_host
from gpuchisel.host.tiles import Grid, Shape
from gpuchisel.io.compact import GRID_HDUS, SkyGrids
from gpuchisel.io.fitsfile import check_whole, hdu_name, open_fits, pixels_of
from gpuchisel.io.header import parse_unit, read_calibration
from gpuchisel.io.layout import (
    FORMAT_KEYWORD,
    LABEL_MAPS,
    MAP_HDUS,
    STD_KEYWORDS,
    TABLE_HDUS,
    clumps_over_the_image,
)
from gpuchisel.io.limits import check_size
from gpuchisel.io.planes import read_plane
from gpuchisel.io.record import recorded_params, recorded_texts
from gpuchisel.io.text import from_card, printable
from gpuchisel.maps import Maps
from gpuchisel.params import make_params
from gpuchisel.results import Detection, Facts, Result, Segmentation
from gpuchisel.stages.field import StdRange
from gpuchisel.version import FORMAT_VERSION


def load(path: str | os.PathLike[str], *, image: Any = None) -> Any:
    """Read a `Detection`, a `Segmentation` or a `Result`, whichever the file holds.

    Parameters
    ----------
    path : path
        A FITS file from gpuchisel, or from Gnuastro's NoiseChisel or Segment.
    image : path or array, optional
        The original image, for a compact or raw file, which leaves it out.
    """
    path = Path(path).expanduser()
    name = printable(path)
    with open_fits(path) as hdu_list:
        header, hdus = hdu_list[0].header, {hdu_name(hdu): hdu for hdu in hdu_list[1:]}
        ours = FORMAT_KEYWORD in header
        if header.get(FORMAT_KEYWORD, 0) > FORMAT_VERSION:
            raise ChiselError(f"{name} has format version {header[FORMAT_KEYWORD]}, which needs a newer gpuchisel.")
        check_whole(hdu_list, name, header.get("NEXTEND") if ours else None)
        if "INPUT" in hdus:  # Segment's name for it
            hdus.setdefault(MAP_HDUS["subtracted"], hdus["INPUT"])
        found = {key: hdus[hdu] for key, hdu in MAP_HDUS.items() if hdu in hdus}
        grids = SkyGrids.from_hdus(hdus) if GRID_HDUS["sky"] in hdus else None
        if not (found.keys() & LABEL_MAPS or (ours and (found or grids))):
            raise ChiselError(f"{name} is not an output of gpuchisel, NoiseChisel or Segment: it has no labels.")
        maps, calibration = _read_maps(found, grids, name, header)
        if ours:
            calibration = replace(
                calibration, zeropoint=header.get("ZEROPNT"), zeropoint_source=from_card(header["ZPSOURCE"])
            )
        tables = [_read_table(hdus[hdu]) for hdu in TABLE_HDUS if hdu in hdus and ours]
        keywords = {key: value for hdu in hdus.values() for key, value in _figures(hdu.header).items()}
        params = recorded_params(header) if ours else make_params("gnuastro", {})

    files = (path.absolute(), *map(Path, recorded_texts(header, "SOURCE")))
    if image is not None:
        files += _add_image(maps, image)
    facts = _facts(name, maps, calibration, files, grids, keywords | dict(header if ours else {}))
    return _result(
        facts,
        maps,
        keywords,
        tables,
        params=params,
        backend=header["BACKEND"] if ours else "gnuastro",
        notes=recorded_texts(header, "NOTE"),
    )


def _figures(header: fits.Header) -> dict[str, float]:
    return {key: header[key] for key in (*STD_KEYWORDS, "DETSN", "CLUMPSN") if isinstance(header.get(key), int | float)}


def _read_maps(
    found: dict[str, Any], grids: SkyGrids | None, name: str, header: fits.Header
) -> tuple[dict[str, np.ndarray], Calibration]:
    maps = {key: grids.render(key) for key in grids.maps} if grids else {}
    for key, hdu in found.items():
        check_size(name, hdu.shape)
        values = pixels_of(hdu, name)
        if key in LABEL_MAPS:
            values = np.ma.filled(values, 0)
            maps[key] = (np.nan_to_num(values) if values.dtype.kind == "f" else values).astype(np.int32)
        else:
            maps[key] = values.astype(np.float32)
    shape = max((array.shape for array in maps.values()), key=math.prod)
    for key, array in maps.items():
        if array.shape != shape:
            maps[key] = _untiled(array, shape, header)
    ours = FORMAT_KEYWORD in header
    _standardise_labels(maps, ours)

    calibration = read_calibration(next(iter(found.values())).header, (1, 2))[0] if found else Calibration()
    if calibration.unit is None and (unit := parse_unit(header.get("INUNIT"))) is not None:
        calibration = replace(calibration, unit=unit, cards=(*calibration.cards, ("BUNIT", header["INUNIT"])))
    return maps, calibration


def _standardise_labels(maps: dict[str, np.ndarray], ours: bool) -> None:
    """Gnuastro's detections may be all 1, and its Segment writes none; `noobjects` writes no objects."""
    labelled = maps.get("detections", maps.get("objects", maps.get("clumps")))
    if labelled is None:
        return
    if "detections" not in maps or (not ours and labelled.max() <= 1):
        backend = cpu_backend()
        detected = backend.select(backend.import_labels((labelled != 0).astype(np.int32), 1))
        maps["detections"] = backend.export_labels(backend.label(detected, 8), to_host=True)
    if "clumps" in maps:
        maps["clumps"] = clumps_over_the_image(maps["clumps"], maps.setdefault("objects", maps["detections"]))
    elif "objects" in maps:
        maps["clumps"] = np.zeros_like(maps["objects"])


def _untiled(values: np.ndarray, shape: Shape, header: fits.Header) -> np.ndarray:
    """An image from Gnuastro's --oneelempertile, by the tiling that its header records."""
    size, channels = (tuple(map(int, str(header[key]).split(",")))[::-1] for key in ("tilesize", "numchannels"))
    grid = Grid.cut(shape, (size[0], size[-1]), (channels[0], channels[-1]), float(header["remainderfrac"]), "ends")
    return cpu_backend().export_image(grid.map(values), 0.0, 1.0, to_host=True)


def _add_image(maps: dict[str, np.ndarray], image: Any) -> tuple[Path, ...]:
    plane = read_plane(image, "The image")
    if plane.values.shape != next(iter(maps.values())).shape:
        raise ChiselError(f"{plane.name} does not have the shape of the labels that it is to go with.")
    subtracted = (on_host(plane.values) - maps.get("sky", np.float32(0))).astype(np.float32)
    maps["subtracted"] = subtracted if plane.masked is None else np.where(plane.masked, np.float32(np.nan), subtracted)
    return (plane.path.absolute(),) if plane.path else ()


def _read_table(hdu: Any) -> Any:
    from astropy.table import Table

    table = Table.read(hdu, mask_invalid=False, unit_parse_strict="silent")
    table.meta.pop("EXTNAME", None)
    table = Table(table.as_array(), meta=table.meta)  # in native byte order, and free of the file
    for number, column in enumerate(table.itercols(), 1):
        column.unit = parse_unit(hdu.header.get(f"TUNIT{number}"))
        column.description = from_card(table.meta.pop(f"TCOMM{number}", "")) or None
    return table


def _facts(
    name: str,
    maps: dict[str, np.ndarray],
    calibration: Calibration,
    files: tuple[Path, ...],
    grids: SkyGrids | None,
    keywords: dict[str, Any],
) -> Facts:
    def finite_sample(key: str) -> np.ndarray:
        values = maps[key].ravel()[::7] if key in maps else np.zeros(0)
        return (
            values[np.isfinite(values)] if np.isfinite(values).any() else np.array([np.nan if key == "sky_std" else 0])
        )

    if all(key in keywords for key in STD_KEYWORDS):
        std_range = StdRange(*(keywords[key] for key in STD_KEYWORDS))
    else:
        std_range = StdRange(*np.quantile(finite_sample("sky_std"), [0, 0.5, 1]).tolist())
    sky_level = keywords["SKYLEVEL"] if "SKYLEVEL" in keywords else float(np.median(finite_sample("sky")))
    counts = {key: len(np.unique(maps[key][maps[key] > 0])) for key in LABEL_MAPS if key in maps}
    return Facts(name, next(iter(maps.values())).shape, calibration, files, sky_level, std_range, counts, grids)


def _result(
    facts: Facts, maps: dict[str, np.ndarray], keywords: dict[str, float], tables: list[Any], **details: Any
) -> Detection:
    no_sample = np.empty(0, np.float32)
    result = Detection(
        timings={},
        sn_threshold=keywords.get("DETSN", math.nan),
        sn_sample=no_sample,
        _facts=facts,
        _maps=Maps({}, made=maps),
        **details,
    )
    if "objects" in maps:
        result = result._continued(
            Segmentation, clump_sn_threshold=keywords.get("CLUMPSN", math.nan), clump_sn_sample=no_sample
        )
    return result._continued(Result, _measure=lambda: (tables[0], tables[1])) if len(tables) == 2 else result
