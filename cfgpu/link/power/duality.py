"""Downlink max-min power for local precoders, by uplink-downlink duality, with a proof.

Give each AP's power a price. The APs' limits then become one, and the best beams are the LSFD
weights of a virtual uplink whose noise at each AP is that price (Yu and Lan 2007; Miretti,
Cavalcante, Björnson and Stańczak 2024). Each step

1. improves the beams in that uplink, whose highest SINR bounds the optimum from above;
2. finds the powers of both links that give all users one SINR;
3. scales the downlink to the APs' limits, which bounds the optimum from below;
4. raises the price of each AP that overspends, and lowers the others.

It ends when the bounds meet, in about ten steps. All is in float64.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, TRITON, operation
from cfgpu.backends.gpu import TritonKernel, padded
from cfgpu.link.power.kernels import duality_numba
from cfgpu.link.power.kernels.duality_numba import (
    FASTER,
    INVERSE_STEPS,
    LEAST_PACE,
    LEAST_PRICE,
    MOST_FACTOR,
    MOST_STEPS,
    SHIFT,
    SLOWER,
)
from cfgpu.numerics import linalg
from cfgpu.numerics.linalg import identity_like
from cfgpu.numerics.safe_math import divide_where

# The gap between the bounds at which it stops, by the drops' dtype.
TOLERANCE = {torch.float32: 5e-4, torch.float64: 1e-7}
_KERNELS = "cfgpu.link.power.kernels.duality_triton"
_IMPROVE_BEAM = TritonKernel(_KERNELS, "improve_beam", uses_float64=True, spilled_bytes=128)
_BALANCE = TritonKernel(_KERNELS, "balance", uses_float64=True, spilled_bytes=256)
# Triton's kernels take this many steps before the host looks whether every drop is done.
# It is odd, so that a dry run, which writes nothing, sees the empty copy of the state and stops.
_STEPS_AT_ONCE = 15
PerBeam = Float[Tensor, "drops users aps"]
PerUser = Float[Tensor, "drops users"]


class LocalPrecoders(NamedTuple):
    """The downlink's SINR, in the roots x of the APs' power fractions (book, eq. 7.23).

        SINR[k] = (wanted[k]ᵀ x[k])² / (Σ (leak[j,a]ᵀ x[j])² + Σ_j variance[j,k]ᵀ x[j]² + 1)

    The first sum is over the leaks a of all beams j whose victim is k. A link that does not serve
    has zeros in `wanted` and `leak`.
    """

    wanted: PerBeam
    leak: Float[Tensor, "drops users leaks aps"]
    victim: Int[Tensor, "drops users leaks"]
    variance: Float[Tensor, "drops users_or_1 users aps"]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.wanted, self.leak, self.variance

    @property
    def variance_by_ap(self) -> Float[Tensor, "drops aps users_or_1 users"]:
        """The order that it has in memory, as the moments gave it."""
        return self.variance.permute(0, 3, 1, 2)

    @property
    def heard(self) -> Tensor:
        return self.wanted.amax(2) > 0

    def leaked(self, amplitude: PerBeam) -> Float[Tensor, "drops users leaks"]:
        return (self.leak * amplitude[:, :, None]).sum(3)

    def at_victims(self, values: PerUser) -> Float[Tensor, "drops users leaks"]:
        return values.gather(1, self.victim.flatten(1)).view(self.victim.shape)

    def weighted_variance(self, weights: PerUser) -> Float[Tensor, "drops users_or_1 aps"]:
        """Σ_k weights[k] variance[j,k]."""
        return linalg.product(weights[:, None, None], self.variance).squeeze(2)

    def coupling(self, amplitude: PerBeam) -> Float[Tensor, "drops users users"]:
        """[j, k]: the interference of j's beam at user k."""
        power = amplitude.square()
        if self.variance.shape[1] == 1:
            non_coherent = power @ self.variance[:, 0].mT
        else:
            non_coherent = linalg.product(self.variance, power[..., None]).squeeze(3)
        # A victim has at most two leaks. Added to zero, their order on a GPU changes no bit.
        coherent = torch.zeros_like(non_coherent)
        return non_coherent + coherent.scatter_add_(2, self.victim, self.leaked(amplitude).square())


class Optimum(NamedTuple):
    """`weights` are the slopes of log(common SINR) in each log SINR at fixed powers."""

    amplitude: PerBeam
    bound: Float[Tensor, "drops"]
    weights: PerUser


@operation
def max_min_amplitudes(terms: LocalPrecoders, tolerance: float) -> Optimum:
    """The amplitudes that give the highest common SINR, and an upper bound on that SINR."""
    terms = terms._replace(variance=terms.variance.contiguous())
    heard, beams = terms.heard, terms.wanted
    downlink = left = heard.double()
    uplink = _normalised(left, heard)
    price = torch.full_like(beams[:, 0], 1 / beams.shape[2])
    step, pace = torch.zeros_like(price), torch.ones_like(price)
    amplitude, weights, is_open = torch.zeros_like(beams), torch.zeros_like(left), heard.any(1)
    low = torch.zeros_like(price[:, 0])
    high = low.masked_fill(is_open, torch.inf)
    for _ in range(MOST_STEPS):
        inverse = 1 / (terms.weighted_variance(uplink) + price[:, None])
        beams, gain = _best_beams(terms, uplink, inverse, beams)
        high = high.minimum((uplink * gain).amax(1)).where(is_open, high)

        signal = (beams * terms.wanted).sum(2).square() + ~heard
        coupling = terms.coupling(beams).mT * heard[..., None]
        cost = (beams.square() * price[:, None]).sum(2)
        downlink, left = balanced(coupling, signal, cost, downlink, left)
        uplink = _normalised(left / signal, heard)

        spent = downlink[..., None] * beams.square()
        used = spent.sum(1)
        busiest = used.amax(1, keepdim=True)
        sinr = signal * downlink / ((coupling * downlink[:, None]).sum(2) + busiest)
        least = sinr.where(heard, torch.inf).amin(1)
        better = is_open & (least > low)
        low, weights = least.where(better, low), (left * downlink).where(better[:, None], weights)
        amplitude = (spent / busiest[..., None]).sqrt().where(better[:, None, None], amplitude)
        is_open = is_open & (high > low * (1 + tolerance))
        if not is_open.any():
            break
        price, step, pace = _new_prices(used, (spent * inverse).sum(1), price, step, pace)
    return Optimum(amplitude, high, weights)


def _best_beams(
    terms: LocalPrecoders, uplink: PerUser, inverse: Tensor, beams: PerBeam
) -> tuple[PerBeam, PerUser]:
    """Better beams of unit norm, and a bound on their uplink SINRs per unit of power.

    A beam's entries cannot be negative, so this is one Newton step on the APs that are in use. The
    bound is the dual value of that problem, and holds however far the step is from its solution.
    """
    leak = terms.leak * terms.at_victims(uplink).sqrt()[..., None]
    scaled = leak * (inverse * (beams > 0))[:, :, None]
    gram = linalg.product(scaled, leak.mT)
    cancelled = linalg.solve(
        identity_like(gram) + gram, linalg.product(scaled, terms.wanted[..., None])
    )
    rest = (terms.wanted - (cancelled * leak).sum(2)).clamp_min(0)
    beams = rest * inverse
    norm = beams.norm(dim=2, keepdim=True)
    return divide_where(beams, norm, norm > 0), (beams * rest).sum(2) + cancelled.square().sum(
        (2, 3)
    )


def balanced(
    coupling: Float[Tensor, "drops users users"],
    signal: PerUser,
    cost: PerUser,
    power: PerUser,
    left: PerUser,
) -> tuple[PerUser, PerUser]:
    """Improve powers of total cost 1 towards those that give one SINR, by Noda's iteration.

    Those are the right Perron vector of (coupling + 1 costᵀ) / signal. `left` is the left one, and
    the products of their entries sum to 1. An unheard user has zeros in both.
    """
    heard = power > 0
    matrix = (coupling + heard[..., None] * cost[:, None]) / signal[..., None]
    shift = divide_where((matrix * power[:, None]).sum(2), power, heard).amax(1)
    shift = torch.where(shift > 0, SHIFT * shift, 1)[:, None, None]
    # In units of the present powers every row sums to about the shift, so weak users keep digits.
    unit = power.where(heard, 1)
    shifted = shift * identity_like(matrix) - matrix * unit[:, None] / unit[..., None]
    inverse = linalg.solve(shifted, identity_like(matrix).expand_as(matrix)).abs()
    for _ in range(INVERSE_STEPS):
        power = _normalised(unit * (inverse * (power / unit)[:, None]).sum(2), cost) * heard
        left = _normalised((inverse * (left * unit)[..., None]).sum(1) / unit, power) * heard
    return power, left


def _new_prices(
    used: Tensor, slope: Tensor, price: Tensor, last: Tensor, pace: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """An AP's power goes as 1 / (interference + price)², so step to where that makes it 1."""
    step = torch.where(slope > 0, (used.sqrt() - 1) * used / slope, -price)
    pace = torch.where(step * last < 0, SLOWER * pace, FASTER * pace).clamp(LEAST_PACE, 1)
    price = (price + pace * step).clamp(price / MOST_FACTOR, price * MOST_FACTOR)
    price = price.clamp_min(LEAST_PRICE)
    return price / price.sum(1, keepdim=True), step, pace


def _normalised(values: PerUser, weights: Tensor) -> PerUser:
    total = (values * weights).sum(1, keepdim=True)
    return divide_where(values, total, total > 0)


def _zeros(terms: LocalPrecoders) -> Optimum:
    shape, zeros = terms.wanted.shape, terms.wanted.new_zeros
    return Optimum(zeros(shape), zeros(shape[:1]), zeros(shape[:2]))


@max_min_amplitudes.kernel(NUMBA)
def _(terms: LocalPrecoders, tolerance: float) -> Optimum:
    optimum, variance = _zeros(terms), terms.variance_by_ap.flatten(1, 2)
    inputs = terms.wanted, terms.leak.flatten(1, 2), terms.victim, variance, tolerance
    launch(duality_numba.solve, len(variance), *inputs, *optimum)
    return optimum


def _fits_triton(terms: LocalPrecoders, _: float) -> bool:
    _, users, leaks, aps = terms.leak.shape
    return users <= 64 and leaks <= 32 and padded(leaks, 8) * padded(aps, 128) <= 4096


@max_min_amplitudes.kernel(TRITON, when=_fits_triton, has_near_ties=True, cancels=True)
def _(terms: LocalPrecoders, tolerance: float) -> Optimum:
    (count, users, leaks, aps), heard = terms.leak.shape, terms.heard.double()
    price = torch.full_like(terms.wanted[:, 0], 1 / aps)
    bounds = (
        torch.zeros_like(price[:, :1]),
        torch.where(terms.heard.any(1, keepdim=True), torch.inf, price[:, :1] * 0),
    )
    state = [
        torch.stack([_normalised(heard, heard), heard, heard], 1),
        torch.stack([price, torch.zeros_like(price), torch.ones_like(price)], 1),
        torch.cat(bounds, 1),
        terms.wanted.clone(memory_format=torch.contiguous_format),
    ]
    following, optimum = [torch.zeros_like(part) for part in state], _zeros(terms)
    inputs = *terms[:3], terms.variance_by_ap.contiguous()
    found = torch.empty_like(state[3]), heard.new_empty(count, users, users + 2)
    sizes, slack = {"APS": padded(aps, 128), "LEAKS": padded(leaks, 8)}, 1 + tolerance
    for step in range(1, MOST_STEPS + 1):
        arguments = (
            *inputs,
            *state,
            following[3],
            *found,
            users,
            aps,
            leaks,
            inputs[3].shape[2],
            slack,
        )
        _IMPROVE_BEAM.launch(
            count * users, *arguments, warps=math.prod(sizes.values()) // 512, **sizes
        )
        arguments = (
            following[3],
            *found,
            *state[:3],
            *following[:3],
            *optimum[::2],
            users,
            aps,
            slack,
        )
        _BALANCE.launch(count, *arguments, warps=8, USERS=padded(users, 32), APS=sizes["APS"])
        state, following = following, state
        if step % _STEPS_AT_ONCE == 0 and not (state[2][:, 1] > state[2][:, 0] * slack).any():
            break
    return optimum._replace(bound=state[2][:, 1])
