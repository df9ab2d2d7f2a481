"""The one launcher. A RawKernel checks nothing, so every argument is checked here against the source."""

from __future__ import annotations

from functools import cache
from numbers import Integral, Real
from typing import Any

import cupy
import numpy as np

from gpuchisel.backends.cuda_source import OPTIONS, Parameter, signatures, source

BLOCK = 256
WARP = 32


@cache
def _kernel(path: str) -> tuple[Any, list[Parameter]]:
    file, name = path.split(".")
    return cupy.RawKernel(source(file), name, options=OPTIONS), signatures(source(file))[name]


def launch(path: str, threads: int, *arguments: Any) -> None:
    """Run the kernel "file.name" on the current stream, with at least so many threads in blocks of BLOCK."""
    kernel, parameters = _kernel(path)
    if len(arguments) != len(parameters):
        raise TypeError(f"{path} takes {len(parameters)} arguments, not {len(arguments)}.")
    checked = tuple(_checked(path, *pair) for pair in zip(parameters, arguments, strict=True))
    if threads:  # CuPy would turn an empty grid into one block
        kernel((-(-threads // BLOCK),), (BLOCK,), checked)


def padded(shape: tuple[int, ...]) -> int:
    """One thread a pixel, with each row padded to whole warps."""
    return shape[0] * -(-shape[1] // WARP) * WARP


def _checked(path: str, parameter: Parameter, value: Any) -> Any:
    name, dtype, is_pointer = parameter
    if is_pointer:
        if value is None:
            return np.uint64(0)
        if isinstance(value, cupy.ndarray) and value.dtype == dtype and value.flags.c_contiguous:
            return value
        found = f"{type(value).__module__}.{type(value).__name__} of {getattr(value, 'dtype', 'no dtype')}"
        raise TypeError(f"{path}: {name} must be a contiguous device array of {dtype}, not this {found}.")
    if dtype.kind == "f" and isinstance(value, Real):
        return dtype.type(value)
    if isinstance(value, Integral):
        return dtype.type(int(value))  # raises if it does not fit
    raise TypeError(f"{path}: {name} must be a scalar {dtype}, not {type(value).__name__}.")
