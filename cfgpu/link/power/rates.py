"""Power control for the sum of the rates, or of their logarithms.

Each step maximises a simpler function that touches the goal at the present powers: the goal is
replaced by its tangent in log SINR, and the logarithm of each interference by its tangent. So each
power becomes what it is worth to its own user, over what it costs the others and the transmitter.
"""

from collections.abc import Callable
from typing import Literal

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, operation
from cfgpu.link.power.kernels import rates_numba
from cfgpu.link.power.kernels.rates_numba import MOST_CHECKS, RELATIVE_TOLERANCE, STEPS_PER_CHECK
from cfgpu.link.scheme import Coupling, OperatingPoint
from cfgpu.numerics.safe_math import TINY, divide_where

Goal = Literal["sum_rate", "log_rate"]
GOALS: tuple[Goal, ...] = ("sum_rate", "log_rate")
PerUser = Float[Tensor, "drops users"]

# Under the APs' limits the steps cost more, and the last digits take many.
_TOLERANCE_UNDER_LIMITS = 1e-5
# A silenced link keeps this much power, so that it can come back and is no denormal number.
_LEAST_POWER, _LEAST_PRICE = 1e-60, 1e-12
_FIRST_PRICE = 0.2
_MOST_TANGENTS = 30


def value_of(goal: Goal, sinr: PerUser, heard: Bool[Tensor, "drops users"]) -> Tensor:
    """The sum, or the geometric mean, of ln(1 + SINR) over the users who are heard."""
    nats = sinr.log1p()
    if goal == "sum_rate":
        return nats.sum(1)
    return ((nats.clamp_min(TINY).log() * heard).sum(1) / heard.sum(1).clamp_min(1)).exp()


def slopes_of(goal: Goal, sinr: PerUser) -> PerUser:
    """The derivatives in each log SINR of Σ ln(1 + SINR), or of Σ ln ln(1 + SINR)."""
    slope = sinr / (1 + sinr)
    return slope if goal == "sum_rate" else divide_where(slope, sinr.log1p(), sinr > TINY)


@torch.no_grad()
def uplink_power(goal: Goal, coupling: Coupling, start: Tensor | None = None) -> PerUser:
    """A local maximum of the goal, from `start`, which by default is full power."""
    start = coupling.heard if start is None else start
    inputs = (values.detach().double() for values in (coupling.matrix, coupling.noise, start))
    return ascended(goal, *inputs).to(coupling.noise.dtype)


@operation
def ascended(goal: Goal, matrix: Tensor, noise: PerUser, power: PerUser) -> PerUser:
    problem = Coupling(matrix, noise)
    heard = problem.heard
    value = value_of(goal, problem.sinr(power), heard)
    is_changing = heard.any(1)
    for _ in range(MOST_CHECKS):
        trial = power
        for _ in range(STEPS_PER_CHECK):
            interference = torch.where(heard, problem.interference(trial), 1)
            worth = slopes_of(goal, trial / interference)
            cost = ((worth / interference)[:, None] @ matrix).squeeze(1)
            trial = divide_where(worth, torch.maximum(cost, worth), worth > TINY)
        power = torch.where(is_changing[:, None], trial, power)
        before, value = value, value_of(goal, problem.sinr(power), heard)
        is_changing = (value - before).abs() > RELATIVE_TOLERANCE * before
        if not is_changing.any():
            break
    return power


def at_best(goal: Goal, coupling: Coupling) -> OperatingPoint:
    power = uplink_power(goal, coupling)
    return OperatingPoint(power, coupling.sinr(power))


@torch.no_grad()
def downlink_power(
    start: Tensor,
    tangent: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]],
    spent: Callable[[Tensor], Float[Tensor, "drops aps"]],
    charged: Callable[[Float[Tensor, "drops aps"]], Tensor],
    within_limits: Callable[[Tensor], Tensor],
) -> Tensor:
    """A local maximum under a limit at each AP, never below `start`. Each AP has a price.

    Args:
        tangent: the goal's value at some powers, and each power's worth and cost per unit.
        spent: the share of each AP's power that some powers take. It is linear.
        charged: its transpose: what a unit of each power is charged at some prices.
        within_limits: scales powers so that no AP overspends.
    """
    power = best = start
    value = best_value = tangent(start)[0]
    price = torch.full_like(spent(start), _FIRST_PRICE)
    is_changing, least = best_value > 0, _LEAST_POWER * (start > 0)
    for _ in range(MOST_CHECKS):
        for _ in range(STEPS_PER_CHECK):
            _, worth, cost = tangent(power)
            charge = charged(price)
            per_unit = 1 / (cost + charge).clamp_min(TINY)
            power = torch.maximum(worth * per_unit, least)
            # Newton's step in log price, towards an AP that spends exactly its limit.
            used = spent(power).clamp_min(TINY)
            elasticity = (spent(power * charge * per_unit) / used).clamp_min(0.05)
            price = (price * (used.log() / elasticity).clamp(-2, 2).exp()).clamp_min(_LEAST_PRICE)
        feasible = within_limits(power)
        before, value = value, tangent(feasible)[0]
        better = is_changing & (value > best_value)
        best = feasible.where(better.view(-1, *[1] * (best.ndim - 1)), best)
        best_value = value.where(better, best_value)
        is_changing = is_changing & ((value - before).abs() > _TOLERANCE_UNDER_LIMITS * value)
        if not is_changing.any():
            break
    return best * (best > _LEAST_POWER)


def by_tangents(
    goal: Goal | None,
    power: Tensor,
    improved: Callable[[Tensor], Tensor],
    sinr_at: Callable[[Tensor], PerUser],
    tolerance: float,
) -> Tensor:
    """Repeat `improved` while the goal rises, or with no goal until the SINRs are even."""
    sinr = sinr_at(power)
    heard, is_open = sinr > 0, (sinr > 0).any(1)
    for _ in range(_MOST_TANGENTS):
        trial = improved(power)
        before, sinr = sinr, sinr_at(trial)
        if goal is None:
            is_taken = is_open
            is_far = sinr.amax(1) > (1 + tolerance) * sinr.where(heard, torch.inf).amin(1)
        else:
            gain = value_of(goal, sinr, heard) / value_of(goal, before, heard) - 1
            is_taken, is_far = is_open & (gain > 0), gain > _TOLERANCE_UNDER_LIMITS * 10
        power = trial.where(is_taken.view(-1, *[1] * (power.ndim - 1)), power)
        is_open = is_open & is_far
        if not is_open.any():
            break
    return power


@ascended.kernel(NUMBA)
def _(goal: Goal, matrix: Tensor, noise: PerUser, power: PerUser) -> PerUser:
    power = power.clone(memory_format=torch.contiguous_format)
    launch(rates_numba.ascend, len(power), matrix, noise, goal == "log_rate", power)
    return power
