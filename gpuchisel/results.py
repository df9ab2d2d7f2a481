"""What `detect`, `segment` and `run` return."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from gpuchisel import checks, summary
from gpuchisel.errors import optional_module
from gpuchisel.exposure import Calibration
from gpuchisel.maps import Maps
from gpuchisel.params import Params

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from gpuchisel.io.compact import SkyGrids
    from gpuchisel.stages.field import StdRange
    from gpuchisel.stages.resident import Resident

Later = TypeVar("Later", bound="Detection")


@dataclass(frozen=True)
class Facts:
    """What is known of a result without its pixels."""

    name: str
    shape: tuple[int, int]
    calibration: Calibration
    files: tuple[Path, ...]
    sky_level: float
    std_range: StdRange
    counts: dict[str, int]
    sky_grids: SkyGrids | None = None


@dataclass(eq=False, repr=False, kw_only=True)
class Detection:
    """Detections and the sky. Images are made on first use, as CuPy arrays if the input was one.

    Attributes
    ----------
    params : Params
        Every parameter, as it was used.
    backend : str
        ``"numpy"`` or ``"cupy"``: the backend that ran.
    notes : list of str
        Each choice or fallback that was made for you, in a sentence.
    timings : dict
        Seconds for each stage.
    steps : dict
        The intermediate images, if ``keep_steps=True`` was given.
    sn_threshold : float
        The S/N above which a pseudo-detection is true.
    sn_sample : numpy.ndarray
        The S/N of the noise's pseudo-detections, from which that threshold was taken.
    """

    params: Params
    backend: str
    notes: list[str]
    timings: dict[str, float]
    steps: dict[str, np.ndarray] = field(default_factory=dict)
    sn_threshold: float
    sn_sample: np.ndarray
    _facts: Facts
    _maps: Maps
    _resident: Resident | None = None

    @property
    def detections(self) -> Any:
        """int32 labels from 1; 0 is sky or blank."""
        return self._maps["detections"]

    @property
    def sky(self) -> Any:
        """float32, in the input's units."""
        return self._maps["sky"]

    @property
    def sky_std(self) -> Any:
        """The sky's standard deviation: float32, in the input's units."""
        return self._maps["sky_std"]

    @property
    def subtracted(self) -> Any:
        """The input less the sky: float32, with NaN for blanks."""
        return self._maps["subtracted"]

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        compact: bool = False,
        rawoutput: bool = False,
    ) -> None:
        """Write a FITS file or, for a name ending in .ecsv, .csv, .vot, .xml or .reg, the catalogues.

        ``compact`` compresses the labels and keeps the sky as its tile grid. Like ``rawoutput``, it leaves out
        the input. No file is ever left half written, and an input is never overwritten.
        """
        from gpuchisel.io.write import write_result

        write_result(self, Path(path).expanduser(), overwrite, compact=compact, raw=rawoutput)

    def plot(self) -> Figure:
        """Draw the image, the detections, the objects with their clumps, and the sky."""
        from gpuchisel.plot import overview

        return overview(self)

    def plot_steps(self) -> Figure:
        """Draw each step of the method, and the S/N histograms. Needs ``keep_steps=True``."""
        from gpuchisel.plot import steps

        return steps(self)

    def to_photutils(self, labels: str | None = None) -> Any:
        """``"detections"``, ``"objects"`` or ``"clumps"`` as a photutils SegmentationImage; by default the objects."""
        labels = checks.checked("labels", checks.one_of("detections", "objects", "clumps"), labels or self._main_labels)
        photutils = optional_module("photutils.segmentation", "to_photutils", "photutils")
        return photutils.SegmentationImage(self._maps.on_host(labels).copy())

    @property
    def _main_labels(self) -> str:
        return "objects" if "objects" in self._maps else "detections"

    def _continued(self, kind: type[Later], **changes: Any) -> Later:
        """The result of a later step, which keeps what this one has unless it is changed."""
        kept = {each.name: getattr(self, each.name) for each in fields(kind) if hasattr(self, each.name)}
        return kind(**kept | changes)

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_resident": None}


@dataclass(eq=False, repr=False, kw_only=True)
class Segmentation(Detection):
    """A `Detection`, with its clumps and objects.

    Attributes
    ----------
    clump_sn_threshold : float
        The significance above which a clump is true.
    clump_sn_sample : numpy.ndarray
        The significance of the noise's clumps, from which that threshold was taken.
    """

    clump_sn_threshold: float
    clump_sn_sample: np.ndarray

    @property
    def clumps(self) -> Any:
        """int32 labels, unique over the image; 0 elsewhere."""
        return self._maps["clumps"]

    @property
    def objects(self) -> Any:
        """int32 labels that cover every detected pixel; 0 elsewhere."""
        return self._maps["objects"]

    def plot_object(self, id: int) -> Figure:
        """Draw one object, with its outline and its clumps."""
        from gpuchisel.plot import one_object

        return one_object(self, id)


@dataclass(eq=False, repr=False, kw_only=True)
class Result(Segmentation):
    """A `Segmentation`, with its catalogues."""

    _measure: Callable[[], tuple[Table, Table]] | None

    @property
    def catalog(self) -> Table:
        """One row an object."""
        return self._tables[0]

    @property
    def clump_catalog(self) -> Table:
        """One row a clump."""
        return self._tables[1]

    @cached_property
    def _tables(self) -> tuple[Table, Table]:
        assert self._measure is not None  # it is dropped only once the tables are made
        return self._measure()

    def __getstate__(self) -> dict[str, Any]:
        return {"_tables": self._tables} | super().__getstate__() | {"_measure": None}
