"""The Triton kernels, compiled exactly as they are launched."""

from contextlib import ExitStack

import pytest

from tests.backends import compiling
from tests.backends.processes import needs_triton, process_with

pytestmark = [pytest.mark.slow, needs_triton]


@pytest.fixture(scope="module")
def compilers(tmp_path_factory):
    settings = {"TRITON_INTERPRET": 0, "TRITON_CACHE_DIR": tmp_path_factory.mktemp("triton")}
    with ExitStack() as stack:
        yield {sm: stack.enter_context(process_with(**settings)) for sm in (80, 90)}


def test_every_launch_compiles_without_tf32_stray_float64_spills_or_too_much_shared_memory(
    compilers,
):
    futures = {
        sm: process.submit(compiling.faults_by_variant, sm, sm == 80)
        for sm, process in compilers.items()
    }
    for sm, work in futures.items():
        assert len(work.result()) > (30 if sm == 90 else 8)
        assert not {name: faults for name, faults in work.result().items() if faults}, f"sm_{sm}"


@pytest.mark.parametrize(
    ("kernel", "size", "warps", "fault"),
    [
        ("held_whole", 32, 4, None),
        ("default_product", 32, 4, "TF32"),
        ("widened", 32, 4, "float64"),
        ("held_whole", 128, 1, "spills"),
        ("default_product", 128, 8, "shared memory"),
    ],
)
def test_each_check_finds_a_planted_fault(kernel, size, warps, fault, compilers):
    faults = compilers[80].submit(compiling.planted_faults, kernel, size, warps).result()
    assert fault in faults if fault else not faults
