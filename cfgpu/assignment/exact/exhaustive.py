"""The assignment with the highest objective among all of them, balanced or not.

Partitions are enumerated, not labellings, and at fixed powers a user's SINR depends on its own
group alone, so each subset of users is worked out once.
"""

import itertools
from dataclasses import replace
from functools import cache, lru_cache

import torch
from jaxtyping import Int
from torch import Tensor

from cfgpu.assignment.exact.common_rate import best_common_rate
from cfgpu.assignment.modelling import group_model
from cfgpu.assignment.objectives import Objective
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.simpler import provable
from cfgpu.assignment.solution import Solution
from cfgpu.backends.memory import in_chunks
from cfgpu.core.checks import NotApplicableError
from cfgpu.link.power.rules import SUM_RATE

MOST_USERS = 16
MOST_PARTITIONS = 5_000_000


def exhaustive(problem: Problem) -> Solution:
    """The nearest provable problem's optimum, worked out in float64."""
    device, users, pilots = problem.drops.gain.device, problem.drops.users, problem.system.pilots
    problem = provable(problem).to(device, torch.float64)
    labels = torch.zeros_like(problem.drops.gain[:, 0], dtype=torch.int64)
    if pilots > 1:
        partitions, subsets = (table.to(device) for table in _partitions(users, pilots))
        search = best_common_rate if problem.is_max_min else _best_at_fixed_power
        best = in_chunks(
            lambda part: search(problem[part], partitions, subsets, _in_subset(users, device)),
            len(labels),
            32 * len(partitions) + 32 * 2**users * users**2,
            device,
        )
        labels = partitions[best].long()
    value = problem.value(labels)
    if problem.is_max_min and not problem.objective.is_built_in:  # it may prefer a lower rate
        return Solution(labels, objective=value, proved=torch.zeros_like(value).bool())
    return Solution(labels, objective=value, bound=value, proved=torch.ones_like(value).bool())


def check(users: int, problem: Problem) -> None:
    """Refuse a size that cannot be finished, and name the largest that can."""
    pilots = problem.system.pilots
    if problem.link.power is SUM_RATE:
        raise NotApplicableError(
            "exhaustive does not apply under power=sum_rate, whose powers are only a local "
            "optimum; use max_min, full or fractional"
        )
    if not _fits(users, pilots):
        largest = next(k for k in itertools.count(1) if not _fits(k + 1, pilots))
        raise NotApplicableError(
            f"exhaustive cannot finish users={users} with pilots={pilots}: it handles at most "
            f"{MOST_PARTITIONS:,} partitions of {MOST_USERS} users, which means up to "
            f"users={largest} here; use optimal_balanced or rate_search beyond that"
        )


def _fits(users: int, pilots: int) -> bool:
    if pilots == 1 or users > MOST_USERS:
        return pilots == 1
    return sum(_stirling(users, groups) for groups in range(1, pilots + 1)) <= MOST_PARTITIONS


@cache
def _stirling(users: int, groups: int) -> int:
    """The number of partitions into exactly so many groups."""
    if users == 0 or groups == 0:
        return int(users == groups)
    return groups * _stirling(users - 1, groups) + _stirling(users - 1, groups - 1)


@lru_cache(maxsize=1)
def _partitions(
    users: int, pilots: int
) -> tuple[Int[Tensor, "partitions users"], Int[Tensor, "groups partitions"]]:
    """Each partition's labels, numbered in order of first use, and its groups as bit masks."""
    groups = min(users, pilots)
    labels = torch.zeros(1, 1, dtype=torch.int8)
    for _ in range(1, users):
        parent, label = (torch.arange(groups) <= labels.amax(1, keepdim=True) + 1).nonzero().T
        labels = torch.cat([labels[parent], label[:, None].to(torch.int8)], 1)
    subsets = torch.zeros(groups, len(labels), dtype=torch.int32)
    for user, label in enumerate(labels.T.long()):
        subsets.scatter_add_(0, label[None], torch.full_like(subsets[:1], 1 << user))
    return labels, subsets


def _in_subset(users: int, device: torch.device) -> Tensor:
    """[mask, user]: whether the subset holds the user."""
    masks, user = torch.arange(2**users, device=device), torch.arange(users, device=device)
    return (masks[:, None] >> user) & 1 == 1


def _best_at_fixed_power(
    problem: Problem, partitions: Tensor, subsets: Tensor, inside: Tensor
) -> Int[Tensor, "drops"]:
    count, users = len(problem.drops), problem.drops.users
    user = torch.arange(users, device=subsets.device)
    model, _ = group_model(replace(problem, objective=Objective()))
    members = torch.where(inside, user, users)[None]
    if problem.objective.is_sum_rate:
        score = model.score(members)
        return torch.stack([score.index_select(1, group) for group in subsets]).sum(0).argmax(1)
    throughput = problem.link.throughput(model.outcome(members).sinr, problem.system)
    drop = torch.arange(count, device=subsets.device)

    def partitions_first(part: slice) -> Tensor:
        own_subset = subsets.T[part].gather(1, partitions[part].long())
        objective = problem.objective[drop.repeat_interleave(len(own_subset))]
        return objective(throughput[:, own_subset, user].flatten(0, 1)).view(count, -1).T

    return in_chunks(partitions_first, len(partitions), 64 * count * users, drop.device).argmax(0)
