"""Local MMSE (L-MMSE): combining or precoding at each AP (book, eq. 5.29).

    v[m,k] = (Σ_j η[j] (ĥ[m,j] ĥ[m,j]ᴴ + C[m,j]) + I)⁻¹ ĥ[m,k]

C is the covariance of the estimation error. The partial form, LP-MMSE, sums over the AP's own users
alone (eq. 5.39). This file samples the moments of v, and `distributed` turns them into SINRs. The
uplink decodes with LSFD. The downlink builds v for full uplink power.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, operation
from cfgpu.link.fading.channel import Channel
from cfgpu.link.fading.draws import (
    Batch,
    BatchSums,
    Draws,
    precision_for,
    solve_definite,
    sum_batches,
)
from cfgpu.link.fading.kernels.draws_numba import BATCH
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.fading.rician import Rician
from cfgpu.link.power.alternating import uplink_scheme
from cfgpu.link.power.downlink import Downlink, downlink_scheme
from cfgpu.link.receivers import deterministic_equivalent, distributed
from cfgpu.link.receivers.distributed import (
    Moments,
    for_partners,
    own_and_shared,
    subtract_on_pilot,
)
from cfgpu.link.receivers.kernels import local_mmse_numba
from cfgpu.link.scheme import Coupling, OperatingPoint, Scheme
from cfgpu.link.supported import ANY_DRAWS, has_cpu_kernels
from cfgpu.numerics.linalg import identity_like, root, trace, traces
from cfgpu.numerics.safe_math import energy, safe_sqrt

# Gives the moments from a channel, the powers that each AP counts, and each AP's Σ η C + I.
Averaging = Callable[[Channel, Tensor, Tensor], Moments]
WorkingBytes = Callable[[Channel], float]

# The limit in float32 on ‖A‖² ‖A⁻¹‖ in `_combiners`. Times ε², it bounds an SINR's relative error.
_HIGHEST_GROWTH = 1e11


def receiver(*, is_partial: bool) -> Scheme:
    return _with_deterministic_form(partial(receiver_from, is_partial))


def precoder(*, is_partial: bool) -> Scheme:
    return _with_deterministic_form(partial(precoder_from, is_partial))


def _with_deterministic_form(build: Callable[[Averaging, WorkingBytes, bool], Scheme]) -> Scheme:
    equivalent = deterministic_equivalent.moments_of, deterministic_equivalent.moments_bytes
    # A few antennas do not average out a strong line of sight: the result is a fifth too low.
    approximate = replace(build(*equivalent, False), not_for=(Rician,))
    return replace(build(moments_of, working_bytes, True), deterministic=approximate)


def _moments(is_partial: bool, average: Averaging, channel: Channel, power: Tensor) -> Moments:
    counted = power.double()[:, None].expand_as(channel.snr)
    counted = channel.served(counted) if is_partial else counted
    noise = channel.error_and_noise(counted[:, :, None]).squeeze(2)
    return average(channel, counted, noise)


def receiver_from(
    is_partial: bool, average: Averaging, working_bytes: WorkingBytes, sampled: bool
) -> Scheme:
    """The uplink scheme, with LSFD, of local combiners with these moments."""

    def coupling_at(channel: Channel, power: Tensor) -> Coupling:
        power = power * channel.heard
        moments = _moments(is_partial, average, channel, power)
        return distributed.decoded(channel, moments, is_partial, power)

    def at_power(channel: Channel, power: Tensor) -> OperatingPoint:
        return distributed.operating_point(coupling_at(channel, power), power)

    def linearised(channel: Channel) -> Callable[[Tensor], Coupling]:
        return partial(coupling_at, channel)

    return uplink_scheme(
        at_power,
        linearised,
        working_bytes,
        sampled=sampled,
        trusts_slopes=not sampled,
        is_near_best=average is moments_of,
    )


def precoder_from(
    is_partial: bool, average: Averaging, working_bytes: WorkingBytes, sampled: bool
) -> Scheme:
    """The downlink scheme of local combiners with these moments."""

    def downlink_of(channel: Channel) -> Downlink:
        return distributed.downlink(channel, _moments(is_partial, average, channel, channel.heard))

    dual = "local_mmse_partial" if is_partial else "local_mmse"
    return replace(
        downlink_scheme(downlink_of, working_bytes, dual, sampled=sampled), needs_labels=True
    )


def moments_of(
    channel: Channel,
    counted: Float[Tensor, "drops aps users"],
    error_and_noise: Complex[Tensor, "drops aps N N"],
) -> Moments:
    """The moments, from samples of the fading. `counted` is η as each AP's combiner sees it."""
    if isinstance(channel, Rayleigh):
        return _pilot_by_pilot(channel, counted, error_and_noise)
    draws, serving = channel.draws(), channel.mask > 0
    partners = channel.partners, own_and_shared(channel)
    return local_moments(draws, counted, error_and_noise, serving, *partners)


def moments_from(draws: Draws, sums: Sequence[Tensor], partners: Tensor, share: Tensor) -> Moments:
    """The moments from `sums_of` all realisations. `share` is `own_and_shared`."""
    response, second, combiner = (values / draws.realisations for values in sums)
    mean = response.gather(3, partners[:, None].expand(-1, response.shape[1], -1, -1))
    second = second + traces(combiner, draws.residual)
    return Moments(mean, subtract_on_pilot(partners, share, second, energy(mean)), trace(combiner))


def _pilot_by_pilot(channel: Rayleigh, counted: Tensor, error_and_noise: Tensor) -> Moments:
    """The moments under Rayleigh fading, from one sampled user of unit variance on each pilot.

    That is enough, since the estimates and combiners on a pilot are multiples of one another.
    """
    (count, aps, antennas, _), pilots = error_and_noise.shape, channel.label_count
    membership, gamma = channel.precise.membership, channel.precise.variance
    pilot = torch.arange(pilots, device=gamma.device).expand(count, -1)
    unit = identity_like(error_and_noise).expand(count, aps, pilots, antennas, antennas)
    draws = channel.draws_from(unit, 0 * unit)._replace(labels=pilot)
    serving = channel.served(torch.ones_like(gamma)) @ membership > 0
    strength = (counted * gamma) @ membership
    alone = pilot[..., None], gamma.new_ones(count, pilots, 1)
    mean, spread, noise = local_moments(draws, strength, error_and_noise, serving, *alone)
    noise = gamma * (noise @ membership.mT)
    by_estimate = (
        (gamma[..., None] * membership[:, None])
        @ spread
        @ (gamma[..., None] * membership[:, None]).mT
    )
    by_error = noise[..., None] * channel.precise.error[:, :, None]
    amplitude = safe_sqrt(gamma)
    response = amplitude * (mean.squeeze(3).real @ membership.mT)
    partners = for_partners(channel, amplitude[:, :, None].expand_as(by_error))
    return Moments(response[..., None] * partners + 0j, by_estimate + by_error, noise)


@operation
def local_moments(
    draws: Draws,
    counted: Float[Tensor, "drops aps users"],
    error_and_noise: Complex[Tensor, "drops aps N N"],
    serving: Bool[Tensor, "drops aps users"],
    partners: Int[Tensor, "drops users slots"],
    share: Float[Tensor, "drops users slots"],
) -> Moments:
    """The moments of the served links' combiners over the realisations."""

    def batches(which: slice | Tensor, dtype: torch.dtype) -> Iterator[BatchSums]:
        power = counted[which][:, None, :, None].to(dtype)
        is_served = serving[which][:, None, :, None]
        noise = error_and_noise[which][:, None].to(dtype.to_complex())
        for estimate, mean in draws.of_drops(which).large_batches(dtype):
            covariance = (estimate * power) @ estimate.mH + noise
            combiner, is_accurate = _combiners(covariance, estimate)  # eq. 5.29
            yield BatchSums(sums_of(combiner * is_served, mean), is_accurate)

    dtype = precision_for(draws, counted, error_and_noise)
    sums = sum_batches(batches, dtype, root(error_and_noise.detach()))
    return moments_from(draws, sums, partners, share)


def sums_of(combiner: Batch, mean: Batch) -> list[Tensor]:
    """One batch's Σ v[k]ᴴ h̄[j], Σ |v[k]ᴴ h̄[j]|² and Σ v vᴴ. h̄ is the mean given the draw."""
    # In double precision, since the variance is a small difference of sums.
    response = (combiner.mH @ mean).to(torch.complex128)
    by_link = combiner.permute(0, 2, 4, 3, 1)
    return [response.sum(1), energy(response).sum(1), (by_link @ by_link.mH).to(torch.complex128)]


def _combiners(covariance: Tensor, estimate: Tensor) -> tuple[Tensor, Bool[Tensor, "drops"]]:
    """A⁻¹ · estimate for the covariance A, and whether float32 is accurate enough.

    Rounding adds a false variance to the combiner's response, which must stay far below the noise.
    """
    identity, users = identity_like(covariance).expand_as(covariance), estimate.shape[-1]
    solved, is_accurate = solve_definite(covariance, torch.cat([estimate, identity], -1))
    growth = covariance.diagonal(0, -2, -1).real.square() * solved.diagonal(users, -2, -1).real
    return solved[..., :users], is_accurate & (growth < _HIGHEST_GROWTH).flatten(1).all(1)


def working_bytes(channel: Channel) -> float:
    _, aps, users = channel.drops.gain.shape
    width = channel.label_count if isinstance(channel, Rayleigh) else users
    batch = 48 * BATCH * aps * (width + channel.system.antennas) ** 2
    return distributed.working_bytes(channel) + (0 if has_cpu_kernels(channel) else batch)


@local_moments.kernel(NUMBA, supports=ANY_DRAWS)
def _(
    draws: Draws,
    counted: Tensor,
    error_and_noise: Tensor,
    serving: Tensor,
    partners: Tensor,
    share: Tensor,
) -> Moments:
    count, aps, users = serving.shape
    moments = Moments(
        error_and_noise.new_zeros(count, aps, users, partners.shape[2]),
        counted.new_zeros(count, aps, users, users),
        counted.new_zeros(count, aps, users),
    )
    inputs = draws.residual, counted, error_and_noise, serving, partners, share
    launch(
        local_mmse_numba.moments, count * aps, draws.for_kernels(torch.float64), *inputs, *moments
    )
    return moments
