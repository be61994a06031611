"""Centralised precoding with the combiners of `p_mmse`.

A precoder is the combiner for full uplink power, scaled to the mean power ρ (book, eq. 6.16 to
6.18). With g[k,j] the gain of j's precoder at user k, the hardening bound (theorem 6.1) is

    SINR[k] = |E g[k,k]|² / (Σ_j E|g[k,j]|² − |E g[k,k]|² + 1)
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cfgpu.backends.dispatch import NUMBA, operation
from cfgpu.link.ageing import Block, Listeners, is_ageing
from cfgpu.link.fading.channel import Channel, PerLinkMatrix
from cfgpu.link.fading.draws import Batch, BatchSums, Draws, precision_for, sum_batches, summed
from cfgpu.link.power.centralised import Beams, centralised_scheme
from cfgpu.link.power.downlink import spent_shares
from cfgpu.link.receivers import deterministic_equivalent
from cfgpu.link.receivers.p_mmse import (
    Combining,
    Kind,
    combiners,
    combining_for,
    select,
    sums_by_kernel,
    working_bytes,
)
from cfgpu.link.scheme import OperatingPoint, Scheme
from cfgpu.link.supported import ANY_DRAWS
from cfgpu.numerics.linalg import trace, traces_over_aps
from cfgpu.numerics.safe_math import TINY, divide_where, energy, safe_sqrt

# For a channel, each batch's combiners for full power, and the channels' means given the draw.
Combiners = Callable[[Channel], Iterator[tuple[Batch, Batch]]]


def at_power(combiners_of: Combiners, channel: Channel, share: Tensor) -> OperatingPoint:
    """Scale each AP's part of each precoder to the mean power that `share` gives it.

    Unless the shares keep a precoder's own split between the APs, it cancels less interference.
    """
    share, draws, system = spent_shares(channel, share.double()), channel.draws(), channel.system
    batch_sums = [energy(combiner).sum((1, 3)) for combiner, _ in combiners_of(channel)]
    energy_by_ap = torch.stack(batch_sums).sum(0) / draws.realisations
    share = share * (energy_by_ap > TINY)
    scale = divide_where(system.ap_power_w / system.data_power_w, energy_by_ap, share > 0)
    amplitude = safe_sqrt(share * scale)[:, None, :, None]
    sums = BeamSums(*summed(sums_of(amplitude * v, mean) for v, mean in combiners_of(channel)))
    signal, interference, _ = _beams_from(draws, sums)
    if not is_ageing(channel.keys, channel.drops):
        return OperatingPoint(share, signal / (interference.sum(1) + 1))
    stale = traces_over_aps(sums.combiner / draws.realisations, channel.covariance)
    listeners = Listeners(signal, interference.sum(1), stale.sum(1), Block.of(channel))
    return OperatingPoint(share, listeners.sinr)


class BeamSums(NamedTuple):
    """Sums over the realisations. h̄ is a channel's mean given the draw."""

    response: Complex[Tensor, "drops users"]  # v[k]ᴴ h̄[k]
    response_energy: Float[Tensor, "drops users users"]  # |v[k]ᴴ h̄[j]|²
    combiner: PerLinkMatrix  # AP m's block of v[k] v[k]ᴴ


def beams(kind: Kind, channel: Channel) -> Beams:
    """The moments of the combiners for full power, from samples of the fading."""
    draws = channel.draws()
    return _beams_from(
        draws, beam_sums(draws, combining_for(kind, channel, channel.heard.double()))
    )


def beams_in_batches(draws: Draws, batches: Iterator[tuple[Batch, Batch]]) -> Beams:
    """The moments of any combiners, which come in batches with the channels' means."""
    return _beams_from(draws, BeamSums(*summed(sums_of(*batch) for batch in batches)))


def _beams_from(draws: Draws, sums: BeamSums) -> Beams:
    mean, second, covariance = (values / draws.realisations for values in sums)
    by_estimate = (second - torch.diag_embed(energy(mean))).clamp_min(0)
    by_error = traces_over_aps(covariance, draws.residual)
    return Beams(energy(mean), by_estimate + by_error, trace(covariance))


@operation
def beam_sums(draws: Draws, combining: Combining) -> BeamSums:
    """Add up the combiners' moments over the realisations. Each user's power is 0 or 1."""

    def batches(which: slice | Tensor, dtype: torch.dtype) -> Iterator[BatchSums]:
        selected = select(combining, which, dtype)
        is_on = selected.power[:, None, None, None]
        for estimate, mean in draws.of_drops(which).large_batches(dtype):
            combiner, is_accurate = combiners(selected, estimate)
            yield BatchSums(sums_of(combiner * is_on, mean * is_on), is_accurate)

    dtype = precision_for(draws, *combining.tensors)
    return BeamSums(*sum_batches(batches, dtype, combining.whitening))


def sums_of(combiner: Batch, mean: Batch) -> BeamSums:
    response = combiner.flatten(2, 3).mH @ mean.flatten(2, 3)
    response = response.to(torch.complex128)  # the variance is a small difference of sums
    by_link = combiner.permute(0, 2, 4, 3, 1)
    return BeamSums(
        response.diagonal(dim1=-2, dim2=-1).sum(1),
        energy(response).sum(1),
        (by_link @ by_link.mH).to(torch.complex128),
    )


def _combiners(kind: Kind, channel: Channel) -> Iterator[tuple[Batch, Batch]]:
    combining = combining_for(kind, channel, channel.heard.double())
    selected = select(combining, slice(None), torch.float64)
    for estimate, mean in channel.draws().large_batches(torch.float64):
        yield combiners(selected, estimate)[0], mean


def _working_bytes(channel: Channel) -> float:
    """Given powers have no kernel."""
    return working_bytes(channel, in_torch=isinstance(channel.keys.power, Tensor))


_DETERMINISTIC = centralised_scheme(
    deterministic_equivalent.beams, deterministic_equivalent.moments_bytes, sampled=False
)


def precoder(kind: Kind) -> Scheme:
    """The downlink scheme for `receiver=kind`."""
    given = partial(at_power, partial(_combiners, kind))
    return replace(
        centralised_scheme(partial(beams, kind), _working_bytes, sampled=True, at_power=given),
        deterministic=None if kind == "rzf_partial" else _DETERMINISTIC,
    )


@beam_sums.kernel(NUMBA, supports=ANY_DRAWS)
def _(draws: Draws, combining: Combining) -> BeamSums:
    sums = sums_by_kernel(draws, combining, None, 1)
    return BeamSums(sums.response, sums.products[:, 0], sums.outer[:, 0])
