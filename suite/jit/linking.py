"""Compiles an inner function once, and only as far as its callers need it.

Numba optimises every function, with all that it calls, and makes machine code of it. Each caller then does the same
again, so the innermost code is compiled once for each level above it. Here only the kernel that Python calls is.
If a later Numba renames the two methods below, it merely goes back to that.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import models, register_model


class _ForLinking(JITCodeLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """The engine gets only the globals in which Numba notes each function's environment."""
        whole = self._final_module
        names = (variable.name for variable in whole.global_variables if "NumbaEnv" in variable.name)
        self._final_module = llvm.parse_assembly("\n".join(f'@"{name}" = common global i8* null' for name in names))
        self._final_module.triple = whole.triple
        self._final_module.data_layout = whole.data_layout
        super()._finalize_final_module()
        self._final_module = whole


class InnerCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class Callee(types.Dispatcher):
    """The type of an inner function. Numba's own would compile it again for each constant that it is called with."""

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        return super().get_call_type(context, tuple(map(types.unliteral, args)), kws)


register_model(Callee)(models.OpaqueModel)
