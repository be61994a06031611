"""Maximum ratio under correlated or Rician fading, in closed form (book, corollaries 5.6 and 6.3).

With B the covariance of the estimate and R that of the channel, lines of sight (LoS) included,
the moments that `distributed` needs for its UatF bound are

    V[j] = tr(B[k] R[j]) − |the part of μ[j] that a LoS gives|²,    f = tr B[k]
"""

from dataclasses import replace

import torch
from torch import Tensor

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, operation
from cfgpu.link.ageing import HeldCombiners
from cfgpu.link.fading.channel import is_audible
from cfgpu.link.fading.correlated import Correlated
from cfgpu.link.power.alternating import aged_closed_form
from cfgpu.link.power.max_min import max_min, with_bound
from cfgpu.link.power.rates import at_best
from cfgpu.link.receivers import distributed
from cfgpu.link.receivers.distributed import (
    Moments,
    Output,
    for_partners,
    own_and_shared,
    subtract_on_pilot,
)
from cfgpu.link.receivers.kernels import mr_correlated_numba
from cfgpu.link.scheme import Coupling, Scheme
from cfgpu.link.supported import ANY_FADING
from cfgpu.numerics.linalg import LARGEST_IN_LANES, trace, traces
from cfgpu.numerics.safe_math import divide_where, energy, safe_sqrt


@operation
def moments_of(channel: Correlated) -> Moments:
    mean, by_los = channel.responses()
    estimate_covariance, share = channel.estimate_covariance(), own_and_shared(channel)
    variance = traces(estimate_covariance, channel.covariance)
    if channel.fresh is not None:  # what ages of a response becomes variance
        kept = safe_sqrt(channel.fresh)[:, None, None]
        mean, by_los = mean * kept, None if by_los is None else by_los * kept
    if by_los is not None:
        by_slot = energy(for_partners(channel, by_los))
        variance = subtract_on_pilot(channel.partners, share, variance, by_slot)
    if channel.has_echo:
        variance = variance + traces(estimate_covariance, channel.covariance)
    mean = for_partners(channel, mean)
    return Moments(
        mean if channel.is_soft else mean * share[:, None], variance, trace(estimate_covariance)
    )


@operation
def equal_output(channel: Correlated) -> Output:
    """The moments when the APs' outputs are added equally."""
    return distributed.output_of(channel, moments_of(channel), distributed.equal_weights(channel))


def coupling(channel: Correlated) -> Coupling:
    return distributed.coupling(channel, equal_output(channel))


def working_bytes(channel: Correlated) -> float:
    _, aps, users = channel.drops.gain.shape
    if equal_output.kernel_for(channel) is None:
        return distributed.working_bytes(channel)
    return 16 * users * (aps * (2 * channel.system.antennas**2 + 6) + 3 * users)


def _over_the_block(channel: Correlated) -> HeldCombiners:
    """Under ageing, with equal weights. The echo's variance is that of a channel with no memory."""
    fresh = coupling(channel)
    stale = coupling(replace(channel, has_echo=True)).matrix - fresh.matrix
    return HeldCombiners.of(channel, fresh, Coupling(stale.clamp_min(0), fresh.noise))


SCHEME = Scheme(
    at_power=lambda channel, power: distributed.operating_point(coupling(channel), power),
    working_bytes=working_bytes,
    max_min=lambda channel: with_bound(max_min(coupling(channel))),
    at_best=lambda goal, channel: at_best(goal, coupling(channel)),
    coupling=coupling,
    is_group_model_exact=True,
    aged=aged_closed_form(_over_the_block, distributed.working_bytes),
)
WITH_LSFD = replace(distributed.with_lsfd(moments_of), is_group_model_exact=True)
WITH_PARTIAL_LSFD = distributed.with_lsfd(moments_of, is_partial=True)
PRECODER = distributed.precoder(moments_of)


# The kernels.


def _suits_the_kernel(channel: Correlated) -> bool:
    return channel.system.antennas <= LARGEST_IN_LANES and not channel.needs_gradient


@moments_of.kernel(NUMBA, supports=ANY_FADING, when=_suits_the_kernel)
def _(channel: Correlated) -> Moments:
    return _launched(channel, is_summed=False)[0]


@equal_output.kernel(NUMBA, supports=ANY_FADING, when=_suits_the_kernel)
def _(channel: Correlated) -> Output:
    noise, _, mean, variance = _launched(channel, is_summed=True)[1]
    mean = torch.complex(*mean.reshape(*channel.partners.shape, 2).unbind(3))
    return Output(mean, variance.unflatten(1, (noise.shape[1], -1)), noise)


def _launched(channel: Correlated, *, is_summed: bool) -> tuple[Moments, tuple[Tensor, ...]]:
    """The moments and the kernel's sums. It keeps the channel's `Totals`, which it finds too."""
    (count, aps, users), slots = channel.drops.gain.shape, channel.partners.shape[2]
    covariance, known, _ = channel.spatial
    shape, amplitude = (0 if is_summed else count, aps, users), channel.pilot_amplitude
    mean, variance = covariance.new_empty(*shape, slots), amplitude.new_empty(*shape, users)
    widths = users, users, *((2 * users * slots, users**2) if is_summed else ())
    noise, sums = amplitude.new_empty(shape), amplitude.new_empty(count, sum(widths))
    los = covariance.new_empty(0, 0, 0, 0) if channel.los is None else channel.los
    pilots = channel.labels, channel.label_count, amplitude, channel.partners
    inputs = covariance, los, known is not None, *pilots, channel.mask.double()
    launch(mr_correlated_numba.moments, count, *inputs, mean, variance.flatten(2), noise, sums)
    parts, strength = sums.split(widths, 1), channel.strength()
    estimated, error = (part.to(strength.dtype) / channel.system.antennas for part in parts[:2])
    has_gain = is_audible(strength)
    channel.keep((estimated, strength, divide_where(error, strength, has_gain) + ~has_gain))
    return Moments(mean, variance, noise), parts
