"""Uncorrelated Rayleigh fading, with MMSE estimation from shared pilots (paper, eq. 4 and 5).

It is the book's eq. 4.5 to 4.9 with R = β I, where every matrix is a number.
"""

from functools import cached_property
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.backends.cpu import as_array, launch
from cfgpu.backends.dispatch import NUMBA, operation
from cfgpu.core.system import System, data_snr, pilot_boost
from cfgpu.link.fading.channel import (
    Channel,
    PerLinkMatrix,
    Spatial,
    Totals,
    audible_floor,
    is_audible,
)
from cfgpu.link.fading.draws import Draws
from cfgpu.link.fading.kernels import rayleigh_numba
from cfgpu.link.supported import SERVED_RAYLEIGH
from cfgpu.numerics import linalg
from cfgpu.numerics.safe_math import divide_where, safe_sqrt

LEAST_SINR = 1e-30


class Rayleigh(Channel):
    """h[m, k] ~ CN(0, β[m, k] I)."""

    @cached_property
    def per_received(self) -> Float[Tensor, "drops aps users"]:
        """τ ρp / ρu, over all that AP m receives on k's pilot (book, eq. 4.6)."""
        return (self._on_pilot + 1 / pilot_boost(self.system)).reciprocal()

    @cached_property
    def quality(self) -> Float[Tensor, "drops aps users"]:
        """q = γ / (p β): the estimate's share of the gain, per unit of the user's pilot power."""
        return self.per_received * self.snr

    @cached_property
    def variance(self) -> Float[Tensor, "drops aps users"]:
        """ρu γ (book, eq. 4.7)."""
        return self.by_freshness(self.by_pilot_power(self.quality * self.snr))

    @property
    def error(self) -> Float[Tensor, "drops aps users"]:
        """ρu (β − γ) (book, eq. 4.9). Take it from `precise`: float32 loses the weak users."""
        others = self._on_pilot - self.by_pilot_power(self.snr)
        error = self.quality * others.add_(1 / pilot_boost(self.system))
        return error if self.fresh is None else self.snr.lerp(error, self.fresh[:, None].to(error))

    @cached_property
    def error_covariance(self) -> PerLinkMatrix:
        return self._times_identity(self.precise.error)

    @property
    def covariance(self) -> PerLinkMatrix:
        """ρu R."""
        return self._times_identity(self.precise.snr)

    @property
    def is_white(self) -> bool:
        return True

    @property
    def spatial(self) -> Spatial:
        return Spatial(self.snr.to(torch.complex128)[..., None, None], copies=self.system.antennas)

    def draws(self) -> Draws:
        factor = self._times_identity(safe_sqrt(self.precise.variance))
        return self.draws_from(factor, self.error_covariance)

    @cached_property
    def totals(self) -> Totals | None:
        with torch.no_grad():
            return served_totals(self) if served_totals.kernel_for(self) else None

    def nmse_in_torch(self) -> Float[Tensor, "drops users"]:
        """It adds up the other users on a pilot, since β − γ would round them away."""
        quality, gain = self.served(self.quality), self.served(self.snr).sum(1)
        error = quality.sum(1) / pilot_boost(self.system)
        if self.pilots is not None:
            error = error + (self.contamination * self.co_pilot_products(quality, self.snr)).sum(2)
        return divide_where(error, gain, is_audible(gain)) + ~is_audible(gain)

    def for_kernels(self) -> rayleigh_numba.Links:
        gain = self.drops.gain
        return rayleigh_numba.Links(
            as_array(gain),
            as_array(self.labels),
            self.label_count,
            as_array(or_empty(self.pilot_power, gain, 2)),
            as_array(or_empty(self.serving, gain, 3)),
            kernel_constants(self.system, gain.dtype),
        )

    @cached_property
    def precise(self) -> Self:
        """This channel in float64. It is cached, so that its statistics are computed once too."""
        return self.in_float64()

    @cached_property
    def _on_pilot(self) -> Float[Tensor, "drops aps users"]:
        """ρu Σ_j S[k, j] p[j] β[m, j], with k itself included."""
        sent = self.by_pilot_power(self.snr)
        if self.pilots is None:
            return sent
        if self.is_soft:
            return sent + self.snr @ self.contamination.mT
        return linalg.product(sent @ self.membership, self.membership.mT)

    def _times_identity(self, values: Tensor) -> PerLinkMatrix:
        identity = torch.eye(self.system.antennas, dtype=torch.complex128, device=values.device)
        return values[..., None, None] * identity


@operation
def served_totals(channel: Rayleigh) -> Totals:
    variance, strength = (channel.served(v).sum(1) for v in (channel.variance, channel.snr))
    # In float64, since kernels are checked against this and a tiny NMSE is too rough in float32.
    return Totals(variance, strength, channel.precise.nmse_in_torch().to(strength.dtype))


def kernel_constants(system: System, dtype: torch.dtype) -> rayleigh_numba.Constants:
    return rayleigh_numba.Constants(
        data_snr(system),
        pilot_boost(system),
        float(system.antennas),
        audible_floor(dtype),
        LEAST_SINR,
    )


def or_empty(values: Tensor | None, like: Tensor, axes: int) -> Tensor:
    """For a kernel: the values in the dtype of `like`, or an empty tensor in the place of None."""
    return like.new_empty((0,) * axes) if values is None else values.to(like.dtype)


def empty_totals(channel: Channel) -> Tensor:
    return channel.drops.gain.new_empty(
        len(Totals._fields), len(channel.drops), channel.drops.users
    )


@served_totals.kernel(NUMBA, supports=SERVED_RAYLEIGH)
def _(channel: Rayleigh) -> Totals:
    totals = empty_totals(channel)
    launch(rayleigh_numba.totals, len(channel.drops), channel.for_kernels(), totals)
    return Totals._make(totals)
