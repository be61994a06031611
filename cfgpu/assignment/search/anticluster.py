"""Anticlustering: balanced groups with a high sum of repulsions within them.

It improves on one run of the swap search (`swap_search.py`) in two ways. Restarts run it from other
random splits. Iterated local search, after arXiv 2212.08872, swaps a few users of the best result
at random (a kick), and runs it again from there.
"""

from functools import partial
from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor

from cfgpu.assignment.search.kernels import swap_search_numba
from cfgpu.assignment.search.kernels.swap_search_numba import LEAST_IMPROVEMENT
from cfgpu.assignment.search.shortlisted import Cap, shortlisted_search
from cfgpu.assignment.search.swap_search import (
    Repulsion,
    local_optima,
    repulsions_of,
    swap_search,
    valid_repulsion,
    within_groups,
)
from cfgpu.assignment.starts import Labels, Live, Pinned, pinned_mask, valid_start, with_newcomers
from cfgpu.assignment.surrogate.group_model import SumOfPairs
from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, operation
from cfgpu.core import tensors
from cfgpu.core.checks import valid_seed, whole_number
from cfgpu.numerics.groups import groups_in_reach, round_robin
from cfgpu.numerics.rng import Stream

# The largest kick makes K / _USERS_PER_SWAP swaps, within these bounds.
_USERS_PER_SWAP, _FEWEST_SWAPS, _MOST_SWAPS = 5, 6, 32
_ROUNDS_AT_ONCE = 64

Kicks = Int[Tensor, "drops rounds swaps 2"]


@torch.no_grad()
def anticluster(
    repulsion: Any,
    groups: int,
    *,
    seed: int = 0,
    restarts: int = 1,
    effort: int = 1,
    start: Any = None,
    pinned: Any = None,
    max_changes: int | None = None,
    index: Any = None,
) -> Labels:
    """Split the users of each drop into balanced groups, with a high repulsion within them.

    It maximises Σ R[k,j] over the pairs k < j in the same group, by the swap search of Mohebi,
    Zanella and Zorzi (2022), Algorithm 1. The result is a local optimum. It needs no radio model,
    so the "users" may be any items.

    Args:
        repulsion: (D, K, K) symmetric scores R. The diagonal is ignored.
        groups: the number of groups.
        seed: for the random starts.
        restarts: the number of starts to search from. The best result is kept.
        effort: the number of descents. Each after the first starts from the best result so far,
            with a few users swapped at random. That is better and faster than as many restarts.
        start: (D, K) current labels to start from, in which −1 marks a newcomer.
        pinned: (D, K) mask of the users who keep their group of `start`.
        max_changes: how many users may leave their group of `start`. With it, the groups are not
            rebalanced.
        index: (D,) drop numbers, on which the random starts depend. By default 0, 1, ...

    Returns:
        (D, K) int64 labels from 0 to `groups` − 1.

    Examples:
        >>> import cfgpu
        >>> import torch
        >>> x = torch.tensor([0.0, 1.0, 10.0, 11.0])
        >>> labels = cfgpu.anticluster((x[:, None] - x).abs()[None], 2)[0]
        >>> bool(labels[0] != labels[1]), bool(labels[2] != labels[3])  # neighbours are split
        (True, True)
    """
    scores = valid_repulsion(repulsion)
    groups, shape = whole_number("groups", groups), (len(scores), scores.shape[1])
    live = Live.of(*valid_start(start, pinned, shape, groups, scores), groups, max_changes)
    index = torch.arange(len(scores), device=scores.device) if index is None else index
    index = tensors.batched("index", index, shape[:1], "drops", scores).long()
    return most_repulsive(scores, groups, valid_seed(seed), index, restarts, effort, live)


def most_repulsive(
    repulsion: Repulsion,
    groups: int,
    seed: int,
    index: Int[Tensor, "drops"],
    restarts: int = 1,
    effort: int = 1,
    live: Live | None = None,
) -> Labels:
    """Run `anticluster` on checked arguments.

    In a live network, a result of restarts or kicks must gain more than its changes cost.
    """
    restarts, effort = whole_number("restarts", restarts), whole_number("effort", effort)
    stream, value = Stream(seed, index, "iterated"), partial(within_groups, repulsion)
    if live is not None and live.max_changes is not None:
        return within_cap(repulsion, stream, live, moves=False)
    start, pinned = (None, None) if live is None else (live.start, live.pinned)
    optima = local_optima(repulsion, groups, seed, index, restarts, start, pinned)
    best = first = optima[:, 0]
    if restarts > 1:
        highest = repulsions_of(repulsion, optima).argmax(1)
        best = optima.take_along_dim(highest[:, None, None], 1)[:, 0]
    best = iterated(repulsion, best, groups, pinned_mask(pinned, best), stream, effort - 1)
    if live is None or best is first:
        return best
    best = live.aligned(best)
    is_worth_it = live.net(value(best), best) > live.net(value(first), first)
    return torch.where(is_worth_it[:, None], best, first)


def within_cap(repulsion: Repulsion, stream: Stream, live: Live, *, moves: bool) -> Labels:
    """Make the best changes first, up to `max_changes`. The groups are not rebalanced."""
    assert live.max_changes is not None
    labels, cap = with_newcomers(stream, live.start, live.groups), Cap(live.start, live.max_changes)
    model = SumOfPairs(repulsion)
    return shortlisted_search(
        model, repulsion, labels, live.groups, live.pinned, moves=moves, cap=cap
    )


def iterated(
    repulsion: Repulsion, labels: Labels, groups: int, pinned: Pinned, stream: Stream, rounds: int
) -> Labels:
    """Run iterated local search from `labels`, a local optimum. The result is never worse."""
    for done in range(0, rounds if groups > 1 else 0, _ROUNDS_AT_ONCE):
        kicks = _kicks(stream.child(done), pinned, min(_ROUNDS_AT_ONCE, rounds - done))
        labels = kick_and_descend(repulsion, labels, groups_in_reach(labels, groups), pinned, kicks)
    return labels


def _kicks(stream: Stream, pinned: Pinned, rounds: int) -> Kicks:
    """Draw the pairs of unpinned users that each kick swaps. A user paired with itself stays.

    The kicks cycle through all sizes, from the largest down to a third of it.
    """
    most = min(max(pinned.shape[1] // _USERS_PER_SWAP, _FEWEST_SWAPS), _MOST_SWAPS)
    free_first, free = pinned.byte().argsort(dim=1, stable=True), (~pinned).sum(1, keepdim=True)
    place = (stream.words(rounds * most * 2) * free) >> 32
    users = free_first.gather(1, place).view(len(pinned), rounds, most, 2)
    turn = torch.arange(rounds, device=pinned.device) % (most - most // 3 + 1)
    is_made = torch.arange(most, device=pinned.device) >= turn[:, None]
    return users.where(is_made[..., None], users[..., :1])


@operation
def kick_and_descend(
    repulsion: Repulsion, best: Labels, groups: int, pinned: Pinned, kicks: Kicks
) -> Labels:
    least = LEAST_IMPROVEMENT * repulsion.abs().amax((1, 2)).double()
    best_value = within_groups(repulsion, best)
    for swaps in kicks.unbind(1):
        labels = best
        for users in swaps.unbind(1):
            labels = labels.scatter(1, users, labels.gather(1, users.flip(1)))
        labels = swap_search(repulsion, labels, groups, pinned)
        value = within_groups(repulsion, labels)
        better = value > best_value + least
        best, best_value = labels.where(better[:, None], best), value.where(better, best_value)
    return best


@kick_and_descend.kernel(NUMBA)
def _(repulsion: Repulsion, best: Labels, groups: int, pinned: Pinned, kicks: Kicks) -> Labels:
    pairs = round_robin(groups, best.device).flatten(0, 1)
    best = best.clone(memory_format=torch.contiguous_format)
    launch(swap_search_numba.iterate, len(best), repulsion, pairs, pinned, kicks, best)
    return best
