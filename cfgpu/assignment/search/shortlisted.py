"""Local search by swaps and moves, if groups are expensive to score or changes are capped.

Each step ranks all changes by the pair scores, scores the most promising in full, and makes the
best of those that touch different groups. Near-ties go to the lowest users, on every backend.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cfgpu.assignment.starts import NEWCOMER, Labels, Pinned
from cfgpu.assignment.surrogate.group_model import Model, SumOfPairs
from cfgpu.numerics.groups import group_members, group_sizes, groups_in_reach, one_hot

# How many changes a step scores in full.
_SHORTLIST, _WIDE_SHORTLIST = 48, 256
# A change must gain this share of the groups' mean score, which is above their rounding.
_LEAST_GAIN = {torch.float32: 4e-6, torch.float64: 1e-10}
# A descent reaches this limit only if rounding makes it cycle.
_MOST_STEPS_PER_USER = 3


class Cap(NamedTuple):
    """At most `most` users may differ from `start`. Newcomers do not count."""

    start: Labels
    most: int


class _Changes(NamedTuple):
    """User `goes` moves from `source` to `target`, and `comes` (K for nobody) moves back."""

    goes: Int[Tensor, "drops changes"]
    comes: Int[Tensor, "drops changes"]
    source: Int[Tensor, "drops changes"]
    target: Int[Tensor, "drops changes"]
    cost: Float[Tensor, "drops changes"]  # what its gain is divided by; ∞ if it is not allowed


def shortlisted_search(
    model: Model | SumOfPairs,
    pair_scores: Float[Tensor, "drops users users"],
    labels: Labels,
    groups: int,
    pinned: Pinned,
    *,
    moves: bool,
    cap: Cap | None = None,
) -> Labels:
    """Make changes until none on the shortlist improves the model's objective.

    Without `moves`, the groups keep their sizes, but the sizes may pass from one pilot to another.
    """
    labels, active = labels.clone(), torch.arange(len(labels), device=labels.device)
    unfinished = torch.ones_like(active, dtype=torch.bool)
    groups = groups_in_reach(labels, groups)
    for _ in range(_MOST_STEPS_PER_USER * labels.shape[1] if groups > 1 else 0):
        if not (count := int(unfinished.sum())):
            break
        if 2 * count <= len(active):  # leaving drops out copies the model, so do that rarely
            kept = unfinished.nonzero().squeeze(1)
            active, model, pair_scores = active[kept], model[kept], pair_scores[kept]
        before, active_cap = labels[active], cap and Cap(cap.start[active], cap.most)
        width = _WIDE_SHORTLIST if model.wide_search_pays else _SHORTLIST
        changes = _promising(pair_scores, before, groups, pinned[active], moves, active_cap, width)
        gain, scale = _gains(model, before, groups, changes)
        picks = groups // 2 if cap is None else 1
        after = _apply_best(changes, gain, _LEAST_GAIN[pair_scores.dtype] * scale, before, picks)
        labels[active], unfinished = after, (after != before).any(1)
    return labels


def _promising(
    pair_scores: Tensor,
    labels: Labels,
    groups: int,
    pinned: Pinned,
    moves: bool,
    cap: Cap | None,
    width: int,
) -> _Changes:
    """Shortlist the `width` changes that the pair scores rank highest.

    Row k of each table has k's swaps with every user, and then its moves to every group.
    """
    users, on_pilot = labels.shape[1], one_hot(labels, groups)

    def of_changes(of_moves: Tensor) -> Tensor:
        """Turn each user's value in each group into the difference that each change makes."""
        of_moves = of_moves - of_moves.gather(2, labels[..., None])
        to_partner = of_moves.gather(2, labels[:, None].expand(-1, users, -1))
        return torch.cat([to_partner + to_partner.mT, of_moves], 2)

    gain = of_changes(pair_scores @ on_pilot.to(pair_scores.dtype))
    gain[..., :users] -= 2 * pair_scores
    sizes = group_sizes(labels, groups)
    keeps_sizes = sizes.gather(1, labels)[..., None] == sizes[:, None] + 1
    swappable = ((labels[..., None] != labels[:, None]) & ~pinned[:, None]).triu(1)
    allowed = torch.cat([swappable, ~on_pilot & (keeps_sizes | moves)], 2) & ~pinned[..., None]
    cost = torch.ones_like(gain)
    if cap is not None:
        away = ~one_hot(cap.start, groups) & (cap.start != NEWCOMER)[..., None]
        used, more = (away & on_pilot).sum((1, 2), keepdim=True), of_changes(away.to(gain.dtype))
        allowed, cost = allowed & (used + more <= cap.most), more.clamp_min(0.5)

    ranked = (gain / cost).where(allowed, -torch.inf).flatten(1)
    most = min(width, users * (users - 1) // 2 + users * (groups - 1))
    listed = ranked.topk(most, sorted=False).indices.sort(1).values
    goes, column = listed // (users + groups), listed % (users + groups)
    target = torch.where(column < users, labels.gather(1, column % users), column - users)
    cost = cost.where(allowed, torch.inf).flatten(1).gather(1, listed)
    return _Changes(goes, column.clamp_max(users), labels.gather(1, goes), target, cost)


def _gains(
    model: Model | SumOfPairs, labels: Labels, groups: int, changes: _Changes
) -> tuple[Tensor, Tensor]:
    """What each change adds to the objective, and the size of a group's score."""
    goes, comes, source, target, _ = changes
    members = group_members(labels, groups, int(group_sizes(labels, groups).max()) + 1)
    left, joined = (members.take_along_dim(group[..., None], 1) for group in (source, target))
    left = left.where(left != goes[..., None], comes[..., None])
    joined = joined.where(joined != comes[..., None], labels.shape[1])
    joined[..., -1] = goes
    scores = model.score(torch.cat([members, left, joined], 1))
    now, left, joined = scores.split([groups, goes.shape[1], goes.shape[1]], 1)
    gain = left + joined - now.gather(1, source) - now.gather(1, target)
    return gain, now.abs().mean(1, keepdim=True)


def _apply_best(
    changes: _Changes, gain: Tensor, least: Tensor, labels: Labels, picks: int
) -> Labels:
    goes, comes, source, target, cost = changes
    merit = (gain / cost).where((gain > least) & cost.isfinite(), -torch.inf)
    for _ in range(picks):
        best = merit.amax(1, keepdim=True)
        choice = (merit >= best - least / 2).byte().argmax(1, keepdim=True)
        one, other = source.gather(1, choice), target.gather(1, choice)
        for user, group in ((goes, other), (comes, one)):
            is_moved = one_hot(user.gather(1, choice)[:, 0], labels.shape[1]) & (best > 0)
            labels = torch.where(is_moved, group, labels)
        touched = (source == one) | (source == other) | (target == one) | (target == other)
        merit = merit.where(~touched, -torch.inf)
    return labels
