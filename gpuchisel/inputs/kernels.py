"""Smoothing kernels, from a width, an array or a file."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gpuchisel.common.errors import ChiselError
from gpuchisel.common.text import printable, read_lines
from gpuchisel.geometry.kernel import MEASURED, Kernel
from gpuchisel.inputs.fitsfile import Address, HduKey
from gpuchisel.inputs.planes import read_plane
from gpuchisel.inputs.structure import is_fits
from gpuchisel.settings.checks import UNSAVED_ARRAY
from gpuchisel.settings.params import KernelSpec, Params


def read_kernel(spec: KernelSpec, hdu: HduKey) -> Kernel:
    if isinstance(spec, float):
        return Kernel.gaussian(spec)
    if isinstance(spec, tuple):
        return Kernel.from_array(np.array(spec))
    if spec in MEASURED:
        return Kernel.measured(spec)
    path = Address.parse(spec).path
    if path.suffix.lower() == ".conv" and not is_fits(path):
        values = _read_conv(path)
    else:
        values = read_plane(spec, "The kernel", hdu).values
    try:
        return Kernel.from_array(values)
    except ChiselError as error:
        raise ChiselError(f"{printable(path)}: {error}") from None


def _read_conv(path: Path) -> np.ndarray:
    """Reads one of SExtractor's filters: a line that begins with CONV, and then rows of weights."""
    lines = {number: line.partition("#")[0].split() for number, line in enumerate(read_lines(path), 1)}
    (_, first), *rows = [(number, words) for number, words in lines.items() if words] or [(0, [""])]
    if first[0].upper() != "CONV" or not rows:
        raise ChiselError(
            f"{printable(path)} is not a filter of SExtractor's, which has CONV and then rows of weights."
        )
    weights = []
    for number, words in rows:
        try:
            weights.append([float(word) for word in words])
        except ValueError:
            raise ChiselError(
                f"{printable(path)}, line {number}: {printable(' '.join(words))} is not all numbers."
            ) from None
        if len(words) != len(weights[0]):
            raise ChiselError(f"{printable(path)}, line {number}: it has {len(words)} weights, not {len(weights[0])}.")
    return np.array(weights)


def kernel_files(params: Params) -> list[Path]:
    """Lists the files that the parameters name: the kernels' and the PSF's."""
    specs, not_files = (params.kernel, params.widekernel, params.segkernel, params.psf), (*MEASURED, UNSAVED_ARRAY)
    return [Address.parse(spec).path.absolute() for spec in specs if isinstance(spec, str) and spec not in not_files]


def segmentation_kernel(params: Params) -> Kernel:
    return read_kernel(
        *((params.kernel, params.khdu) if params.segkernel is None else (params.segkernel, params.segkhdu))
    )
