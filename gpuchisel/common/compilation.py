"""How every hot loop is compiled: by Numba, without the GIL, and cached on disk."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from gpuchisel.common.code_cache import CodeCache
from gpuchisel.common.lazy import cached_property
from gpuchisel.common.lean_compiler import HelperCompiler, LoopCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Loops allocate nothing, so they need no reference counts: these cost time in every row slice.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def compiled(function: Function) -> Function:
    """Compiles a loop that only Python calls. Callers pass arrays of one type and layout, so it compiles once."""
    loop = numba.njit(nogil=True, pipeline_class=LoopCompiler, **_OPTIONS)(function)
    loop._cache = CodeCache(function)
    loop.compile = _uncollected()(loop.compile)
    return cast(Function, loop)


def helper(function: Function) -> Function:
    """Compiles a function that only compiled loops call."""
    return cast(Function, _Helper(function))


class _Helper:
    """Shows itself to Numba only when a loop that calls it is compiled, which a run from the cache never does."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func = function

    @cached_property
    def _dispatcher(self) -> Any:
        return numba.njit(no_cpython_wrapper=True, forceinline=True, pipeline_class=HelperCompiler, **_OPTIONS)(
            self.py_func
        )

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self._dispatcher)


def formula(function: Function) -> Function:
    """Declares arithmetic that Python calls on arrays, and compiled loops on single numbers."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


@contextmanager
def _uncollected() -> Iterator[None]:
    """Pauses the garbage collector, whose searches would take a tenth of the compiler's time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
