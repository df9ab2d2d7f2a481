"""Remembering whether a GPU has agreed with the CPU."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from pathlib import Path

from gpuchisel.backends import cuda_source, selftest
from gpuchisel.backends.protocol import Backend
from gpuchisel.common.atomic import replacing
from gpuchisel.common.code_cache import user_folder
from gpuchisel.common.errors import ChiselError, GpuError
from gpuchisel.common.text import reason
from gpuchisel.common.version import __version__

AGREES, DISAGREES = "it agrees with the CPU", "it disagrees with the CPU on "
_KNOWN: dict[str, str] = {}


def disagreement(gpu: Backend) -> str:
    """Says what is wrong with the GPU, or nothing.

    The short test runs once for each card, compiler and set of kernels.
    """
    key = _key(gpu)
    if key not in _KNOWN:
        with suppress(OSError, RuntimeError, UnicodeError):
            stored = _path(key).read_text(encoding="utf-8")
            if stored == AGREES or stored.startswith(DISAGREES):
                _KNOWN[key] = stored
    if key not in _KNOWN:
        try:
            remember(gpu, selftest.compare(gpu, selftest.SHORT))
        except Exception as error:  # not remembered: the cause may pass, as a full card does
            return reason(error)
    return "" if _KNOWN[key] == AGREES else _KNOWN[key]


def require_agreement(gpu: Backend) -> None:
    if problem := disagreement(gpu):
        raise GpuError(f"The GPU failed its self-test ({problem}; see `gpuchisel selftest`).")


def remember(gpu: Backend, checks: list[selftest.Check]) -> None:
    wrong, key = [check.operation for check in checks if not check.agrees], _key(gpu)
    _KNOWN[key] = DISAGREES + ", ".join(wrong) if wrong else AGREES
    with suppress(OSError, RuntimeError, ChiselError):  # with no home folder, each process tests for itself
        _path(key).parent.mkdir(parents=True, exist_ok=True)
        with replacing(_path(key), overwrite=True) as temporary:
            temporary.write_text(_KNOWN[key], encoding="utf-8")


def _key(gpu: Backend) -> str:
    return hashlib.sha256(f"{__version__} {gpu.describe()} {cuda_source.digest()}".encode()).hexdigest()[:16]


def _path(key: str) -> Path:
    return user_folder() / f"selftest-{key}"
