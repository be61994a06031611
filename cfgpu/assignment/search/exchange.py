"""Local search on the MR rates, by swapping two users or moving one. `rate_search` uses it.

A cycle visits pairs of groups in round-robin order, and each pair makes its best improving change.
Candidates are ranked in a fixed order (moves one way, moves back, swaps) and near-ties go to the
first, so that all backends take the same steps. In large groups, swaps are tried only among the
users who gain most by a move. A group may grow to one more than the cycle's largest.
"""

from typing import TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.assignment.search.kernels import exchange_numba
from cfgpu.assignment.search.kernels.exchange_numba import SHORTLIST
from cfgpu.assignment.starts import Labels, Pinned
from cfgpu.assignment.surrogate.mr_groups import MrGroups
from cfgpu.assignment.surrogate.utility import CommonSinr, SumRate
from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, TRITON, operation
from cfgpu.backends.gpu import TritonKernel, padded
from cfgpu.link.receivers import mr
from cfgpu.link.supported import RAYLEIGH_WITH_PILOT_POWER
from cfgpu.numerics.groups import (
    group_labels,
    group_members,
    group_sizes,
    groups_in_reach,
    one_hot,
    round_robin,
)

# A change must gain this share of the two groups' scores, which is above their rounding.
_LEAST_GAIN = {torch.float32: 2e-6, torch.float64: 1e-12}
UNTIL_DONE = 1000
# Its products take all the registers, so the state of the search waits in memory meanwhile.
_IMPROVE = TritonKernel(
    "cfgpu.assignment.search.kernels.exchange_triton",
    "improve",
    uses_float64=True,
    spilled_bytes=512,
)


def can_exchange(model: object) -> TypeGuard[MrGroups]:
    """Whether the model's groups are cheap enough to score that every change can be tried."""
    return isinstance(model, MrGroups) and isinstance(model.utility, SumRate | CommonSinr)


@operation
def exchange_cycles(
    model: MrGroups, labels: Labels, pinned: Pinned, moves: bool, cycles: int
) -> Labels:
    """Improve the model's objective until a cycle changes nothing, or for `cycles` cycles."""
    groups = groups_in_reach(labels, model.system.pilots)
    tolerance, labels = _LEAST_GAIN[model.gain.dtype], labels.clone()
    active = torch.arange(len(labels), device=labels.device)
    for _ in range(cycles):
        before = labels[active]
        after = _cycle(model[active], before, pinned[active], groups, moves, tolerance)
        labels[active] = after
        active = active[(after != before).any(1)]
        if len(active) == 0:
            break
    return labels


def _cycle(
    model: MrGroups, labels: Labels, pinned: Pinned, groups: int, moves: bool, tolerance: float
) -> Labels:
    users, rounds = labels.shape[1], round_robin(groups, labels.device)
    limit = group_sizes(labels, groups).amax(1) + 1
    members = group_members(labels, groups, int(limit.max()))
    movable = pad(~pinned, (0, 1))
    for pairs in rounds:
        sides = members[:, pairs]
        members[:, pairs] = _best_change(model, sides, movable, limit, moves, tolerance)
    return group_labels(members, users)


def _best_change(
    model: MrGroups, sides: Tensor, movable: Tensor, limit: Tensor, moves: bool, tolerance: float
) -> Tensor:
    """Return the pairs of groups after each has made its best change.

    `sides` is (drops, pairs, 2, slots). Each group is sorted, so its empty slots come last.
    """
    users, slots = model.users, sides.shape[3]

    def score(groups: Tensor) -> Tensor:
        return model.score(groups.flatten(1, -2)).view(groups.shape[:-1])

    now = score(sides)
    least = tolerance * now.abs().sum(2, keepdim=True)
    now = now.sum(2, keepdim=True)
    free = movable.gather(1, sides.flatten(1)).view(sides.shape)
    sizes = (sides < users).sum(3, keepdim=True)

    # [..., side, i, :]: that side without its user i, and the other side with it.
    each = torch.eye(slots, dtype=torch.bool, device=sides.device)
    left = torch.where(each, users, sides[..., None, :])
    joined = torch.cat([sides.flip(2)[..., None, :].expand_as(left), sides[..., None]], -1)
    move_gain = torch.where(free, score(left) + score(joined) - now[..., None], -torch.inf)
    has_room = (sizes.flip(2) < limit[:, None, None, None]) & moves

    short = move_gain.argsort(dim=3, descending=True, stable=True)[..., :SHORTLIST].sort(3).values
    listed, able = sides.gather(3, short), free.gather(3, short)
    # [..., side, i, j, :]: that side with its listed user i replaced by the other side's j.
    replaced = one_hot(short, slots)[..., None, :]
    swapped = score(
        torch.where(replaced, listed.flip(2)[..., None, :, None], sides[..., None, None, :])
    )
    swap_gain = swapped[:, :, 0] + swapped[:, :, 1].mT - now[..., None]
    swap_gain = swap_gain.where(able[:, :, 0, :, None] & able[:, :, 1, None, :], -torch.inf)

    gains = torch.cat([move_gain.where(has_room, -torch.inf).flatten(2), swap_gain.flatten(2)], 2)
    best = gains.amax(2, keepdim=True)
    choice = (gains >= best - least / 2).byte().argmax(2, keepdim=True)
    nobody, width = torch.full_like(sides[:, :, 0], users), listed.shape[3]
    goes = torch.cat([sides[:, :, 0], nobody, listed[:, :, 0].repeat_interleave(width, 2)], 2)
    comes = torch.cat([nobody, sides[:, :, 1], listed[:, :, 1].repeat(1, 1, width)], 2)
    leaving = torch.stack([goes.gather(2, choice), comes.gather(2, choice)], 2)
    leaving = leaving.where((best > least)[..., None], users)
    changed = torch.cat([sides.where(sides != leaving, users), leaving.flip(2)], 3)
    return changed.sort(3).values[..., :slots]


@exchange_cycles.kernel(NUMBA, supports=RAYLEIGH_WITH_PILOT_POWER)
def _(model: MrGroups, labels: Labels, pinned: Pinned, moves: bool, cycles: int) -> Labels:
    groups, gain = groups_in_reach(labels, model.system.pilots), model.gain
    pairs = round_robin(groups, labels.device).flatten(0, 1)
    weights = getattr(model.utility, "weights", gain.new_empty(len(gain), 0))
    rule = exchange_numba.Rule(groups, moves, cycles, _LEAST_GAIN[gain.dtype])
    labels = labels.clone(memory_format=torch.contiguous_format)
    arguments = (*model.numba_arguments(), weights, rule, pairs, pinned, labels)
    launch(exchange_numba.improve, len(labels), *arguments)
    return labels


@exchange_cycles.kernel(
    TRITON,
    supports=RAYLEIGH_WITH_PILOT_POWER,
    when=lambda model, *_: mr.fits_triton(model.gain),
    has_near_ties=True,
)
def _(model: MrGroups, labels: Labels, pinned: Pinned, moves: bool, cycles: int) -> Labels:
    groups, gain, result = (
        groups_in_reach(labels, model.system.pilots),
        model.gain,
        labels.new_empty(labels.shape),
    )
    pairs, is_sum_rate = round_robin(groups, labels.device), isinstance(model.utility, SumRate)
    weights = getattr(model.utility, "weights", model.power)
    _IMPROVE.launch(
        len(labels),
        *(*model.triton_arguments(), weights, labels, pinned, pairs, result, *gain.shape[1:]),
        *(groups, cycles, int(moves), int(is_sum_rate), _LEAST_GAIN[gain.dtype]),
        *mr.triton_constants(model.system),
        warps=8,
        USERS=padded(model.users, 64),
    )
    return result
