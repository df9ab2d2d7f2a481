"""The primary sources as a FITS_LDAC catalogue, under the names that SCAMP and PSFEx look for."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from gpuchisel.common.errors import UsageError
from gpuchisel.common.text import printable
from gpuchisel.inputs.structure import BLOCK
from gpuchisel.outputs.hdus import extension_header, header_bytes
from gpuchisel.outputs.plain_tables import table_header, table_rows
from gpuchisel.outputs.primary_header import observation_cards, primary_cards
from gpuchisel.products.cutouts import Cutter
from gpuchisel.products.findings import Findings
from gpuchisel.products.plain_table import PlainTable
from gpuchisel.stages.sources.flags import Flags

if TYPE_CHECKING:
    from astropy.table import Table

LEAST_SIDE = 35  # pixels, of a VIGNET: the size that PSFEx's users usually give
SIDE_IN_FWHMS = 10  # the same in poor seeing, so that it holds the star's wings
MISSING = -1e30  # SExtractor's mark for a pixel with no data
PIXELS_AT_ONCE = 2_000_000  # of the VIGNETs, which bounds the memory
SEXTRACTOR_FLAGS = {Flags.BLENDED: 1, Flags.SATURATED: 4, Flags.EDGE: 8, Flags.BLANK_CORE: 16, Flags.UNSETTLED: 32}
DEBLENDED = 2  # SExtractor's flag for a source that was split from another


def check_one_exposure(files: Iterable[Path], path: Path) -> None:
    if len(set(files)) > 1:
        raise UsageError(f"SCAMP takes {printable(path)} for one exposure, so it can hold only the chips of one file.")


def write_ldac(file: IO[bytes], chips: Iterable[Findings]) -> None:
    """Writes the chips of one exposure, in their order. Only one is held at a time."""
    for number, findings in enumerate(chips):
        if number == 0:
            file.write(header_bytes(primary_cards(findings, {})))
        _write_image_header(file, findings)
        _write_objects(file, findings)


def _write_objects(file: IO[bytes], findings: Findings) -> None:
    table, cutter = findings.tables["sources"], Cutter(findings)
    rows = table[table["primary"] & (table["flux"] > 0) & np.isfinite(table["x_err"])]
    rows["flags"] = _their_flags(rows)
    side = max(round(SIDE_IN_FWHMS * cutter.model.psf.fwhm) | 1, LEAST_SIDE)

    def chunk(chosen: Table) -> PlainTable:
        squares = np.nan_to_num(cutter.squares(np.asarray(chosen["id"]) - 1, side), nan=MISSING)
        return PlainTable(_columns(chosen) | {"VIGNET": squares.astype("f4")})

    file.write(table_header("LDAC_OBJECTS", chunk(rows[:0]), len(rows)))
    step, written = max(PIXELS_AT_ONCE // side**2, 1), 0
    for first in range(0, len(rows), step):
        written += file.write(table_rows(chunk(rows[first : first + step])).tobytes())
    file.write(bytes(-written % BLOCK))


def _write_image_header(file: IO[bytes], findings: Findings) -> None:
    (height, width), params = findings.shape, findings.params
    cards: list[tuple[Any, ...]] = [
        ("SIMPLE", True),
        ("BITPIX", -32),
        ("NAXIS", 2),
        ("NAXIS1", width),
        ("NAXIS2", height),
    ]
    cards += (dict(observation_cards(findings)) | dict(findings.calibration.cards)).items()
    cards += [
        ("SEXBKGND", findings.sky_level),
        ("SEXBKDEV", findings.std_range.median),
        ("SEXGAIN", params.gain or 0.0),
    ]
    if params.saturation is not None:
        cards.append(("SEXSATLV", params.saturation))
    text = header_bytes(cards).rstrip()
    text += b" " * (-len(text) % 80)
    about = [("TFIELDS", 1), ("TTYPE1", "Field Header Card"), ("TFORM1", f"{len(text)}A")]
    about += [("TDIM1", f"(80, {len(text) // 80})"), ("EXTNAME", "LDAC_IMHEAD")]
    file.write(extension_header("BINTABLE", 8, (1, len(text)), about) + text + bytes(-len(text) % BLOCK))


def _their_flags(rows: Table) -> np.ndarray:
    """Converts the flags to SExtractor's."""
    flags = np.asarray(rows["flags"])
    raised = (theirs * (flags & ours > 0) for ours, theirs in SEXTRACTOR_FLAGS.items())
    return sum(raised, DEBLENDED * _are_deblended(rows))


def _are_deblended(rows: Table) -> np.ndarray:
    """Marks the sources whose apertures overlap within one detection.

    Sharing a detection is not enough: ours reach far into the wings, and PSFEx rejects each star that has this flag.
    """
    from scipy.spatial import cKDTree

    places, radii = np.column_stack([rows["x"], rows["y"]]), np.asarray(rows["aperture_radius"])
    labels, marked = np.asarray(rows["detection_id"]), np.zeros(len(rows), bool)
    if len(rows) > 1:
        distance, nearest = (each[:, 1] for each in cKDTree(places).query(places, 2))
        touching = (distance < radii + radii[nearest]) & (labels == labels[nearest]) & (labels > 0)
        marked[touching] = marked[nearest[touching]] = True
    return marked


def _columns(rows: Table) -> dict[str, np.ndarray]:
    """Converts the sources' columns to SExtractor's.

    FLUX_APER, by which PSFEx scales its stars, is the first aperture if there is one, and otherwise the total.
    """
    aperture = "flux_aper_1" if "flux_aper_1" in rows.colnames else "flux"
    zeros, axes = np.zeros(len(rows)), {"X": "x", "Y": "y"}
    errors = ("err_major", "err_minor") if "err_major" in rows.colnames else ("x_err", "y_err")  # as in format 2
    columns = {
        "NUMBER": ("i4", rows["id"]),
        **{f"{axis}{kind}_IMAGE": ("f8", rows[f"{n}_image"]) for kind in ("", "WIN") for axis, n in axes.items()},
        "ERRAWIN_IMAGE": ("f4", rows[errors[0]]),
        "ERRBWIN_IMAGE": ("f4", rows[errors[1]]),
        "ERRTHETAWIN_IMAGE": ("f4", rows["err_angle"] if "err_angle" in rows.colnames else zeros),
        "ALPHAWIN_J2000": ("f8", rows["ra"]),
        "DELTAWIN_J2000": ("f8", rows["dec"]),
        "FLUX_AUTO": ("f4", rows["flux_kron"]),
        "FLUXERR_AUTO": ("f4", rows["flux_kron_err"]),
        "FLUX_APER": ("f4", rows[aperture]),
        "FLUXERR_APER": ("f4", rows[f"{aperture}_err"]),
        "FLUX_RADIUS": ("f4", rows["radius_50"]),
        "FWHM_IMAGE": ("f4", rows["fwhm"]),
        "ELONGATION": ("f4", 1 / rows["axis_ratio"]),
        "SNR_WIN": ("f4", rows["peak_sn"]),
        "CLASS_STAR": ("f4", np.nan_to_num(np.asarray(rows["star_score"]), nan=0.5)),
        "FLAGS": ("i2", rows["flags"]),
    }
    return {name: np.asarray(values, dtype) for name, (dtype, values) in columns.items()}
