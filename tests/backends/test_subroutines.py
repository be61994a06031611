import numpy as np
from numba.core.codegen import JITCodeLibrary

from cfgpu.backends.cpu import _compile, subroutine


def test_a_subroutine_is_compiled_once_and_only_inside_its_kernel():
    @subroutine
    def add(values, place):
        values[place] += 1

    @_compile
    def count(values):
        add(values, 0)
        add(values, 1)
        add(values, len(values) - 1)

    count(values := np.zeros(3))
    assert values.tolist() == [1, 1, 1]
    (compiled,) = add.overloads.values()
    assert compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name) == 0
    for name in ("codegen", "_optimize_final_module", "_finalize_final_module"):
        assert hasattr(JITCodeLibrary, name)  # or else replacing it would save nothing
