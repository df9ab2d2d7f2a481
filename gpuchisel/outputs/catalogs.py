"""A result's catalogues, without its images."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

from gpuchisel.common.atomic import check_target
from gpuchisel.outputs.layout import TABLE_HDUS
from gpuchisel.outputs.ldac import write_ldac
from gpuchisel.outputs.regions import regions
from gpuchisel.outputs.table_files import check_format, endings, format_of, write_as, writing
from gpuchisel.products.findings import TABLES, Findings


def is_catalog(path: Path) -> bool:
    return format_of(path) != "fits"


def catalog_paths(path: Path, with_sources: bool, table: str | None) -> dict[str, Path]:
    """Names the file of each table.

    These formats hold one table, so the others go beside the objects. A region file holds objects and clumps.
    """
    if table or format_of(path) in ("ds9", "ldac"):
        return {table or "catalog": path}
    stem, *rest = endings(path)
    marks = {"catalog": "", "clump_catalog": "_clumps"} | ({"sources": "_sources"} if with_sources else {})
    return {name: path.with_name("".join([stem, mark, *rest])) for name, mark in marks.items()}


def write_catalogs(findings: Findings, path: Path, overwrite: bool, table: str | None) -> None:
    paths, kind = catalog_paths(path, "sources" in findings.tables, table), format_of(path)
    check_format(path)
    for target in paths.values():
        check_target(target, overwrite, findings.files)
    with ExitStack() as stack:
        for name, target in paths.items():
            file = stack.enter_context(writing(target, overwrite))
            if kind == "ds9":
                file.write(regions(findings, next((each for each in TABLES if TABLES[each] == table), None)).encode())
            elif kind == "ldac":
                write_ldac(file, [findings])
            else:
                write_as(file, findings.tables[name], TABLE_HDUS[name], kind)
