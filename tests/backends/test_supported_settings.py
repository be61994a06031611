"""A kernel takes only the physical settings that it lists."""

from collections import namedtuple
from dataclasses import dataclass, fields, replace

import pytest
import torch

import cfgpu
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.registry import METHODS
from cfgpu.assignment.search.rate_search import rate_search
from cfgpu.assignment.solver import Solver
from cfgpu.backends import gpu
from cfgpu.backends.dispatch import NUMBA, OPERATIONS, TRITON, Backend, using
from cfgpu.link import supported
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.keys import LinkKeys
from cfgpu.link.link import Link
from cfgpu.network.drops import Drops
from cfgpu.network.propagation import PROPAGATIONS, LogDistance, large_scale_gain
from cfgpu.numerics.rng import Stream
from tests.by_hand import small_drops

pytestmark = pytest.mark.slow  # or else the kernels on matrices would be switched off

# These get plain numbers, and know nothing of the link.
PURE_ARITHMETIC = {
    *("access_in_turn", "strongest_aps", "clusters", "ascended"),
    "max_min_amplitudes",
    *("philox_words", "pairwise_distance", "summed_series", "inverse_root", "min_cost_matching"),
    *("max_min_solution", "swap_until_done", "kick_and_descend"),
}
LINKS = [
    {"power": "max_min"},
    {"power": "full"},
    {"power": "full", "receiver": "mr_lsfd"},
    {"power": "full", "receiver": "local_mmse", "fading": "rician"},
    {"power": "full", "receiver": "mmse_partial", "serving": "dcc", "fading": "local_scattering"},
    {"power": "full", "receiver": "mmse", "link": "downlink"},
    {"power": "full", "link": "downlink"},
    {"power": "full", "fading": "rician"},
    {"power": "full", "fading": "rician", "receiver": "mr_lsfd"},
]


@dataclass(frozen=True, kw_only=True, eq=False)
class NewKeys(LinkKeys):
    phase_noise_deg: float = 0.0


@dataclass(frozen=True, kw_only=True)
class NewSystem(cfgpu.System):
    quantiser_bits: int = 0


@dataclass(frozen=True, eq=False, init=False)
class NewDrops(Drops):
    blockage: torch.Tensor | None = None


class NewFading(Rayleigh):
    pass


def problem_with(link, *, phase_noise_deg=0.0, quantiser_bits=0, blockage=None, fading=None):
    """Each new field is there, as it would be once added, but is set only if it is given."""
    with using({}):
        usual = small_drops(2, 6, 5, dtype=torch.float32)
    drops = NewDrops(usual.gain, usual.ap_positions, usual.user_positions)
    vars(drops)["blockage"] = blockage
    system = NewSystem(pilots=2, antennas=2, quantiser_bits=quantiser_bits)
    keys = NewKeys(realisations=4, phase_noise_deg=phase_noise_deg, **link)
    built = Link.build(keys, drops, system)
    return Problem(drops, system, built if fading is None else replace(built, fading=fading))


def offered_to(backend, work):
    """The operations on a link that a kernel of this backend would take. Torch does the work."""
    taken = set()

    def record(operation, kernel, arguments):
        taken.add(operation.__name__)
        return operation.reference(*arguments)

    with using({backend: Backend(lambda device: True, record)}), gpu.recording(dry=True):
        work()
    return taken - PURE_ARITHMETIC


def evaluate_and_search(problem):
    labels = rate_search(problem)
    problem.value(labels)
    problem.channel(labels).nmse()


def everything(**new):
    for link in LINKS:
        evaluate_and_search(problem_with(link, **new))
    power = torch.ones(2, 5, requires_grad=True)
    for link in ({}, {"receiver": "mmse", "averaging": "deterministic"}):
        problem = problem_with({"power": power} | link, **new)
        problem.link.operating_point(problem.drops, problem.system, None).sinr.sum().backward()


def baselines(**new):
    for name in ("greedy", "tabu"):
        METHODS[name].function(problem_with(LINKS[1], **new))


@pytest.mark.parametrize("backend", [NUMBA, TRITON])
def test_a_new_field_at_its_default_keeps_every_kernel(backend):
    named = {op.__name__ for op in OPERATIONS if any(k.backend == backend for k in op.kernels)}
    taken = offered_to(backend, everything) | offered_to(backend, baselines)
    assert taken == named - PURE_ARITHMETIC - {"large_scale_gain"}


@pytest.mark.parametrize("backend", [NUMBA, TRITON])
@pytest.mark.parametrize(
    "new", [{"phase_noise_deg": 3.0}, {"quantiser_bits": 4}, {"blockage": torch.ones(2)}], ids=str
)
def test_no_kernel_takes_a_link_with_an_unknown_physical_setting(new, backend):
    assert offered_to(backend, lambda: everything(**new)) == set()
    if "phase_noise_deg" not in new:  # the baselines read no link
        assert offered_to(backend, lambda: baselines(**new)) == set()


@pytest.mark.parametrize("backend", [NUMBA, TRITON])
def test_no_kernel_takes_an_unknown_fading_model(backend):
    problem = problem_with(LINKS[0], fading=NewFading)
    assert offered_to(backend, lambda: evaluate_and_search(problem)) == set()


@pytest.mark.parametrize("backend", [NUMBA, TRITON])
@pytest.mark.parametrize("wall_db", [0.0, 12.0])
def test_no_kernel_takes_a_path_loss_with_an_unknown_term(wall_db, backend):
    umi = PROPAGATIONS["umi"]
    names, defaults = (*umi._fields, "wall_db"), (*umi._field_defaults.values(), 0.0)

    class WithWalls(namedtuple("Fields", names, defaults=defaults)):
        settings = LogDistance.settings

    drops = small_drops(2, dtype=torch.float32)
    placed = drops.ap_positions, drops.user_positions
    stream = Stream(0, drops.index, "test")
    arguments = *placed, WithWalls(*umi, wall_db), None, "independent", stream
    assert offered_to(backend, lambda: large_scale_gain(*arguments)) == (
        set() if wall_db else {"large_scale_gain"}
    )


def test_every_existing_field_is_listed_so_that_none_costs_speed():
    existing = {field.name for kind in (Drops, cfgpu.System, LinkKeys) for field in fields(kind)}
    assert existing <= supported.ANY_FADING


@pytest.mark.parametrize("phase_noise_deg", [0.0, 3.0])
def test_no_optimum_is_proved_under_an_unknown_physical_setting(phase_noise_deg):
    solution = Solver.of("exhaustive", {})(problem_with(LINKS[1], phase_noise_deg=phase_noise_deg))
    assert solution.proved.tolist() == [phase_noise_deg == 0] * 2
