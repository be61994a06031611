"""Partitions of users into groups, and matchings.

A partition has two forms: each user's label, and each group's members. The searches visit pairs of
groups in `round_robin` order. `min_cost_matching` solves the linear assignment problem by the
Hungarian method, with shortest augmenting paths and potentials.
"""

from functools import cache

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, operation
from cfgpu.numerics.kernels import groups_numba

# Checking whether all paths have ended makes the host wait for the GPU, so it is done rarely.
_STEPS_PER_CHECK = 4
_FEW_GROUPS = 64


def one_hot(labels: Tensor, count: int) -> Tensor:
    """One-hot bools, with no host synchronisation. A label out of range gives a row of False."""
    return labels[..., None] == torch.arange(count, device=labels.device)


def group_members(
    labels: Int[Tensor, "drops users"], groups: int, slots: int | None = None
) -> Int[Tensor, "drops groups slots"]:
    """Each group's users in ascending order, padded with K to `slots` or the largest group."""
    count, users = labels.shape
    ordered, user = labels.sort(dim=1, stable=True)
    sizes = group_sizes(labels, groups)
    slots = int(sizes.max()) if slots is None else slots
    rank = torch.arange(users, device=labels.device) - (sizes.cumsum(1) - sizes).gather(1, ordered)
    members = labels.new_full((count, groups * slots), users)
    return members.scatter_(1, ordered * slots + rank, user).view(count, groups, slots)


def group_sizes(labels: Int[Tensor, "drops users"], groups: int) -> Int[Tensor, "drops groups"]:
    return labels.new_zeros(len(labels), groups).scatter_add_(1, labels, torch.ones_like(labels))


def enough_groups(users: int, groups: int) -> int:
    """How many groups a search needs. Empty ones are all alike, and each pair costs a visit."""
    return min(groups, max(2 * users, _FEW_GROUPS))


def groups_in_reach(labels: Int[Tensor, "drops users"], groups: int) -> int:
    """`enough_groups`, and any others that the labels use."""
    enough = enough_groups(labels.shape[1], groups)
    return groups if enough == groups else max(enough, int(labels.max()) + 1)


def group_labels(members: Int[Tensor, "drops groups slots"], users: int) -> Tensor:
    """Each user's label, from each group's members: the inverse of `group_members`."""
    count, groups, slots = members.shape
    label = torch.arange(groups * slots, device=members.device) // slots
    labels = members.new_zeros(count, users + 1)
    return labels.scatter_(1, members.flatten(1), label.expand(count, -1))[:, :users].contiguous()


def group_places(members: Int[Tensor, "drops groups slots"], users: int) -> Tensor:
    """Each user's index in the flattened (groups, slots) table of members."""
    return group_labels(members.flatten(1)[..., None], users)


def ranks(values: Tensor, dim: int = -1) -> Tensor:
    """The rank of each value: 0 for the greatest. Of equal values, the first ranks first."""
    return values.argsort(dim=dim, descending=True, stable=True).argsort(dim=dim)


def round_robin(groups: int, device: torch.device) -> Int[Tensor, "rounds pairs 2"]:
    """List every pair of groups once, in rounds of disjoint pairs. Needs two groups or more."""
    return torch.tensor(_rounds(groups)).to(device, non_blocking=True)


@cache
def _rounds(groups: int) -> list[list[tuple[int, int]]]:
    """The circle method: the last seat stays and the rest rotate. An odd count gives byes."""
    ring = groups - 1 + groups % 2
    rounds = [
        [(turn, ring), *(((turn + i) % ring, (turn - i) % ring) for i in range(1, (ring + 1) // 2))]
        for turn in range(ring)
    ]
    return [[pair for pair in pairs if max(pair) < groups] for pairs in rounds]


@operation
def min_cost_matching(cost: Float[Tensor, "drops rows columns"]) -> Int[Tensor, "drops rows"]:
    """Give each row a different column at the least total cost. Needs columns ≥ rows."""
    cost, (count, rows, columns) = cost.double(), cost.shape
    # The extra column holds the row being added, and the extra row owns every free column.
    cost = pad(cost, (0, 1, 0, 1))
    row_price, column_price = torch.zeros_like(cost[:, :, 0]), torch.zeros_like(cost[:, 0])
    owner = torch.full_like(column_price, rows, dtype=torch.int64)
    for row in range(rows):
        owner[:, columns] = row
        column, came_from, steps = _shortest_path(cost, row_price, column_price, owner, row + 1)
        for _ in range(steps):
            previous = came_from.gather(1, column)
            owner.scatter_(1, column, owner.gather(1, previous))
            column = previous
    column = torch.arange(columns, device=cost.device).expand(count, -1)
    return owner.new_zeros(count, rows + 1).scatter_(1, owner[:, :columns], column)[:, :rows]


def _shortest_path(
    cost: Tensor, row_price: Tensor, column_price: Tensor, owner: Tensor, longest: int
) -> tuple[Tensor, Tensor, int]:
    """Return the free column reached, each column's predecessor, and the steps taken."""
    nobody, source = cost.shape[1] - 1, cost.shape[2] - 1
    column, came_from = torch.full_like(owner[:, :1], source), torch.full_like(owner, source)
    slack = torch.full_like(column_price, torch.inf)
    seen = torch.zeros_like(owner, dtype=torch.bool)
    for step in range(longest):
        row = owner.gather(1, column)
        searching = row != nobody
        if step and step % _STEPS_PER_CHECK == 0 and not searching.any():
            return column, came_from, step
        seen |= one_hot(column[:, 0], source + 1) & searching
        reduced = cost.take_along_dim(row[..., None], 1)[:, 0] - row_price.gather(1, row)
        reduced = reduced - column_price
        closer = (reduced < slack) & ~seen & searching
        slack, came_from = reduced.where(closer, slack), column.where(closer, came_from)
        delta, nearest = slack.where(~seen, torch.inf).min(1, keepdim=True)
        delta = delta.where(searching, 0)
        row_price.scatter_add_(1, owner, delta * seen)
        column_price -= delta * seen
        slack, column = slack - delta * ~seen, nearest.where(searching, column)
    return column, came_from, longest


@min_cost_matching.kernel(NUMBA)
def _(cost: Tensor) -> Tensor:
    chosen = torch.empty(cost.shape[:2], dtype=torch.int64)
    launch(groups_numba.match, len(cost), cost.double(), chosen)
    return chosen
