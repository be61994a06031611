"""Maximum-ratio (MR) combining under Rayleigh fading, in closed form (book, corollary 5.6).

With q = γ/(pβ), N antennas, and sums over the serving APs, the use-and-then-forget (UatF) bound is

                                      ρu η[k] N (Σ_m γ[m,k])²
    SINR[k] = -----------------------------------------------------------------------------
              ρu N p[k] Σ_{j≠k} η[j] S[k,j] p[j] (Σ_m q[m,k] β[m,j])²
              + ρu Σ_j η[j] Σ_m γ[m,k] β[m,j]  +  Σ_m γ[m,k]

The denominator is the coherent interference, the non-coherent interference and the noise. Every
term is divided by the factor on η[k] in the signal, whose square would underflow float32.

Large-scale fading decoding (LSFD) weights the APs' outputs as `mr_lsfd` says.
"""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, TRITON, needs_gradient, operation
from cfgpu.backends.gpu import MAX_TRITON_LINKS, TritonKernel, padded
from cfgpu.backends.gradients import Gradients, Wanted, by_autograd, has_kernel, with_gradient
from cfgpu.core.system import System
from cfgpu.link.ageing import HeldCombiners
from cfgpu.link.fading.channel import DENSE_USERS, Totals, is_audible
from cfgpu.link.fading.rayleigh import (
    Rayleigh,
    empty_totals,
    kernel_constants,
    or_empty,
    served_totals,
)
from cfgpu.link.power.alternating import aged_closed_form, lsfd_scheme
from cfgpu.link.power.max_min import TOLERANCE, max_min, slopes_at_fixed_power, with_bound
from cfgpu.link.power.rates import at_best
from cfgpu.link.receivers import mr_correlated, mr_lsfd
from cfgpu.link.receivers.kernels import mr_numba
from cfgpu.link.receivers.mr_lsfd import Counted
from cfgpu.link.scheme import Bounded, Coupling, OperatingPoint, Scheme
from cfgpu.link.supported import SERVED_RAYLEIGH
from cfgpu.numerics import linalg
from cfgpu.numerics.safe_math import divide_where

# How the APs' outputs are added: equally, or by LSFD that counts all users or the nearby ones.
Weighting = Literal["equal", "optimal", "partial"]
PerUser = Float[Tensor, "drops users"]

# Each spills only at its largest size.
_COUPLING = TritonKernel("cfgpu.link.receivers.kernels.mr_triton", "coupling", spilled_bytes=128)
_BACKWARDS = TritonKernel("cfgpu.link.receivers.kernels.mr_triton", "backwards", spilled_bytes=1024)
# Warps for each padded number of users. More users would not fit the registers.
_WARPS = {16: 1, 32: 2, 64: 4, 128: 16}
# The backward pass holds three matrices in shared memory.
_MOST_USERS_BACKWARDS = 64


class Terms(NamedTuple):
    """The terms of the SINR that do not depend on the data powers.

    Attributes:
        coherent: [k, j] is the coherent interference that j causes through k's contaminated
            estimate (book, eq. 5.33). It is None if nobody shares a pilot.
        non_coherent: [m, k] is the share of all that AP m receives that reaches k's output. It
            gives the non-coherent interference (eq. 5.34) and the noise (eq. 5.35).
        estimate_energy: ρu Σ_m γ[m, k]. Both terms above must still be divided by it.
        heard: whether that energy is above zero.
    """

    coherent: Float[Tensor, "drops users users"] | None
    non_coherent: Float[Tensor, "drops aps users"]
    estimate_energy: Float[Tensor, "drops users"]
    heard: Bool[Tensor, "drops users"]

    def sinr(
        self, power: Float[Tensor, "drops users"], load: Float[Tensor, "drops aps 1"]
    ) -> Float[Tensor, "drops users"]:
        """The SINR at powers that give each AP this load. It needs no F, so takes O(MK) steps."""
        signal = power * self.estimate_energy
        interference = linalg.product(load.mT, self.non_coherent).squeeze(1)  # with the noise
        if self.coherent is not None:
            interference = interference + linalg.product(self.coherent, power[..., None]).squeeze(2)
        return divide_where(signal, interference, self.heard)

    def coupling(self, snr: Float[Tensor, "drops aps users"]) -> Coupling:
        """F and u of SINR = η / (Fη + u)."""
        interference = self.non_coherent.mT @ snr
        if self.coherent is not None:
            interference = interference + self.coherent
        noise = self.non_coherent.sum(1)
        per_signal = divide_where(1, self.estimate_energy, self.heard)
        matrix = interference * (per_signal[..., None] * self.heard[:, None])
        return Coupling(matrix, noise * per_signal)


def terms_of(channel: Rayleigh, counted: Counted | None = None) -> Terms:
    """The SINR's terms when the APs' outputs are added equally, or by LSFD for these powers."""
    weights = None if counted is None else mr_lsfd.best_weights(channel, counted)
    combiner = channel.served(
        channel.quality if weights is None else channel.per_received * weights
    )
    amplitude = combiner * channel.snr  # of a user's own signal, through each AP
    total_amplitude = amplitude.sum(1, keepdim=True)
    estimate_energy = channel.by_freshness(channel.by_pilot_power(total_amplitude)).squeeze(1)
    heard = is_audible(estimate_energy)
    per_amplitude = divide_where(1, total_amplitude, heard[:, None])

    output_energy = amplitude if weights is None else combiner * weights
    non_coherent = output_energy * (per_amplitude / channel.system.antennas)
    if channel.pilots is None:
        return Terms(None, non_coherent, estimate_energy, heard)
    overlap = channel.co_pilot_products(combiner, channel.snr)  # Σ_m q[m,k] β[m,j]
    relative_overlap = overlap * per_amplitude.mT
    coherent = channel.by_freshness(channel.contamination) * overlap * relative_overlap
    return Terms(coherent, non_coherent, estimate_energy, heard)


def coupling(
    channel: Rayleigh, weighting: Weighting = "equal", tuned_for: PerUser | None = None
) -> Coupling:
    """F and u of SINR = η / (Fη + u), with the LSFD weights for the powers `tuned_for`."""
    counted = _counted(channel, weighting, tuned_for)
    if coupling_and_totals.kernel_for(channel, counted) is None:
        return terms_of(channel, counted).coupling(channel.snr)
    matrix, noise, *totals = coupling_and_totals(channel, counted)
    channel.keep(totals)
    return Coupling(matrix, noise)


@operation
def coupling_and_totals(channel: Rayleigh, counted: Counted | None) -> tuple[Tensor, ...]:
    """F, u and the `Totals`, which a kernel gets cheaply while a drop is in the cache."""
    plain = terms_of(channel, counted).coupling(channel.snr)
    return plain.matrix, plain.noise, *served_totals.reference(channel)


def at_power(channel: Rayleigh, power: PerUser, weighting: Weighting = "equal") -> OperatingPoint:
    if not _has_backward_pass(channel, power, weighting):
        return operating_point(channel, power, _counted(channel, weighting, power))
    with torch.no_grad():
        sinr = _sinr(weighting, channel, power)
    backward = partial(sinr_gradients, channel, power, weighting)
    return OperatingPoint(
        power * channel.heard,
        with_gradient(sinr, partial(_sinr, weighting), backward, channel, power),
    )


@operation
def operating_point(channel: Rayleigh, power: PerUser, counted: Counted | None) -> OperatingPoint:
    terms = terms_of(channel, counted)
    power = power * terms.heard
    return OperatingPoint(power, terms.sinr(power, channel.load(power)))


def at_max_min(channel: Rayleigh) -> Bounded:
    def solution(channel: Rayleigh) -> Tensor:
        return torch.stack(max_min_point(channel))

    if not _has_backward_pass(channel, None, "equal"):
        return with_bound(max_min_point(channel))
    with torch.no_grad():
        point = max_min(terms := coupling(channel))

    def backward(slopes: Tensor, wanted: Wanted) -> Gradients:
        slope = slopes_at_fixed_power(terms, point, *slopes)
        return sinr_gradients(channel, point.power, "equal", slope, (*wanted, False))[:-1]

    return with_bound(
        OperatingPoint._make(with_gradient(torch.stack(point), solution, backward, channel))
    )


@operation
def max_min_point(channel: Rayleigh) -> OperatingPoint:
    return max_min(coupling(channel))


@operation
def sinr_gradients(
    channel: Rayleigh, power: PerUser, weighting: Weighting, slope: PerUser, wanted: Wanted
) -> Gradients:
    """The gradients of Σ slope · SINR in the channel's `tensors` and in the powers."""
    return by_autograd(partial(_sinr, weighting), slope, wanted, channel, power)


def _sinr(weighting: Weighting, channel: Rayleigh, power: PerUser) -> PerUser:
    return operating_point(channel, power, _counted(channel, weighting, power)).sinr


def _has_backward_pass(channel: Rayleigh, power: PerUser | None, weighting: Weighting) -> bool:
    """Whether a gradient is needed, and a kernel gives it."""
    is_needed = needs_gradient(*channel.tensors, power)
    return is_needed and has_kernel(sinr_gradients, channel, power, weighting)


def _counted(channel: Rayleigh, weighting: Weighting, power: PerUser | None) -> Counted | None:
    if weighting == "equal":
        return None
    assert power is not None
    power = power.to(channel.drops.gain.dtype) * channel.heard
    is_partial = weighting == "partial" and channel.serving is not None
    return channel.counted(power, True) if is_partial else power[:, None]


def working_bytes(channel: Rayleigh, weighting: Weighting = "equal") -> float:
    _, aps, users = channel.drops.gain.shape
    counted = None if weighting == "equal" else channel.drops.gain
    if has_kernel(coupling_and_totals, channel, counted):
        floats = users * (users + 8) + (0 if channel.serving is None else 3 * aps * users)
    elif weighting == "equal":
        floats = 5 * users * (aps + users)
    else:
        return mr_lsfd.working_bytes(channel)
    return floats * channel.drops.gain.dtype.itemsize


def _with_lsfd(weighting: Weighting) -> Scheme:
    return lsfd_scheme(
        partial(at_power, weighting=weighting),
        lambda channel: partial(coupling, channel, weighting),
        partial(working_bytes, weighting=weighting),
        is_partial=weighting == "partial",
    )


def _over_the_block(channel: Rayleigh) -> HeldCombiners:
    """Under ageing, with equal weights: the means shrink and the variances stay."""
    terms = terms_of(channel)
    fresh, stale = (t.coupling(channel.snr) for t in (terms, terms._replace(coherent=None)))
    return HeldCombiners.of(channel, fresh, stale)


SCHEME = Scheme(
    at_power=at_power,
    working_bytes=working_bytes,
    max_min=at_max_min,
    at_best=lambda goal, channel: at_best(goal, coupling(channel)),
    coupling=coupling,
    is_group_model_exact=True,
    beyond_rayleigh=mr_correlated.SCHEME,
    aged=aged_closed_form(_over_the_block, mr_lsfd.working_bytes),
)
WITH_LSFD = replace(
    _with_lsfd("optimal"), is_group_model_exact=True, beyond_rayleigh=mr_correlated.WITH_LSFD
)
WITH_PARTIAL_LSFD = replace(_with_lsfd("partial"), beyond_rayleigh=mr_correlated.WITH_PARTIAL_LSFD)


# The kernels.


def triton_constants(system: System) -> tuple[float, ...]:
    """ρu, the pilot's boost, N and the audible floor."""
    return kernel_constants(system, torch.float32)[:4]


def fits_triton(gain: Tensor) -> bool:
    """Whether these gains suit the Triton kernels that hold all of a drop's users at once."""
    _, aps, users = gain.shape
    return gain.dtype == torch.float32 and users <= max(_WARPS) and aps * users <= MAX_TRITON_LINKS


def launch_triton(kernel: TritonKernel, channel: Rayleigh, *arguments: object) -> None:
    """Launch a kernel of `mr_triton`, which all take the channel first."""
    gain, optional = channel.drops.gain, (channel.pilot_power, channel.serving)
    tensors = (or_empty(values, gain, 1) for values in optional)
    flags = (int(values is not None) for values in optional)
    inputs = (
        gain,
        channel.labels,
        *tensors,
        *flags,
        *gain.shape[1:],
        *triton_constants(channel.system),
    )
    users = padded(gain.shape[2])
    warps = min(users // 4, 8) if kernel is _BACKWARDS else _WARPS[users]
    kernel.launch(len(gain), *inputs, *arguments, warps=warps, USERS=users)


def _suits_triton(channel: Rayleigh, counted: Counted | None) -> bool:
    return counted is None and fits_triton(channel.drops.gain)


def _has_few_users(channel: Rayleigh, *_: object) -> bool:
    """Whether Numba is the faster. With more users, BLAS is near the machine's limit already."""
    return channel.drops.users <= DENSE_USERS


@coupling_and_totals.kernel(NUMBA, supports=SERVED_RAYLEIGH, when=_has_few_users)
def _(channel: Rayleigh, counted: Counted | None) -> tuple[Tensor, ...]:
    matrix, noise, totals = outputs = _empty_outputs(channel)
    launch(mr_numba.coupling, len(noise), channel.for_kernels(), counted, *outputs)
    return matrix, noise, *totals


@operating_point.kernel(NUMBA, supports=SERVED_RAYLEIGH)
def _(channel: Rayleigh, power: Tensor, counted: Counted | None) -> OperatingPoint:
    return _launched(mr_numba.at_power, channel, counted, power)


@max_min_point.kernel(NUMBA, supports=SERVED_RAYLEIGH, when=_has_few_users)
def _(channel: Rayleigh) -> OperatingPoint:
    return _launched(mr_numba.at_max_min, channel, TOLERANCE[channel.drops.gain.dtype])


def _launched(kernel: object, channel: Rayleigh, *inputs: object) -> OperatingPoint:
    totals = empty_totals(channel)
    point = OperatingPoint(torch.empty_like(totals[0]), torch.empty_like(totals[0]))
    launch(kernel, len(channel.drops), channel.for_kernels(), *inputs, *point, totals)
    channel.keep(totals)
    return point


@sinr_gradients.kernel(
    NUMBA, supports=SERVED_RAYLEIGH, when=lambda _, power, weighting, *rest: weighting != "partial"
)
def _(
    channel: Rayleigh, power: Tensor, weighting: Weighting, slope: Tensor, wanted: Wanted
) -> Gradients:
    found, has_lsfd = _empty_gradients(channel, wanted), weighting == "optimal"
    launch(mr_numba.backwards, len(power), channel.for_kernels(), power, has_lsfd, slope, *found)
    return _only_wanted(found, wanted)


@coupling_and_totals.kernel(TRITON, supports=SERVED_RAYLEIGH, when=_suits_triton)
def _(channel: Rayleigh, counted: Counted | None) -> tuple[Tensor, ...]:
    matrix, noise, totals = _empty_outputs(channel)
    launch_triton(_COUPLING, channel, matrix, noise, *totals)
    return matrix, noise, *totals


@served_totals.kernel(TRITON, supports=SERVED_RAYLEIGH, when=lambda c: _suits_triton(c, None))
def _(channel: Rayleigh) -> Totals:
    return Totals._make(coupling_and_totals(channel, None)[2:])


@operating_point.kernel(
    TRITON, supports=SERVED_RAYLEIGH, when=lambda c, _, counted: _suits_triton(c, counted)
)
def _(channel: Rayleigh, power: Tensor, counted: Counted | None) -> OperatingPoint:
    terms = coupling(channel)
    return OperatingPoint(power * terms.heard, terms.sinr(power))


@sinr_gradients.kernel(
    TRITON,
    supports=SERVED_RAYLEIGH,
    when=lambda channel, power, weighting, *_: (
        weighting == "equal"
        and fits_triton(channel.drops.gain)
        and channel.drops.users <= _MOST_USERS_BACKWARDS
    ),
    cancels=True,
)
def _(
    channel: Rayleigh, power: Tensor, weighting: Weighting, slope: Tensor, wanted: Wanted
) -> Gradients:
    found, flags = _empty_gradients(channel, wanted), (int(wanted[0]), int(wanted[3]))
    launch_triton(_BACKWARDS, channel, power * channel.heard, slope, *found, *flags)
    return _only_wanted(found, wanted)


def _empty_outputs(channel: Rayleigh) -> tuple[Tensor, Tensor, Tensor]:
    (count, _, users), empty = channel.drops.gain.shape, channel.drops.gain.new_empty
    return empty(count, users, users), empty(count, users), empty_totals(channel)


def _empty_gradients(channel: Rayleigh, wanted: Wanted) -> tuple[Tensor, ...]:
    """In the gains, pilot powers, mask and data powers. The large ones are empty unless wanted."""
    (count, aps, users), empty = channel.drops.gain.shape, channel.drops.gain.new_empty
    in_gain, in_mask = (empty(count * wanted[place], aps, users) for place in (0, 3))
    return in_gain, empty(count, users), in_mask, empty(count, users)


def _only_wanted(found: tuple[Tensor, ...], wanted: Wanted) -> Gradients:
    gradients = found[0], None, *found[1:]  # the labels have none
    return [
        values if is_wanted else None for values, is_wanted in zip(gradients, wanted, strict=True)
    ]
