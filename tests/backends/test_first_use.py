"""The check at a kernel's first use, with plain functions in the place of kernels."""

import os
from pathlib import Path

import pytest
import torch

import cfgpu
from cfgpu.backends import gpu
from cfgpu.backends.dispatch import BACKENDS, TRITON, Operation, check_backend, using
from cfgpu.backends.memory import chunks_of
from cfgpu.core.user_code import seeded
from cfgpu.link.scheme import OperatingPoint
from cfgpu.numerics import linalg

VALUES = torch.arange(1.0, 61.0).view(20, 3)


def as_on_a_gpu(backend):
    return using({TRITON: BACKENDS[backend][TRITON]._replace(runs_on=lambda device: True)})


@pytest.fixture
def doubling(monkeypatch, request):
    """Build an operation that doubles, with this kernel, and a list of its reference's batches."""
    monkeypatch.setattr(gpu, "KERNELS", [])

    def make(body, **options):
        seen, kernel = [], gpu.TritonKernel(request.node.name, body.__name__)
        monkeypatch.setattr(gpu.TritonKernel, "load", lambda _: {(20,): lambda *a, **_: body(*a)})

        def double(values):
            seen.append(len(values))
            return 2 * values

        operation = Operation(double)

        @operation.kernel(TRITON, **options)
        def _(values):
            kernel.launch(len(values), values, out := torch.empty_like(values), warps=1)
            return out

        return operation, seen

    return make


def right(values, out):
    out[:] = 2 * values * (1 + 1e-6)


def as_in_tf32(values, out):
    out[:] = 2 * values * 1.002


def wrong_once(values, out):
    out[:] = 2 * values
    out[5, 1] = torch.nan


def uncompiled(values, out):
    raise RuntimeError("at 3:1:\n\nFailed to find C compiler.")


def test_a_right_kernel_is_checked_on_a_few_drops_once_for_each_size(doubling, caplog):
    operation, seen = doubling(right)
    with as_on_a_gpu("auto"):
        for values in (VALUES, VALUES, VALUES[:, :2]):
            assert torch.equal(operation(values), 2 * values * (1 + 1e-6))
    assert seen == [8, 8]
    assert not caplog.messages


@pytest.mark.parametrize(
    ("body", "cause"),
    [(as_in_tf32, "in 8 of 8"), (wrong_once, "in 1 of 8"), (uncompiled, "find C compiler")],
)
def test_a_faulty_kernel_falls_back_to_torch_with_a_one_line_warning(body, cause, doubling, caplog):
    operation, _ = doubling(body)
    with as_on_a_gpu("triton"), pytest.raises(cfgpu.InputError, match=cause):
        operation(VALUES)
    with as_on_a_gpu("auto"):
        for _ in range(2):
            assert torch.equal(operation(VALUES), 2 * VALUES)
    (line,) = caplog.messages
    assert cause in line and "double" in line and "\n" not in line


@pytest.mark.parametrize(("body", "is_kept"), [(wrong_once, True), (as_in_tf32, False)])
def test_a_search_may_differ_in_a_few_drops_but_not_in_most(body, is_kept, doubling):
    operation, _ = doubling(body, has_near_ties=True)
    with as_on_a_gpu("auto"):
        operation(VALUES)
    assert bool(operation.kernels) == is_kept


def test_running_out_of_memory_is_no_fault_of_a_kernel(doubling):
    def too_large(values, out):
        raise torch.OutOfMemoryError

    operation, _ = doubling(too_large)
    with as_on_a_gpu("auto"), pytest.raises(torch.OutOfMemoryError):
        operation(VALUES)
    assert operation.kernels


def test_without_triton_a_gpu_uses_torch_and_backend_triton_is_an_error(monkeypatch):
    monkeypatch.setattr(gpu, "is_installed", lambda: False)
    assert not BACKENDS["auto"][TRITON].runs_on("cuda")
    with pytest.raises(cfgpu.InputError, match="pip install triton"):
        check_backend("triton", "cuda", torch.float32)


def test_a_kernel_that_is_too_large_for_the_gpu_is_dropped_at_that_size_alone(doubling, caplog):
    def shared_memory_for_two(values, out):
        if values.shape[1] > 2:
            raise type("OutOfResources", (Exception,), {})("shared memory, Required: 90112")
        right(values, out)

    operation, _ = doubling(shared_memory_for_two)
    with as_on_a_gpu("auto"):
        for _ in range(2):
            assert torch.equal(operation(VALUES), 2 * VALUES)
        assert torch.equal(operation(VALUES[:, :2]), 2 * VALUES[:, :2] * (1 + 1e-6))
    (line,) = caplog.messages
    assert line.endswith("at this size.")


def test_the_check_takes_the_first_drops_of_tuples_and_compares_complex_numbers():
    point = OperatingPoint(VALUES, VALUES * 1j)
    (first, flag) = gpu._first_drops((point, True))
    assert flag is True and first.sinr.shape == (8, 3)
    assert not gpu._differs(point._replace(sinr=point.sinr * (1 + 1e-6)), first, False).any()
    assert gpu._differs(point._replace(sinr=point.sinr.conj()), first, False).all()


def test_where_a_kernel_cancels_its_errors_count_against_the_largest_entry():
    expected = torch.tensor([[1.0, 1e-3]])
    assert gpu._differs(expected + 1e-4, expected, False)
    assert not gpu._differs(expected + 1e-4, expected, True)
    assert gpu._differs(expected + 1e-3, expected, True)


def test_triton_gets_another_cache_where_the_home_takes_no_files(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    for home, is_moved in ((tmp_path, False), (tmp_path / "file", True)):
        monkeypatch.setattr(os, "environ", {"HOME": str(home)})
        gpu.give_triton_a_cache.__wrapped__()
        assert Path(os.environ.get("TRITON_CACHE_DIR", "none")).is_dir() == is_moved


def test_a_gpu_that_this_torch_cannot_run_on_is_refused(monkeypatch):
    def ones(*_, device):
        raise RuntimeError("CUDA error: no kernel image is available\nmore")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", ones)
    with pytest.raises(
        cfgpu.InputError, match=r"cannot run on cuda \(.*no kernel image.*\); install"
    ):
        cfgpu.sample_drops(1, device="cuda")


def test_users_code_is_seeded_on_the_gpus_too(monkeypatch):
    monkeypatch.setattr(torch.cuda, "default_generators", (generator := torch.Generator(),))
    before, drawn = generator.get_state(), []
    for key in (1, 1, 2):
        with seeded(key):
            drawn.append(torch.rand(1, generator=generator).item())
    assert drawn[0] == drawn[1] != drawn[2] != torch.rand(1, generator=torch.Generator()).item()
    assert torch.equal(generator.get_state(), before)


def test_a_gpu_solves_only_as_many_eigenproblems_at_once_as_its_memory_allows(monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: sizes.append(len(part)) or eigh(part))
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    with chunks_of(3 * 2**20):
        values, _ = linalg.eigh(torch.arange(7.0).view(7, 1, 1))
    assert sizes == [3, 3, 1] and values.flatten().tolist() == list(range(7))
