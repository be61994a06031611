"""The swap search of repulsive clustering (Mohebi, Zanella and Zorzi 2022, Algorithm 1).

It maximises the sum of repulsions over the pairs of users in the same group. Pairs of groups are
visited in round-robin order, and each makes its best improving swap. Ties go to the lowest slot. A
drop is finished after a whole cycle without a swap.

A table holds each user's repulsion to each group, so a swap's gain takes O(1) and its update O(K).
The table is float64, so that all backends take the same steps from the same scores.
"""

from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.assignment.problem import Population, for_each_member
from cfgpu.assignment.search.kernels import swap_search_numba
from cfgpu.assignment.search.kernels.swap_search_numba import LEAST_GAIN
from cfgpu.assignment.starts import (
    Labels,
    Pinned,
    balanced_labels,
    pinned_mask,
    shuffles,
)
from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, TRITON, operation
from cfgpu.backends.gpu import TritonKernel, padded
from cfgpu.backends.memory import in_chunks
from cfgpu.core import tensors
from cfgpu.core.checks import InputError, whole_number
from cfgpu.numerics.groups import (
    group_labels,
    group_members,
    group_sizes,
    groups_in_reach,
    one_hot,
    round_robin,
)
from cfgpu.numerics.rng import Stream

Repulsion = Float[Tensor, "drops users users"]
_SYMMETRY_TOLERANCE = 1e-4
_SEARCH = TritonKernel(
    "cfgpu.assignment.search.kernels.swap_search_triton", "search", uses_float64=True
)
# The Triton kernel keeps a round's candidate swaps in registers, which limits their number.
_TRITON_GROUPS, _TRITON_SWAPS, _SWAPS_PER_WARP = 32, 2048, 256


def swap_search(repulsion: Repulsion, labels: Labels, groups: int, pinned: Pinned) -> Labels:
    """Swap unpinned users until no swap improves the objective."""
    groups = groups_in_reach(labels, groups)
    return labels if groups == 1 else swap_until_done(repulsion, labels, groups, pinned)


def swaps_and_moves(repulsion: Repulsion, labels: Labels, groups: int, pinned: Pinned) -> Labels:
    """Search with a dummy user in each group, who repels nobody. A swap with it is a move."""
    groups = groups_in_reach(labels, groups)
    seats = torch.arange(groups, device=labels.device).expand(len(labels), -1)
    seated = pad(repulsion, (0, groups, 0, groups)), torch.cat([labels, seats], 1)
    return swap_search(*seated, groups, pad(pinned, (0, groups)))[:, :-groups]


def local_optima(
    repulsion: Repulsion,
    groups: int,
    seed: int,
    index: Int[Tensor, "drops"],
    restarts: int = 1,
    start: Labels | None = None,
    pinned: Pinned | None = None,
) -> Population:
    """Search from `start`, or `random_balanced`'s assignment, and from `restarts` − 1 shuffles.

    The repulsion must be exactly symmetric, with a zero diagonal.
    """
    restarts, stream = whole_number("restarts", restarts), Stream(seed, index, "balanced")
    first = balanced_labels(stream, repulsion.shape[1], groups, start, pinned)
    pinned = pinned_mask(pinned, first)
    if restarts == 1:
        return swap_search(repulsion, first, groups, pinned)[:, None]
    others = shuffles([stream.child(restart) for restart in range(1, restarts)], first, ~pinned)

    def search(drop: Tensor, labels: Labels) -> Labels:
        return swap_search(repulsion[drop], labels, groups, pinned[drop])

    return for_each_member(search, torch.cat([first[:, None], others], 1), 2 * repulsion[0].nbytes)


def within_groups(repulsion: Repulsion, labels: Labels) -> Float[Tensor, "drops"]:
    """The objective: the sum of repulsions over the pairs in the same group, in float64."""
    together = labels[:, :, None] == labels[:, None, :]
    return (repulsion * together).sum((1, 2), dtype=torch.float64) / 2


def repulsions_of(repulsion: Repulsion, population: Population) -> Float[Tensor, "drops members"]:
    """Return `within_groups` for each assignment of a population."""
    copy_bytes = 5 * repulsion[0].nbytes
    return for_each_member(
        lambda drop, labels: within_groups(repulsion[drop], labels), population, copy_bytes
    )


def valid_repulsion(value: Any) -> Repulsion:
    """Check a user's scores, and make them exactly symmetric with a zero diagonal."""
    scores = tensors.as_tensor("repulsion", value).detach()
    if scores.ndim != 3 or scores.shape[1] != scores.shape[2] or scores.numel() == 0:
        raise InputError(
            f"repulsion has shape {tuple(scores.shape)}; it must be (drops, users, users)"
        )
    scores = scores.clone() if scores.dtype == torch.float32 else scores.double().clone()
    scores.diagonal(dim1=1, dim2=2).zero_()
    tensors.refuse_unless(scores.isfinite(), "repulsion", scores, "scores must be finite")
    slack = _SYMMETRY_TOLERANCE * scores.abs().amax((1, 2), keepdim=True)
    fix = "it differs from its mirror entry, so use (R + R.mT) / 2"
    tensors.refuse_unless((scores - scores.mT).abs() <= slack, "repulsion", scores, fix)
    return (scores + scores.mT) / 2


@operation
def swap_until_done(repulsion: Repulsion, labels: Labels, groups: int, pinned: Pinned) -> Labels:
    (count, users), rounds = labels.shape, round_robin(groups, labels.device)
    return in_chunks(
        lambda part: _search(repulsion[part], labels[part], groups, pinned[part], rounds),
        count,
        16 * users * (users + 4 * groups),
        labels.device,
    )


def _search(
    repulsion: Repulsion, labels: Labels, groups: int, pinned: Pinned, rounds: Tensor
) -> Labels:
    users = labels.shape[1]
    # User K fills the empty slots: it repels nobody and is pinned.
    scores = pad(repulsion, (0, 1, 0, 1)).double()
    table = one_hot(labels, groups).double().mT @ scores[:, :users]
    barred = torch.where(pad(pinned, (0, 1), value=True), -torch.inf, 0).double()
    min_gain = LEAST_GAIN * scores.abs().amax((1, 2))[:, None]
    members = group_members(labels, groups)
    result, active = torch.empty_like(members), torch.arange(len(labels), device=labels.device)
    while len(active):
        swapped = torch.zeros_like(active, dtype=torch.bool)
        for pairs in rounds:
            swapped |= _swap_round(scores, active, table, members, barred, min_gain, pairs)
        result[active] = members
        unfinished = swapped.nonzero().squeeze(1)
        active, table, members, barred, min_gain = (
            tensor[unfinished] for tensor in (active, table, members, barred, min_gain)
        )
    return group_labels(result, users)


def _swap_round(
    scores: Tensor,
    active: Tensor,
    table: Tensor,
    members: Tensor,
    barred: Tensor,
    min_gain: Tensor,
    pairs: Tensor,
) -> Tensor:
    """Make each pair of groups' best swap, in place, and return which drops made any."""
    one, other = pairs.unbind(1)
    width, slots = scores.shape[1], members.shape[2]
    here, there = members.index_select(1, one), members.index_select(1, other)
    pull = table.index_select(1, other) - table.index_select(1, one)
    tie_break = min_gain[..., None] * torch.arange(slots, device=min_gain.device)
    leave = (barred[:, None] + pull).gather(2, here).sub_(tie_break)
    arrive = (barred[:, None] - pull).gather(2, there)
    first_row = active[:, None, None] * width
    mutual = scores.take(((first_row + here) * width)[..., None] + there[:, :, None])
    gain, choice = (leave[..., None] + arrive[:, :, None]).sub_(mutual, alpha=2).flatten(2).max(2)
    swap = gain > min_gain
    slot, other_slot = (choice // slots)[..., None], (choice % slots)[..., None]
    goes, comes = here.gather(2, slot), there.gather(2, other_slot)
    arriving = torch.where(swap[..., None], comes, goes)
    members.index_copy_(1, one, here.scatter_(2, slot, arriving))
    members.index_copy_(1, other, there.scatter_(2, other_slot, goes + comes - arriving))
    rows = scores.flatten(0, 1)
    change = rows.index_select(0, (first_row + arriving).flatten())
    change = change.sub_(rows.index_select(0, (first_row + goes).flatten())).view(pull.shape)
    table.index_add_(1, one, change).index_add_(1, other, change.neg_())
    return swap.any(1)


def _padded_sizes(groups: int, slots: int) -> tuple[int, int, int]:
    """The groups, their slots, and the candidate swaps of a round."""
    groups, slots = padded(groups, 4), padded(slots, 4)
    return groups, slots, groups // 2 * slots**2


def _fits_triton(repulsion: Repulsion, labels: Labels, groups: int, pinned: Pinned) -> bool:
    if repulsion.dtype != torch.float32 or groups > _TRITON_GROUPS:
        return False
    return _padded_sizes(groups, int(group_sizes(labels, groups).max()))[2] <= _TRITON_SWAPS


@swap_until_done.kernel(NUMBA)
def _(repulsion: Repulsion, labels: Labels, groups: int, pinned: Pinned) -> Labels:
    pairs = round_robin(groups, labels.device).flatten(0, 1)
    labels = labels.clone(memory_format=torch.contiguous_format)
    launch(swap_search_numba.search, len(labels), repulsion, pairs, pinned, labels)
    return labels


@swap_until_done.kernel(TRITON, when=_fits_triton)
def _(repulsion: Repulsion, labels: Labels, groups: int, pinned: Pinned) -> Labels:
    members, rounds = group_members(labels, groups), round_robin(groups, labels.device)
    result, slots = labels.new_empty(labels.shape), members.shape[2]
    padded_groups, padded_slots, swaps = _padded_sizes(groups, slots)
    _SEARCH.launch(
        len(labels),
        *(repulsion, pinned, members, rounds, result, labels.shape[1], groups, slots, len(rounds)),
        warps=max(1, swaps // _SWAPS_PER_WARP),
        GROUPS=padded_groups,
        SLOTS=padded_slots,
    )
    return result
