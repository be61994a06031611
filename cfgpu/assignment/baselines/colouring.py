"""The step that two methods share: tune a graph of conflicts until it takes τ colours."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cfgpu.assignment.baselines.placement import place_in_turn
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.repulsions import ap_overlap
from cfgpu.assignment.solution import Solution
from cfgpu.assignment.starts import NEWCOMER, Labels

BISECTIONS = 12


class Shares(NamedTuple):
    """The range of the share of links that count. A higher one gives more conflicts."""

    lowest: float
    first: float
    highest: float


def bisected_colouring(
    colour: Callable[[Int[Tensor, "some"], Float[Tensor, "some"]], Labels],
    shares: Shares,
    problem: Problem,
) -> Solution:
    """`colour(some, share)` colours those drops' graphs.

    Where no share gives τ colours the authors redraw the network. We fall back, and say so: the
    last colouring with too many keeps its first τ, and its other users go where they overlap least.
    If none had too many, the last colouring stands.
    """
    drops, pilots, device = problem.drops, problem.system.pilots, problem.drops.gain.device
    labels = torch.arange(drops.users, device=device).repeat(len(drops), 1)
    active = torch.arange(len(drops) if drops.users > pilots else 0, device=device)
    low, share, high = (torch.full_like(labels[:, 0], s, dtype=torch.float64) for s in shares)
    for _ in range(BISECTIONS):
        if len(active) == 0:
            break
        colours = colour(active, share[active])
        needed = colours.amax(1) + 1
        take = (needed >= pilots) | (high[active] == shares.highest)
        labels[active] = colours.where(take[:, None], labels[active])
        high[active] = share[active].where(needed > pilots, high[active])
        low[active] = share[active].where(needed < pilots, low[active])
        share, active = (low + high) / 2, active[needed != pilots]
    fell_back = torch.zeros_like(share, dtype=torch.bool).index_fill_(0, active, True)
    labels = place_in_turn(-ap_overlap(drops), pilots, labels.where(labels < pilots, NEWCOMER))
    return Solution(labels, fell_back=fell_back)
