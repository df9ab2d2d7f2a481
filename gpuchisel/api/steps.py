"""The public steps: detect, segment and measure, `run`, which is all three, and `load`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gpuchisel.api import pipeline
from gpuchisel.api.bands import measure_bands
from gpuchisel.api.results import Detection, Result, Segmentation, findings_of, result_of
from gpuchisel.common.errors import UsageError
from gpuchisel.outputs.read import read_findings
from gpuchisel.products.findings import TABLES
from gpuchisel.settings import checks
from gpuchisel.settings.options import Options

if TYPE_CHECKING:
    from astropy.table import Table


def run(image: Any, **options: Any) -> Result:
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
        One map of the relative noise. Pixels where it is not positive are blank.
    zeropoint : float, optional
        For magnitudes. By default, what the header states beyond doubt, or else 0.
    wcs : WCS, header or path, optional
        In place of the header's: any astropy-style WCS, gwcs included, or a FITS or .head file that holds one.
    preset : {"default", "paper", "gnuastro"}
    backend : {"auto", "cupy", "numpy"}
    threads, device : int, optional
        The number of CPU threads (by default, every core), and the GPU to use.
    max_memory : int or str, optional
        Such as ``"2GB"``. An image that needs more, or more than is free, is done in parts, with the same result.
    scratch : path, optional
        The folder for those parts' work files. By default, the system's temporary one.
    workers, scheduler, client : optional
        A Dask cluster for the parts, as for `run_many`.
    progress : bool
        Whether work in parts is reported on standard error.
    keep_steps : bool
        Keep the intermediate images, for ``result.steps`` and ``result.plot_steps()``.
    **parameters
        Any field of `Params`, such as ``qthresh=0.4`` or ``strict=True``.

    Raises
    ------
    ChiselError
        If the input or an option cannot be used.
    """
    return result_of(pipeline.from_image(image, Options.parse(options), "measure"))


def detect(image: Any, **options: Any) -> Detection:
    """Find the detections and the sky. The arguments are those of `run`."""
    return result_of(pipeline.from_image(image, Options.parse(options), "detect"))


def segment(detection: Detection | str | os.PathLike[str], **options: Any) -> Segmentation:
    """Split detections into clumps and objects, without detecting again.

    Parameters
    ----------
    detection : Detection or path
        An earlier result, or a file from ``gpuchisel detect`` or Gnuastro's NoiseChisel.
    **options
        ``preset``, ``backend``, ``threads``, ``device``, ``keep_steps``, and the parameters of segmentation.
        The rest are as the detection had them.
    """
    return result_of(pipeline.from_earlier(findings_of(detection), options, "segment"))


def measure(
    segmentation: Any, image: Any = None, *, clumps: bool = False, table: str | None = None, **options: Any
) -> Table:
    """Measure labelled sources on their own image, or on another band with its own sky.

    Parameters
    ----------
    segmentation : Segmentation, path or array
        A result, a file from gpuchisel or Gnuastro's Segment, or any integer label image. Its ids are kept.
    image : path, array, HDU or dict, optional
        An image on the same pixels. By default, the one that was segmented. A dictionary of images by band, such
        as ``{"g": "g.fits", "r": "r.fits"}``, gives one table, with the colour of each band against the next.
    clumps : bool
        The same as ``table="clumps"``.
    table : {"objects", "clumps", "sources"}
        The table to return; by default, the objects.
    **options
        As for `run`. With several bands, each may be a dictionary by band.
    """
    table = checks.checked("table", checks.one_of(*TABLES), table or ("clumps" if clumps else "objects"))
    if clumps and table != "clumps":
        raise UsageError(f"clumps=True and table={table!r} ask for different tables.")
    if isinstance(image, Mapping):
        return measure_bands(findings_of(segmentation), image, table, options)[0]
    if image is None:
        options = options | ({"sources": True} if table == "sources" else {})
        findings = pipeline.from_earlier(findings_of(segmentation), options, "measure")
    else:
        labels = pipeline.labels_of(findings_of(segmentation), table, options)
        findings = pipeline.from_labels(labels, image, Options.parse(options, labels.params))
    return findings.tables[TABLES[table]]


def load(path: str | os.PathLike[str], *, image: Any = None) -> Any:
    """Read a `Detection`, a `Segmentation` or a `Result`, whichever the file holds.

    Parameters
    ----------
    path : path
        A FITS file from gpuchisel, or from Gnuastro's NoiseChisel or Segment.
    image : path or array, optional
        The original image, for a compact or raw file, which leaves it out.
    """
    return result_of(read_findings(path, image))
