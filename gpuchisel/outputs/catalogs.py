"""Catalogues as ECSV, CSV, VOTable or DS9 regions."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpuchisel.common.atomic import check_target, replacing
from gpuchisel.common.version import FORMAT_VERSION
from gpuchisel.inputs.fitsfile import quietly
from gpuchisel.products.findings import Findings

if TYPE_CHECKING:
    from astropy.table import Table


FORMATS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".vot": "votable", ".xml": "votable", ".reg": "ds9"}
ELLIPSE_IN_RMS, LEAST_RADIUS = 3.0, 1.5


def is_catalog(path: Path) -> bool:
    return path.suffix.lower() in FORMATS


def catalog_paths(path: Path, with_sources: bool) -> dict[str, Path]:
    """These formats hold one table, so the others go beside the objects. A region file holds objects and clumps."""
    if path.suffix.lower() == ".reg":
        return {"catalog": path}
    endings = {"catalog": "", "clump_catalog": "_clumps"} | ({"sources": "_sources"} if with_sources else {})
    return {name: path.with_stem(path.stem + ending) for name, ending in endings.items()}


def write_catalogs(findings: Findings, path: Path, overwrite: bool) -> None:
    paths, kind = catalog_paths(path, "sources" in findings.tables), FORMATS[path.suffix.lower()]
    for target in paths.values():
        check_target(target, overwrite, findings.files)
    with ExitStack() as stack:
        for name, target in paths.items():
            temporary = stack.enter_context(replacing(target, overwrite))
            if kind == "ds9":
                temporary.write_text(_regions(findings), encoding="utf-8")
            else:
                _write_table(findings.tables[name], temporary, kind)


def _write_table(table: Table, path: Path, kind: str) -> None:
    if kind != "votable":
        return table.write(path, format=kind)
    from astropy.io.votable import from_table, tree

    with quietly():  # of units that VOTable does not know
        document = from_table(table)
        document.infos.extend(tree.Info(name=name, value=str(value)) for name, value in table.meta.items())
        document.to_xml(str(path))


def _regions(findings: Findings) -> str:
    lines = ["# Region file format: DS9 version 4.1", f"# gpuchisel format {FORMAT_VERSION}", "image"]
    for row in findings.tables["catalog"]:
        major, minor = (np.fmax(ELLIPSE_IN_RMS * row[axis], LEAST_RADIUS) for axis in ("semi_major", "semi_minor"))
        shape = f"{row['x_image']:.3f},{row['y_image']:.3f},{major:.3f},{minor:.3f}"
        lines.append(f"ellipse({shape},{np.nan_to_num(row['position_angle']):.2f}) # text={{{row['id']}}}")
    lines += [
        f"point({row['x_image']:.3f},{row['y_image']:.3f}) # point=cross color=red"
        for row in findings.tables["clump_catalog"]
    ]
    return "\n".join([*lines, ""])
