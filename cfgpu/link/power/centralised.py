"""Power control for centralised precoders (book, section 7.1.2).

User k has one power ρ[k], as a fraction of one AP's. Its precoder puts the share s[m,k] of that on
AP m, so Σ_k s[m,k] ρ[k] ≤ 1. The SINR is ρ / (Fρ + u), as in the uplink.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.link.ageing import Block, Listeners
from cfgpu.link.fading.channel import Channel
from cfgpu.link.power import rates
from cfgpu.link.power.downlink import with_common_gradient
from cfgpu.link.power.duality import balanced
from cfgpu.link.power.rates import Goal
from cfgpu.link.scheme import Bounded, Coupling, OperatingPoint, Scheme
from cfgpu.numerics.safe_math import TINY, divide_where, safe_sqrt

PerUser = Float[Tensor, "drops users"]
_MOST_ROUNDS, _TOLERANCE = 100, 1e-9
_SCALABLE_EXPONENT = -0.5


class Beams(NamedTuple):
    """The moments of centralised combiners and of their responses to the true channels."""

    signal: Float[Tensor, "drops users"]  # |E v[k]ᴴ h[k]|²
    interference: Float[Tensor, "drops users users"]  # E|v[k]ᴴ h[j]|², less the signal if j is k
    energy_by_ap: Float[Tensor, "drops aps users"]  # E‖v[k]‖² at each AP


class Precoders(NamedTuple):
    """F and u, and the split s, of precoders with unit mean energy.

    Under ageing, `stale` is F for channels with no memory.
    """

    coupling: Coupling
    split: Float[Tensor, "drops aps users"]
    stale: Float[Tensor, "drops users users"] | None = None
    block: Block | None = None

    @classmethod
    def of(cls, channel: Channel, beams: Beams) -> "Precoders":
        total = beams.energy_by_ap.sum(1)
        heard = channel.heard & (total > TINY) & (beams.signal > TINY)
        per_energy = divide_where(1, total, heard)
        scale = per_energy * (channel.system.ap_power_w / channel.system.data_power_w)
        per_signal = divide_where(1, scale * beams.signal, heard)
        matrix = per_signal[..., None] * (scale[..., None] * beams.interference).mT
        return cls(Coupling(matrix, per_signal), beams.energy_by_ap * per_energy[:, None])

    def spent(self, power: PerUser) -> Float[Tensor, "drops aps"]:
        return (self.split * power[:, None]).sum(2)

    def filled(self, power: PerUser) -> PerUser:
        """Scale the powers so that the busiest AP spends all that it has."""
        busiest = self.spent(power).amax(1, keepdim=True)
        return divide_where(power, busiest, busiest > 0)

    def at_power(self, power: PerUser) -> OperatingPoint:
        sinr = self.coupling.sinr(power) if self.block is None else self._listeners(power).sinr
        return OperatingPoint(self.split * power[:, None], sinr)

    def best(self, goal: Goal | None, start: PerUser) -> tuple[PerUser, PerUser]:
        """The powers for a goal; or else those of max-min, with the weights of its gradient."""
        weights = start

        def improved(power: PerUser) -> PerUser:
            nonlocal weights
            tangent = self if self.block is None else self._tangent(power)
            if goal is not None:
                return _best_powers(goal, tangent, power)
            power, weights = _max_min(tangent)
            return power

        if self.block is None:
            return improved(start), weights
        power = rates.by_tangents(goal, start, improved, lambda p: self.at_power(p).sinr, 1e-7)
        return power, weights

    def _listeners(self, power: PerUser) -> Listeners:
        assert self.stale is not None and self.block is not None
        per_noise = divide_where(1, self.coupling.noise, self.coupling.heard)
        fresh, stale = ((f * power[:, None]).sum(2) for f in (self.coupling.matrix, self.stale))
        return Listeners(power * per_noise, fresh * per_noise, stale * per_noise, self.block)

    def _tangent(self, power: PerUser) -> "Precoders":
        """Precoders without ageing that have these SINRs and slopes at these powers."""
        assert self.stale is not None
        own, fresh, stale, noise = self._listeners(power).tangent()
        matrix = fresh[..., None] * self.coupling.matrix + stale[..., None] * self.stale
        coupling = Coupling(matrix + torch.diag_embed(own), noise * self.coupling.noise)
        return Precoders(coupling, self.split)


def centralised_scheme(
    beams_of: Callable[[Any], Beams],
    working_bytes: Callable[[Any], float],
    *,
    sampled: bool,
    at_power: Callable[[Any, Tensor], OperatingPoint] | None = None,
) -> Scheme:
    """The scheme of a centralised precoder, under every rule that gives each user one power.

    Args:
        at_power: for powers that are given for each link, with or without ageing.
    """
    first, aged = (
        replace(_scheme(partial(of, beams_of), working_bytes, sampled), at_power=at_power)
        for of in (lambda beams_of, channel: Precoders.of(channel, beams_of(channel)), _aged)
    )
    return replace(first, aged=aged)


def _aged(beams_of: Callable[[Any], Beams], channel: Channel) -> Precoders:
    beams = beams_of(channel)
    if channel.is_white:
        stale = beams.energy_by_ap.mT @ channel.snr.double()
    else:
        stale = beams_of(replace(channel, has_echo=True)).interference - beams.interference
    stale_coupling = Precoders.of(channel, beams._replace(interference=stale.clamp_min(0))).coupling
    return Precoders.of(channel, beams)._replace(
        stale=stale_coupling.matrix, block=Block.of(channel)
    )


def _scheme(
    precoders_of: Callable[[Any], Precoders], working_bytes: Callable[[Any], float], sampled: bool
) -> Scheme:
    @torch.no_grad()
    def to_choose_by(channel: Channel, judged: Precoders) -> Precoders:
        return precoders_of(channel.for_choosing()) if sampled else judged

    def by_gains(rule: str, channel: Channel) -> OperatingPoint:
        precoders = precoders_of(channel)
        if rule == "equal":
            return precoders.at_power(precoders.filled(precoders.coupling.heard.double()))
        exponent = channel.keys.fractional_exponent if rule == "fractional" else _SCALABLE_EXPONENT
        return precoders.at_power(_scalable_powers(channel, precoders.split, exponent))

    def at_max_min(channel: Channel) -> Bounded:
        precoders = precoders_of(channel)
        with torch.no_grad():
            chooser = to_choose_by(channel, precoders)
            power, weights = chooser.best(None, chooser.filled(chooser.coupling.heard.double()))
        share, sinr = precoders.at_power(precoders.filled(power))
        if precoders.block is not None:
            return Bounded(OperatingPoint(share, with_common_gradient(sinr, weights)))
        # Where an AP is at its limit, no other powers raise every SINR.
        best = precoders.coupling.sinr(_max_min(precoders)[0]) if sampled else sinr
        return Bounded(OperatingPoint(share, with_common_gradient(sinr, weights)), best.amax(1))

    def at_best(goal: Goal, channel: Channel) -> OperatingPoint:
        precoders = precoders_of(channel)
        chooser = to_choose_by(channel, precoders)
        with torch.no_grad():
            start = _scalable_powers(channel, chooser.split, _SCALABLE_EXPONENT)
            power, _ = chooser.best(goal, start)
        return precoders.at_power(precoders.filled(power))

    return Scheme(
        at_power=None,
        working_bytes=working_bytes,
        max_min=at_max_min,
        at_best=at_best,
        by_gains=by_gains,
        dual="mmse",
        sampled=sampled,
        needs_labels=True,
    )


def _scalable_powers(channel: Channel, split: Tensor, exponent: float) -> PerUser:
    """The book's eq. 7.43, with κ = 1/2."""
    largest_part, strength = split.amax(1), channel.served(channel.snr.double()).sum(1)  # ω, Σβ
    is_on = largest_part * strength > 0
    level = exponent * torch.where(is_on, strength, 1).log()
    level = level - level.where(is_on, -torch.inf).amax(1, keepdim=True).nan_to_num(neginf=0)
    weight = divide_where(level.where(is_on, 0).exp(), safe_sqrt(largest_part), is_on)
    serving = channel.served(torch.ones_like(split))
    load = serving @ (largest_part * weight)[..., None]
    busiest = (serving * load).amax(1)
    return divide_where(weight, busiest, busiest > 0)


@torch.no_grad()
def _max_min(precoders: Precoders) -> tuple[PerUser, PerUser]:
    """The max-min powers, and the users' weights in their SINR's gradient.

    Each round balances the SINRs under the limit of the busiest AP alone.
    """
    coupling = precoders.coupling
    signal = divide_where(1, coupling.noise, coupling.heard) + ~coupling.heard
    power = left = coupling.heard.double()
    for _ in range(_MOST_ROUNDS):
        busiest = precoders.spent(power).argmax(1)[:, None, None]
        cost = precoders.split.take_along_dim(busiest, 1).squeeze(1)
        power, left = balanced(coupling.matrix * signal[..., None], signal, cost, power, left)
        sinr = coupling.sinr(precoders.filled(power))
        least = sinr.where(coupling.heard, torch.inf).amin(1)
        if (sinr.amax(1) <= least * (1 + _TOLERANCE)).all():
            break
    return precoders.filled(power), left * power


def _best_powers(goal: Goal, precoders: Precoders, start: PerUser) -> PerUser:
    coupling = precoders.coupling

    def tangent(power: PerUser) -> tuple[Tensor, Tensor, Tensor]:
        interference = torch.where(coupling.heard, coupling.interference(power), 1)
        sinr = power / interference
        slope = rates.slopes_of(goal, sinr)
        cost = ((slope / interference)[..., None] * coupling.matrix).sum(1)
        return rates.value_of(goal, sinr, coupling.heard), slope, cost

    def charged(price: Tensor) -> PerUser:
        return (price[..., None] * precoders.split).sum(1)

    return rates.downlink_power(start, tangent, precoders.spent, charged, precoders.filled)
