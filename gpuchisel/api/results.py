"""What `detect`, `segment` and `run` return."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeVar

import numpy as np

from gpuchisel.api.edits import NESTED
from gpuchisel.api.old_pickles import upgraded_state
from gpuchisel.api.owner import Owner
from gpuchisel.api.pipeline import remeasured
from gpuchisel.arrays.sections import sectionwise
from gpuchisel.arrays.types import FloatImage, LabelImage
from gpuchisel.common.errors import ChiselError, optional_module
from gpuchisel.outputs import plots, source_plots, summary
from gpuchisel.outputs.catalogs import is_catalog
from gpuchisel.outputs.write import WriteOptions, write_findings
from gpuchisel.products.findings import Findings
from gpuchisel.products.source_model import source_index, stored_psf
from gpuchisel.products.tables import profile_table
from gpuchisel.settings import checks
from gpuchisel.settings.keywords import TableName
from gpuchisel.settings.params import Params
from gpuchisel.stages.sources.radial import radial_profile

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure
    from photutils.segmentation import SegmentationImage

Value = TypeVar("Value")


class _Recorded(Generic[Value]):
    """An attribute that lives in the result's findings, under the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: Detection | None, owner: type) -> Value:
        return self if result is None else getattr(result._findings, self.name)  # type: ignore[return-value]

    def __set__(self, result: Detection, value: Value) -> None:
        result._owner.findings = replace(result._findings, **{self.name: value})  # type: ignore[arg-type]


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

    params = _Recorded[Params]()
    backend = _Recorded[str]()
    notes = _Recorded[list[str]]()
    timings = _Recorded[dict[str, float]]()
    steps = _Recorded[dict[str, np.ndarray]]()
    sn_threshold = _Recorded[float]()
    sn_sample = _Recorded[np.ndarray]()

    def __init__(self, findings: Findings) -> None:
        self._owner = Owner(findings)

    @property
    def _findings(self) -> Findings:
        return self._owner.findings

    @property
    def detections(self) -> LabelImage:
        """int32 labels from 1; 0 is sky or blank."""
        return self._owner.image("detections")

    @property
    def diffuse(self) -> LabelImage:
        """int32 labels of the wide patches of light that were kept out of the sky. Detections may lie on them."""
        maps = self._findings.maps
        return maps["diffuse"] if "diffuse" in maps else sectionwise(np.zeros_like, maps[self._findings.main_labels])

    @property
    def sky(self) -> FloatImage:
        """float32, in the input's units."""
        return self._owner.image("sky")

    @property
    def sky_std(self) -> FloatImage:
        """The sky's standard deviation: float32, in the input's units."""
        return self._owner.image("sky_std")

    @property
    def sky_err(self) -> FloatImage:
        """The uncertainty of `sky`, which is common to neighbouring pixels: float32, in the input's units."""
        return self._owner.image("sky_err")

    @property
    def subtracted(self) -> FloatImage:
        """The input less the sky: float32, with NaN for blanks."""
        return self._owner.image("subtracted")

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        compact: bool = False,
        rawoutput: bool = False,
        table: TableName | None = None,
        sync: bool = False,
    ) -> None:
        """Write a FITS file or, for a name that ends like a table (.ecsv, .parquet, .ldac, .reg...), the catalogues.

        ``table`` writes only the ``"sources"``, the ``"objects"`` or the ``"clumps"``.
        ``compact`` compresses the labels and keeps the sky as its tile grid. Like ``rawoutput``, it leaves out
        the input. No file is ever left half written, and an input is never overwritten. ``sync`` flushes
        a FITS file to the disk before it takes its name, which guards against a power cut too.
        """
        path, options = Path(path).expanduser(), WriteOptions(overwrite, compact, rawoutput, table=table, sync=sync)
        if self._owner.follow_edits().last_step == "segment" and (table or is_catalog(path)):
            self._owner.add_tables()
        if options.needs_sources(path) and self._findings.last_step == "measure":
            self._owner.add_sources()
        write_findings(self._findings, path, options)

    def plot(
        self,
        region: tuple[float, float, float, float] | tuple[slice, slice] | None = None,
        panels: str | Sequence[str] | None = None,
    ) -> Figure:
        """Draw the sources, their model and residual, the detections, the objects with their clumps, and the sky.

        Parameters
        ----------
        region : tuple, optional
            The pixels to show: ``(xmin, xmax, ymin, ymax)``, or slices of rows and columns as in ``np.s_[:200, 50:]``.
        panels : str or list of str, optional
            Any of ``"sources"``, ``"model"``, ``"residual"``, ``"detections"``, ``"objects"`` and ``"sky"``, in the
            order wanted. By default, all that the result has.
        """
        return plots.overview(self._owner.follow_edits(), region, panels)

    def plot_steps(self) -> Figure:
        """Draw each step of the method, and the S/N histograms. Needs ``keep_steps=True``."""
        return plots.steps(self._findings)

    def to_photutils(self, labels: Literal["detections", "objects", "clumps"] | None = None) -> SegmentationImage:
        """Copy one kind of labels into a photutils SegmentationImage; by default the objects."""
        name = checks.checked("labels", checks.one_of(*NESTED), labels or self._findings.main_labels)
        photutils = optional_module("photutils.segmentation", "to_photutils", "photutils")
        return photutils.SegmentationImage(self._owner.follow_edits().maps.on_host(name).copy())

    def __repr__(self) -> str:
        return summary.as_text(self._owner.follow_edits())

    def _repr_html_(self) -> str:
        return summary.as_html(self._owner.follow_edits())

    def __getstate__(self) -> dict[str, Any]:
        added = {name: value for name, value in vars(self).items() if name != "_owner"}
        return added | {"_findings": self._owner.follow_edits()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_state(state))
        self._owner = Owner(vars(self).pop("_findings"))

    def __copy__(self) -> Self:
        """Shares the owner, since an edit to an image that both hand out must reach both."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other


class Segmentation(Detection):
    """A `Detection`, with its clumps and objects. Its tables are measured when first asked for.

    Attributes
    ----------
    clump_sn_threshold : float
        The significance above which a clump is true.
    clump_sn_sample : numpy.ndarray
        The significance of the noise's clumps, from which that threshold was taken.
    """

    clump_sn_threshold = _Recorded[float]()
    clump_sn_sample = _Recorded[np.ndarray]()

    @property
    def clumps(self) -> LabelImage:
        """int32 labels, unique over the image; 0 elsewhere."""
        return self._owner.image("clumps")

    @property
    def objects(self) -> LabelImage:
        """int32 labels that cover every detected pixel; 0 elsewhere."""
        return self._owner.image("objects")

    def plot_object(self, id: int) -> Figure:
        """Draw one object with its clumps; and, if there are sources, their model, the residual and a profile."""
        return source_plots.one_object(self._owner.follow_edits(), id, self.profile)

    @property
    def sources(self) -> Table:
        """One row a star or galaxy, even on another's halo. Count and cross-match those that are `primary`."""
        return self._owner.table("sources")

    @property
    def source_map(self) -> LabelImage:
        """int32: the source that gives each pixel the most light; 0 where none does."""
        return self._owner.image("source_map")

    @property
    def model(self) -> FloatImage:
        """float32: all the sources' light, so that `subtracted - model` is the residual."""
        return self._owner.image("model")

    @property
    def seeing(self) -> float:
        """The PSF's FWHM in pixels: measured from the image's stars, unless `seeing` gave it."""
        return self.sources.meta["SEEING"]

    @cached_property
    def psf(self) -> FloatImage:
        """The PSF at the image's centre, as `psf_at` gives it."""
        height, width = self._findings.shape
        return self.psf_at((width - 1) / 2, (height - 1) / 2)

    def psf_at(self, x: float, y: float) -> FloatImage:
        """Draw a star as it would look at that column and row, counted from 0.

        It is a square float32 image that sums to 1, with the star at the centre of its middle pixel.
        """
        findings = self._owner.ready_for("source_psf")
        place = complex(checks.checked("x", checks.number(), x), checks.checked("y", checks.number(), y))
        psf = stored_psf(findings.tables)
        if psf.origin == "guessed":
            raise ChiselError(
                f"{findings.name} has fewer than 3 clear stars, so its PSF is unknown; give psf or seeing."
            )
        return psf.image_at(place).astype(np.float32)

    def profile(self, id: int) -> Table:
        """Measure one source's surface brightness in elliptical rings, out to where it is lost in the noise."""
        self._owner.follow_edits()
        findings = self._owner.ready_for("sources")
        index = source_index(findings, id)
        return profile_table(
            remeasured(findings, partial(radial_profile, source=index)), findings.calibration, index + 1
        )

    def plot_source(self, id: int) -> Figure:
        """Draw one source, its model, the residual and its profile."""
        profile = self.profile(id)  # first, since it may add the sources to the findings
        return source_plots.one_source(self._findings, profile)

    @property
    def catalog(self) -> Table:
        """One row an object."""
        return self._owner.table("catalog")

    @property
    def clump_catalog(self) -> Table:
        """One row a clump."""
        return self._owner.table("clump_catalog")


class Result(Segmentation):
    """A `Segmentation` whose sources and catalogues are part of its summary, its plots and its file from the start."""


def result_of(findings: Findings) -> Detection | Segmentation | Result:
    """Presents findings as the class that suits the last step that they went through."""
    return {"detect": Detection, "segment": Segmentation, "measure": Result}[findings.last_step](findings)


def findings_of(source: object, with_sources: bool = False) -> object:
    """Returns a result's findings, as edited. Anything else is returned as it is."""
    if not isinstance(source, Detection):
        return source
    findings = source._owner.follow_edits()
    return source._owner.add_sources() if with_sources else findings
