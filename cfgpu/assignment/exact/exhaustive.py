"""Exhaustive search: the best of all assignments, balanced or not.

It enumerates partitions of the users, since renaming the pilots changes nothing. At fixed powers a
user's SINR depends only on its own group, so each subset of users is evaluated once.

Under max-min power it uses branch and bound. Each subset gives an upper bound for every partition
that has it as a group. Partitions are solved in order of their bounds, until no other can win.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cfgpu.assignment.problem import Population, Problem, for_each_member
from cfgpu.assignment.solution import Solution
from cfgpu.assignment.surrogate.simplified import provable
from cfgpu.assignment.surrogate.surrogate import group_model
from cfgpu.backends.memory import in_chunks
from cfgpu.core.checks import NotApplicableError
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.objectives import Objective
from cfgpu.link.power.max_min import max_min
from cfgpu.link.power.rules import FOR_RATES
from cfgpu.link.scheme import Coupling

MAX_USERS = 16
MAX_PARTITIONS = 5_000_000

_FIRST_BATCH, _LARGEST_BATCH = 128, 4096

Inside = Bool[Tensor, "subsets users"]
# Each subset's upper bound, and `solve(drop, batch)`, the max-min SINRs of those partitions.
_Bounded = tuple[Float[Tensor, "drops subsets"], Callable[[Tensor, Tensor], Tensor]]


def exhaustive(problem: Problem) -> Solution:
    """Return the optimum, computed in float64, of the problem as `provable` simplifies it."""
    device, users, pilots = problem.drops.gain.device, problem.drops.users, problem.system.pilots
    problem = provable(problem).to(device, torch.float64)
    labels = torch.zeros_like(problem.drops.gain[:, 0], dtype=torch.int64)
    if pilots > 1:
        partitions, subsets = (table.to(device) for table in _partitions(users, pilots))
        masks, user = torch.arange(2**users, device=device), torch.arange(users, device=device)
        inside = (masks[:, None] >> user) & 1 == 1  # [mask, user]: whether the subset has the user
        search = _best_max_min if problem.is_max_min else _best_at_fixed_power
        best = in_chunks(
            lambda part: search(problem[part], partitions, subsets, inside),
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
    """Raise an error if the problem is too large, and name the largest size that works."""
    pilots = problem.system.pilots
    if problem.link.power in FOR_RATES.values():
        raise NotApplicableError(
            f"exhaustive does not apply under power={problem.link.keys.power}, whose powers have "
            "no proof; use max_min, full or fractional"
        )
    if not _fits(users, pilots):
        largest = next(k for k in itertools.count(1) if not _fits(k + 1, pilots))
        raise NotApplicableError(
            f"exhaustive cannot finish users={users} with pilots={pilots}: it handles at most "
            f"{MAX_PARTITIONS:,} partitions of {MAX_USERS} users, which means up to "
            f"users={largest} here; use optimal_balanced or rate_search beyond that"
        )


def _fits(users: int, pilots: int) -> bool:
    if pilots == 1 or users > MAX_USERS:
        return pilots == 1
    return (
        sum(_stirling(users, groups) for groups in range(1, min(users, pilots) + 1))
        <= MAX_PARTITIONS
    )


@cache
def _stirling(users: int, groups: int) -> int:
    """The number of partitions of the users into exactly `groups` groups."""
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
        subset_of_user = subsets.T[part].gather(1, partitions[part].long())
        objective = problem.objective[drop.repeat_interleave(len(subset_of_user))]
        return objective(throughput[:, subset_of_user, user].flatten(0, 1)).view(count, -1).T

    return in_chunks(partitions_first, len(partitions), 64 * count * users, drop.device).argmax(0)


def _best_max_min(
    problem: Problem, partitions: Tensor, subsets: Tensor, inside: Inside
) -> Int[Tensor, "drops"]:
    if problem.link.scheme.coupling is not None:
        upper, solve = _bounds_by_coupling(problem, partitions, subsets, inside)
    else:
        upper, solve = _bounds_by_link(problem, partitions, inside)
    bound = torch.stack([upper.index_select(1, group) for group in subsets]).amin(0)
    bound, order = bound.sort(dim=1, descending=True, stable=True)

    best, value = order[:, 0].clone(), torch.full_like(bound[:, 0], -1)
    active = torch.arange(len(problem.drops), device=subsets.device)
    done, size = 0, _FIRST_BATCH
    while done < len(partitions):
        active = active[bound[active, done] > value[active]]
        if len(active) == 0:
            break
        batch = order[active, done : done + size]
        top, place = solve(active, batch).max(1)
        better = top > value[active]
        best[active] = torch.where(better, batch.gather(1, place[:, None])[:, 0], best[active])
        value[active] = torch.maximum(top, value[active])
        done, size = done + size, min(2 * size, _LARGEST_BATCH)
    return best


def _bounds_by_coupling(
    problem: Problem, partitions: Tensor, subsets: Tensor, inside: Inside
) -> _Bounded:
    """Bound the subsets where a user's row of the coupling F depends only on its own group."""
    rows, user = _subset_rows(problem, inside), torch.arange(inside.shape[1], device=inside.device)
    # The common SINR only rises when entries of F and u fall. So each user's lowest entries, in
    # place of the rows outside a subset, bound every partition that holds the subset.
    lowest = rows.where(inside[..., None], torch.inf).amin(1, keepdim=True)

    def solve(drop: Tensor, batch: Tensor) -> Tensor:
        subset_of_user = subsets[partitions[batch].long(), batch[..., None]]
        return _common_sinr(rows[drop[:, None, None], subset_of_user, user])

    return _common_sinr(rows.where(inside[..., None], lowest)), solve


def _bounds_by_link(problem: Problem, partitions: Tensor, inside: Inside) -> _Bounded:
    """Bound the subsets where the receiver depends on the powers. The link solves each case."""
    count, (_, users), system = len(problem.drops), inside.shape, problem.system

    def solve(drop: Tensor, batch: Tensor) -> Tensor:
        return _link_sinr(problem, drop, partitions[batch].long())

    # No bound under correlated fading: a contaminated estimate can point away from an interferer.
    if problem.link.fading is not Rayleigh:
        return problem.drops.gain.new_full((count, len(inside)), torch.inf), solve
    # Otherwise, with the best weights, no user is better off than on a pilot of its own.
    pilot_power_w = system.pilot_power_w * system.pilots / (users + 1)
    many_pilots = replace(
        system, pilots=users + 1, coherence_samples=users + 2, pilot_power_w=pilot_power_w
    )
    others_alone = torch.where(inside, users, torch.arange(users, device=inside.device))
    every = torch.arange(count, device=inside.device)
    labels = others_alone.expand(count, -1, -1)
    return _link_sinr(replace(problem, system=many_pilots), every, labels), solve


def _link_sinr(
    problem: Problem, drop: Tensor, labels: Population
) -> Float[Tensor, "drops members"]:
    def common_sinr(row: Tensor, labels: Tensor) -> Tensor:
        return problem[drop[row]].sinr(labels).amax(1)

    return for_each_member(common_sinr, labels, 8 * problem.drops.gain[0].nbytes)


def _subset_rows(problem: Problem, inside: Inside) -> Float[Tensor, "drops subsets users users+1"]:
    """[subset, k]: row k of F, then u[k], if k's group is that subset."""
    count, scheme, gain = len(problem.drops), problem.link.scheme, problem.drops.gain
    # A subset on one pilot and the rest on another give the rows of both, so half are enough.
    splits = inside[: len(inside) // 2].long()

    def rows_of(drop: Tensor, labels: Tensor) -> Tensor:
        assert scheme.coupling is not None
        coupling = scheme.coupling(problem[drop].channel(labels))
        return torch.cat([coupling.matrix, coupling.noise[..., None]], 2)

    working = 8 * gain[0].nbytes + scheme.working_bytes(problem[:1].channel(splits[:1]))
    rows = for_each_member(rows_of, splits.repeat(count, 1, 1), working)
    return torch.cat([rows, rows.flip(1)], 1)  # the complements come in the opposite order


def _common_sinr(rows: Tensor) -> Float[Tensor, "drops candidates"]:
    flat = rows.flatten(0, 1)
    return max_min(Coupling(flat[..., :-1], flat[..., -1]))[1].amax(1).view(rows.shape[:2])
