"""Writing results as FITS files."""

from __future__ import annotations

import bz2
import gzip
import io
import math
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from gpuchisel.errors import ChiselError
from gpuchisel.io import catalogs
from gpuchisel.io.atomic import check_target, replacing
from gpuchisel.io.layout import LABEL_MAPS, MAP_HDUS, STD_KEYWORDS, TABLE_HDUS, clumps_within_objects
from gpuchisel.io.record import primary_cards
from gpuchisel.io.text import printable, to_card
from gpuchisel.results import Detection, Result, Segmentation

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

Writer = Callable[[IO[bytes]], object]

BLOCK = 2880
PIXELS_AT_ONCE = 1 << 17  # swapped to FITS byte order within the cache
_OPENERS: dict[str, Any] = {".gz": partial(gzip.open, compresslevel=1), ".bz2": bz2.open}
_FORMATS = {"f4": "E", "f8": "D", "i2": "I", "i4": "J", "i8": "K"}


def write_result(
    result: Detection,
    path: Path,
    overwrite: bool,
    compact: bool = False,
    raw: bool = False,
    only: Iterable[str] = MAP_HDUS,
    extra: dict[str, str] | None = None,
) -> None:
    if catalogs.is_catalog(path):
        if not isinstance(result, Result):
            raise ChiselError(f"{printable(path)} names a catalogue, and a {type(result).__name__} has none; use run.")
        return catalogs.write_catalogs(result, path, overwrite)
    check_target(path, overwrite, result._facts.files)
    names = [name for name in only if name in result._maps and not ((compact or raw) and name == "subtracted")]
    if raw and type(result) is Segmentation:
        names = ["clumps", "objects"]
    if result.params.noobjects and type(result) is Segmentation:
        names.remove("objects")
    with replacing(path, overwrite) as temporary, _OPENERS.get(path.suffix.lower(), open)(temporary, "wb") as file:
        extensions = len(names) + len(TABLE_HDUS) * isinstance(result, Result)
        file.write(_header(primary_cards(result, {"NEXTEND": extensions, **(extra or {})})))
        _write_behind(file, (_map_writer(result, name, compact, "objects" in names) for name in names))
        if isinstance(result, Result):
            for name, table in zip(TABLE_HDUS, (result.catalog, result.clump_catalog), strict=True):
                _write_table(file, name, table)


def steps_paths(output: Path) -> tuple[Path, Path]:
    stem = Path(output.name.removesuffix(".gz").removesuffix(".bz2")).stem
    return output.with_name(f"{stem}_steps.fits"), output.with_name(f"{stem}_steps.png")


def write_steps(result: Detection, output: Path, overwrite: bool) -> None:
    """The intermediate images and their picture, beside the output."""
    data, picture = steps_paths(output)
    check_target(data, overwrite, result._facts.files)
    with replacing(data, overwrite) as temporary, temporary.open("wb") as file:
        file.write(_header(primary_cards(result, {})))
        wcs = [each for each in result._facts.calibration.cards if each[0] != "BUNIT"]
        for name, array in result.steps.items():
            _write_image(
                file, array.view(np.uint8) if array.dtype == bool else array, [("EXTNAME", name.upper()), *wcs]
            )
    write_figure(result.plot_steps(), picture, overwrite)


def write_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    with replacing(path, overwrite) as temporary:
        figure.savefig(temporary, format="png")


def _write_behind(file: IO[bytes], writers: Iterable[Writer]) -> None:
    """Write each HDU in another thread while this one, which the backend knows, makes the next."""
    with ThreadPoolExecutor(1, "gpuchisel-disk") as disk:
        writing: Future[object] = disk.submit(file.flush)
        for write in writers:
            writing.result()
            writing = disk.submit(write, file)
        writing.result()


def _map_writer(result: Detection, name: str, compact: bool, numbered_within: bool) -> Writer:
    facts, maps = result._facts, result._maps
    cards: list[tuple[Any, ...]] = [
        each for each in facts.calibration.cards if each[0] != "BUNIT" or name not in LABEL_MAPS
    ]
    if name in LABEL_MAPS:
        cards.append(("NUMLABS", facts.counts[name]))
    figures = {
        "detections": {"DETSN": result.sn_threshold},
        "sky_std": dict(zip(STD_KEYWORDS, facts.std_range, strict=True)),
        "clumps": {"CLUMPSN": getattr(result, "clump_sn_threshold", math.nan)},
    }
    cards += [(keyword, float(value)) for keyword, value in figures.get(name, {}).items() if math.isfinite(value)]

    if compact and facts.sky_grids is not None and name in facts.sky_grids.maps:
        hdu = facts.sky_grids.hdu(name)
        hdu.header.extend(each for each in cards if each[0] in (*STD_KEYWORDS, "BUNIT"))
        return partial(_write_hdu, hdu=hdu)
    array = maps.on_host(name)
    if name == "clumps":
        array = clumps_within_objects(
            array, maps.on_host("objects") if numbered_within else np.sign(maps.on_host("objects"))
        )
    if compact:
        tile = min(array.shape[0], 64), array.shape[1]
        lossless = {"compression_type": "GZIP_1", "tile_shape": tile, "quantize_level": 0}
        return partial(_write_hdu, hdu=fits.CompImageHDU(array, fits.Header(cards), MAP_HDUS[name], **lossless))
    return partial(_write_image, array=array, cards=[("EXTNAME", MAP_HDUS[name]), *cards])


def _write_image(file: IO[bytes], array: np.ndarray, cards: list[tuple[Any, ...]]) -> None:
    """Streamed, because astropy would swap the whole image's bytes twice."""
    bitpix = 8 * array.itemsize * (-1 if array.dtype.kind == "f" else 1)
    file.write(_extension_header("IMAGE", bitpix, array.shape, cards))
    pixels, swapped = array.ravel(), np.empty(PIXELS_AT_ONCE, array.dtype.newbyteorder(">"))
    for start in range(0, len(pixels), PIXELS_AT_ONCE):
        part = swapped[: len(pixels) - start]
        part[:] = pixels[start : start + PIXELS_AT_ONCE]
        file.write(part.view(np.uint8).data)
    file.write(bytes(-array.nbytes % BLOCK))


def _write_table(file: IO[bytes], name: str, table: Table) -> None:
    if any(column.dtype.str[1:] not in _FORMATS or column.ndim > 1 for column in table.itercols()):
        hdu = fits.table_to_hdu(table)  # the user added columns of other kinds
        hdu.name = name
        return _write_hdu(file, hdu)
    rows = np.empty(len(table), [(column.info.name, column.dtype.newbyteorder(">")) for column in table.itercols()])
    cards: list[tuple[Any, ...]] = [("TFIELDS", len(table.columns)), ("EXTNAME", name)]
    for number, column in enumerate(table.itercols(), 1):
        rows[column.info.name] = column
        about = {
            "TTYPE": column.info.name,
            "TFORM": _FORMATS[column.dtype.str[1:]],
            "TCOMM": column.info.description,
        }
        about["TUNIT"] = catalogs.unit_text(column.unit)
        cards += [(f"{stem}{number}", to_card(text)) for stem, text in about.items() if text]
    cards += [
        (keyword, value)
        for keyword, value in table.meta.items()
        if isinstance(value, str | int | float) and value == value
    ]
    file.write(_extension_header("BINTABLE", 8, (len(rows), rows.itemsize), cards))
    file.write(rows.tobytes() + bytes(-rows.nbytes % BLOCK))


def _extension_header(kind: str, bitpix: int, shape: tuple[int, ...], cards: list[tuple[Any, ...]]) -> bytes:
    first = [("XTENSION", kind), ("BITPIX", bitpix), ("NAXIS", 2), ("NAXIS1", shape[1]), ("NAXIS2", shape[0])]
    return _header([*first, ("PCOUNT", 0), ("GCOUNT", 1), *cards])


def _header(cards: list[tuple[Any, ...]]) -> bytes:
    text = "".join(_card_text(*each) for each in cards) + "END"
    return (text + " " * (-len(text) % BLOCK)).encode()


@lru_cache(maxsize=2048, typed=True)
def _card_text(*card: Any) -> str:
    """astropy formats cards slowly, and most are the same in every HDU and every frame."""
    return fits.Card(*card).image


def _write_hdu(file: IO[bytes], hdu: Any) -> None:
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(buffer, output_verify="ignore")
    file.write(buffer.getbuffer()[BLOCK:])
