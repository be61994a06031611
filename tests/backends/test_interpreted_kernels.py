"""The Triton kernels, run by Triton's interpreter, against the Numba kernels."""

import os
import subprocess
import sys

import numpy as np
import pytest

import cfgpu
from tests.backends import interpreting
from tests.backends.processes import needs_triton, process_with
from tests.shared_data import ROOT

pytestmark = [pytest.mark.slow, needs_triton]
# The interpreter takes a tenth of a second for each pair of groups that the exchange visits.
CASES = [
    (name, sizes, drops)
    for name in interpreting.WITH_TRITON
    for sizes, drops in (((1, 1, 2), 1), ((5, 3, 4), 2), ((19, 37, 11), 3))
    if sizes[1] < {"exchange_cycles": 20, "max_min_amplitudes": 10}.get(name, 99)
] + [
    *((name, (100, 40, 10), 2) for name in ("large_scale_gain", "greedy_moves", "swap_until_done")),
    *((name, (33, 64, 32), 1) for name in ("max_min_solution", "swap_until_done")),
    *(
        (name, (20, 67, 9), 1)
        for name in ("coupling_and_totals", "greedy_moves", "swap_until_done")
    ),
    *(("max_min_solution", (30, users, 2), 2) for users in (17, 49)),
    ("max_min_amplitudes", (6, 9, 3), 1),
    ("exchange_cycles", (17, 10, 3), 2),
]


@pytest.fixture(scope="module")
def interpret():
    with process_with(TRITON_INTERPRET=1) as process:
        yield lambda *work: process.submit(*work).result()


@pytest.mark.parametrize(("name", "sizes", "drops"), CASES, ids=str)
def test_every_triton_kernel_agrees_with_its_numba_kernel(name, sizes, drops, interpret):
    interpret(interpreting.compare_on_inputs, name, sizes, drops)


def test_the_first_use_accepts_max_min_where_the_powers_are_ill_conditioned(interpret):
    interpret(interpreting.first_use_on_ill_conditioned_powers)


def test_the_triton_searches_break_ties_as_the_numba_ones_do(interpret):
    interpret(interpreting.compare_searches_with_ties)


def test_the_exchange_takes_the_same_steps_in_large_groups(interpret):
    interpret(interpreting.compare_exchange_in_large_groups)


@pytest.mark.parametrize(
    "fault",
    [
        ("large_scale_gain", "cfgpu.numerics.kernels.rng_triton", "_TURN", 6.28),
        ("max_min_solution", "cfgpu.link.power.kernels.max_min_triton", "_MOST_ROUNDS", 0),
        (
            "swap_until_done",
            "cfgpu.assignment.search.kernels.swap_search_triton",
            "_LEAST_GAIN",
            0.5,
        ),
        ("exchange_cycles", "cfgpu.assignment.search.kernels.exchange_triton", "_SHORTLIST", 1),
    ],
    ids=lambda fault: fault[0],
)
def test_the_comparison_finds_a_planted_fault(fault, interpret):
    with pytest.raises(AssertionError, match=r"not (close|equal)"):
        interpret(interpreting.compare_with_a_fault, *fault)


@pytest.mark.parametrize(
    ("method", "power", "kernel"),
    [
        ("rate_search", "max_min", "exchange_triton"),
        ("rate_search", "full", "mr_groups_triton"),
        ("learned", "max_min", "swap_search_triton"),
    ],
)
def test_the_searches_on_rates_end_as_they_do_on_the_cpu(method, power, kernel, interpret):
    (labels, sinr), expected, launched = interpret(interpreting.on_both_backends, method, power)
    assert kernel in launched
    np.testing.assert_array_equal(labels, expected[0])
    np.testing.assert_allclose(sinr, expected[1], rtol=1e-4)


def test_a_sweep_with_backend_triton_runs_on_the_cpu_under_the_interpreter(cfgpu_command):
    line = "aps=11 users=7 pilots=3 drops=3 figures=false"
    command = [sys.executable, ROOT / "scripts/sweep.py", *line.split(), "backend=triton", "out=a"]
    subprocess.run(command, env=os.environ | {"TRITON_INTERPRET": "1"}, check=True)
    cfgpu_command(f"sweep {line} out=b")
    for method in ("random", "greedy", "repulsive", "oracle"):
        ours, expected = (cfgpu.load_run(out).results(method) for out in "ab")
        for name in ("sinr", "power", "nmse"):
            np.testing.assert_allclose(ours[name], expected[name], rtol=1e-4)
    assert "TRITON_INTERPRET=1" in cfgpu_command(f"sweep {line} backend=triton", fails=True)
