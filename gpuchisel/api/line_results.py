"""What `gpuchisel.lines` returns."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from gpuchisel.outputs import line_plots, summary
from gpuchisel.outputs.line_files import write_lines
from gpuchisel.products import line_views
from gpuchisel.products.lines import LineFindings
from gpuchisel.settings import checks

if TYPE_CHECKING:
    from astropy.nddata import CCDData
    from astropy.table import Table
    from matplotlib.figure import Figure


class Lines:
    """The line emission in a spectral cube. Its cubes lie along (channel, y, x), and are read-only."""

    def __init__(self, findings: LineFindings) -> None:
        self._findings = findings

    @property
    def sources(self) -> Table:
        """One row a label, from the highest flux down."""
        return self._findings.sources

    @cached_property
    def labels(self) -> NDArray[np.int32]:
        """int32: each source's id on its voxels, and 0 elsewhere."""
        return _read_only(self._findings.labels())

    @cached_property
    def noise(self) -> NDArray[np.float32]:
        """float32: the deviation of each voxel, in the input's units; NaN for blanks."""
        noise = self._findings.noise.within((slice(None),) * 3)
        for plane, values in zip(noise, self._findings.values, strict=True):
            plane[np.isnan(values)] = np.nan
        return _read_only(noise)

    @property
    def subtracted(self) -> NDArray[np.float32]:
        """float32: the input less its continuum, with NaN for blanks."""
        return _read_only(self._findings.values)

    @property
    def notes(self) -> list[str]:
        """Each choice or fallback that was made for you, in a sentence."""
        return self._findings.notes

    @property
    def backend(self) -> str:
        """``"numpy"`` or ``"cupy"``: the backend that ran."""
        return self._findings.cards["BACKEND"]

    def moment(self, order: Literal[0, 1, 2] = 0, id: int | None = None) -> CCDData:
        """Make a map of the summed line (0), its mean velocity (1) or its dispersion (2), with a WCS and a unit.

        It covers the cube, and has every source; or with ``id``, it is cut around that source, and has no other.
        Where no source lies, the sum is 0 and the others are NaN.
        """
        return line_views.moment_map(self._findings, checks.checked("order", checks.integer(0, 2), order), id)

    def spectrum(self, id: int) -> Table:
        """Sum a source's light in each channel: within its mask (``flux``), and its outline (``flux_outline``)."""
        return line_views.spectrum(self._findings, id)

    def cubelet(self, id: int) -> CCDData:
        """Cut the cube around a source, with a WCS and a unit. Its ``mask`` is true outside the source."""
        return line_views.cubelet(self._findings, id)

    def plot(self) -> Figure:
        """Draw the moment maps of all the sources, and their fluxes along the spectrum."""
        return line_plots.overview(self._findings)

    def plot_source(self, id: int) -> Figure:
        """Draw one source's three moment maps and its spectrum."""
        return line_plots.one_source(self._findings, id)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a FITS file that `load` reads or, for a name that ends like a table (.ecsv, .csv...), the sources."""
        write_lines(self._findings, Path(path).expanduser(), overwrite)

    def __repr__(self) -> str:
        return summary.lines_as_text(self._findings)


def _read_only(array: np.ndarray) -> np.ndarray:
    """Gives a view that cannot be edited, since no table or file would follow the edit."""
    view = array.view()
    view.flags.writeable = False
    return view
