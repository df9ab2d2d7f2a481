"""How every hot loop is compiled: by Numba, without the GIL, and cached on disk."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event

Function = TypeVar("Function", bound=Callable[..., Any])

# Loops allocate nothing, so they need no reference counts: these cost time in every row slice.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def compiled(function: Function) -> Function:
    """A loop that Python calls. Callers pass arrays of one type and layout, so it compiles once."""
    try:
        loop = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
        loop._cache = _QuickCache(function)
    except RuntimeError:  # no folder is writable, so there is nowhere to cache
        loop = numba.njit(nogil=True, **_OPTIONS)(function)
    return cast(Function, loop)


def helper(function: Function) -> Function:
    """A function that only compiled loops call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


class _QuickCache(caching.FunctionCache):
    """Loads a loop without first starting the compiler, which takes longer than a whole run."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._load_overload(signature, context)
        except Exception:  # a damaged cache, or a Numba that has changed: its own way is slower, but sure
            return super().load_overload(signature, context)


class _FirstRunNotice(event.Listener):
    """Explains the pause, once, when a loop is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("gpuchisel"):
            self.given = True
            logging.getLogger("gpuchisel").warning(
                "Compiling gpuchisel's loops for this machine. This happens once, and takes under a minute."
            )

    def on_end(self, ended: Any) -> None:
        """Numba requires this method; there is nothing to say afterwards."""


event.register("numba:compile", _FirstRunNotice())
