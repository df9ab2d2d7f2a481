"""The public steps: detect, segment and measure, and `run`, which is all three."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from gpuchisel.assemble import detected, forced, measured, resumed, segmented
from gpuchisel.backends import on_a_backend
from gpuchisel.backends.protocol import Backend
from gpuchisel.errors import ChiselError, UsageError
from gpuchisel.host.arrays import is_on_device
from gpuchisel.io.door import open_exposure
from gpuchisel.io.labels import read_labels
from gpuchisel.io.read import load
from gpuchisel.options import Options
from gpuchisel.results import Detection, Result, Segmentation

if TYPE_CHECKING:
    from astropy.table import Table

Outcome = TypeVar("Outcome")


def run(image: Any, **options: Any) -> Result:
    """Detect, segment and measure the sources of an image.

    Parameters
    ----------
    image : path, array or HDU
        A FITS file (``"file.fits[SCI,2]"`` picks an HDU), an HDU or HDU list, a NumPy, masked or CuPy array,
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
    preset : {"default", "paper", "gnuastro"}
    backend : {"auto", "cupy", "numpy"}
    threads, device : int, optional
        The number of CPU threads (by default, every core), and the GPU to use.
    keep_steps : bool
        Keep the intermediate images, for ``result.steps`` and ``result.plot_steps()``.
    **parameters
        Any field of `Params`, such as ``qthresh=0.4`` or ``strict=True``.

    Raises
    ------
    ChiselError
        If the input or an option cannot be used.
    """
    return run_with(image, Options.parse(options))


def detect(image: Any, **options: Any) -> Detection:
    """Find the detections and the sky. The arguments are those of `run`."""
    return run_with(image, Options.parse(options), last_step="detect")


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
    return _from_result(detection, options, "segment", segmented)


def measure(segmentation: Any, image: Any = None, *, clumps: bool = False, **options: Any) -> Table:
    """Measure labelled sources on their own image, or on another band with its own sky.

    Parameters
    ----------
    segmentation : Segmentation, path or array
        A result, a file from gpuchisel or Gnuastro's Segment, or any integer label image. Its ids are kept.
    image : path, array or HDU, optional
        An image on the same pixels. By default, the one that was segmented.
    clumps : bool
        Return the table of clumps instead of that of objects.
    **options
        As for `run`.
    """
    result = measure_all(segmentation, image, options)
    return result.clump_catalog if clumps else result.catalog


def measure_all(segmentation: Any, image: Any, options: dict[str, Any]) -> Result:
    """As `measure`, with both tables and the maps behind them."""
    if image is None:
        return _from_result(segmentation, options, "measure", measured)
    labels = read_labels(segmentation)
    parsed = Options.parse(options, labels.params)
    exposure = open_exposure(image, parsed)
    if exposure.shape != labels.objects.shape:
        mine, theirs = ("{} x {}".format(*shape) for shape in (exposure.shape, labels.objects.shape))
        raise ChiselError(f"{exposure.name} has the shape {mine}, but the labels have {theirs}; align them first.")
    exposure = replace(exposure, files=exposure.files + labels.files)
    return on_a_backend(parsed, exposure.name, exposure.pixels.size, partial(forced, exposure, parsed, labels))


def run_with(image: Any, options: Options, last_step: str = "measure") -> Any:
    """`run`, or `detect` if that is the last step, with options that are parsed already."""
    exposure = open_exposure(image, options)
    if options.device is None and is_on_device(exposure.pixels):
        options = replace(options, device=exposure.pixels.device.id)

    def work(backend: Backend, warning: str | None) -> Detection:
        detection = detected(exposure, options, backend, warning)
        return detection if last_step == "detect" else measured(segmented(detection))

    return on_a_backend(options, exposure.name, exposure.pixels.size, work)


def _from_result(source: Any, given: dict[str, Any], step: str, then: Callable[[Detection], Outcome]) -> Outcome:
    earlier = load(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(earlier, Detection):
        raise UsageError(f"{step} needs a result of gpuchisel or its file, not {type(source).__name__} alone.")
    options = Options.for_later_step(given, earlier.params, step)
    if earlier._resident is not None and not given.keys() & {"backend", "device"}:
        name, device = earlier._resident.job.backend.place
        options = replace(options, backend=name, device=device)
    pixels = math.prod(earlier._facts.shape)
    return on_a_backend(options, earlier._facts.name, pixels, lambda *chosen: then(resumed(earlier, options, *chosen)))
