"""Move between the two forms of a partition: each user's label, and each group's members."""

import torch
from jaxtyping import Int
from torch import Tensor


def one_hot(labels: Tensor, count: int) -> Tensor:
    """Bools, with no host synchronisation. A label outside the range gives a row of zeros."""
    return labels[..., None] == torch.arange(count, device=labels.device)


def group_members(
    labels: Int[Tensor, "drops users"], groups: int, slots: int | None = None
) -> Int[Tensor, "drops groups slots"]:
    """Each group's users in rising order, padded with K. By default the largest group just fits."""
    count, users = labels.shape
    ordered, user = labels.sort(dim=1, stable=True)
    sizes = group_sizes(labels, groups)
    slots = int(sizes.max()) if slots is None else slots
    rank = torch.arange(users, device=labels.device) - (sizes.cumsum(1) - sizes).gather(1, ordered)
    members = labels.new_full((count, groups * slots), users)
    return members.scatter_(1, ordered * slots + rank, user).view(count, groups, slots)


def group_sizes(labels: Int[Tensor, "drops users"], groups: int) -> Int[Tensor, "drops groups"]:
    return labels.new_zeros(len(labels), groups).scatter_add_(1, labels, torch.ones_like(labels))


def group_labels(members: Int[Tensor, "drops groups slots"], users: int) -> Tensor:
    """The inverse of `group_members`."""
    count, groups, slots = members.shape
    label = torch.arange(groups * slots, device=members.device) // slots
    labels = members.new_zeros(count, users + 1)
    return labels.scatter_(1, members.flatten(1), label.expand(count, -1))[:, :users].contiguous()


def group_places(members: Int[Tensor, "drops groups slots"], users: int) -> Tensor:
    """Where each user stands among all groups' slots."""
    return group_labels(members.flatten(1)[..., None], users)


def ranks(values: Tensor, dim: int = -1) -> Tensor:
    """From 0 for the greatest, with ties to the lowest index."""
    return values.argsort(dim=dim, descending=True, stable=True).argsort(dim=dim)
