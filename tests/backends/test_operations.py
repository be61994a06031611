"""Every Numba kernel against its operation's torch reference."""

from dataclasses import is_dataclass

import pytest
import torch

from cfgpu.backends.dispatch import NUMBA, OPERATIONS, Operation, use_backend
from tests.backends.inputs import Inputs, assert_same_matrices
from tests.workloads import ON_MATRICES


def tensors_of(result):
    return tuple(vars(result).values()) if is_dataclass(result) else result


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("sizes", [(1, 1, 2), (5, 3, 4), (8, 16, 5), (19, 27, 3)], ids=str)
@pytest.mark.parametrize(
    ("operation", "kernel"),
    [
        pytest.param(
            operation,
            kernel,
            id=operation.__name__,
            marks=[pytest.mark.slow] * (operation.__name__ in ON_MATRICES),  # slow to compile
        )
        for operation in OPERATIONS
        for kernel in operation.kernels
        if kernel.backend == NUMBA
    ],
)
def test_every_numba_kernel_agrees_with_its_torch_reference(operation, kernel, sizes, dtype):
    for arguments in getattr(Inputs(*sizes, dtype), operation.__name__)():
        assert operation.kernel_for(*arguments) is kernel
        actual = operation(*arguments)
        with use_backend("torch"):  # afterwards, so that a kernel which changes its input is caught
            expected = operation(*arguments)
        if operation.__name__ in {*ON_MATRICES, "sinr_gradients"}:
            assert_same_matrices(actual, expected, 2e-4 if dtype == torch.float32 else 1e-8)
            continue
        first = tensors_of(actual)[0]
        tolerance = {torch.float32: 2e-4, torch.float64: 1e-9}.get(first.dtype.to_real(), 0)
        torch.testing.assert_close(tensors_of(actual), tensors_of(expected), rtol=tolerance, atol=0)


def test_torch_does_the_work_for_gradients_other_devices_and_unsupported_cases():
    chosen = Operation(lambda values: "torch")
    chosen.kernel(NUMBA, when=lambda values: len(values) < 3)(lambda values: "numba")
    assert chosen(torch.ones(2)) == "numba"
    assert chosen(torch.ones(3)) == "torch"
    assert chosen(torch.ones(2, requires_grad=True)) == "torch"
    assert chosen(torch.ones(2, device="meta")) == "torch"
    with torch.no_grad():
        assert chosen(torch.ones(2, requires_grad=True)) == "numba"
    with use_backend("torch"):
        assert chosen(torch.ones(2)) == "torch"
