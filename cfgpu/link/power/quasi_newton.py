"""Uplink powers at a local maximum of a goal, for a receiver that is not the best for its powers.

Such a receiver changes with the powers in ways that F and u do not show, so this takes BFGS steps
in log η. The slopes come from the receiver's backward pass. Without one, they come from one
more evaluation for each user, which with the kernels is faster than a gradient in torch.
"""

import math
from collections.abc import Callable

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cfgpu.link.power.rates import Goal, PerUser, slopes_of, value_of
from cfgpu.numerics.linalg import identity_like
from cfgpu.numerics.safe_math import TINY, divide_where

_MOST_ROUNDS, _TOLERANCE = 60, 1e-4
_DIFFERENCE = 0.02
# A longer step in log η could silence a user, whose slope would then be too small to measure.
_LONGEST_STEP = 1.5
_SILENCE = math.log(1e-10)
_STEP_SHARES = (2, 1, 0.4, 0.1)


@torch.no_grad()
def best_power(
    goal: Goal,
    sinr_at: Callable[[Tensor], Tensor],
    heard: Bool[Tensor, "drops users"],
    has_backward_pass: bool,
) -> PerUser:
    """Start from full power, and stop after two rounds in a row that gain almost nothing."""

    def level(point: Tensor) -> Tensor:
        return value_of(goal, sinr_at(point.exp() * heard).double(), heard).clamp_min(TINY).log()

    def gradient(point: Tensor, value: Tensor) -> PerUser:
        if has_backward_pass:
            with torch.enable_grad():
                point = point.detach().requires_grad_()
                return torch.autograd.grad(level(point).sum(), point)[0]
        lowered = [level(point - _DIFFERENCE * user) for user in identity_like(point)]
        return (value[:, None] - torch.stack(lowered, 1)) / _DIFFERENCE

    point = torch.zeros_like(heard, dtype=torch.float64)
    value, is_rising, was_small = level(point), heard.any(1), torch.zeros_like(heard[:, 0])
    slope = gradient(point, value)
    # At first, take each user's curvature to be of the size of what its own rate is worth.
    worth = slopes_of(goal, sinr_at(heard.double()).double())
    inverse = torch.diag_embed(divide_where(2 * worth.sum(1, keepdim=True), worth, worth > TINY))
    for _ in range(_MOST_ROUNDS):
        is_free = (point < 0) | (slope < 0)
        step = (inverse * (slope * is_free)[:, None]).sum(2) * is_free
        step = step / (step.abs().amax(1, keepdim=True) / _LONGEST_STEP).clamp_min(1)
        start, before = point, value
        for share in _STEP_SHARES:
            trial = (start + share * step).clamp(_SILENCE, 0)
            trial_value = level(trial)
            better = is_rising & (trial_value > value)
            point, value = trial.where(better[:, None], point), trial_value.where(better, value)
        is_small = value < before + _TOLERANCE
        is_rising, was_small = is_rising & ~(is_small & was_small), is_small
        if not is_rising.any():
            break
        last, slope = slope, gradient(point, value)
        inverse = _updated(inverse, point - start, (last - slope) * is_free)
    return point.exp() * heard


def _updated(inverse: Float[Tensor, "drops users users"], moved: PerUser, fell: PerUser) -> Tensor:
    """The BFGS update. Where the goal did not curve downwards, the estimate stays."""
    curvature = (moved * fell).sum(1)[:, None, None]
    scale = divide_where(1, curvature, curvature > 1e-12)
    left = identity_like(inverse) - scale * moved[..., None] * fell[:, None]
    return left @ inverse @ left.mT + scale * moved[..., None] * moved[:, None]
