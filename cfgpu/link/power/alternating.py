"""Power control for receivers that adapt to the powers: optimise the two in turn."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.link.ageing import HeldCombiners, refreshed_point, with_refreshed_combiners
from cfgpu.link.fading.channel import Channel
from cfgpu.link.power.max_min import TOLERANCE, max_min, with_bound
from cfgpu.link.power.quasi_newton import best_power
from cfgpu.link.power.rates import Goal, uplink_power, value_of
from cfgpu.link.scheme import Bounded, Coupling, OperatingPoint, Scheme
from cfgpu.numerics.safe_math import divide_where

# For a channel, F and u as a function of the powers for which the combiners are built.
# At those powers they give the true SINRs.
Linearised = Callable[[Any], Callable[[Tensor], Coupling]]
AtPower = Callable[[Any, Tensor], OperatingPoint]


class Rounds(NamedTuple):
    """How many rounds to take at most, and the relative change at which to stop."""

    most: int
    tolerance: float


# Rounds on sampled or approximate SINRs stop well within those SINRs' own error.
EXACT, ROUGH = Rounds(100, 1e-6), Rounds(12, 1e-3)
# With fewer realisations, a quarter of them says too little.
_LEAST_TO_SPLIT = 64


def joint_max_min(channel: Channel, linearised: Linearised) -> Bounded:
    """Alternate the best weights and the max-min powers, which reaches their joint optimum.

    No SINR changes to first order with weights that are optimal, so their powers need no gradient.
    """
    coupling_at, is_differentiated = linearised(channel), channel.needs_gradient
    with torch.no_grad():
        # A copy, so that no value without a gradient stays cached.
        fixed = linearised(replace(channel)) if is_differentiated else coupling_at
        power = torch.ones_like(channel.drops.gain[:, 0])
        common, is_rising = torch.zeros_like(power[:, :1]), power[:, :1] > 0
        tolerance = TOLERANCE[power.dtype]
        for _ in range(EXACT.most):
            trial, sinr = max_min(fixed(power))
            power, before = torch.where(is_rising, trial, power), common
            common = sinr.amax(1, keepdim=True)
            is_rising = is_rising & (common > before * (1 + 2 * tolerance))
            if not is_rising.any():
                break
    coupling = coupling_at(power)
    # The weights are the best for `power`, so that is where the bound holds.
    return with_bound(OperatingPoint(power, coupling.sinr(power)))._replace(point=max_min(coupling))


def uplink_scheme(
    at_power: AtPower,
    linearised: Linearised,
    working_bytes: Callable[[Any], float],
    *,
    rounds: Rounds = ROUGH,
    sampled: bool = False,
    trusts_slopes: bool = False,
    is_near_best: bool = False,
    has_backward_pass: bool = False,
    can_age: bool = True,
) -> Scheme:
    """The scheme of a receiver that adapts. Its powers have no gradient.

    Args:
        sampled: whether it draws the fading. Its powers are then chosen on other draws.
        trusts_slopes: whether to optimise rates by `linearised`. Its slopes are right only if the
            receiver is the best for its powers.
        is_near_best: whether it is nearly so. Max-min rounds then converge fast.
        has_backward_pass: whether its gradient in the powers is cheap in time and memory.
        can_age: whether it takes a channel at a later sample of the block.
    """

    def at_max_min(channel: Channel) -> Bounded:
        def least(sinr: Tensor) -> Tensor:
            return torch.where(channel.heard, sinr, torch.inf).amin(1).nan_to_num(posinf=0)

        def choose(coupling: Coupling, _: Tensor) -> Tensor:
            return max_min(coupling).power

        other = to_choose_by(channel)
        if sampled and is_near_best and channel.keys.realisations >= _LEAST_TO_SPLIT:
            power = _from_fewer_draws(other, linearised)
        else:
            power = _alternate(linearised(other), other.heard, choose, least, rounds)
        return Bounded(at_power(channel, power))

    def at_best(goal: Goal, channel: Channel) -> OperatingPoint:
        if trusts_slopes:
            other = to_choose_by(channel)
            choose, value = partial(uplink_power, goal), partial(value_of, goal, heard=other.heard)
            return at_power(
                channel, _alternate(linearised(other), other.heard, choose, value, rounds)
            )
        with torch.inference_mode(False):  # autograd cannot save that mode's tensors
            other = to_choose_by(channel.detached())
            power = best_power(
                goal, lambda power: at_power(other, power).sinr, other.heard, has_backward_pass
            )
        return at_power(channel, power)

    def to_choose_by(channel: Channel) -> Channel:
        # Closed forms go to float64, since float32's rounding would decide when their rounds end.
        return channel.for_choosing() if rounds is ROUGH else channel.for_gradient_ascent()

    aged = None
    if can_age:
        aged = uplink_scheme(
            partial(refreshed_point, at_power, sampled),
            partial(with_refreshed_combiners, linearised, sampled),
            working_bytes,
            rounds=rounds,
            sampled=sampled,
            trusts_slopes=trusts_slopes,
            is_near_best=is_near_best,
            has_backward_pass=has_backward_pass,
            can_age=False,
        )
    return Scheme(
        aged=aged,
        at_power=at_power,
        working_bytes=working_bytes,
        max_min=at_max_min,
        at_best=at_best,
        linearised=linearised,
        sampled=sampled,
        needs_labels=rounds is ROUGH,
    )


def lsfd_scheme(
    at_power: AtPower,
    linearised: Linearised,
    working_bytes: Callable[[Any], float],
    *,
    is_partial: bool,
) -> Scheme:
    """The scheme of a closed form with LSFD. Optimal weights allow a proved max-min."""

    def in_its_dtype(channel: Channel, power: Tensor) -> OperatingPoint:
        return at_power(channel, power.to(channel.drops.gain.dtype))

    scheme = uplink_scheme(
        in_its_dtype, linearised, working_bytes, rounds=EXACT, trusts_slopes=not is_partial
    )
    if is_partial:
        return scheme
    assert scheme.aged is not None and scheme.aged.linearised is not None
    aged = replace(scheme.aged, max_min=partial(_max_min_by_tangents, scheme.aged.linearised))
    return replace(scheme, max_min=partial(joint_max_min, linearised=linearised), aged=aged)


def aged_closed_form(
    over_the_block: Callable[[Any], HeldCombiners], working_bytes: Callable[[Any], float]
) -> Scheme:
    """The scheme under ageing of a closed form whose combiners do not depend on the powers."""

    def at_power(channel: Channel, power: Tensor) -> OperatingPoint:
        power = power * channel.heard
        return OperatingPoint(power, over_the_block(channel).sinr(power))

    def tangents(channel: Channel) -> Callable[[Tensor], Coupling]:
        return over_the_block(channel).tangent

    scheme = uplink_scheme(
        at_power, tangents, working_bytes, rounds=EXACT, trusts_slopes=True, can_age=False
    )
    return replace(scheme, max_min=partial(_max_min_by_tangents, tangents))


def _max_min_by_tangents(tangents: Linearised, channel: Channel) -> Bounded:
    """Newton's method. The last tangent has the true slopes, so it also gives the gradient."""
    tangent_at = tangents(channel)
    # A copy, so that no value without a gradient stays cached.
    copy = replace(channel) if channel.needs_gradient else channel
    with torch.no_grad():
        fixed = tangent_at if copy is channel else tangents(copy)
        power, is_open = copy.heard.to(copy.snr.dtype), copy.heard.any(1, keepdim=True)
        for _ in range(EXACT.most):
            trial = max_min(fixed(power)).power.to(power.dtype)
            # The error after a step is about the square of that step.
            is_far = (trial - power).abs() > TOLERANCE[power.dtype] ** 0.5 * trial
            power, is_open = trial.where(is_open, power), is_open & is_far.any(1, keepdim=True)
            if not is_open.any():
                break
    return Bounded(max_min(tangent_at(power)))


def _from_fewer_draws(channel: Channel, linearised: Linearised) -> Float[Tensor, "drops users"]:
    """Max-min powers from rounds on a quarter of the draws, and then usually one on all.

    Powers that are the best for R draws lose about 2/√R of the least SINR on others. A round leaves
    undone about a twentieth of what it gains. So rounds end at a gain below twice that loss.
    """
    strength, fewer = channel.strength().double(), channel.keys.realisations // 4
    power = divide_where(1, strength, channel.heard)  # all users arrive equally strong
    power = divide_where(power, power.amax(1, keepdim=True), channel.heard)
    for draws in (channel.with_realisations(fewer), channel):
        coupling_at, is_open = linearised(draws), channel.heard.any(1, keepdim=True)
        for _ in range(ROUGH.most):
            coupling = coupling_at(power)
            least = coupling.sinr(power).where(coupling.heard, torch.inf).amin(1, keepdim=True)
            trial, sinr = max_min(coupling)
            power = trial.where(is_open, power)
            is_open = is_open & (sinr.amax(1, keepdim=True) > least * (1 + 4 / fewer**0.5))
            if not is_open.any():
                break
    return power


def _alternate(
    coupling_at: Callable[[Tensor], Coupling],
    heard: Tensor,
    choose: Callable[[Coupling, Tensor], Tensor],
    objective: Callable[[Tensor], Tensor],
    rounds: Rounds,
) -> Float[Tensor, "drops users"]:
    """Alternate powers and combiners from full power, and return each drop's best powers."""
    power = best = heard.double()
    coupling = coupling_at(power)
    value = best_value = objective(coupling.sinr(power))
    is_changing = heard.any(1)
    for _ in range(rounds.most):
        power, before = choose(coupling, power), value
        coupling = coupling_at(power)
        value = objective(coupling.sinr(power))
        better = is_changing & (value > best_value)
        best, best_value = power.where(better[:, None], best), value.where(better, best_value)
        is_changing = is_changing & ((value - before).abs() > rounds.tolerance * value)
        if not is_changing.any():
            break
    return best
