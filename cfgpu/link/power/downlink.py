"""Power control for precoders that each AP applies by itself, under its own power limit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cfgpu.link.ageing import Block, Listeners
from cfgpu.link.fading.channel import Channel
from cfgpu.link.power import rates
from cfgpu.link.power.duality import TOLERANCE, LocalPrecoders, Optimum, max_min_amplitudes
from cfgpu.link.power.rates import Goal
from cfgpu.link.power.rules import downlink_shares
from cfgpu.link.scheme import Bounded, OperatingPoint, Scheme
from cfgpu.numerics.safe_math import TINY, divide_where, safe_sqrt

Shares = Float[Tensor, "drops aps users"]


class Downlink(NamedTuple):
    """A channel under a local precoder.

    Attributes:
        received: each user's signal and interference, as a function of the square roots of the
            APs' power fractions.
        terms: gives the same in the form that the optimisers need.
        variance: gives [m, j, k], the variance at user k of AP m's beam for j at all of its power.
    """

    received: Callable[[Tensor], tuple[Tensor, Tensor]]
    terms: Callable[[], LocalPrecoders]
    variance: Callable[[], Float[Tensor, "drops aps users_or_1 users"]]

    def spending(self, share: Shares) -> OperatingPoint:
        signal, interference = self.received(safe_sqrt(share))
        return OperatingPoint(share, signal / (interference + 1))


class AgedDownlink(NamedTuple):
    """The same when the precoders are held while the channels age.

    Attributes:
        stale: [m, j, k] is what k would get of AP m's beam for j, if its channel had no memory.
    """

    first: Downlink
    stale: Float[Tensor, "drops aps users_or_1 users"]
    block: Block

    @classmethod
    def of(cls, downlink_of: Callable[[Any], Downlink], channel: Channel) -> "AgedDownlink":
        first = downlink_of(channel)
        if channel.is_white:
            ap_over_user_power = channel.system.ap_power_w / channel.system.data_power_w
            stale = ap_over_user_power * channel.snr.double()[:, :, None]
        else:
            with_echo = downlink_of(replace(channel, has_echo=True))
            stale = (with_echo.variance() - first.variance()).clamp_min(0)
        return cls(first, stale, Block.of(channel))

    def spending(self, share: Shares) -> OperatingPoint:
        return OperatingPoint(share, self.listeners(share).sinr)

    def terms(self, share: Shares, *, has_true_slopes: bool) -> LocalPrecoders:
        """Terms without ageing that touch these at `share`.

        Max-min power needs each user's slopes only up to a factor, and its kernels take no leak of
        a beam to its own user.
        """
        terms, listeners = self.first.terms(), self.listeners(share)
        own, fresh, stale, noise = listeners.tangent()
        if not has_true_slopes:
            rest = 1 - own * listeners.sinr
            fresh, stale, noise = fresh / rest, stale / rest, noise / rest
        per_noise = divide_where(1, noise, noise > 0)
        wanted = terms.wanted * safe_sqrt(per_noise)[..., None]
        leak = terms.leak * terms.at_victims(safe_sqrt(fresh * per_noise))[..., None]
        variance = (fresh * per_noise)[:, None, :, None] * terms.variance
        variance = variance + (stale * per_noise)[:, None, :, None] * self.stale.permute(0, 2, 3, 1)
        if not has_true_slopes:
            return LocalPrecoders(wanted, leak, terms.victim, variance)
        user = torch.arange(wanted.shape[1], device=wanted.device).expand(len(wanted), -1)
        leak = torch.cat([leak, (wanted * safe_sqrt(own)[..., None])[:, :, None]], 2)
        return LocalPrecoders(wanted, leak, torch.cat([terms.victim, user[..., None]], 2), variance)

    def listeners(self, share: Shares) -> Listeners:
        radiated = share.sum(2, keepdim=True) if self.stale.shape[2] == 1 else share
        stale = (radiated[..., None] * self.stale).sum((1, 2))
        return Listeners(*self.first.received(safe_sqrt(share)), stale, self.block)


def downlink_scheme(
    downlink_of: Callable[[Any], Downlink],
    working_bytes: Callable[[Any], float],
    dual: str,
    *,
    sampled: bool = False,
) -> Scheme:
    """The scheme of a local precoder, under every power rule."""

    @torch.no_grad()
    def terms_to_choose_by(channel: Channel, downlink: Downlink) -> LocalPrecoders:
        return (downlink_of(channel.for_choosing()) if sampled else downlink).terms()

    def at_max_min(channel: Channel) -> Bounded:
        downlink, dtype = downlink_of(channel), channel.drops.gain.dtype
        chosen = proved = max_min_amplitudes(
            terms_to_choose_by(channel, downlink), TOLERANCE[dtype]
        )
        if sampled:  # the bound must hold for the draws that judge the powers
            proved = max_min_amplitudes(downlink.terms(), TOLERANCE[dtype])
        share, sinr = downlink.spending(chosen.amplitude.square().mT.to(dtype))
        return Bounded(
            OperatingPoint(share, with_common_gradient(sinr, chosen.weights)), proved.bound
        )

    def at_best(goal: Goal, channel: Channel) -> OperatingPoint:
        downlink = downlink_of(channel)
        start = downlink_shares(channel, "proportional").detach()
        share = _best_shares(goal, terms_to_choose_by(channel, downlink), start.double().mT)
        return downlink.spending(share.mT.to(start.dtype))

    def at_fixed_powers(of: Callable[[Any], Downlink | AgedDownlink]) -> Scheme:
        return Scheme(
            at_power=lambda channel, share: of(channel).spending(spent_shares(channel, share)),
            by_gains=lambda rule, channel: of(channel).spending(downlink_shares(channel, rule)),
            working_bytes=lambda channel: working_bytes(channel) + _optimisers_bytes(channel),
            dual=dual,
            sampled=sampled,
        )

    aged_of = partial(AgedDownlink.of, downlink_of)
    aged = replace(
        at_fixed_powers(aged_of),
        max_min=lambda channel: Bounded(_best_when_aged(aged_of, sampled, None, channel)),
        at_best=partial(_best_when_aged, aged_of, sampled),
    )
    return replace(at_fixed_powers(downlink_of), max_min=at_max_min, at_best=at_best, aged=aged)


def _best_when_aged(
    aged_of: Callable[[Any], AgedDownlink], sampled: bool, goal: Goal | None, channel: Channel
) -> OperatingPoint:
    """Optimise one tangent after another, for a goal or else for max-min power."""
    judged, dtype = aged_of(channel), channel.drops.gain.dtype
    found: list[Optimum] = []

    def improved(share: Shares) -> Shares:
        terms = chooser.terms(share, has_true_slopes=goal is not None)
        if goal is not None:
            return _best_shares(goal, terms, share.double().mT).mT.to(dtype)
        found[:] = [max_min_amplitudes(terms, TOLERANCE[dtype])]
        return found[0].amplitude.square().mT.to(dtype)

    with torch.no_grad():
        chooser = aged_of(channel.for_choosing()) if sampled else judged
        start = downlink_shares(channel, "proportional")
        share = rates.by_tangents(
            goal, start, improved, lambda x: chooser.spending(x).sinr, 4 * TOLERANCE[dtype]
        )
    share, sinr = judged.spending(share)
    if goal is not None:
        return OperatingPoint(share, sinr)
    weights = common_weights(found[0].weights, judged.listeners(share))
    return OperatingPoint(share, with_common_gradient(sinr, weights))


@torch.no_grad()
def common_weights(weights: Float[Tensor, "drops users"], listeners: Listeners) -> Tensor:
    """The users' weights in the common SINR's gradient, from those of terms with no own leak."""
    weights = weights / (1 - listeners.tangent().own * listeners.sinr)
    return weights / weights.sum(1, keepdim=True).clamp_min(TINY)


def spent_shares(channel: Channel, share: Shares) -> Shares:
    """The given shares of the APs' power, on the links that serve a user who is heard."""
    return channel.served(share) * channel.heard[:, None]


def beamformed(channel: Channel, amplitude: Shares) -> Tensor:
    """The amplitudes that add coherently. A share s of an AP's antennas has s times its gain."""
    return amplitude * safe_sqrt(channel.mask) if channel.is_softly_served else amplitude


def with_common_gradient(sinr: Tensor, weights: Float[Tensor, "drops users"]) -> Tensor:
    """Give every SINR the gradient of the max-min SINR.

    By the envelope theorem the powers may stay fixed, if the users count with the dual's weights.
    """
    level = (weights.to(sinr.dtype) * torch.where(sinr > 0, sinr, 1).log()).sum(1, keepdim=True)
    return sinr.detach() * (1 + (level - level.detach()))


def terms_from(
    channel: Channel,
    mean: Complex[Tensor, "drops aps users slots"] | Float[Tensor, "drops aps users slots"],
    variance: Float[Tensor, "drops aps users_or_1 users"],
) -> LocalPrecoders:
    """The terms, from the moments of each beam's responses at all of an AP's power."""
    usable = safe_sqrt(channel.served(channel.heard[:, None].double()))
    mean = (usable[..., None] * mean).permute(0, 2, 3, 1)
    others = slice(min(1, mean.shape[2] - 1), None)  # slot 0, the user itself, has a share of 0
    leak = (mean * safe_sqrt(channel.partner_share)[..., None])[:, :, others]
    victim = channel.partners[..., others]
    if leak.is_complex() and leak.imag.any():  # the two parts leak separately
        leak, victim = torch.view_as_real(leak).mT.flatten(2, 3), victim.repeat_interleave(2, 2)
    # A beam's own responses are real, up to sampling. Their sizes keep the bound valid.
    by_beam = (term.detach().contiguous() for term in (mean[:, :, 0].abs(), leak.real, victim))
    return LocalPrecoders._make((*by_beam, variance.detach().permute(0, 2, 3, 1)))


def _best_shares(goal: Goal, terms: LocalPrecoders, start: Tensor) -> Tensor:
    """The shares, as (D, K, M), at a local maximum of the goal."""
    heard, terms = terms.heard, terms._replace(variance=terms.variance.contiguous())

    def tangent(share: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        amplitude = share.sqrt()
        part = terms.wanted * amplitude
        signal, interference = part.sum(2), terms.coupling(amplitude).sum(1) + 1
        sinr = signal.square() / interference
        slope = rates.slopes_of(goal, sinr)
        harm = slope / interference  # of a unit of interference at each user
        leaking = terms.at_victims(harm) * terms.leaked(amplitude)
        coherent = (leaking[..., None] * terms.leak).sum(2)
        # A link's leak may cancel that of the beam's other APs, which adds to its worth.
        worth = part * divide_where(slope, signal, signal > TINY)[..., None]
        worth = worth - amplitude * coherent.clamp_max(0)
        cost = terms.weighted_variance(harm) + coherent.clamp_min(0) / amplitude.clamp_min(TINY)
        return rates.value_of(goal, sinr, heard), worth, cost

    return rates.downlink_power(
        start * (terms.wanted > 0),
        tangent,
        spent=lambda share: share.sum(1),
        charged=lambda price: price[:, None],
        within_limits=lambda share: share / share.sum(1, keepdim=True).clamp_min(1),
    )


def _optimisers_bytes(channel: Channel) -> float:
    if not any(channel.keys.is_named("power", name) for name in ("max_min", *rates.GOALS)):
        return 0
    _, aps, users = channel.drops.gain.shape
    group = users if channel.is_soft else min(users, 2 * users / channel.system.pilots + 1)
    return 8 * aps * users * (4 * group + 12)
