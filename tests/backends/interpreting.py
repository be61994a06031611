"""What `test_interpreted_kernels` runs under Triton's interpreter."""

from dataclasses import replace
from importlib import import_module
from unittest.mock import patch

import pytest
import torch

import cfgpu
from cfgpu.assignment.surrogate.utility import CommonSinr
from cfgpu.backends import gpu
from cfgpu.backends.dispatch import OPERATIONS, TRITON, use_backend
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.power.max_min import max_min
from cfgpu.link.receivers import mr
from cfgpu.numerics.groups import group_sizes
from tests.backends.inputs import Inputs, assert_same_matrices

WITH_TRITON = {op.__name__: op for op in OPERATIONS if any(k.backend == TRITON for k in op.kernels)}


def compare(name, cases):
    """Compare Triton with Numba, without the check at first use, which would hide a fault."""
    operation = WITH_TRITON[name]
    compared = 0
    for arguments in cases:
        with use_backend("triton"), gpu.recording():
            if (kernel := operation.kernel_for(*arguments)) is None:
                continue
            actual = kernel.function(*arguments)
        expected, compared = operation(*arguments), compared + 1
        if name == "sinr_gradients":
            assert_same_matrices(actual, expected, 2e-4)
            continue
        is_exact = not actual[0].is_floating_point()
        torch.testing.assert_close(actual, expected, rtol=0 if is_exact else 5e-5, atol=0)
    assert compared


def compare_on_inputs(name, sizes, drops=5):
    cases = list(getattr(Inputs(*sizes, torch.float32), name)())
    if name == "max_min_amplitudes":  # a step takes a tenth of a second for each user
        cases = [(terms, 1e-2) for terms, _ in (cases[0], cases[-1])]
    with patch.object(gpu, "_CHECKED_DROPS", drops):
        cases = [tuple(map(gpu._first_drops, arguments)) for arguments in cases]
    compare(name, cases)


def first_use_on_ill_conditioned_powers():
    """Here rounding moves some of the max-min powers visibly, and no SINR."""
    drops = cfgpu.sample_drops(8, aps=400, users=20, propagation="umi", first=912)
    labels = cfgpu.assign("random", drops, cfgpu.System())
    coupling = mr.coupling(Rayleigh(drops, cfgpu.System(), labels))
    expected = max_min(coupling).sinr
    with use_backend("triton"):
        torch.testing.assert_close(max_min(coupling).sinr, expected, rtol=5e-5, atol=0)


def compare_searches_with_ties():
    """Give users the very same gains, so that every choice is a tie."""
    inputs = Inputs(5, 6, 3, torch.float32)
    inputs.drops.gain[:] = inputs.drops.gain[:, :, [0, 0, 0, 1, 1, 1]]
    labels, nobody = torch.tensor([[0, 0, 0, 1, 1, 1]]), inputs.pinned[:1] & False
    compare("greedy_moves", [(replace(inputs.channel[:1], pilots=labels), nobody, 5)])
    full = torch.ones(1, 6)
    model = replace(inputs.model[:1], power=full, pilot_power=full)
    cases = [(model, labels, nobody, True, 9), (model, labels, nobody, False, 9)]
    compare("exchange_cycles", cases)


def compare_exchange_in_large_groups():
    """More users than a short list, and than the kernel takes at once."""
    inputs = Inputs(9, 19, 2, torch.float32)
    assert group_sizes(inputs.labels[:1], 2).min() > 6
    weighted = replace(inputs.model, utility=CommonSinr(inputs.power))[:1]
    start = inputs.labels[:1], inputs.pinned[:1]
    compare("exchange_cycles", [(inputs.model[:1], *start, False, 2), (weighted, *start, True, 2)])


def compare_with_a_fault(name, module, constant, value):
    import triton.language as tl

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(import_module(module), constant, tl.constexpr(value))
        compare_on_inputs(name, (7, 9, 3), drops=2)


def on_both_backends(method, power):
    """Return the labels and SINRs of each backend, and the Triton modules that were launched."""
    results, launched, run = [], set(), gpu.Launch.run
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gpu.Launch, "run", lambda self: (launched.add(self.kernel), run(self)))
        for backend in ("triton", "auto"):
            with use_backend(backend):
                drops, system = (
                    cfgpu.sample_drops(1, aps=9, users=7, side_m=300),
                    cfgpu.System(pilots=3),
                )
                options = {"restarts": 3} if method == "learned" else {}
                labels = cfgpu.assign(method, drops, system, power=power, **options)
                sinr = cfgpu.evaluate(drops, labels, system, power=power).sinr
            results.append((labels.numpy(), sinr.numpy()))
    return *results, {kernel.module.rpartition(".")[2] for kernel in launched}
