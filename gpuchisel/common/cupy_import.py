"""Importing CuPy, which makes a folder for its kernels as it loads and fails if it cannot."""

from __future__ import annotations

import atexit
import os
import shutil
import sys
import tempfile
from importlib import import_module
from types import ModuleType

from gpuchisel.common.errors import GpuError

LONGEST_REASON = 200  # characters: CuPy's own explanation fills a screen


def imported_cupy() -> ModuleType:
    """Imports CuPy, or raises a `GpuError` that says why that failed."""
    try:
        if "cupy" not in sys.modules:
            _provide_a_cache_folder()
        return import_module("cupy")
    except (ImportError, OSError) as error:
        reason = " ".join(str(error).split())[:LONGEST_REASON]
        raise GpuError(f"CuPy is installed but cannot be imported ({reason}).") from error


def _provide_a_cache_folder() -> None:
    """Gives CuPy a temporary folder if the home folder cannot be written, as in many containers."""
    if "CUPY_CACHE_DIR" in os.environ:
        return
    usual = os.path.expanduser("~/.cupy/kernel_cache")
    try:
        os.makedirs(usual, exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except OSError:
        folder = os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp(prefix="gpuchisel-cupy-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
