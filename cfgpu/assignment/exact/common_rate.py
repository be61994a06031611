"""The partition with the highest max-min SINR.

Each subset of users bounds every partition that holds it as a group. Partitions are solved from the
most promising down, until no other can win.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cfgpu.assignment.problem import Problem
from cfgpu.backends.memory import in_chunks
from cfgpu.link.coupling import Coupling
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.power.max_min import max_min

_FIRST_BATCH, _LARGEST_BATCH = 128, 4096

Inside = Bool[Tensor, "subsets users"]


class _Bounded(NamedTuple):
    """Each subset's bound, and `solve(drop, batch)`, those drops' listed partitions' SINRs."""

    ceiling: Float[Tensor, "drops subsets"]
    solve: Callable[[Tensor, Tensor], Tensor]


def best_common_rate(
    problem: Problem, partitions: Tensor, subsets: Tensor, inside: Inside
) -> Int[Tensor, "drops"]:
    if problem.link.scheme.coupling is not None:
        ceiling, solve = _by_rows(problem, partitions, subsets, inside)
    else:
        ceiling, solve = _by_link(problem, partitions, inside)
    bound = torch.stack([ceiling.index_select(1, group) for group in subsets]).amin(0)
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


def _by_rows(problem: Problem, partitions: Tensor, subsets: Tensor, inside: Inside) -> _Bounded:
    """Where a user's row of F depends on its own group alone."""
    rows, user = _subset_rows(problem, inside), torch.arange(inside.shape[1], device=inside.device)
    # The common SINR only rises when entries of F and u fall. So each user's lowest entries, in
    # place of the rows outside a subset, bound every partition that holds the subset.
    lowest = rows.where(inside[..., None], torch.inf).amin(1, keepdim=True)

    def solve(drop: Tensor, batch: Tensor) -> Tensor:
        own_subset = subsets[partitions[batch].long(), batch[..., None]]
        return _common_sinr(rows[drop[:, None, None], own_subset, user])

    return _Bounded(_common_sinr(rows.where(inside[..., None], lowest)), solve)


def _by_link(problem: Problem, partitions: Tensor, inside: Inside) -> _Bounded:
    """Where the receiver follows the powers, so that the link itself solves each partition."""
    count, (_, users), system = len(problem.drops), inside.shape, problem.system

    def solve(drop: Tensor, batch: Tensor) -> Tensor:
        return _link_sinr(problem, drop, partitions[batch].long())

    # A contaminated estimate can point away from an interferer if the fading is correlated.
    if problem.link.fading is not Rayleigh:
        return _Bounded(problem.drops.gain.new_full((count, len(inside)), torch.inf), solve)
    # Otherwise, with the best weights, no user is better off than on a pilot of its own.
    pilot_power_w = system.pilot_power_w * system.pilots / (users + 1)
    roomy = replace(
        system, pilots=users + 1, coherence_samples=users + 2, pilot_power_w=pilot_power_w
    )
    others_alone = torch.where(inside, users, torch.arange(users, device=inside.device))
    every = torch.arange(count, device=inside.device)
    ceiling = _link_sinr(replace(problem, system=roomy), every, others_alone.expand(count, -1, -1))
    return _Bounded(ceiling, solve)


def _link_sinr(
    problem: Problem, drop: Tensor, labels: Int[Tensor, "drops candidates users"]
) -> Float[Tensor, "drops candidates"]:
    each, flat = drop.repeat_interleave(labels.shape[1]), labels.flatten(0, 1)

    def chunk(part: slice) -> Tensor:
        some = problem[each[part]]
        return some.link.serve(some.drops, some.system, flat[part]).sinr.amax(1)

    return in_chunks(chunk, len(each), 8 * problem.drops.gain[0].nbytes, drop.device).view(
        labels.shape[:2]
    )


def _subset_rows(problem: Problem, inside: Inside) -> Float[Tensor, "drops subsets users users+1"]:
    """[subset, k]: row k of F, then u[k], if k's group is that subset."""
    count, scheme, gain = len(problem.drops), problem.link.scheme, problem.drops.gain
    # A subset on one pilot and the rest on another give the rows of both, so half of them will do.
    splits = inside[: len(inside) // 2].long()
    drop = torch.arange(count, device=gain.device).repeat_interleave(len(splits))
    labels = splits.repeat(count, 1)

    def chunk(part: slice) -> Tensor:
        assert scheme.coupling is not None
        coupling = scheme.coupling(problem[drop[part]].channel(labels[part]))
        return torch.cat([coupling.matrix, coupling.noise[..., None]], 2)

    working = 8 * gain[0].nbytes + scheme.working_bytes(problem[:1].channel(labels[:1]))
    rows = in_chunks(chunk, len(drop), working, gain.device).unflatten(0, (count, -1))
    return torch.cat([rows, rows.flip(1)], 1)  # the complements come in the opposite order


def _common_sinr(rows: Tensor) -> Float[Tensor, "drops candidates"]:
    flat = rows.flatten(0, 1)
    return max_min(Coupling(flat[..., :-1], flat[..., -1]))[1].amax(1).view(rows.shape[:2])
