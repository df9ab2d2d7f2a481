"""The errors and warnings that gpuchisel raises."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from types import FrameType
from typing import Any


class ChiselError(Exception):
    """An input, a parameter or a machine that gpuchisel cannot work with."""


class ChiselWarning(UserWarning):
    """A result was made, but not in the usual way."""


class UsageError(ChiselError, ValueError):
    """An option that is unknown or out of range: the caller's mistake, whatever the image."""


class Warned(str):
    """A note that was also issued as a warning."""


class NoGpu(ChiselError):
    """CuPy, a driver or the GPU that was named is absent."""


class GpuError(ChiselError):
    """A GPU that is there, but failed or cannot be used."""


def optional_module(name: str, purpose: str, install: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ChiselError(
            f"{purpose} needs {name.partition('.')[0]}, which is not installed; install {install}."
        ) from None


_PACKAGE = str(Path(__file__).parents[1])
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected warnings", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings instead of issuing them. Unlike `catch_warnings`, it leaves other threads alone."""
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Issue a `ChiselWarning` that points at the caller's line rather than at ours."""
    if (collected := _COLLECTED.get()) is not None:
        return collected.append(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ChiselWarning, stacklevel=level)
