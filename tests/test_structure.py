import graphlib
import re

import grimp

from tests.shared_data import ROOT


def test_no_module_imports_itself_by_way_of_others():
    graph = grimp.build_graph("cfgpu", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


def test_numba_kernels_import_only_what_the_name_of_their_cache_covers():
    """Numba builds in the functions and constants that a kernel imports."""
    graph = grimp.build_graph("cfgpu", cache_dir=None)
    kernels = {module for module in graph.modules if module.endswith("_numba")}
    imported = set().union(*map(graph.find_modules_directly_imported_by, kernels))
    assert imported - kernels == {"cfgpu.backends.cpu"}


def test_numba_and_triton_code_stands_in_kernels_folders():
    compiled = re.compile(
        r"^@(kernel|allocator|subroutine|inlined|view|intrinsic|triton\.jit)\b", re.MULTILINE
    )
    files = [
        path for path in ROOT.glob("cfgpu/**/*.py") if compiled.search(path.read_text("utf-8"))
    ]
    assert {path.parent.name for path in files} == {"kernels"}
