"""The one launcher. A RawKernel checks nothing, so every argument is checked here against the source."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from inspect import unwrap
from operator import call
from typing import Any

import cupy
import numpy as np

from gpuchisel.backends.cuda_source import OPTIONS, Parameter, signatures, source
from gpuchisel.backends.cupy.memory import is_contiguous

BLOCK = 256  # threads: eight warps, which fill every card that is supported
WARP = 32  # threads, as on every NVIDIA card
KEPT_NUMBERS = 32  # for each parameter, since sizes recur and converting one is slow: more than one image gives it
NULL = np.uint64(0)
WHOLE_NUMBERS, FRACTIONS = (int, np.integer, np.bool_), (float, np.floating)


@cache
def _kernel(path: str) -> tuple[Any, list[Callable[[Any], Any]]]:
    file, name = path.split(".")
    converters = [_converter(path, each) for each in signatures(source(file))[name]]
    return cupy.RawKernel(source(file), name, options=OPTIONS), converters


def launch(path: str, threads: int, *arguments: Any) -> None:
    """Run the kernel "file.name" on the current stream, with at least so many threads in blocks of BLOCK."""
    kernel, converters = _kernel(path)
    if len(arguments) != len(converters):
        raise TypeError(f"{path} takes {len(converters)} arguments, not {len(arguments)}.")
    try:
        checked = tuple(map(call, converters, arguments))
    except TypeError:  # a cache refuses an array without naming the parameter, so each is tried without its cache
        checked = tuple(map(call, map(unwrap, converters), arguments))
    if threads:  # CuPy would turn an empty grid into one block
        kernel((-(-threads // BLOCK),), (BLOCK,), checked)


def padded(shape: tuple[int, ...]) -> int:
    """Counts the threads for one a pixel, with each row padded to whole warps."""
    return shape[0] * -(-shape[1] // WARP) * WARP


def _converter(path: str, parameter: Parameter) -> Callable[[Any], Any]:
    """Makes the function that turns a value into one kernel parameter.

    It raises a TypeError for what does not suit, and an OverflowError for what does not fit.
    """
    dtype, scalar, array = parameter.dtype, parameter.dtype.type, cupy.ndarray

    def misfit(wanted: str, value: Any) -> TypeError:
        found = f"{type(value).__module__}.{type(value).__name__} of {getattr(value, 'dtype', 'no dtype')}"
        return TypeError(f"{path}: {parameter.name} must be {wanted} {dtype}, not this {found}.")

    def pointer(value: Any) -> Any:
        if value is None:
            return NULL
        if isinstance(value, array) and value.dtype == dtype and is_contiguous(value):
            return value
        raise misfit("a contiguous device array of", value)

    def number(value: Any) -> Any:
        if dtype.kind == "f" and isinstance(value, FRACTIONS):
            return scalar(value)
        if isinstance(value, WHOLE_NUMBERS):
            return scalar(int(value))
        raise misfit("a scalar", value)

    if parameter.is_pointer:
        return pointer
    return number if dtype.kind == "f" else lru_cache(KEPT_NUMBERS, typed=True)(number)  # a cache takes -0.0 for 0.0
