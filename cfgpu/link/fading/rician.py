"""Rician fading whose line of sight (LoS) has a random phase (Özdogan, Björnson and Zhang 2019).

    h = ℓ exp(iα) + CN(0, R)

α is uniform, and independent between links and realisations. The line of sight ℓ has the share
κ / (1 + κ) of the gain, and the array's response. The scattered part is uncorrelated, unless the
drops carry a correlation.
"""

from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cfgpu.link.fading.channel import PerLinkMatrix, Spatial
from cfgpu.link.fading.correlated import Correlated, PerPair
from cfgpu.link.fading.draws import Draws, LmmseEstimator
from cfgpu.link.fading.estimation import by_user, estimator
from cfgpu.network import scattering
from cfgpu.numerics.linalg import outer, trace
from cfgpu.numerics.safe_math import energy, safe_sqrt


class Rician(Correlated):
    """The APs know every phase. They subtract the lines of sight, and estimate the rest."""

    @cached_property
    def los(self) -> Complex[Tensor, "drops aps users N"]:
        """ℓ."""
        amplitude = safe_sqrt(self.snr.double() * (1 - self._scattered_share))[..., None]
        if self.system.antennas == 1:
            return amplitude.to(torch.complex128)
        spacing = self.keys.antenna_spacing_wavelengths
        return amplitude * scattering.array_response(self._bearings, self.system.antennas, spacing)

    @cached_property
    def scattered(self) -> PerLinkMatrix:
        """ρu R."""
        return (self.snr.double() * self._scattered_share)[..., None, None] * self.correlation()

    @cached_property
    def covariance(self) -> PerLinkMatrix:
        return self.scattered + outer(self.los)

    @property
    def spatial(self) -> Spatial:
        return Spatial(self.scattered, self.los)

    def correlation(self) -> PerLinkMatrix:
        if self.drops.correlation is not None and self.system.antennas > 1:
            return super().correlation()
        return torch.eye(self.system.antennas, dtype=torch.complex128, device=self.snr.device)

    def responses(self) -> tuple[PerPair, PerPair]:
        by_los = self._los_responses()
        return self._response_to(self.scattered) + by_los, by_los

    def _first_draws(self) -> Draws:
        return super()._first_draws()._replace(los=self.los)

    def _estimate_energy(self) -> Tensor:
        return trace(self.estimate_covariance())

    def _los_responses(self) -> Tensor:
        """An estimate holds its own user's line of sight, and no other."""
        return torch.diag_embed(energy(self.los).sum(-1).to(torch.complex128))

    @cached_property
    def _scattered_share(self) -> Float[Tensor, "drops aps users"]:
        stored = self.drops.k_factor
        factor = scattering.k_factors(self._bearings) if stored is None else stored.double()
        return 1 / (1 + factor)

    @cached_property
    def _bearings(self) -> scattering.Bearings:
        return scattering.bearings(self.drops, self.height_difference_m)


class RicianOfUnknownPhase(Rician):
    """The APs know no phase, and use the linear MMSE (LMMSE) estimator of the whole channel."""

    @property
    def spatial(self) -> Spatial:
        return Spatial(self.covariance)

    def _first_draws(self) -> Draws:
        phase_aware = estimator(self, self.scattered)
        noise = by_user(self, phase_aware.whitening).mH
        lmmse = LmmseEstimator(
            self.estimator.filter(self), self.estimator.factor, noise, self.pilot_amplitude
        )
        return self.draws_from(phase_aware.factor, phase_aware.error)._replace(
            los=self.los, lmmse=lmmse
        )

    def _los_responses(self) -> Tensor:
        """Every line of sight on the pilot passes through the filter."""
        return self._response_to(outer(self.los))
