"""Two ways to get a gradient for the scores, though the swap search has none.

Each returns a loss, and the mean objective of the hard assignments that it looked at.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from cfgpu.assignment.swap_search import Repulsion, local_optima, within_groups
from cfgpu.base.groups import one_hot

# The objective, for each drop, of hard or soft assignments.
Reward = Callable[[Tensor], Tensor]
_MEAN_FIELD_STEPS, _SINKHORN_STEPS, _TEMPERATURE = 2, 5, 0.3
_TINY = 1e-12


def policy_gradient(
    scores: Repulsion, reward: Reward, pilots: int, seed: int, index: Tensor, starts: int
) -> tuple[Tensor, Tensor]:
    """Search from several starts, and make the results with the higher rate the more repulsive.

    The policy picks among the results by a softmax of their repulsion. Both that and the rates are
    standardised within a drop, so that every drop and every setting weighs the same.
    """
    with torch.no_grad():
        found = list(local_optima(scores.detach(), pilots, seed, index, starts))
        rewards = torch.stack([reward(labels) for labels in found], 1).double()
    repulsion = torch.stack([within_groups(scores, labels) for labels in found], 1)
    policy = _standardised(repulsion, 1e-4).softmax(1)
    advantage = _standardised(rewards / (rewards.mean(1, keepdim=True) + _TINY), 1e-4)
    return -(policy * advantage).sum(1).mean(), rewards.mean()


def relaxation(
    scores: Repulsion, reward: Reward, pilots: int, seed: int, index: Tensor, starts: int
) -> tuple[Tensor, Tensor]:
    """Soften the search's result, and differentiate the SINR through it.

    Each user's repulsion to each group gives its logits. Sinkhorn's scaling makes them rows on the
    simplex with the groups balanced.
    """
    with torch.no_grad():
        labels = next(local_optima(scores.detach(), pilots, seed, index))
        hard = reward(labels)
    soft = one_hot(labels, pilots).to(scores.dtype)
    typical = scores.abs().flatten(1).median(1).values[:, None, None] + _TINY
    for _ in range(_MEAN_FIELD_STEPS):
        logits = scores @ soft / (typical * _TEMPERATURE)
        for _ in range(_SINKHORN_STEPS):
            logits = logits.log_softmax(1).log_softmax(2)
        soft = (soft + logits.exp()) / 2
    return -(reward(soft) / (hard + _TINY)).mean(), hard.mean()


ESTIMATORS = {"policy_gradient": policy_gradient, "relaxation": relaxation}


def _standardised(values: Tensor, floor: float) -> Tensor:
    centred = values - values.mean(1, keepdim=True)
    return centred / (centred.square().mean(1, keepdim=True) + floor**2).sqrt()
