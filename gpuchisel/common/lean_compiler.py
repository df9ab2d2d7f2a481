"""Numba's compiler, without the steps that do nothing for our loops. That saves an eighth of the first run.

Numba optimises each function alone before it does so with its callees, makes machine code for each helper though every
one is inlined, and looks for array expressions, which loops that allocate nothing cannot have. The steps are left out
by name, so if a later Numba renames one, it is merely done again.
"""

from __future__ import annotations

from typing import Any

from numba.core import codegen, compiler

NEEDLESS_PASSES = {
    "annotate_types",
    "inline_closure_likes",
    "nopython_rewrites",
    "literal_unroll",
    "LiteralPropagation",
}


class _LoopLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)


class _HelperLibrary(_LoopLibrary):
    """Holds a helper's code only for the loops that link to it."""

    _has_no_machine_code = False

    def _finalize_final_module(self) -> None:
        self._finalized = self._has_no_machine_code = True

    @property
    def codegen(self) -> Any:
        return self if self._has_no_machine_code else super().codegen

    def set_env(self, name: str, environment: Any) -> None:
        """Stands in for the code generator, which would look for the machine code."""


class LoopCompiler(compiler.Compiler):
    library_type: type = _LoopLibrary

    def define_pipelines(self) -> list[Any]:
        self.state.library = self.library_type(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes[:] = [each for each in pipeline.passes if each[0]._name not in NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]


class HelperCompiler(LoopCompiler):
    library_type = _HelperLibrary
