"""The types of the public functions' keyword arguments, for editors and type checkers.

A function names its everyday options in its signature, and takes the rest as one of the dictionaries at the end.
`Options` and `Params` check the values; a test keeps all of them, the command line and the docs in step.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict, TypeVar

from numpy.typing import ArrayLike


class HasData(Protocol):
    """An HDU, an NDData, or an array on a GPU."""

    @property
    def data(self) -> object: ...


class HasUnit(Protocol):
    """An astropy Quantity."""

    @property
    def unit(self) -> object: ...


class HasColumns(Protocol):
    """An astropy Table, or a pandas DataFrame."""

    @property
    def columns(self) -> object: ...


class HasFrame(Protocol):
    """A SkyCoord."""

    @property
    def frame(self) -> object: ...


Value = TypeVar("Value")

FileName: TypeAlias = str | os.PathLike[str]
ImageLike: TypeAlias = FileName | ArrayLike | HasData | Sequence[HasData]
KernelLike: TypeAlias = float | FileName | ArrayLike
Size: TypeAlias = float | str | HasUnit
"""A number of pixels; or an angle, as a Quantity or as in "0.9arcsec"."""
PositionsLike: TypeAlias = FileName | ArrayLike | Mapping[str, ArrayLike] | HasColumns | HasFrame
HduName: TypeAlias = int | str | tuple[str, int]
Preset: TypeAlias = Literal["default", "paper", "gnuastro"]
BackendName: TypeAlias = Literal["auto", "cupy", "numpy"]
Workers: TypeAlias = int | Literal["auto"]
TableName: TypeAlias = Literal["sources", "objects", "clumps"]
PerBand: TypeAlias = Value | Mapping[str, Value]


class _Default:
    def __repr__(self) -> str:
        return "<default>"


DEFAULT: Any = _Default()
"""Marks an option that was not given. Its value then depends on the preset, or on the result that is taken further."""


def given_options(arguments: Mapping[str, object], *own: str) -> dict[str, Any]:
    """Gathers the options that a public function was given, from its `locals()`, leaving out its `own` arguments."""
    named = {name: value for name, value in arguments.items() if name not in own and value is not DEFAULT}
    others = named.pop("options")
    assert isinstance(others, dict)
    return named | others


class InputKeywords(TypedDict, total=False):
    """The everyday options that describe the input."""

    hdu: HduName | None
    mask: ImageLike | None
    weight: ImageLike | None
    zeropoint: float | str | None


class NoiseMapKeywords(TypedDict, total=False):
    """The other kinds of noise map."""

    variance: ImageLike | None
    rms: ImageLike | None


class ChoiceKeywords(TypedDict, total=False):
    """The preset and the backend."""

    preset: Preset
    backend: BackendName


class DetectionKeywords(TypedDict, total=False):
    """The everyday parameters of detection."""

    kernel: KernelLike
    skyscale: float | None
    scalesigma: float
    detgrowquant: float


class SegmentationKeywords(TypedDict, total=False):
    """The everyday parameters of segmentation."""

    segquant: float
    clumpcontrast: float
    objbordersn: float


class SourceKeywords(TypedDict, total=False):
    """The everyday parameters of the sources."""

    gain: float | None
    saturation: float | None
    seeing: Size | None
    psf: ImageLike | None
    apertures: Size | Sequence[Size]
    sourcesigma: float


class ProgressKeywords(TypedDict, total=False):
    """Whether long work is reported."""

    progress: bool


class ClusterKeywords(TypedDict, total=False):
    """The ways to name a Dask cluster."""

    workers: Workers | None
    scheduler: str | None
    client: object


class RareKeywords(TypedDict, total=False):
    """The options and parameters that no function names in its signature."""

    plane: int | None
    mask_bits: int | str | Sequence[int] | None
    wcs: object
    sky: float | ImageLike | None
    reference: PositionsLike | None
    reference_mag: str | None
    threads: int | None
    device: int | None
    keep_steps: bool
    max_memory: int | str | None
    scratch: FileName | None
    strict: bool
    skysubtracted: bool
    snformula: Literal["sky", "paper", "gnuastro"]
    minnumfalse: int
    snpermesh: bool
    noisesample: float | None
    bridge: int
    corebridge: int
    keeppadding: bool
    khdu: int | str | None
    widekernel: KernelLike | None
    whdu: int | str | None
    smeshsize: int | tuple[int, int]
    lmeshsize: int | tuple[int, int]
    nch1: int
    nch2: int
    findchannels: bool
    lastmeshfrac: float
    meshlayout: Literal["last", "ends"]
    fullconvolution: bool
    fullinterpolation: bool
    fullsmooth: bool
    tiletest: Literal["mode", "mean"]
    mirrordist: float
    mirrorprobes: int
    minmodeq: float
    meanmedqdiff: float
    outliersigma: float
    outliermultip: float
    outliertolerance: float
    numnearest: int
    interponlyblank: bool
    countselftwice: bool
    interpmetric: Literal["radial", "manhattan"]
    smoothwidth: int
    smoothmaps: bool
    skymodel: Literal["trend", "tiles"]
    qthresh: float
    erode: int
    erodengb: Literal[4, 8]
    noerodequant: float
    blankasforeground: bool
    opening: int
    openingngb: Literal[4, 8]
    minbfrac: float
    skyfromempty: bool
    skyfracnoblank: bool
    sigclipmultip: float
    sigcliptolerance: float
    dthresh: float
    pseudonoise: Literal["below", "between", "clear"]
    holengb: Literal[4, 8]
    dopening: int
    dopeningngb: Literal[4, 8]
    pseudoconcomp: Literal[4, 8]
    detsnminarea: int
    detquant: float
    detsnfactor: float
    detsnthresh: float | None
    scales: float | Sequence[float]
    peaksigma: float | None
    dilate: int
    detgrowmaxholesize: int
    cleangrowndet: bool
    segkernel: KernelLike | None
    segkhdu: int | str | None
    clumptest: Literal["summit", "peak", "mean"]
    segbfrac: float
    segsnminarea: int
    clumpsnthresh: float | None
    clumppurity: float
    keepmaxnearriver: bool
    gthresh: float
    minriverlength: int
    sumrivers: bool
    riverbanks: Literal[1, 2]
    grownclumps: bool
    noobjects: bool
    sources: bool
    psf_oversample: float
    upnum: int
    upnsigma: float
    seed: int
    sfmagnsigma: float
    sfmagarea: float


class BatchKeywords(RareKeywords, NoiseMapKeywords):
    """What `run_many` takes beyond the options that it names."""


class CompletenessKeywords(BatchKeywords, ClusterKeywords):
    """What `completeness` takes beyond the options that it names."""


class RunKeywords(CompletenessKeywords, ProgressKeywords):
    """What `run` takes beyond the options that it names."""


class DetectKeywords(RunKeywords, SegmentationKeywords, SourceKeywords):
    """What `detect` takes beyond the options that it names."""


class SegmentKeywords(RunKeywords, InputKeywords, DetectionKeywords, SourceKeywords):
    """What `segment` takes beyond the options that it names."""


class MeasureKeywords(RareKeywords, ClusterKeywords, ProgressKeywords, DetectionKeywords, SegmentationKeywords):
    """What `measure` takes beyond the options that it names."""
