"""Power control for precoders that each AP applies by itself, under its own power limit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cfgpu.link.fading.channel import Channel
from cfgpu.link.power import rates
from cfgpu.link.power.duality import TOLERANCE, LocalPrecoders, max_min_amplitudes
from cfgpu.link.power.rates import Goal
from cfgpu.link.power.rules import downlink_shares
from cfgpu.link.scheme import Bounded, OperatingPoint, Scheme
from cfgpu.numerics.safe_math import TINY, divide_where, safe_sqrt

Shares = Float[Tensor, "drops aps users"]


class Downlink(NamedTuple):
    """A channel under a local precoder.

    Attributes:
        sinr: the SINRs as a function of the square roots of the APs' power fractions.
        terms: gives the same in the form that the optimisers need.
    """

    sinr: Callable[[Tensor], Tensor]
    terms: Callable[[], LocalPrecoders]

    def spending(self, share: Shares) -> OperatingPoint:
        return OperatingPoint(share, self.sinr(safe_sqrt(share)))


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

    return Scheme(
        at_power=lambda channel, share: downlink_of(channel).spending(spent_shares(channel, share)),
        working_bytes=lambda channel: working_bytes(channel) + _optimisers_bytes(channel),
        max_min=at_max_min,
        at_best=at_best,
        by_gains=lambda rule, channel: downlink_of(channel).spending(
            downlink_shares(channel, rule)
        ),
        dual=dual,
        sampled=sampled,
    )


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
