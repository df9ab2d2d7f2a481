"""The CUDA source files, and the kernel signatures that they declare. Needs no CuPy."""

from __future__ import annotations

import hashlib
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

_PACKAGE = Path(__file__).parents[1]
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
"""Inside an installed package, and beside it in a checkout."""

OPTIONS = ("--std=c++17", "--fmad=false")
"""No contraction, so that float32 arithmetic rounds exactly as it does on the CPU."""

_TYPES = {
    "float": "f4",
    "double": "f8",
    "int": "i4",
    "unsigned": "u4",
    "long long": "i8",
    "unsigned long long": "u8",
    "unsigned char": "u1",
}
_INCLUDE = re.compile(r'^#include "(\w+\.cuh)"$', re.MULTILINE)
_KERNEL = re.compile(r'extern "C" __global__ void\s+(?:__launch_bounds__\([^)]*\)\s+)?(\w+)\(([^)]*)\)')
_PARAMETER = re.compile(r"(?:const )?([a-z ]+?)(\*?)(?: __restrict__)? (\w+)")


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype
    is_pointer: bool


@cache
def source(file: str) -> str:
    """Reads a kernel file with its headers written in, since CuPy's cache sees only the text that it is given."""
    return _INCLUDE.sub(lambda include: _text(include[1]), _text(f"{file}.cu"))


def files() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.cu"))


def digest() -> str:
    """Changes with any kernel, and with the options that they are compiled with."""
    return hashlib.sha256(repr((OPTIONS, [source(file) for file in files()])).encode()).hexdigest()


def _text(name: str) -> str:
    return (FOLDER / name).read_text(encoding="utf-8")


@cache
def signatures(code: str) -> dict[str, list[Parameter]]:
    return {name: list(map(_parameter, parameters.split(","))) for name, parameters in _KERNEL.findall(code)}


def _parameter(text: str) -> Parameter:
    match = _PARAMETER.fullmatch(" ".join(text.split()))
    if match is None or match[1] not in _TYPES:
        raise TypeError(f"The launcher cannot check the kernel parameter {text.strip()!r}.")
    return Parameter(match[3], np.dtype(_TYPES[match[1]]), bool(match[2]))
