"""The public steps: detect, segment and measure, `run`, which is all three, and `load`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from gpuchisel.api import pipeline
from gpuchisel.api.bands import measure_at, measure_bands
from gpuchisel.api.reference import labels_of
from gpuchisel.api.results import Detection, Result, Segmentation, findings_of, result_of
from gpuchisel.common.errors import UsageError
from gpuchisel.inputs.positions import read_positions
from gpuchisel.outputs.read import holds_lines, read_findings
from gpuchisel.products.findings import TABLES
from gpuchisel.settings import checks
from gpuchisel.settings.keywords import (
    DEFAULT,
    BackendName,
    DetectKeywords,
    FileName,
    HduName,
    ImageLike,
    KernelLike,
    MeasureKeywords,
    PerBand,
    PositionsLike,
    Preset,
    RunKeywords,
    SegmentKeywords,
    Size,
    TableName,
    given_options,
)
from gpuchisel.settings.options import Options

if TYPE_CHECKING:
    from astropy.table import Table

    from gpuchisel.api.line_results import Lines


def run(
    image: ImageLike,
    *,
    hdu: HduName | None = DEFAULT,
    mask: ImageLike | None = DEFAULT,
    weight: ImageLike | None = DEFAULT,
    zeropoint: float | str | None = DEFAULT,
    preset: Preset = DEFAULT,
    backend: BackendName = DEFAULT,
    kernel: KernelLike = DEFAULT,
    skyscale: float | None = DEFAULT,
    scalesigma: float = DEFAULT,
    detgrowquant: float = DEFAULT,
    segquant: float = DEFAULT,
    clumpcontrast: float = DEFAULT,
    objbordersn: float = DEFAULT,
    gain: float | None = DEFAULT,
    saturation: float | None = DEFAULT,
    seeing: Size | None = DEFAULT,
    psf: ImageLike | None = DEFAULT,
    apertures: Size | Sequence[Size] = DEFAULT,
    sourcesigma: float = DEFAULT,
    **options: Unpack[RunKeywords],
) -> Result:
    """Detect, segment and measure the sources of an image.

    Parameters
    ----------
    image : path, array or HDU
        A FITS file (``"file.fits[SCI,2]"`` picks an HDU), an HDU or HDU list, a NumPy, masked, Dask or CuPy array,
        a Quantity, or an NDData. It is never changed.
    hdu : int or str, optional
        The image's HDU. By default, ``SCI``, or else the first 2-D image.
    plane : int, optional
        The plane to take from a cube, counted from 0.
    mask : path or array, optional
        True, or not zero, where a pixel is bad. ``"[DQ]"`` names an HDU of the image's own file.
    mask_bits : int or list of int, optional
        Only these bit values of the mask are bad.
    weight, variance, rms : path or array, optional
        One map of the relative noise. Pixels where it is not positive are blank. In the name of any file that goes
        with the image, ``{stem}`` stands for the image's own, as in ``"{stem}.weight.fits"``.
    zeropoint : float or str, optional
        For magnitudes: a number, or the header's keyword that holds it. By default, what the header states beyond
        doubt, or else 0.
    reference : table or path, optional
        Known stars, with positions as for `measure` and magnitudes, to which the zero point is fitted.
    reference_mag : str, optional
        The column of those magnitudes. It is needed if there are several.
    sky : float, path or array, optional
        A level or an image, in the input's units, to subtract in place of the measured sky.
    wcs : WCS, header or path, optional
        In place of the header's: any astropy-style WCS, gwcs included, or a FITS or .head file that holds one.
    preset : {"default", "paper", "gnuastro"}
        The set of parameters to start from. A parameter that is not given takes the preset's value.
    backend : {"auto", "cupy", "numpy"}
        By default, a GPU is used if there is one and it agrees with the CPU.
    kernel : float, array or path
        The smoothing for detection: a Gaussian's FWHM in pixels, or the kernel itself.
    skyscale : float, optional
        The sky varies over no fewer pixels than this. By default, the image decides.
    scalesigma : float
        The significance, in sigma, that confirms a detection at any scale.
    detgrowquant : float
        Detections grow down to this quantile of the smoothed sky.
    segquant : float
        A clump is true above this quantile of the blank sky's clumps.
    clumpcontrast : float
        A clump's summit must also stand this share of its height above the way to a higher one.
    objbordersn : float
        Grown clumps are one object if the river between them has a higher S/N.
    gain : float, optional
        Electrons for each unit of the image, for the sources' own noise. By default, the header's, if that is sound.
    saturation : float, optional
        Pixels at this level, in the image's units, are flagged.
    seeing : float or angle, optional
        The PSF's FWHM, in pixels or as an angle. By default, it is measured from the stars.
    psf : path or array, optional
        A PSF to use in place of the stars' own: an image, or PSFEx's .psf file.
    apertures : list of float or of angles
        The radii of circular apertures, in pixels or as angles.
    sourcesigma : float
        The significance, in sigma, that a source needs under its matched filter.
    threads, device : int, optional
        The number of CPU threads (by default, every core), and the GPU to use.
    max_memory : int or str, optional
        Such as ``"2GB"``. An image that needs more, or more than is free, is done in strips, with the same result.
    scratch : path, optional
        The folder for those strips' work files. By default, the system's temporary one.
    workers, scheduler, client : optional
        A Dask cluster for the strips, as for `run_many`.
    progress : bool
        Whether work in strips is reported on standard error.
    keep_steps : bool
        Keep the intermediate images, for ``result.steps`` and ``result.plot_steps()``.
    **options
        Any other field of `Params`, such as ``qthresh=0.4`` or ``strict=True``.

    Raises
    ------
    ChiselError
        If the input or an option cannot be used.
    """
    return Result(pipeline.from_image(image, Options.parse(given_options(locals(), "image")), "measure"))


def detect(
    image: ImageLike,
    *,
    hdu: HduName | None = DEFAULT,
    mask: ImageLike | None = DEFAULT,
    weight: ImageLike | None = DEFAULT,
    zeropoint: float | str | None = DEFAULT,
    preset: Preset = DEFAULT,
    backend: BackendName = DEFAULT,
    kernel: KernelLike = DEFAULT,
    skyscale: float | None = DEFAULT,
    scalesigma: float = DEFAULT,
    detgrowquant: float = DEFAULT,
    **options: Unpack[DetectKeywords],
) -> Detection:
    """Find the detections and the sky. The arguments are those of `run`."""
    return Detection(pipeline.from_image(image, Options.parse(given_options(locals(), "image")), "detect"))


def segment(
    detection: Detection | FileName,
    *,
    preset: Preset = DEFAULT,
    backend: BackendName = DEFAULT,
    segquant: float = DEFAULT,
    clumpcontrast: float = DEFAULT,
    objbordersn: float = DEFAULT,
    **options: Unpack[SegmentKeywords],
) -> Segmentation:
    """Split detections into clumps and objects, without detecting again.

    Parameters
    ----------
    detection : Detection or path
        An earlier result, or a file from ``gpuchisel detect`` or Gnuastro's NoiseChisel.
    **options
        As for `run`: ``preset``, ``backend``, ``threads``, ``device``, ``keep_steps``, and those of segmentation.
        The rest are as the detection had them.
    """
    given = given_options(locals(), "detection")
    return Segmentation(pipeline.from_earlier(findings_of(detection), given, "segment"))


def measure(
    segmentation: Detection | ImageLike,
    image: PerBand[ImageLike] | None = None,
    *,
    clumps: bool = False,
    table: TableName | None = None,
    at: PositionsLike | None = None,
    hdu: PerBand[HduName | None] = DEFAULT,
    mask: PerBand[ImageLike | None] = DEFAULT,
    weight: PerBand[ImageLike | None] = DEFAULT,
    zeropoint: PerBand[float | str | None] = DEFAULT,
    variance: PerBand[ImageLike | None] = DEFAULT,
    rms: PerBand[ImageLike | None] = DEFAULT,
    preset: Preset = DEFAULT,
    backend: BackendName = DEFAULT,
    gain: PerBand[float | None] = DEFAULT,
    saturation: PerBand[float | None] = DEFAULT,
    seeing: PerBand[Size | None] = DEFAULT,
    psf: PerBand[ImageLike | None] = DEFAULT,
    apertures: PerBand[Size | Sequence[Size]] = DEFAULT,
    sourcesigma: PerBand[float] = DEFAULT,
    **options: Unpack[MeasureKeywords],
) -> Table:
    """Measure labelled sources on their own image, or on another band with its own sky.

    Parameters
    ----------
    segmentation : Segmentation, path or array
        A result, a file from gpuchisel or Gnuastro's Segment, or any integer label image. Its ids are kept.
    image : path, array, HDU or dict, optional
        Another image. By default, the one that was segmented. For sources and positions it may lie on other pixels,
        if both have a WCS. A dictionary of images by band, such as
        ``{"g": "g.fits", "r": "r.fits"}``, gives one table, with the colour of each band against the next.
    clumps : bool
        The same as ``table="clumps"``.
    table : {"objects", "clumps", "sources"}
        The table to return; by default, the objects.
    at : SkyCoord, table, path or array, optional
        Measure a point source at each of these positions instead, in their order. A table, or its file, has ``ra`` and
        ``dec``, or ``x`` and ``y`` from 0, and keeps its own columns. An array has rows of (x, y).
    **options
        As for `run`. With several bands, each may be a dictionary by band.
    """
    given = given_options(locals(), "segmentation", "image", "clumps", "table", "at")
    if at is not None:
        if clumps or table not in (None, "sources"):
            raise UsageError("at gives a row for each position, so it cannot be given with objects or clumps.")
        return measure_at(findings_of(segmentation, with_sources=True), image, read_positions(at), given)[0]
    which = checks.checked("table", checks.one_of(*TABLES), table or ("clumps" if clumps else "objects"))
    if clumps and which != "clumps":
        raise UsageError(f"clumps=True and table={which!r} ask for different tables.")
    if image is None:
        given |= {"sources": True} if which == "sources" else {}
        return pipeline.from_earlier(findings_of(segmentation), given, "measure").tables[TABLES[which]]
    reference = findings_of(segmentation, with_sources=which == "sources")
    if isinstance(image, Mapping):
        return measure_bands(reference, image, which, given)[0]
    labels = labels_of(reference, which, given)
    return pipeline.from_labels(labels, image, Options.parse(given, labels.params)).tables[TABLES[which]]


def load(path: FileName, *, image: ImageLike | None = None) -> Detection | Segmentation | Result | Lines:
    """Read a `Detection`, a `Segmentation`, a `Result` or `Lines`, whichever the file holds.

    Parameters
    ----------
    path : path
        A FITS file from gpuchisel, or from Gnuastro's NoiseChisel or Segment.
    image : path or array, optional
        The original image, for a compact or raw file, which leaves it out.
    """
    if holds_lines(file := Path(path).expanduser()):
        from gpuchisel.api.line_results import Lines  # slow to import, and of no use for images
        from gpuchisel.outputs.line_files import read_lines_file

        return Lines(read_lines_file(file))
    return result_of(read_findings(path, image))
