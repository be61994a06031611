"""Channel ageing within the coherence block (Zheng, Zhang, Björnson and Ai 2021).

Pilot t is sent in sample t, so it comes τ − t samples before data sample 0. With ν the Doppler
shift times a sample's duration, user k's channel at data sample n has the correlation

    r[k, n] = J0(2πν[k] (τ − t[k])) · J0(2πν[k] n)

with the one that was estimated. The rest of it is independent, with the same covariance. The SINR
that we report is the one that gives the mean of log(1 + SINR[n]) over the data samples.

Power control works on tangents: links without ageing that have this SINR and its slopes at given
powers. With S that SINR and I[n] the interference, sample n has the weight

    w[n] = S[n] / (1 + S[n]) · (1 + S) / S²  / I[n]

in the tangent's interference. What is left, 1/S − Σ w I, acts like a user's leak into itself.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.core.checks import InputError
from cfgpu.link.fading.channel import Channel
from cfgpu.link.keys import LinkKeys
from cfgpu.link.scheme import Coupling, OperatingPoint
from cfgpu.network.drops import Drops
from cfgpu.network.keys import CARRIER_HZ, LIGHT_MPS
from cfgpu.numerics import linalg
from cfgpu.numerics.safe_math import TINY, divide_where

PerUser = Float[Tensor, "drops users"]
PerSample = Float[Tensor, "drops users samples"]
# Up to this 2πν n, where J0 is still far from its first zero, a few samples stand for the block.
_SMOOTH_PHASE = 1.5
_MOST_SAMPLES = 2000
_SAMPLES_IF_DRAWN, _SAMPLES_IF_EXACT = 6, 16


def is_ageing(keys: LinkKeys, drops: Drops) -> bool:
    speed = drops.speed_mps if keys.speed_mps is None else keys.speed_mps
    return keys.ageing and speed is not None and bool(speed.any())


def warn_if_nobody_moves(keys: LinkKeys, drops: Drops) -> None:
    """Warn of a key that only ageing reads, where no speed is known."""
    if keys.speed_mps is None and drops.speed_mps is None:
        unread = {"sample_s": (LinkKeys.sample_s,), "carrier_hz": (None, drops.carrier_hz)}
        for name in (name for name, usual in unread.items() if getattr(keys, name) not in usual):
            warnings.warn(f"{name} changes nothing for users at rest; set speed_mps", stacklevel=1)


def doppler_of(channel: Channel) -> PerUser:
    """2πν, in float64."""
    assert channel.speed_mps is not None
    carrier_hz = channel.keys.carrier_hz or channel.drops.carrier_hz or CARRIER_HZ
    return channel.speed_mps.double() * (math.tau * carrier_hz * channel.keys.sample_s / LIGHT_MPS)


class Block(NamedTuple):
    """r² at the samples that stand for the data block, and those samples' weights."""

    fresh: PerSample
    weights: Float[Tensor, "samples"]

    @classmethod
    def of(cls, channel: Channel, *, is_drawn: bool = False) -> "Block":
        """Faster users take more samples, up to all. Drawn fading has an error anyway."""
        doppler, pilots = doppler_of(channel), channel.system.pilots
        length = channel.system.coherence_samples - pilots
        turns = math.ceil(float(doppler.detach().max()) * length / _SMOOTH_PHASE) or 1
        count = _SAMPLES_IF_DRAWN * turns if is_drawn else _SAMPLES_IF_EXACT * turns**2
        if min(count, length) > _MOST_SAMPLES:
            raise InputError(
                f"coherence_samples={length + pilots} is far longer than the channel lasts at this "
                "speed; lower it or speed_mps, or set ageing=false"
            )
        sample, weights = (x.to(doppler.device) for x in _gauss_rule(length, min(count, length)))
        if channel.pilots is not None and not channel.is_soft:
            at_start = _j0(doppler * (pilots - channel.pilots))[..., None].square()
        else:
            by_pilot = _j0(doppler[..., None] * torch.arange(pilots, 0, -1).to(doppler)).square()
            # The oracle's users have no place among the pilots, so they get the mean.
            place = 1 / pilots if channel.pilots is None else channel.pilots
            at_start = (by_pilot * place).sum(2, keepdim=True)
        return cls(at_start * _j0(doppler[..., None] * sample).square(), weights)

    def sinr(self, sinrs: PerSample) -> PerUser:
        return (sinrs.double().log1p() * self.weights).sum(2).expm1()

    def shares(self, sinrs: PerSample) -> tuple[PerSample, PerUser]:
        """w[n] I[n] for each sample, and what is left of 1/S."""
        sinrs, sinr = sinrs.double(), self.sinr(sinrs)
        inverse = divide_where(1, sinr, sinr > TINY**0.5)
        shares = self.weights * sinrs / (1 + sinrs) * (inverse * (1 + inverse))[..., None]
        return shares, (inverse - shares.sum(2)).clamp_min(0)


@cache
@torch.inference_mode(False)
def _gauss_rule(length: int, count: int) -> tuple[Tensor, Tensor]:
    """Gauss's points and weights for a mean over 0, ..., length − 1 (Golub and Welsch 1969)."""
    order = torch.arange(1, count, dtype=torch.float64)
    beside = order / 2 * ((length**2 - order**2) / (4 * order**2 - 1)).sqrt()
    points, vectors = torch.linalg.eigh(beside.diag(1) + beside.diag(-1))
    return points + (length - 1) / 2, vectors[0].square()


def _j0(x: Tensor) -> Tensor:
    """torch's Bessel functions have no gradient."""
    fixed = x.detach()
    value = torch.special.bessel_j0(fixed)
    return value - torch.special.bessel_j1(fixed) * (x - fixed) if x.requires_grad else value


class HeldCombiners(NamedTuple):
    """An uplink whose combiners stay as they are: SINR = r²η / (F r²η + G (1 − r²) η + u).

    F is the coupling without ageing, and G is that of channels with no memory.
    """

    fresh: Coupling
    stale: Float[Tensor, "drops users users"]
    block: Block

    @classmethod
    def of(cls, channel: Channel, fresh: Coupling, stale: Coupling) -> "HeldCombiners":
        precise = Coupling(fresh.matrix.double(), fresh.noise.double())
        return cls(precise, stale.matrix.double(), Block.of(channel))

    def sinr(self, power: PerUser) -> PerUser:
        return self.block.sinr(self._by_sample(power)[0])

    def tangent(self, power: PerUser) -> Coupling:
        sinrs, interference = self._by_sample(power)
        shares, own = self.block.shares(sinrs)
        weights = power[..., None] * shares / interference
        kept, total = linalg.product(weights, self.block.fresh.mT), weights.sum(2, keepdim=True)
        matrix = kept * self.fresh.matrix + (total - kept) * self.stale
        return Coupling(matrix + torch.diag_embed(own), total.squeeze(2) * self.fresh.noise)

    def _by_sample(self, power: PerUser) -> tuple[PerSample, PerSample]:
        signal = power[..., None] * self.block.fresh
        interference = linalg.product(self.fresh.matrix, signal) + self.fresh.noise[..., None]
        interference = interference + linalg.product(self.stale, power[..., None] - signal)
        interference = interference.where(self.fresh.heard[..., None], torch.inf)
        return signal / interference, interference


def refreshed_point(
    at_power: Callable[[Any, Tensor], OperatingPoint],
    is_drawn: bool,
    channel: Channel,
    power: PerUser,
) -> OperatingPoint:
    """The uplink, when combiners and LSFD weights are made anew for each sample."""
    block = Block.of(channel, is_drawn=is_drawn)
    sinrs = [at_power(later, power).sinr for later in _samples(channel, block)]
    return OperatingPoint(power * channel.heard, block.sinr(torch.stack(sinrs, 2)))


def with_refreshed_combiners(
    linearised: Callable[[Any], Callable[[Tensor], Coupling]], is_drawn: bool, channel: Channel
) -> Callable[[Tensor], Coupling]:
    """The tangent of `refreshed_point` as a function of the powers."""
    block = Block.of(channel, is_drawn=is_drawn)

    def tangent(power: PerUser) -> Coupling:
        couplings = [linearised(later)(power) for later in _samples(channel, block)]
        sinrs = torch.stack([each.sinr(power.to(each.noise)) for each in couplings], 2)
        shares, own = block.shares(sinrs)
        weights = (shares * sinrs).unbind(2)  # η w, since I = η / SINR
        matrix = sum(w[..., None] * c.matrix for w, c in zip(weights, couplings, strict=True))
        noise = torch.stack([each.noise for each in couplings], 2) * shares * sinrs
        return Coupling(torch.diag_embed(own) + matrix, noise.sum(2))

    return tangent


def _samples(channel: Channel, block: Block) -> Iterator[Channel]:
    return (channel.later(fresh) for fresh in block.fresh.unbind(2))


class Tangent(NamedTuple):
    """The weights in 1/SINR = own + (fresh · I + stale · J + noise) / signal."""

    own: PerUser
    fresh: PerUser
    stale: PerUser
    noise: PerUser


class Listeners(NamedTuple):
    """The downlink, whose precoders are held: SINR = r² signal / (r² I + (1 − r²) J + 1).

    I is the interference without ageing, and J is what a channel with no memory would pick up.
    """

    signal: PerUser
    fresh: PerUser
    stale: PerUser
    block: Block

    @property
    def sinr(self) -> PerUser:
        return self.block.sinr(self._by_sample()[0])

    def tangent(self) -> Tangent:
        sinrs, interference = self._by_sample()
        shares, own = self.block.shares(sinrs)
        weights = self.signal[..., None] * shares / interference
        kept, total = (weights * self.block.fresh).sum(2), weights.sum(2)
        return Tangent(own, kept, total - kept, total)

    def _by_sample(self) -> tuple[PerSample, PerSample]:
        kept = self.block.fresh
        interference = kept * self.fresh[..., None] + (1 - kept) * self.stale[..., None] + 1
        return kept * self.signal[..., None] / interference, interference
