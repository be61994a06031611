"""Greedy pilot assignment, of Ngo, Ashikhmin, Yang, Larsson and Marzetta (2017).

In each round, the user with the lowest full-power rate moves to the pilot with the least
contamination: the least Σ β[m,j], over all APs m and the other users j on that pilot. Users whom no
AP hears are skipped, since no move could help them.

`location_greedy`, after Zhang et al. (2018), does the same from a start based on positions.
"""

import torch

from cfgpu.assignment.baselines.kernels import greedy_numba
from cfgpu.assignment.baselines.random import random
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.repulsions import inverse_distance
from cfgpu.assignment.starts import Labels, Pinned, pinned_mask, place_in_turn
from cfgpu.backends.cpu import as_array, launch
from cfgpu.backends.dispatch import NUMBA, TRITON, operation
from cfgpu.backends.gpu import TritonKernel, padded
from cfgpu.core.checks import whole_number
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.receivers import mr
from cfgpu.link.supported import RAYLEIGH
from cfgpu.network.drops import user_positions
from cfgpu.numerics.groups import one_hot

_IMPROVE = TritonKernel("cfgpu.assignment.baselines.kernels.greedy_triton", "improve")


def greedy(
    problem: Problem,
    *,
    rounds: int = 5,
    start: Labels | None = None,
    pinned: Pinned | None = None,
) -> Labels:
    """Start from `random`, and move the weakest user to its best pilot, `rounds` times."""
    rounds, labels = whole_number("rounds", rounds, least=0), random(problem, start=start)
    channel = Rayleigh(problem.drops, problem.system, labels)
    return greedy_moves(channel, pinned_mask(pinned, labels), rounds)


def location_greedy(
    problem: Problem,
    *,
    rounds: int = 5,
    start: Labels | None = None,
    pinned: Pinned | None = None,
) -> Labels:
    """Run `greedy` after each user in turn has taken the pilot with the least Σ 1/d²."""
    drops, system = problem.drops, problem.system
    user_positions(drops, "location_greedy")
    spread_out = place_in_turn(-inverse_distance(drops), system.pilots, start)
    return greedy(problem, rounds=rounds, start=spread_out, pinned=pinned)


def _pilots_of(channel: Rayleigh) -> Labels:
    """Not its `labels`, which leave out the unused pilots that a user may move to."""
    assert channel.pilots is not None
    return channel.pilots


@operation
def greedy_moves(start: Rayleigh, pinned: Pinned, rounds: int) -> Labels:
    drops, system, labels = start.drops, start.system, _pilots_of(start)
    total_gain = drops.gain.sum(1)
    for _ in range(rounds):
        _, sinr = mr.at_power(Rayleigh(drops, system, labels), torch.ones_like(total_gain))
        movable = (sinr > 0) & ~pinned
        worst = one_hot(torch.where(movable, sinr, torch.inf).argmin(1), drops.users) & movable
        contamination = (one_hot(labels, system.pilots) * (total_gain * ~worst)[..., None]).sum(1)
        labels = torch.where(worst, contamination.argmin(1, keepdim=True), labels)
    return labels


@greedy_moves.kernel(NUMBA, supports=RAYLEIGH)
def _(start: Rayleigh, pinned: Pinned, rounds: int) -> Labels:
    labels = _pilots_of(start).clone(memory_format=torch.contiguous_format)
    links = start.for_kernels()._replace(labels=as_array(labels), label_count=start.system.pilots)
    launch(greedy_numba.improve, len(labels), links, rounds, pinned)
    return labels


@greedy_moves.kernel(
    TRITON,
    supports=RAYLEIGH,
    when=lambda start, *_: mr.fits_triton(start.drops.gain),
    has_near_ties=True,
)
def _(start: Rayleigh, pinned: Pinned, rounds: int) -> Labels:
    gain, system = start.drops.gain, start.system
    labels = start.labels.new_empty(start.labels.shape)
    arguments = gain, _pilots_of(start), pinned, labels, *gain.shape[1:], system.pilots, rounds
    users = padded(gain.shape[2], 32)
    _IMPROVE.launch(
        len(gain), *arguments, *mr.triton_constants(system), warps=users // 16, USERS=users
    )
    return labels
