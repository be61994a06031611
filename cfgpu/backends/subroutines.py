"""Compile a subroutine only as a part of the kernels that call it.

Numba optimises every function and makes its machine code, and does both again inside each caller.
For our nested subroutines, that takes half of the time of a first run. Numba has no public switch
for it, so we extend a private class. tests/backends/test_subroutines.py fails if that changes.
"""

from types import SimpleNamespace
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class LinkedOnly(Compiler):
    """The `pipeline_class` of a function that Python never calls."""

    def define_pipelines(self) -> Any:
        name = self.state.func_id.func_qualname
        self.state.library = _Library(self.state.targetctx.codegen(), name)
        return super().define_pipelines()


class _Library(JITCodeLibrary):
    # Numba would make machine code just to store the address of the function's Python objects.
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


def ignore_constants(compiled: Any) -> None:
    """Stop Numba from compiling the function again for each constant that it is given."""
    template = compiled.get_call_template
    compiled.get_call_template = lambda given, named: template(
        tuple(map(types.unliteral, given)), named
    )
