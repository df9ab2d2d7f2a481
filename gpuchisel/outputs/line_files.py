"""The FITS file of what was found in a cube: writing it, and reading it back."""

from __future__ import annotations

from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.table import Table

from gpuchisel.common.atomic import check_target
from gpuchisel.common.errors import UsageError
from gpuchisel.common.text import printable, to_card
from gpuchisel.geometry.cubes import Field
from gpuchisel.inputs.calibration import calibrated
from gpuchisel.inputs.cube_calibration import CubeCalibration
from gpuchisel.inputs.cube_voxels import Layout, check_size, read_voxels
from gpuchisel.inputs.fitsfile import open_fits
from gpuchisel.inputs.header import cards_of, observation_of
from gpuchisel.inputs.spectral_axis import read_spectral_axis
from gpuchisel.inputs.stored import pixels_of
from gpuchisel.inputs.structure import is_packed
from gpuchisel.inputs.wcs import from_header
from gpuchisel.outputs.fits_tables import read_table
from gpuchisel.outputs.hdus import header_bytes, write_image
from gpuchisel.outputs.layout import KIND_KEYWORD, LINES
from gpuchisel.outputs.plain_tables import unit_text
from gpuchisel.outputs.primary_header import (
    FIRST_CARDS,
    note_cards,
    recorded_cards,
    recorded_notes,
    recorded_texts,
    text_cards,
)
from gpuchisel.outputs.read import hdus_by_name
from gpuchisel.outputs.table_files import (
    TILED,
    check_table_target,
    endings,
    format_of,
    write_lone_table,
    write_table,
    writing,
)
from gpuchisel.products.line_views import moment_map
from gpuchisel.products.lines import LineFindings
from gpuchisel.stages.lines.voxels import Owned

HDUS = ("SOURCES", "LABELS", "SUBTRACTED", "NOISE", "CHANNELS", "MOMENT0", "MOMENT1", "MOMENT2")
SETTINGS = ("BACKEND", "NFALSE", "RESOLUT")
"""The cards that say how it was made."""


def check_lines_target(path: Path, overwrite: bool, inputs: Any) -> None:
    if endings(path)[1].lower() == TILED:
        raise UsageError(f"{printable(path)} cannot be written: cubes are not compressed in tiles; choose .fits.gz.")
    check_table_target(path, overwrite, inputs)


def write_lines(found: LineFindings, path: Path, overwrite: bool) -> None:
    """Writes everything as FITS or, for a name that ends like a table, the sources alone."""
    check_lines_target(path, overwrite, found.files)
    if format_of(path) != "fits":
        return write_lone_table(found.sources, "SOURCES", path, overwrite, found.files)
    check_target(path, overwrite, found.files)
    calibration, (depth, height, width) = found.calibration, found.values.shape
    unit = [] if calibration.sky.unit is None else [("BUNIT", unit_text(calibration.sky.unit))]
    first = {KIND_KEYWORD: LINES, "INPUT": found.name, **found.cards, **dict(calibration.sky.observation)}
    first = {keyword: to_card(value) if isinstance(value, str) else value for keyword, value in first.items()}
    records = [*note_cards(found.notes), *text_cards("SOURCE", dict.fromkeys(map(str, found.files)))]
    with writing(path, overwrite, sync=False) as file:
        file.write(header_bytes([*FIRST_CARDS, *first.items(), *records, ("NEXTEND", len(HDUS))]))
        write_table(file, "SOURCES", found.sources)
        wcs = list(calibration.cards((0, 0, 0)).items())
        _write_labels(file, found, [("EXTNAME", "LABELS"), ("NUMLABS", len(found.masks)), *wcs])
        write_image(file, found.values, [("EXTNAME", "SUBTRACTED"), *unit, *wcs])
        planes = found.noise.planes if len(found.noise.planes) == depth else found.noise.planes[0]
        write_image(file, planes, [("EXTNAME", "NOISE"), *calibration.cards((0,) * planes.ndim).items()])
        beams = np.full(depth, np.nan) if calibration.beams is None else calibration.beams
        channels = Table({"noise": found.noise.first + found.noise.second, "beam": beams}, units={"beam": "pix"})
        write_table(file, "CHANNELS", channels)
        for order in range(3):
            moment = moment_map(found, order, None)
            about = [
                ("EXTNAME", f"MOMENT{order}"),
                ("BUNIT", unit_text(moment.unit)),
                *calibration.cards((0, 0)).items(),
            ]
            write_image(file, moment.data.astype(np.float32).reshape(height, width), about)


def _write_labels(file: IO[bytes], found: LineFindings, cards: list[tuple[Any, ...]]) -> None:
    """Writes the labels in the narrowest integers that hold them."""
    count = len(found.masks)
    write_image(file, found.labels(np.uint8 if count < 2**8 else np.int16 if count < 2**15 else np.int32), cards)


def read_lines_file(path: Path) -> LineFindings:
    name = printable(path)
    with open_fits(path, mapped=False) as hdu_list:
        primary, hdus = hdu_list[0].header, hdus_by_name(hdu_list, name)
        own, header, shape = recorded_cards(primary), cards_of(hdus["SUBTRACTED"].header), hdus["SUBTRACTED"].shape
        check_size(name, shape, more_bytes=0)
        labels = pixels_of(hdus["LABELS"], name).ravel()
        voxels = np.flatnonzero(labels)
        masks = Owned(voxels, labels[voxels].astype(np.int64) - 1).by_source()
        layout = Layout(shape, (0, 1, 2), (0, 0, 0))
        values = read_voxels(lambda index: pixels_of(hdus["SUBTRACTED"], name, index), layout, is_packed(path))
        planes = pixels_of(hdus["NOISE"], name).reshape(-1, *shape[1:])
        channels, sources = read_table(hdus["CHANNELS"]), read_table(hdus["SOURCES"])
    astrometry = from_header(header, (1, 2), shape[1:], name)
    sky = calibrated(dict(observation_of(own)) | header, astrometry, shape[1:], None, None).calibration
    beams = None if np.isnan(channels["beam"]).all() else np.asarray(channels["beam"])
    return LineFindings(
        name=name,
        values=values,
        noise=Field.of(planes, np.arange(shape[0]) * (len(planes) > 1), np.asarray(channels["noise"]), 0.0),
        masks=masks,
        sources=sources,
        calibration=CubeCalibration(shape[0], sky, read_spectral_axis(header, 3, None, []), beams),
        files=(path.absolute(), *map(Path, recorded_texts(primary, "SOURCE"))),
        notes=recorded_notes(primary),
        cards={keyword: own[keyword] for keyword in SETTINGS},
    )
