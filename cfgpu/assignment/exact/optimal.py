"""Proved optima among balanced assignments: of the sum rate, and of the repulsion."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.assignment.exact import set_partition
from cfgpu.assignment.modelling import group_model
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search import repulsions
from cfgpu.assignment.search.anticluster import most_repulsive
from cfgpu.assignment.search.rate_search import rate_search
from cfgpu.assignment.simpler import provable
from cfgpu.assignment.solution import Solution
from cfgpu.core.checks import NotApplicableError, positive
from cfgpu.link.groups.model import GroupModel

TIME_LIMIT_S = 60.0
_STARTS = 10


def optimal_balanced(problem: Problem, *, time_limit_s: float = TIME_LIMIT_S) -> Solution:
    """The balanced assignment with the highest sum rate at fixed powers. Solved on the CPU."""
    time_limit_s = positive("time_limit_s", time_limit_s)
    problem, system = replace(provable(problem), gain_error_db=0.0), problem.system
    known = rate_search(problem, balanced=True, effort=_STARTS)
    on_cpu = problem.to("cpu", torch.float64)
    bits_per_nat = problem.link.bits_per_nat(system)

    @lru_cache(maxsize=1)
    def model_of(drop: int) -> GroupModel:
        return group_model(on_cpu[drop : drop + 1])[0]

    def score(drop: int, members: Tensor) -> Tensor:
        return model_of(drop).score(members[None])[0] * bits_per_nat

    return set_partition.best_balanced(score, known, system.pilots, time_limit_s)


def repulsive_optimal(
    problem: Problem,
    *,
    repulsion: Any = "euclidean",
    features: Any = None,
    time_limit_s: float = TIME_LIMIT_S,
) -> Solution:
    """The balanced assignment with the highest repulsion within groups. Solved on the CPU."""
    time_limit_s = positive("time_limit_s", time_limit_s)
    drops, system = problem.drops, problem.system
    scores = repulsions.scores(repulsion, problem, features)
    known = most_repulsive(scores, system.pilots, problem.seed, drops.index, _STARTS)
    padded = pad(scores.cpu().double(), (0, 1, 0, 1))

    def score(drop: int, members: Tensor) -> Tensor:
        total = padded.new_zeros(len(members))
        for slot in range(1, members.shape[1]):
            total += padded[drop][members[:, :slot], members[:, slot, None]].sum(1)
        return total

    return set_partition.best_balanced(score, known, system.pilots, time_limit_s)


def check_optimal_balanced(users: int, problem: Problem) -> None:
    link = problem.link
    if not problem.objective.is_sum_rate:
        raise NotApplicableError(
            "optimal_balanced proves the plain sum rate alone; for another objective, use "
            "exhaustive or rate_search"
        )
    if link.power.fixed is None:
        raise NotApplicableError(
            f"optimal_balanced does not apply under power={link.keys.power}, where the rate is "
            "not a sum over groups; use power=full, or rate_search"
        )
    set_partition.check_size("optimal_balanced", users, problem.system.pilots)


def check_repulsive_optimal(users: int, problem: Problem) -> None:
    set_partition.check_size("repulsive_optimal", users, problem.system.pilots)
