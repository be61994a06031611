"""Numba kernels for `swap_search` and `iterated`."""

from typing import NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array, allocator, inlined, kernel
from cfgpu.numerics.kernels.groups_numba import collect_groups

# A swap must gain this share of the largest score, which is above the table's rounding. Each later
# slot needs that much more, so that rounding never decides between equal swaps.
LEAST_GAIN = 1e-12
# A perturbed result must gain this share of the largest score, to count as better.
LEAST_IMPROVEMENT = 1e-8


class Search(NamedTuple):
    """The state of one drop's search."""

    table: Array  # (groups, users): each user's repulsion to each group
    members: Array  # (groups, users)
    sizes: Array
    changed_at: Array  # the visit at which each group last changed
    barred: Array  # −∞ for a pinned user
    arrive: Array
    largest: Array


@allocator
def _make_search(repulsion: Array, pairs: Array) -> Search:
    users, groups = repulsion.shape[1], 0
    for pair in range(len(pairs)):
        groups = max(groups, pairs[pair, 0] + 1, pairs[pair, 1] + 1)
    return Search(
        np.empty((groups, users)),
        np.empty((groups, users), np.uint32),
        np.empty(groups, np.int64),
        np.empty(groups, np.int64),
        np.empty(users),
        np.empty(users),
        np.empty(users, repulsion.dtype),
    )


@inlined
def _begin(state: Search, scores: Array, pinned: Array, labels: Array) -> float:
    """Fill the table, and return the largest score."""
    table, largest, users = state.table, state.largest, len(labels)
    for j in range(users):
        largest[j] = 0
    for group in range(len(table)):
        for j in range(users):
            table[group, j] = 0
    for k in range(users):
        state.barred[k], group = -np.inf if pinned[k] else 0.0, labels[k]
        for j in range(users):
            table[group, j] += scores[k, j]
            largest[j] = max(largest[j], abs(scores[k, j]))
    top = 0.0
    for k in range(users):
        top = max(top, largest[k])
    return top


@inlined
def _swap(table: Array, scores: Array, labels: Array, goes: int, comes: int) -> None:
    one, other = labels[goes], labels[comes]
    labels[goes], labels[comes] = other, one
    for j in range(len(labels)):
        change = np.float64(scores[comes, j]) - np.float64(scores[goes, j])
        table[one, j] += change
        table[other, j] -= change


@inlined
def _descend(state: Search, scores: Array, pairs: Array, labels: Array, least: float) -> None:
    """Swap until a whole cycle of pairs has no improving swap."""
    table, members, sizes, changed_at, barred, arrive, _ = state
    collect_groups(labels, members, sizes)
    for group in range(len(sizes)):
        changed_at[group] = 0
    visit, pair, last_swap = 0, -1, 0
    while visit < last_swap + len(pairs):
        visit, pair = visit + 1, pair + 1 if pair + 1 < len(pairs) else 0
        one, other = pairs[pair, 0], pairs[pair, 1]
        # Nothing has changed since this pair was last found to have no swap.
        if max(changed_at[one], changed_at[other]) < visit - len(pairs):
            continue
        for j in range(sizes[other]):
            comes = members[other, j]
            arrive[j] = barred[comes] - (table[other, comes] - table[one, comes])
        best, slot, other_slot = least, -1, -1
        for i in range(sizes[one]):
            goes = members[one, i]
            leave = barred[goes] + (table[other, goes] - table[one, goes]) - i * least
            for j in range(sizes[other]):
                gain = leave + arrive[j] - 2.0 * scores[goes, members[other, j]]
                if gain > best:
                    best, slot, other_slot = gain, i, j
        if slot >= 0:
            goes, comes = members[one, slot], members[other, other_slot]
            members[one, slot], members[other, other_slot] = comes, goes
            _swap(table, scores, labels, goes, comes)
            changed_at[one] = changed_at[other] = last_swap = visit


@inlined
def _within_groups(table: Array, labels: Array) -> float:
    twice = 0.0
    for k in range(len(labels)):
        twice += table[labels[k], k]
    return twice / 2


@inlined
def _copy(table: Array, labels: Array, to_table: Array, to_labels: Array) -> None:
    for k in range(len(labels)):
        to_labels[k] = labels[k]
    for group in range(len(table)):
        for k in range(len(labels)):
            to_table[group, k] = table[group, k]


@kernel
def search(
    first: int, stop: int, repulsion: Array, pairs: Array, pinned: Array, labels: Array
) -> None:
    """Improve `labels` in place."""
    state = _make_search(repulsion, pairs)
    for drop in range(first, stop):
        largest = _begin(state, repulsion[drop], pinned[drop], labels[drop])
        _descend(state, repulsion[drop], pairs, labels[drop], LEAST_GAIN * largest)


@kernel
def iterate(
    first: int, stop: int, repulsion: Array, pairs: Array, pinned: Array, kicks: Array, best: Array
) -> None:
    """Improve `best` in place. kicks[drop, round] lists pairs of users to swap."""
    state = _make_search(repulsion, pairs)
    best_table, labels = np.empty_like(state.table), np.empty_like(best[0])
    for drop in range(first, stop):
        scores = repulsion[drop]
        largest = _begin(state, scores, pinned[drop], best[drop])
        _copy(state.table, best[drop], best_table, labels)
        best_value = _within_groups(best_table, labels)
        for swaps in kicks[drop]:
            for swap in range(len(swaps)):
                if labels[swaps[swap, 0]] != labels[swaps[swap, 1]]:
                    _swap(state.table, scores, labels, swaps[swap, 0], swaps[swap, 1])
            _descend(state, scores, pairs, labels, LEAST_GAIN * largest)
            value = _within_groups(state.table, labels)
            if value > best_value + LEAST_IMPROVEMENT * largest:
                _copy(state.table, labels, best_table, best[drop])
                best_value = value
            else:
                _copy(best_table, best[drop], state.table, labels)
