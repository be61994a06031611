"""The SINRs when each AP combines or precodes by itself, for any combiner v and any fading.

Let μ[j] be the vector of the means of v[m,k]ᴴ h[m,j] over k's APs, V[j] their variances, and
f = E‖v[m,k]‖². With weights a, the use-and-then-forget (UatF) bound is (book, theorem 5.4)

                                    η[k] |aᴴ μ[k]|²
    SINR[k] = -------------------------------------------------------------
              Σ_{j≠k} η[j] |aᴴ μ[j]|²  +  Σ_m |a[m]|² (Σ_j η[j] V[j] + f)

The first sum is the coherent interference. The second is the non-coherent interference and the
noise. `mr_lsfd` has the cheaper form that maximum ratio takes under Rayleigh fading.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, operation
from cfgpu.link.fading.channel import Channel
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.power.alternating import lsfd_scheme
from cfgpu.link.power.downlink import Downlink, beamformed, downlink_scheme, terms_from
from cfgpu.link.power.duality import LocalPrecoders
from cfgpu.link.receivers.kernels import distributed_numba
from cfgpu.link.scheme import Coupling, OperatingPoint, Scheme
from cfgpu.link.supported import ANY_DRAWS, has_cpu_kernels
from cfgpu.numerics import linalg
from cfgpu.numerics.linalg import identity_like
from cfgpu.numerics.safe_math import TINY, divide_where, energy, safe_sqrt

Weights = Complex[Tensor, "drops aps users"]


class Moments(NamedTuple):
    """μ, V and f, in float64. μ is stored for `Channel.partners` alone: for others it is zero."""

    mean: Complex[Tensor, "drops aps users slots"]
    variance: Float[Tensor, "drops aps users users"]
    noise: Float[Tensor, "drops aps users"]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return tuple(self)


class Output(NamedTuple):
    """The same after the APs' outputs are added: aᴴ μ, Σ_m |a|² V and Σ_m |a|² f."""

    mean: Complex[Tensor, "drops users slots"]
    variance: Float[Tensor, "drops users users"]
    noise: Float[Tensor, "drops users"]


MomentsOf = Callable[[Any], Moments]


def for_partners(channel: Channel, values: Tensor) -> Tensor:
    """Pick from values[m, k, j] the entries whose j is one of k's `partners`."""
    return values.gather(3, channel.partners[:, None].expand(-1, values.shape[1], -1, -1))


def own_and_shared(channel: Channel) -> Float[Tensor, "drops users slots"]:
    """`partner_share`, with 1 in slot 0, which is the user itself."""
    return pad(channel.partner_share[..., 1:], (1, 0), value=1)


def subtract_on_pilot(partners: Tensor, share: Tensor, variance: Tensor, by_slot: Tensor) -> Tensor:
    """Subtract from variance[m, k, j] where j is k or on its pilot. `share` is `own_and_shared`."""
    slots = partners[:, None].expand(by_slot.shape)
    return variance.scatter_add(3, slots, -by_slot * share[:, None])


def equal_weights(channel: Channel) -> Weights:
    return torch.ones_like(channel.snr, dtype=torch.complex128)


def best_weights(channel: Channel, moments: Moments, counted: Tensor) -> Weights:
    """The a that maximises the SINR (book, eq. 5.30), or the nearly optimal one (eq. 5.41).

    The matrix to invert is diagonal plus one term for each co-pilot user, so Woodbury's identity
    leaves a system the size of the group.
    """
    interference = linalg.product(moments.variance.transpose(1, 2), counted[..., None])
    fluctuation = interference.squeeze(3).mT + moments.noise  # Σ_j η[j] V[j] + f
    reliability = divide_where(1, fluctuation, fluctuation > TINY)
    mean = moments.mean.transpose(1, 2)
    matched = mean * reliability.mT[..., None]
    served = mean * channel.served(reliability).mT[..., None]
    system = _contaminating(channel, counted)[..., None] * (mean.mH @ served)
    identity = identity_like(system)
    mix = linalg.solve(identity + system, identity[:, :1].expand(*system.shape[:-1], 1))
    return (matched @ mix).squeeze(3).mT


def _contaminating(channel: Channel, counted: Tensor) -> Float[Tensor, "drops users slots"]:
    return counted.gather(2, channel.partners) * channel.partner_share


def output_of(channel: Channel, moments: Moments, weights: Weights) -> Output:
    """Only the weights of the serving APs count."""
    served = channel.served(weights).conj()
    weight_energy = (served * weights).real
    return Output(
        (served[..., None] * moments.mean).sum(1),
        linalg.product(weight_energy.mT[:, :, None], moments.variance.transpose(1, 2)).squeeze(2),
        (weight_energy * moments.noise).sum(1),
    )


@operation
def lsfd_output(channel: Channel, moments: Moments, counted: Tensor) -> Output:
    return output_of(channel, moments, best_weights(channel, moments, counted))


def coupling(channel: Channel, output: Output) -> Coupling:
    """F and u of the UatF bound above."""
    coherent = energy(output.mean)
    matrix = output.variance.scatter_add(2, channel.partners, coherent * channel.partner_share)
    heard = channel.heard & (coherent[..., 0] > TINY)
    per_signal = divide_where(1, coherent[..., 0], heard)
    return Coupling(matrix * (per_signal[..., None] * heard[:, None]), output.noise * per_signal)


def decoded(channel: Channel, moments: Moments, is_partial: bool, power: Tensor) -> Coupling:
    """F and u with the LSFD weights for these powers."""
    counted = channel.counted(power.double() * channel.heard, is_partial)
    return coupling(channel, lsfd_output(channel, moments, counted))


def operating_point(coupling: Coupling, power: Tensor) -> OperatingPoint:
    power = power.double() * coupling.heard
    return OperatingPoint(power, coupling.sinr(power))


def downlink(channel: Channel, moments: Moments) -> Downlink:
    """The SINRs as a function of the square roots of the APs' power fractions (book, eq. 6.25).

    A precoder is the combiner, scaled to its power in the mean (book, eq. 6.33 and theorem 6.1).
    """
    ap_over_user_power = channel.system.ap_power_w / channel.system.data_power_w
    to_unit = safe_sqrt(divide_where(ap_over_user_power, moments.noise, moments.noise > TINY))

    def received(amplitude: Tensor) -> tuple[Tensor, Tensor]:
        scale = amplitude * to_unit
        mean = beamformed(channel, scale)[..., None] * moments.mean
        beams = energy(mean.sum(1))  # [j, slot]: of j's beam
        signal = beams[..., 0]
        # Through a matrix, since a GPU would add to one place in another order each time.
        by_pair = signal.new_zeros(*signal.shape, signal.shape[1])
        coherent = by_pair.scatter(2, channel.partners, beams * channel.partner_share).sum(1)
        radiated = scale.square().flatten(1)[:, None]
        non_coherent = linalg.product(radiated, moments.variance.flatten(1, 2)).squeeze(1)
        return signal, coherent + non_coherent

    def variance() -> Tensor:
        return to_unit[..., None].square() * moments.variance

    def terms() -> LocalPrecoders:
        return terms_from(channel, to_unit[..., None] * moments.mean, variance())

    return Downlink(received, terms, variance)


def working_bytes(channel: Channel) -> float:
    _, aps, users = channel.drops.gain.shape
    copies = 1 if has_cpu_kernels(channel) and not isinstance(channel, Rayleigh) else 3
    return 16 * aps * users * copies * (users + 3 * channel.system.antennas**2)


def with_lsfd(moments_of: MomentsOf, *, is_partial: bool = False) -> Scheme:
    """The uplink scheme, with LSFD, of combiners that do not depend on the data powers."""

    def linearised(channel: Channel) -> Callable[[Tensor], Coupling]:
        return partial(decoded, channel, moments_of(channel), is_partial)

    def at_power(channel: Channel, power: Tensor) -> OperatingPoint:
        return operating_point(linearised(channel)(power), power)

    return lsfd_scheme(at_power, linearised, working_bytes, is_partial=is_partial)


def precoder(moments_of: MomentsOf) -> Scheme:
    """The downlink scheme of precoders whose moments have a closed form."""
    return downlink_scheme(
        lambda channel: downlink(channel, moments_of(channel)), working_bytes, dual="mr_lsfd"
    )


@lsfd_output.kernel(NUMBA, supports=ANY_DRAWS)
def _(channel: Channel, moments: Moments, counted: Tensor) -> Output:
    mean, variance, noise = moments
    output = Output._make(values.new_zeros(values[:, 0].shape) for values in moments)
    inputs = mean, variance.flatten(1, 2), noise, channel.mask, counted
    launch(distributed_numba.add_up, len(mean), *inputs, _contaminating(channel, counted), *output)
    return output
