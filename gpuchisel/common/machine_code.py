"""A compiled loop as bytes, and back.

Numba would make a whole library of each loop, which other loops could link to. Ours are called only from Python, so
their machine code goes straight to LLVM's engine, in half the time. A run loads over a hundred of them.
"""

from __future__ import annotations

import pickle
from typing import Any

from llvmlite import binding
from numba.core import compiler, serialize


class _Library:
    """As much of Numba's library as a call from Python needs."""

    def __init__(self, codegen: Any, machine_code: bytes) -> None:
        self.codegen, self._engine = codegen, codegen._engine._ee
        self._engine.add_object_file(binding.ObjectFileRef.from_data(machine_code))
        self._engine.finalize_object()

    def get_pointer_to_function(self, name: str) -> int:
        if not (address := self._engine.get_function_address(name)):
            raise LookupError(name)
        return address


def saved(result: Any) -> bytes:
    """Serialises what Numba has compiled: its machine code alone, if this Numba is laid out as we know it."""
    whole = result._reduce()
    match whole:
        case ((_, "object", (bytes(code), _)), description, environment, signature, *_) if _has_an_engine(result):
            return serialize.dumps((code, description, environment, signature))
    return serialize.dumps(whole)


def _has_an_engine(result: Any) -> bool:
    return isinstance(getattr(getattr(result.codegen, "_engine", None), "_ee", None), binding.ExecutionEngine)


def restored(data: bytes, context: Any) -> Any:
    """Undoes `saved`."""
    parts = pickle.loads(data)
    if not isinstance(parts[0], bytes):
        return compiler.CompileResult._rebuild(context, *parts)
    code, description, environment, signature = parts
    library = _Library(context.codegen(), code)
    return compiler.compile_result(
        typing_context=context.typing_context,
        target_context=context,
        entry_point=context.get_executable(library, description, environment),
        library=library,
        environment=environment,
        fndesc=description,
        signature=signature,
        objectmode=False,
    )
