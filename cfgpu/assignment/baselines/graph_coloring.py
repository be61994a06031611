"""Liu et al. 2020."""

import torch
from jaxtyping import Bool
from torch import Tensor

from cfgpu.assignment.baselines.colouring import Shares, bisected_colouring
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.solution import Solution
from cfgpu.assignment.starts import NEWCOMER, Labels

SHARES = Shares(lowest=0.2, first=0.94, highest=0.999)


def graph_coloring(problem: Problem) -> Solution:
    """Colour the graph of users who share an AP, tuning how many APs count to get τ colours.

    A user keeps the strongest APs that hold a share θ of its total gain, and θ is bisected.
    """
    drops = problem.drops
    ordered, order = drops.gain.double().sort(dim=1, descending=True, stable=True)
    # The share of a user's gain that is held by APs stronger than this one; NaN if it has none.
    ahead = (ordered.cumsum(1) - ordered) / ordered.sum(1, keepdim=True)
    ahead = torch.empty_like(ahead).scatter_(1, order, ahead)
    largest = int(drops.users / problem.system.pilots + 0.5) + 1

    def colour(some: Tensor, share: Tensor) -> Labels:
        near = (ahead[some] < share[:, None, None]).float()
        return _colour(near.mT @ near > 0, largest)

    return bisected_colouring(colour, SHARES, problem)


def _colour(adjacent: Bool[Tensor, "drops users users"], largest: int) -> Labels:
    """Fill one colour after another with non-adjacent users, highest degree first."""
    count, users, _ = adjacent.shape
    drop = torch.arange(count, device=adjacent.device)
    degree = adjacent.sum(2)
    labels = torch.full_like(degree, NEWCOMER)
    colour, size = torch.full_like(drop, -1), torch.zeros_like(drop)
    fitting = torch.zeros_like(adjacent[:, 0])
    for _ in range(users):
        fresh = ~fitting.any(1) | (size == largest)
        fitting = torch.where(fresh[:, None], labels == NEWCOMER, fitting)
        user = degree.where(fitting, -1).argmax(1)
        colour, size = colour + fresh, size * ~fresh + 1
        labels[drop, user] = colour
        fitting &= ~adjacent[drop, user] & (labels == NEWCOMER)
    return labels
