"""Compiled loops on disk. No state of this cache can stop a run or change a result.

A loop has one file for each signature. Its name holds a hash of the processor and the compiler, and another of all
the source that it could have drawn on. The file is written whole or not at all, and is checked when it is read.
"""

from __future__ import annotations

import hashlib
import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, config

from gpuchisel.common.atomic import make_folder, remove_leftovers, replacing
from gpuchisel.common.errors import ChiselError
from gpuchisel.common.machine_code import restored, saved
from gpuchisel.common.text import printable
from gpuchisel.common.version import __version__

PACKAGE = Path(__file__).parents[1]
IMPORT = re.compile(rb"from gpuchisel\.([\w.]+) import (\([^)]*\)|.*)")
SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "DEBUGINFO_DEFAULT")
CHECKSUM_BYTES = 32  # of SHA-256

unsaved: set[str] = set()
"""The loops that this process compiled and could not keep."""
_said: set[str] = set()
_waiting_for_a_save: set[Callable[[], None]] = set()


def folders() -> list[Path]:
    """Lists the cache's folders. All are read, and the first that allows it is written."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "gpuchisel")]
    return [PACKAGE / "__pycache__" / "loops", user_folder() / "loops"]


def user_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gpuchisel")


@contextmanager
def at_the_first_save(then: Callable[[], None]) -> Iterator[None]:
    """Calls `then` once if the block compiles a loop and keeps it, which shows a cache that is cold but usable."""
    _waiting_for_a_save.add(then)
    try:
        yield
    finally:
        _waiting_for_a_save.discard(then)


class CodeCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__.removeprefix('gpuchisel.')}.{function.__name__}"
        self.source = source_digest(function.__module__)  # now, while the files are those that were imported

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Loads a compiled loop. It starts the compiler, which takes longer than a whole run, only if it must."""
        name = self._file(signature, context.codegen())
        for folder in folders():
            with suppress(OSError):
                data = (folder / name).read_bytes()
                if data[:CHECKSUM_BYTES] == _checksum(name, data[CHECKSUM_BYTES:]):
                    for prepare in (lambda: None), context.refresh:
                        with suppress(Exception):  # whatever is wrong with it, compiling again is safe
                            prepare()
                            return restored(data[CHECKSUM_BYTES:], context)
        _say("Compiling the loops that this run needs, which takes under a minute; `gpuchisel compile` does them all.")
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        name, data = self._file(signature, result.codegen), saved(result)
        for folder in folders():
            with suppress(ChiselError, OSError):
                make_folder(folder)
                remove_leftovers(folder / name)
                with replacing(folder / name, overwrite=True, sync=False) as temporary:
                    temporary.write_bytes(_checksum(name, data) + data)
                if folder.is_relative_to(PACKAGE):  # elsewhere, another installation may still need its own
                    for older in {*folder.glob(name.replace(self.source, "*"))} - {folder / name}:
                        older.unlink(missing_ok=True)
                while _waiting_for_a_save:
                    _waiting_for_a_save.pop()()
                return
        unsaved.add(self.name)
        _say(
            f"Compiled loops cannot be kept in {' or '.join(map(printable, folders()))}, so every run will compile them"
            " again; set NUMBA_CACHE_DIR to a folder that can be written."
        )

    def _file(self, signature: Any, codegen: Any) -> str:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = [str(getattr(config, name, None)) for name in SETTINGS]
        machine = repr((_processor(codegen), versions, settings, [str(each) for each in signature]))
        return f"{self.name}-{hashlib.sha256(machine.encode()).hexdigest()[:16]}-{self.source}.nbc"


@cache
def _processor(codegen: Any) -> tuple[str, ...]:
    """Describes the processor, once: in a virtual machine, asking takes a tenth as long as loading a loop."""
    return codegen.magic_tuple()


@cache
def source_digest(module: str) -> str:
    """Hashes a module and all of ours that it imports, however indirectly, since their constants are built in."""
    waiting = [module.removeprefix("gpuchisel.")]
    seen: dict[str, str] = {}
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen[name], imported = _read(name)
            waiting += imported
    return hashlib.sha256(repr((__version__, sorted(seen.items()))).encode()).hexdigest()[:16]


@cache
def _read(module: str) -> tuple[str, list[str]]:
    """Returns a module's hash, and the modules that it imports."""
    try:
        with open(_file_of(module), "rb") as file:
            text = file.read()
    except OSError:  # installed with no source, so the version must do
        return "", []
    imported = []
    for home, names in IMPORT.findall(text):
        package = home.decode()
        is_package = _file_of(package).endswith("__init__.py")
        for name in re.findall(r"(\w+)(?: as \w+)?", names.decode().partition("#")[0]) if is_package else [""]:
            imported.append(f"{package}.{name}" if name and os.path.exists(_file_of(f"{package}.{name}")) else package)
    return hashlib.sha256(text).hexdigest(), imported


@cache
def _file_of(module: str) -> str:
    path = os.path.join(PACKAGE, *module.split("."))
    return os.path.join(path, "__init__.py") if os.path.isdir(path) else f"{path}.py"


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()


def _say(sentence: str) -> None:
    if sentence not in _said:
        _said.add(sentence)
        logging.getLogger("gpuchisel").warning(sentence)
