"""`gpuchisel.lines`: line emission in a spectral cube."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import cast

import numpy as np

from gpuchisel.api.line_results import Lines
from gpuchisel.backends import cpu_backend, gpu_backend
from gpuchisel.backends.cube_protocol import CubeOperations
from gpuchisel.backends.protocol import Backend
from gpuchisel.common.errors import ChiselError, GpuError, NoGpu, collected_warnings, warn
from gpuchisel.common.progress import progress_of
from gpuchisel.inputs.cubes import CubeInput, open_cube
from gpuchisel.products.lines import LineFindings, line_table
from gpuchisel.settings.keywords import BackendName, HasUnit, HduName, ImageLike, Size
from gpuchisel.settings.line_options import LineOptions
from gpuchisel.stages.lines import Emission, Settings, find_lines
from gpuchisel.stages.lines.measuring import Voxels
from gpuchisel.stages.state.run_log import RunLog

DEVICE_BYTES_A_VOXEL = 13  # the cube, and the two smoothed copies between one axis and the next

Show = Callable[[str | None], object]


def lines(
    cube: ImageLike,
    *,
    hdu: HduName | None = None,
    mask: ImageLike | None = None,
    weight: ImageLike | None = None,
    variance: ImageLike | None = None,
    rms: ImageLike | None = None,
    false: float | None = None,
    continuum: bool = True,
    beam: Size | None = None,
    rest: float | str | HasUnit | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    device: int | None = None,
    progress: bool = True,
) -> Lines:
    """Find and measure the line emission in a spectral cube.

    Parameters
    ----------
    cube : path, array or HDU
        A FITS file, an HDU or HDU list, an NDData, or an array along (channel, y, x). It is never changed.
    hdu : int or str, optional
        The cube's HDU. By default, ``SCI`` or ``DATA``, or else the first cube.
    mask : path or array, optional
        True, or not zero, where a voxel is bad. Like the next three, it may also be one map, or one value a channel.
    weight, variance, rms : path or array, optional
        The noise of each voxel. By default, an extension such as ``STAT`` gives it, or else it is measured.
    false : float, optional
        The number of sources that noise alone may add to the whole cube, on average. By default it is one for each
        half a million resolution elements, but at least 0.01 and at most 1.5.
    continuum : bool
        Look for a continuum, and remove it where there is one.
    beam : float or Quantity, optional
        The FWHM of the beam or the seeing, in pixels or as an angle, in place of the header's.
    rest : float or Quantity, optional
        The line's rest frequency or vacuum wavelength, in place of the header's. A bare number is in hertz.
    backend : {"auto", "cupy", "numpy"}
        By default, a GPU is used if there is one with room for the cube. The labels are the same on both.
    threads, device : int, optional
        The number of CPU threads, by default every core; and the GPU to use.
    progress : bool
        Report each stage on standard error.
    """
    given = {name: value for name, value in locals().items() if name != "cube"}
    return Lines(found_in(cube, LineOptions.parse(given)))


def found_in(source: object, options: LineOptions) -> LineFindings:
    """Reads a cube, searches it on the backend that the options choose, and measures what is found."""
    try:
        cube = open_cube(source, options)
        name = Path(cube.name).name
        with progress_of(name, "filters") if options.progress else nullcontext(lambda stage: None) as show:
            backend, emission, evened, log = _searched(cube, options, show)
            with log.timing("sources"):
                voxels = _in_the_inputs_units(cube, evened, emission)
                table, masks = line_table(voxels, emission, cube.calibration)
                table.meta["NFALSE"] = emission.false
    except MemoryError:
        raise ChiselError("The cube is too large for the memory at hand; search it in pieces.") from None
    cards = {"BACKEND": backend, "NFALSE": emission.false, "RESOLUT": round(emission.resolution, 4)}
    return LineFindings(
        cube.name, voxels.values, voxels.noise, masks, table, cube.calibration, cube.files, log.notes, cards
    )


def _searched(cube: CubeInput, options: LineOptions, show: Show) -> tuple[str, Emission, np.ndarray, RunLog]:
    """Searches on a GPU if one is wanted and works, and otherwise on the CPU. Gives back the evened cube too."""

    def on(backend: Backend, *warnings: str) -> tuple[str, Emission, np.ndarray, RunLog]:
        log, operations = RunLog(notes=list(cube.notes), on_stage=show), cast(CubeOperations, backend)
        settings = Settings(options.false, options.continuum, cube.calibration.resolution, cube.is_absolute)
        with collected_warnings() as said, backend.active():  # they are issued only if this attempt succeeds
            for sentence in *cube.warnings, *warnings:
                log.warn(sentence)
            held = operations.import_cube(cube.values)
            emission = find_lines(operations, held, cube.noise, settings, log, lambda: show(None))
            evened = operations.export_cube(held, cube.values)
        for sentence in said:
            warn(sentence)
        return backend.name, emission, evened, log

    if options.backend == "numpy":
        return on(cpu_backend(options.threads))
    gpu, needed = None, cube.values.size * DEVICE_BYTES_A_VOXEL
    try:
        gpu = gpu_backend(options.device)
        if options.backend == "auto":
            from gpuchisel.backends.verdicts import require_agreement

            require_agreement(gpu)
        if needed > gpu.free_memory():  # type: ignore[attr-defined]
            raise MemoryError
        return on(gpu)
    except NoGpu:
        if options.backend == "cupy" or options.device is not None:
            raise
        problem = None
    except (GpuError, MemoryError) as error:
        too_large = f"{cube.name} needs {needed / 1e6:,.0f} MB of GPU memory, which is not free"
        problem = str(error).removesuffix(".") if isinstance(error, GpuError) else too_large
    if gpu is not None:
        gpu.release()
    if options.backend == "cupy":
        raise GpuError(f'{problem}; backend="numpy" uses the CPU.')
    return on(cpu_backend(options.threads), *([f"{problem}, so the CPU was used."] if problem else []))


def _in_the_inputs_units(cube: CubeInput, evened: np.ndarray, emission: Emission) -> Voxels:
    """Multiplies the evened cube by its noise, in place."""
    own, scale = emission.evened.noise, np.float32(cube.scale)
    noise = own._replace(first=own.first * scale, second=own.second * scale)
    for z, plane in enumerate(evened):
        plane *= noise.at(z, slice(None), slice(None))
    return Voxels(evened, noise, emission.correlation, cube.calibration.to_flux().by_channel)
