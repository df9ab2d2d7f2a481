"""Smoothing kernels, from a width, an array or a file."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gpuchisel.common.errors import ChiselError
from gpuchisel.geometry.kernel import MEASURED, Kernel
from gpuchisel.inputs.fitsfile import Address, HduKey
from gpuchisel.inputs.planes import read_plane
from gpuchisel.settings.checks import UNSAVED_ARRAY
from gpuchisel.settings.params import KernelSpec, Params


def read_kernel(spec: KernelSpec, hdu: HduKey) -> Kernel:
    if isinstance(spec, float):
        return Kernel.gaussian(spec)
    if isinstance(spec, tuple):
        return Kernel.from_array(np.array(spec))
    if spec in MEASURED:
        return Kernel.measured(spec)
    plane = read_plane(spec, "The kernel", hdu)
    try:
        return Kernel.from_array(plane.values)
    except ChiselError as error:
        raise ChiselError(f"{plane.name}: {error}") from None


def kernel_files(params: Params) -> list[Path]:
    """Lists the files that the parameters name: the kernels' and the PSF's."""
    specs, not_files = (params.kernel, params.widekernel, params.segkernel, params.psf), (*MEASURED, UNSAVED_ARRAY)
    return [Address.parse(spec).path.absolute() for spec in specs if isinstance(spec, str) and spec not in not_files]


def segmentation_kernel(params: Params) -> Kernel:
    return read_kernel(
        *((params.kernel, params.khdu) if params.segkernel is None else (params.segkernel, params.segkhdu))
    )
