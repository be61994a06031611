"""P-MMSE, the scalable centralised receiver, and its relatives MMSE and P-RZF.

The equation numbers are the book's (Demir, Björnson and Sanguinetti 2021). For user k, a vector
stacks the antennas of the APs that serve k. ĥ is a channel estimate, C the covariance of its error
and η a data power, with the noise scaled to 1. S(k) is the users who share an AP with k (5.15).

    v[k] = η[k] (Σ_{j∈S(k)} η[j] ĥ[j] ĥ[j]ᴴ + Z[k])⁻¹ ĥ[k]                         (5.16)

    Z[k] = Σ_{j∈S(k)} η[j] C[j] + I

                                 η[k] |v[k]ᴴ ĥ[k]|²
    SINR[k] = ------------------------------------------------------------         (5.5)
              Σ_{j≠k} η[j] |v[k]ᴴ ĥ[j]|² + v[k]ᴴ (Σ_j η[j] C[j] + I) v[k]

The spectral efficiency is the mean of log2(1 + SINR) over the fading (5.4). MMSE has all users in
S(k) (5.11), and P-RZF has Z = I (5.18).

The code follows these equations in order. Fast paths, float32 checks and kernel calls come after.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, needs_gradient, operation
from cfgpu.backends.gradients import Gradients, Wanted, has_kernel, is_backwards_only, with_gradient
from cfgpu.backends.kernels.simd_numba import lanes_of
from cfgpu.link.fading.channel import Channel, PerLinkMatrix
from cfgpu.link.fading.draws import (
    HIGHEST_SNR,
    LEAST_KEPT_SHARE,
    Batch,
    BatchSums,
    Draws,
    precision_for,
    solve_definite,
    sum_batches,
    summed,
)
from cfgpu.link.fading.kernels.draws_numba import BATCH
from cfgpu.link.power.alternating import uplink_scheme
from cfgpu.link.power.max_min import with_bound
from cfgpu.link.receivers import deterministic_equivalent
from cfgpu.link.receivers.kernels import p_mmse_numba
from cfgpu.link.scheme import Bounded, Coupling, OperatingPoint, Scheme
from cfgpu.link.supported import ANY_DRAWS, has_cpu_kernels
from cfgpu.numerics import linalg
from cfgpu.numerics.linalg import (
    identity_like,
    inverse_root,
    root,
    trace,
    traces_over_aps,
    weighted_sums,
)
from cfgpu.numerics.safe_math import TINY, divide_where, energy, safe_sqrt

# Below this power, the kernel's slopes underflow in float32.
_LEAST_POWER = 1e-11

Kind = Literal["mmse", "mmse_partial", "rzf_partial"]
Gram = Complex[Tensor, "drops batch users_or_1 users users"]
Mix = Complex[Tensor, "drops batch users users"]


class Combining(NamedTuple):
    """The parts of (5.16) that are the same in every realisation.

    Attributes:
        power: η.
        counted: [k, j] is η[j] if j is in S(k), and else 0.
        whitening, weight: AP m's block of Z[k]⁻¹ is weight · Wᴴ W. The weight is 0 if m does not
            serve k. W has a users' axis of length one if all users share it.
        is_common: whether every user has the same APs, and so the same matrix to invert.
        serving_aps: each user's APs as a list, if it has a W of its own. `select` fills it in.
    """

    power: Float[Tensor, "drops users"]
    counted: Float[Tensor, "drops users users"]
    whitening: Complex[Tensor, "drops aps users_or_1 N N"]
    weight: Float[Tensor, "drops aps users"]
    is_common: bool
    serving_aps: Int[Tensor, "drops users slots"] | None = None

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.power, self.whitening, self.weight


def combining_for(kind: Kind, channel: Channel, power: Tensor) -> Combining:
    """S(k) and Z[k]⁻¹. Z has a block for each AP, so each block is inverted alone."""
    is_common = channel.serving is None
    is_partial = kind != "mmse" and not is_common
    counted = channel.counted(power, is_partial)  # η[j] for j in S(k) (5.15)
    error = channel.error_covariance  # C
    weight = channel.served(torch.ones_like(channel.snr, dtype=torch.float64))
    whitening = identity_like(error).expand_as(error[:, :, :1])  # Z = I, as in P-RZF (5.18)
    if kind != "rzf_partial" and channel.is_white:  # each block is a multiple of I
        weight = weight / (error[..., 0, 0].real @ counted.mT + 1)
    elif kind != "rzf_partial":
        rows = counted if is_partial else counted[:, :1]
        whitening = inverse_root(channel.error_and_noise(rows[:, None]))  # W, with Wᴴ W = Z⁻¹
    return Combining(power, counted, whitening, weight, is_common)


def combiners(combining: Combining, estimate: Batch) -> tuple[Batch, Bool[Tensor, "drops"]]:
    """Every user's v[k] of (5.16), up to a factor; and the drops for which it is accurate.

    The factor is 1 at full power, and changes no SINR. With H the matrix of the columns ĥ[j], the
    matrix inversion lemma leaves a system of the size of the users, not of the antennas:

        v[k] ∝ Z[k]⁻¹ H x[k],    x[k] = (I + diag(η[j] for j in S(k)) Hᴴ Z[k]⁻¹ H)⁻¹ e[k]
    """
    whitening, weight = combining.whitening, combining.weight[..., None, None]
    gram = _gram(combining, estimate)  # Hᴴ Z⁻¹ H
    mix, is_accurate = _mix(combining, gram)  # x
    mixed = (estimate.flatten(2, 3) @ mix).view(estimate.shape)  # H x
    mixed = mixed.permute(0, 2, 4, 3, 1)  # as (drops, aps, users, N, batch)
    combiner = weight * (whitening.mH @ (whitening @ mixed))  # v = Z⁻¹ H x (5.16)
    combiner = combiner.permute(0, 4, 1, 3, 2)
    if estimate.dtype == torch.complex64:
        is_accurate &= _keeps_enough_digits(combining, estimate, combiner, mix)
    return combiner, is_accurate


def instantaneous_sinr(
    combiner: Batch, estimate: Batch, power: Tensor, noise_root: Tensor
) -> Float[Tensor, "drops batch users"]:
    """The SINR (5.5) in each realisation. `noise_root` is L, with L Lᴴ = Σ_j η[j] C[j] + I."""
    response = combiner.flatten(2, 3).mH @ estimate.flatten(2, 3)  # v[k]ᴴ ĥ[j]
    received = energy(response) * power[:, None, None]  # η[j] |v[k]ᴴ ĥ[j]|²
    signal = received.diagonal(dim1=-2, dim2=-1)  # j = k
    interference = (received * (1 - identity_like(received))).sum(-1)  # Σ_{j≠k}
    error_and_noise = energy(noise_root.mH[:, None] @ combiner).sum((2, 3))  # v[k]ᴴ L Lᴴ v[k]
    denominator = (interference + error_and_noise).double()
    return divide_where(signal.double(), denominator, denominator > 0)  # (5.5)


class RateSums(NamedTuple):
    """Sums over the realisations. Power control needs the last two, which are empty otherwise.

    Their weight w is how much ln(1 + SINR[k]) falls for a unit of interference.
    """

    rate: Float[Tensor, "drops users"]  # ln(1 + SINR)
    received: Float[Tensor, "drops users users"]  # w η[j] |v[k]ᴴ ĥ[j]|²
    combiner: PerLinkMatrix  # AP m's block of w v[k] v[k]ᴴ


def sums_of(
    combiner: Batch, estimate: Batch, power: Tensor, noise_root: Tensor, for_control: bool
) -> RateSums:
    """One batch's sums."""
    sinr = instantaneous_sinr(combiner, estimate, power, noise_root)  # (5.5)
    if not for_control:
        return RateSums(sinr.log1p().sum(1), sinr[:, 0, :0], sinr[:, 0, :0])
    received = energy(combiner.flatten(2, 3).mH @ estimate.flatten(2, 3)) * power[:, None, None]
    signal = received.diagonal(dim1=-2, dim2=-1).double()
    weight = divide_where(sinr.square() / (1 + sinr), signal, signal > TINY)
    by_link = (safe_sqrt(weight)[:, :, None, None] * combiner).permute(0, 2, 4, 3, 1)
    return RateSums(
        sinr.log1p().sum(1), (weight[..., None] * received).sum(1), by_link @ by_link.mH
    )


@operation
def rate_sums(
    draws: Draws,
    combining: Combining,
    noise_root: Complex[Tensor, "drops aps N N"],
    for_control: bool,
) -> RateSums:
    batches = partial(_batches, draws, combining, noise_root, for_control)
    dtype = precision_for(draws, *combining.tensors, noise_root)
    return RateSums._make(sum_batches(batches, dtype, combining.whitening))


def _batches(
    draws: Draws,
    combining: Combining,
    noise_root: Tensor,
    for_control: bool,
    which: slice | Tensor,
    dtype: torch.dtype,
) -> Iterator[BatchSums]:
    selected, noise_root = select(combining, which, dtype), noise_root[which].to(dtype.to_complex())
    for estimate, _ in draws.of_drops(which).large_batches(dtype):
        combiner, is_accurate = combiners(selected, estimate)  # (5.16)
        yield BatchSums(
            sums_of(combiner, estimate, selected.power, noise_root, for_control), is_accurate
        )


def inputs_for(kind: Kind, channel: Channel, power: Tensor) -> tuple[Draws, Combining, Tensor]:
    """The first arguments of `rate_sums`."""
    noise_root = root(channel.error_and_noise(power[:, None, None]).squeeze(2))
    return channel.draws(), combining_for(kind, channel, power), noise_root


def at_power(kind: Kind, channel: Channel, power: Tensor) -> OperatingPoint:
    """The powers in use, and the SINRs that give the spectral efficiency (5.4)."""
    power = power.double() * channel.heard
    is_trained = needs_gradient(power) and not channel.needs_gradient and is_backwards_only(power)
    rate = (_rate_with_backward_pass if is_trained else _rate)(kind, channel, power)
    return OperatingPoint(power, (rate / channel.keys.realisations).expm1())  # (5.4)


def _rate(kind: Kind, channel: Channel, power: Tensor) -> Tensor:
    return rate_sums(*inputs_for(kind, channel, power), False).rate


def coupling_from(channel: Channel, power: Tensor, sums: RateSums) -> Coupling:
    """F and u that give the rates at these powers, and their slopes for these powers' combiners."""
    others = 1 - identity_like(sums.received)
    by_estimate = others * divide_where(sums.received, power[:, None], power[:, None] > 0)
    by_error = traces_over_aps(sums.combiner, channel.error_covariance)
    shape = Coupling(by_estimate + by_error, trace(sums.combiner).sum(1))
    return shape.scaled_to((sums.rate / channel.keys.realisations).expm1(), power)


def coupling_at(kind: Kind, channel: Channel, power: Tensor) -> Coupling:
    power = power.double() * channel.heard
    return coupling_from(channel, power, rate_sums(*inputs_for(kind, channel, power), True))


def receiver(kind: Kind) -> Scheme:
    """The uplink scheme for `receiver=kind`."""
    scheme = uplink_scheme(
        partial(at_power, kind),
        lambda channel: partial(coupling_at, kind, channel),
        _uplink_bytes,
        sampled=True,
        is_near_best=kind != "rzf_partial",
        has_backward_pass=True,
    )

    def with_proof(channel: Channel) -> Bounded:
        assert scheme.max_min is not None
        found = scheme.max_min(channel)
        # Only MMSE on a hard mask is the best receiver in every realisation.
        return with_bound(found.point) if kind == "mmse" and not channel.is_softly_served else found

    return replace(
        scheme,
        max_min=with_proof,
        linearised=deterministic_equivalent.linearised,
        deterministic=None if kind == "rzf_partial" else deterministic_equivalent.SCHEME,
    )


# Fast paths and float32 checks.


def select(combining: Combining, which: slice | Tensor, dtype: torch.dtype) -> Combining:
    """The `Combining` of some drops in this precision, ready for `combiners`."""
    power, counted = combining.power[which].to(dtype), combining.counted[which].to(dtype)
    whitening = combining.whitening[which].to(dtype.to_complex())
    weight, serving_aps = combining.weight[which].to(dtype), None
    if whitening.shape[2] > 1:
        # Each user's serving APs come first. Others fill the slots, with a weight of zero.
        is_served = (weight.mT > 0).byte()
        slots = max(1, int(is_served.sum(2).max()))
        serving_aps = is_served.argsort(dim=2, descending=True, stable=True)[..., :slots]
    return Combining(power, counted, whitening, weight, combining.is_common, serving_aps)


def _gram(combining: Combining, estimate: Batch) -> Gram:
    """Hᴴ Z[k]⁻¹ H for each user k, or one matrix if it is common to all."""
    whitening, weight, ap = combining.whitening, combining.weight, combining.serving_aps
    if ap is None:
        white = whitening[:, None, :, 0] @ estimate
        if combining.is_common:
            white = (white * safe_sqrt(weight[:, None, :, :1, None])).flatten(2, 3)
            return (white.mH @ white)[:, :, None]
        # The users share W, so each one's matrix is a weighted sum of one matrix for each AP.
        return weighted_sums(weight.mT[:, None], white.mH @ white)
    # Each user has its own W, and whitens the estimates at its serving APs alone.
    count, batch, aps, _, users = estimate.shape
    drop = torch.arange(count, device=ap.device)[:, None, None]
    user = torch.arange(users, device=ap.device)[:, None]
    whitening = safe_sqrt(weight[drop, ap, user])[..., None, None] * whitening[drop, ap, user]
    realisation = torch.arange(count * batch, device=ap.device).view(count, batch, 1, 1)
    white = whitening[:, None] @ estimate.flatten(0, 2)[realisation * aps + ap[:, None]]
    white = white.flatten(3, 4)
    return white.mH @ white


def _mix(combining: Combining, gram: Gram) -> tuple[Mix, Bool[Tensor, "drops"]]:
    """The matrix of the columns x[k], and the drops for which it is accurate."""
    counted, identity = combining.counted[:, None, : gram.shape[2], :, None], identity_like(gram)
    # A common matrix is solved for every e[k], and a user's own matrix for its e[k] alone.
    units = (identity if combining.is_common else identity[..., None]).expand(*gram.shape[:-1], -1)
    if gram.dtype == torch.complex64:
        # The Hermitian form gives sqrt(η[k]) x[k]. Its Cholesky pivots show the rounding error.
        amplitude = counted.sqrt()
        system = gram.mul_(amplitude * amplitude.mT)
        system.diagonal(dim1=-2, dim2=-1).add_(1)
        solved, is_accurate = solve_definite(system, units)
        mix = amplitude * solved
    else:  # this form has a gradient where η is zero too
        mix = linalg.solve(gram * counted + identity, units)
        is_accurate = gram.new_ones(len(gram), dtype=torch.bool)
    return mix.squeeze(2) if combining.is_common else mix.squeeze(-1).mT, is_accurate


def _keeps_enough_digits(
    combining: Combining, estimate: Batch, combiner: Batch, mix: Mix
) -> Bool[Tensor, "drops"]:
    """Check for cancellation: far below the SNR, v is a small difference of large estimates."""
    snr = energy(estimate).sum(3)
    highest_snr = (snr * combining.power[:, None, None]).flatten(1).amax(1)
    served_snr = (snr * (combining.weight[:, None] > 0)).sum(2)
    # User k's SINR is ĥ[k]ᴴ v[k] over entry k of x[k].
    response = (estimate.conj() * combiner).sum((2, 3)).real
    is_kept = response >= LEAST_KEPT_SHARE * served_snr * mix.diagonal(0, 2, 3).real
    return (highest_snr < HIGHEST_SNR) & is_kept.flatten(1).all(1)


def working_bytes(channel: Channel, *, in_torch: bool = False) -> float:
    _, aps, users = channel.drops.gain.shape
    antennas = channel.system.antennas
    statistics = 16 * aps * users * (5 * antennas**2 + 4)
    if has_cpu_kernels(channel) and not in_torch:
        return statistics
    per_user = 3 * users**3 + aps * users**2 * (1 if channel.is_white else 3 * antennas)
    batch = 8 * aps * antennas * users + 4 * users**2 + per_user * (channel.serving is not None)
    return statistics + 16 * BATCH * batch


def _uplink_bytes(channel: Channel) -> float:
    """A search also solves the deterministic equivalent."""
    return max(working_bytes(channel), deterministic_equivalent.working_bytes(channel))


# The backward pass in the powers, whose memory does not grow with the realisations.


def _rate_with_backward_pass(kind: Kind, channel: Channel, power: Tensor) -> Tensor:
    fixed = power.detach()

    def by_jacobian(slope: Tensor, _: Wanted) -> Gradients:
        return [(slope[..., None] * jacobian).sum(1)]

    @torch.enable_grad()
    def batch_by_batch(slope: Tensor, _: Wanted) -> Gradients:
        variable = fixed.clone().requires_grad_()
        batches = _batches(*inputs_for(kind, channel, variable), False, slice(None), torch.float64)
        return summed(
            torch.autograd.grad(b.sums[0], variable, slope, retain_graph=True) for b in batches
        )

    if has_kernel(rate_sums, channel, fixed) and ((fixed > _LEAST_POWER) | ~channel.heard).all():
        (rate, jacobian), backward = rate_jacobian(kind, channel, fixed), by_jacobian
    else:
        rate, backward = _rate(kind, channel, fixed), batch_by_batch
    return with_gradient(rate, partial(_rate, kind, channel), backward, power)


# The CPU kernel.


@rate_sums.kernel(NUMBA, supports=ANY_DRAWS)
def _(draws: Draws, combining: Combining, noise_root: Tensor, for_control: bool) -> RateSums:
    sums = sums_by_kernel(draws, combining, noise_root, int(for_control))
    moments = (sums.products[:, 0], sums.outer[:, 0]) if for_control else (sums.rate[:, :0],) * 2
    return RateSums(sums.rate, *moments)


def rate_jacobian(kind: Kind, channel: Channel, power: Tensor) -> tuple[Tensor, Tensor]:
    """Σ ln(1 + SINR[k]) and its slope in each η[j], from one factorisation.

    Let A be the matrix of (5.16), and E all the interference that A leaves out. A change dA moves
    v[k], which changes ln(1 + SINR[k]) by 2 w Re(yᴴ dA v), with

        y = A⁻¹ E v − v (vᴴ E v) / (vᴴ A v)

    For MMSE, E = 0: the best combiner is flat. The rest is the slope for a fixed combiner.
    """
    draws, combining, noise_root = inputs_for(kind, channel, power)
    sums = sums_by_kernel(draws, combining, noise_root, 1 if kind == "mmse" else 2)
    per_power = divide_where(1, power, power > 0)[:, None]
    in_logs = -sums.products[:, 0]
    in_logs.diagonal(dim1=1, dim2=2).copy_(sums.elasticity)
    jacobian = in_logs * per_power - traces_over_aps(sums.outer[:, 0], channel.error_covariance)
    if kind != "mmse":
        jacobian += 2 * sums.products[:, 1] * per_power
    if kind == "mmse_partial":  # P-RZF has no C in its matrix
        by_error = traces_over_aps(sums.outer[:, 1], channel.error_covariance)
        jacobian += 2 * by_error * (combining.counted > 0)
    return sums.rate, jacobian


def sums_by_kernel(
    draws: Draws, combining: Combining, noise_root: Tensor | None, moments: int
) -> Any:
    """The kernel's `Sums` as tensors, with the moments of no vector, of v, or of v and y.

    Without a root of the noise, they are the downlink's.
    """
    _, aps, users, antennas, _ = draws.factor.shape
    matrices = combining.whitening, torch.empty(1, 0, 0, 0) if noise_root is None else noise_root

    def batches(which: slice | Tensor, dtype: torch.dtype) -> Iterator[BatchSums]:
        drops = torch.arange(len(draws.labels))[which]
        # A few drops are split by their realisations, so that every thread gets as many items.
        threads = torch.get_num_threads()
        splits = 1 if len(drops) > 8 * threads else threads // math.gcd(threads, len(drops))
        parts = (len(drops), min(splits, -(-draws.realisations // lanes_of(dtype.itemsize))))
        sums = p_mmse_numba.Sums(
            rate=np.zeros((*parts, users)),
            elasticity=np.zeros((*parts, users)),
            response=np.zeros((*parts, users), complex),
            products=np.zeros((*parts, moments, users, users)),
            outer=np.zeros((*parts, moments, aps, users, antennas, antennas), complex),
            kept_share=np.ones(parts),
            highest_snr=np.zeros(parts),
        )
        launch(
            p_mmse_numba.add_up,
            parts[0] * parts[1],
            drops,
            draws._replace(dtype=dtype).for_kernels(dtype),
            combining.power.sqrt().to(dtype),
            combining.counted > 0,
            combining.weight.to(dtype),
            *(matrix.to(dtype.to_complex()) for matrix in matrices),
            combining.is_common,
            sums,
        )
        *totals, kept_share, highest_snr = map(torch.from_numpy, sums)
        is_accurate = ((kept_share > LEAST_KEPT_SHARE) & (highest_snr < HIGHEST_SNR)).all(1)
        yield BatchSums([t.sum(1) if parts[1] > 1 else t[:, 0] for t in totals], is_accurate)

    totals: Any = (*sum_batches(batches, draws.dtype, combining.whitening), None, None)
    return p_mmse_numba.Sums._make(totals)
