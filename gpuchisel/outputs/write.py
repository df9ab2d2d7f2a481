"""Writing what a run found."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from gpuchisel.arrays.sections import as_sections, highest, sectionwise
from gpuchisel.backends import cpu_backend
from gpuchisel.backends.numpy.buffers import recycling
from gpuchisel.common.atomic import check_target, replacing
from gpuchisel.common.background import submit
from gpuchisel.common.errors import ChiselError, UsageError
from gpuchisel.common.text import printable
from gpuchisel.inputs.wcs import lookup_tables
from gpuchisel.outputs import catalogs, plots
from gpuchisel.outputs.compact import write_grid
from gpuchisel.outputs.hdus import PIXELS_AT_ONCE, header_bytes, write_compressed_image, write_hdu, write_image
from gpuchisel.outputs.layout import LABEL_MAPS, MAP_HDUS, ORDER, STD_KEYWORDS, TABLE_HDUS, clumps_within_objects
from gpuchisel.outputs.primary_header import primary_cards
from gpuchisel.outputs.table_files import TILED, check_format, endings, format_of, write_table, writing
from gpuchisel.products.findings import TABLES, Findings, Step
from gpuchisel.settings import checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Writer = Callable[[IO[bytes]], object]


@dataclass(frozen=True)
class WriteOptions:
    overwrite: bool = False
    compact: bool = False
    raw: bool = False
    steps: bool = False
    """Also write the intermediate images and their picture."""
    sky_only: bool = False
    sources: bool = False
    """Whether there will be a table of sources, for what must know the names beforehand."""
    table: str | None = None
    """The one table to write, with no images."""
    positions: bool = False
    """Whether given positions are measured, which are then all that a catalogue's file holds."""
    sync: bool = False
    overwrite_steps: bool = False

    def __post_init__(self) -> None:
        checks.checked("table", checks.optional(checks.one_of(*TABLES)), self.table)

    @property
    def lone_table(self) -> str | None:
        """The name of the one table that goes into a catalogue's file."""
        return "positions" if self.positions else self.table and TABLES[self.table]

    def needs_sources(self, path: Path) -> bool:
        return self.table == "sources" or self.positions or format_of(path) == "ldac"


def output_paths(path: Path, options: WriteOptions) -> list[Path]:
    """Returns every file that `write_findings` makes."""
    main = (
        [*catalogs.catalog_paths(path, options.sources, options.lone_table).values()]
        if catalogs.is_catalog(path)
        else [path]
    )
    return [*main, *(_steps_paths(path) if options.steps else ())]


def write_findings(findings: Findings, path: Path, options: WriteOptions, extra: dict[str, Any] | None = None) -> None:
    """Writes findings in the format that the name and the options ask for.

    The main file comes last, so that it stands only if everything does. `extra` holds more primary cards.
    """
    check_format(path)
    if options.steps:
        _write_steps(findings, path, options.overwrite or options.overwrite_steps)
    if (catalogs.is_catalog(path) or options.table) and findings.last_step != "measure":
        raise ChiselError(f"{printable(path)} names a catalogue, and a {findings.kind} has none; use run.")
    if format_of(path) == "ldac" and options.table not in (None, "sources"):
        raise UsageError(f"{printable(path)} holds sources, not {options.table}.")
    if options.positions and format_of(path) in ("ds9", "ldac"):
        raise UsageError(f"{printable(path)} cannot hold the given positions; choose .fits, .ecsv or the like.")
    if catalogs.is_catalog(path):
        return catalogs.write_catalogs(findings, path, options.overwrite, options.lone_table)
    _write_fits(findings, path, options, extra or {})


def _write_fits(findings: Findings, path: Path, options: WriteOptions, extra: dict[str, Any]) -> None:
    check_target(path, options.overwrite, findings.files)
    names = _names_to_write(findings, options)

    objects = cache(partial(findings.maps.on_host, "objects"))  # the clumps need them too, and a GPU sends them once

    def writer(name: str) -> Writer:
        if name in TABLE_HDUS:
            return partial(write_table, name=TABLE_HDUS[name], table=findings.tables.as_it_is(name))
        made = _map_writer(findings, name, options.compact, "objects" in names, path, objects)
        if name == "objects":
            objects.cache_clear()
        return made

    tables = [] if options.table else lookup_tables(findings.calibration.wcs, findings.calibration.cards)
    with recycling():
        findings.tables.make_all()  # first, since measuring may add to the notes
        backend = findings.backend_at_hand or cpu_backend()
        with backend.exporting_briefly(), writing(path, options.overwrite, options.sync) as file:
            file.write(header_bytes(primary_cards(findings, {"NEXTEND": len(names) + len(tables), **extra})))
            _write_behind(file, chain(map(writer, names), (partial(write_hdu, hdu=each) for each in tables)))


def _names_to_write(findings: Findings, options: WriteOptions) -> list[str]:
    if options.table:
        return [TABLES[options.table], *(["positions"] if "positions" in findings.tables else [])]
    left_out = {"subtracted"} if options.compact or options.raw else set()
    if options.sky_only:
        left_out |= {"detections"}
    if findings.last_step == "segment":  # as Gnuastro's Segment does
        left_out |= {*ORDER} - {"clumps", "objects"} if options.raw else set()
        left_out |= {"objects"} if findings.params.noobjects else set()
    return [name for name in ORDER if (name in findings.maps or name in findings.tables) and name not in left_out]


def bytes_a_pixel(path: Path, options: WriteOptions, last_step: Step) -> int:
    """Estimates the size of an output's images, of which compression leaves little but the noise."""
    if options.table or options.compact or catalogs.is_catalog(path):
        return 0
    noisy = 0 if options.raw else 4
    if _is_tiled(path) or endings(path)[2]:
        return noisy
    smooth, labels = 8, (0 if options.sky_only else 4) + (0 if last_step == "detect" else 8) + 1
    return noisy + smooth + labels


def _is_tiled(path: Path) -> bool:
    return endings(path)[1].lower() == TILED


def _steps_paths(output: Path) -> tuple[Path, Path]:
    stem = endings(output)[0]
    return output.with_name(f"{stem}_steps.fits"), output.with_name(f"{stem}_steps.png")


def _write_steps(findings: Findings, output: Path, overwrite: bool) -> None:
    data, picture = _steps_paths(output)
    check_target(data, overwrite, findings.files)
    with writing(data, overwrite) as file:
        file.write(header_bytes(primary_cards(findings, {})))
        wcs = [each for each in findings.calibration.cards if each[0] != "BUNIT"]
        for name, array in findings.steps.items():
            write_image(file, array.view(np.uint8) if array.dtype == bool else array, [("EXTNAME", name.upper()), *wcs])
    write_figure(plots.steps(findings), picture, overwrite)


def write_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    with replacing(path, overwrite) as temporary:
        figure.savefig(temporary, format="png")


def _write_behind(file: IO[bytes], writers: Iterable[Writer]) -> None:
    """Write each HDU in another thread while this one, which the backend knows, makes the next."""
    with ThreadPoolExecutor(1, "gpuchisel-disk") as disk:
        pending: Future[object] = submit(disk, file.flush)
        for write in writers:
            pending.result()
            pending = submit(disk, write, file)
        pending.result()


def _map_writer(
    findings: Findings,
    name: str,
    compact: bool,
    numbered_within: bool,
    path: Path,
    all_objects: Callable[[], np.ndarray],
) -> Writer:
    maps = findings.maps
    cards: list[tuple[Any, ...]] = [
        each for each in findings.calibration.cards if each[0] != "BUNIT" or name not in LABEL_MAPS
    ]
    if name in LABEL_MAPS:
        cards.append(("NUMLABS", findings.counts.get(name, 1)))
    figures = {
        "detections": {"DETSN": findings.sn_threshold},
        "sky_std": dict(zip(STD_KEYWORDS, findings.std_range, strict=True)),
        "clumps": {"CLUMPSN": findings.clump_sn_threshold},
    }
    cards += [(keyword, float(value)) for keyword, value in figures.get(name, {}).items() if math.isfinite(value)]

    if (compact or name == "sky_err") and findings.sky_grids is not None and name in findings.sky_grids.maps:
        return partial(
            write_grid, grids=findings.sky_grids, name=name, more=[each for each in cards if each[0] in STD_KEYWORDS]
        )
    array: Any = all_objects() if name == "objects" else maps.on_host(name)
    if name == "clumps":
        array, objects = (as_sections(each, PIXELS_AT_ONCE) for each in (array, all_objects()))
        array = clumps_within_objects(array, objects if numbered_within else sectionwise(np.sign, objects))
    elif name in ("diffuse", "erased") and highest(array) < 2**8:
        array = sectionwise(lambda strip: strip.astype(np.uint8), array)
    write = partial(write_compressed_image, folder=path.parent) if compact or _is_tiled(path) else write_image
    return partial(write, array=array, cards=[("EXTNAME", MAP_HDUS[name]), *cards])
