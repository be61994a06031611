"""Spatially correlated Rayleigh fading.

Its matrices are complex128 whatever the drops' dtype. They can be nearly singular, and an error's
covariance is the small difference of two large ones.
"""

import math
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cfgpu.core.system import pilot_boost
from cfgpu.link.fading.channel import Channel, PerLinkMatrix, Spatial
from cfgpu.link.fading.draws import Draws
from cfgpu.link.fading.estimation import Estimator, estimator
from cfgpu.network import scattering
from cfgpu.network.drops import rounding_of
from cfgpu.numerics.linalg import identity_like, outer, overlaps, part_below, trace

# A spurious eigenvalue changes no result if its power at an AP is below this share of the noise.
_HARMLESS = 1e-3

PerPair = Complex[Tensor, "drops aps users users"]


class Correlated(Channel):
    """h[m, k] ~ CN(0, β[m, k] T[m, k]), with the correlation T that the drops carry."""

    _AGELESS = Channel._AGELESS | {"covariance", "estimator"}

    @cached_property
    def covariance(self) -> PerLinkMatrix:
        """ρu R."""
        return self.snr.double()[..., None, None] * self.correlation()

    @property
    def spatial(self) -> Spatial:
        return Spatial(self.covariance)

    @cached_property
    def estimator(self) -> Estimator:
        return estimator(self, self.spatial.covariance)

    def estimate_covariance(self) -> PerLinkMatrix:
        """B (book, eq. 4.7), with a line of sight that the APs know."""
        estimated, los = self.estimator.factor @ self.estimator.factor.mH, self.spatial.los
        return estimated if los is None else estimated + outer(los)

    @cached_property
    def error_covariance(self) -> PerLinkMatrix:
        error = self.estimator.error
        if self.fresh is None:
            return error
        return self.covariance + self.fresh[:, None, :, None, None] * (error - self.covariance)

    @cached_property
    def variance(self) -> Float[Tensor, "drops aps users"]:
        return self.by_freshness(self._estimate_energy()).to(self.snr.dtype) / self.system.antennas

    @property
    def error(self) -> Float[Tensor, "drops aps users"]:
        return trace(self.error_covariance).to(self.snr.dtype) / self.system.antennas

    def correlation(self) -> PerLinkMatrix:
        """T, in complex128."""
        stored = self.drops.correlation
        assert stored is not None
        precise = stored.to(torch.complex128)
        if stored.dtype == torch.complex64:
            precise = self._without_spurious_eigenvalues(precise, rounding_of(stored))
        # A high SNR would magnify an eigenvalue that rounding has made negative.
        return precise + rounding_of(precise) * identity_like(precise)

    @property
    def los(self) -> Complex[Tensor, "drops aps users N"] | None:
        """The line of sight, whether its phase is known or not."""
        return None

    def responses(self) -> tuple[PerPair, PerPair | None]:
        """E ĥ[k]ᴴ h[j] at each AP, for j on k's pilot; and the part that a line of sight gives."""
        return self._response_to(self.covariance), None

    def draws(self) -> Draws:
        draws = self._first_draws()
        if self.has_echo:
            return draws._replace(residual=draws.residual + self.covariance)
        return draws if self.fresh is None else draws.aged(self.fresh, self.covariance)

    def _first_draws(self) -> Draws:
        """The draws without ageing."""
        return self.draws_from(self.estimator.factor, self.estimator.error)

    def _response_to(self, covariance: PerLinkMatrix) -> PerPair:
        """a[j] tr(R[j] Ψ⁻¹ R[k]) a[k] (book, eq. 5.33), with this covariance as R[j]."""
        filtered = overlaps(self.estimator.filter(self), covariance)
        return filtered * self.pilot_amplitude[:, None, None]

    def _without_spurious_eigenvalues(
        self, matrices: PerLinkMatrix, rounding: float
    ) -> PerLinkMatrix:
        """Restore the rank of singular matrices, at the APs whose SNR is high enough to matter.

        Rounding has moved their zero eigenvalues, which would look like paths with no interference.
        """
        received = max(1, pilot_boost(self.system)) * self.snr.sum(2)
        is_affected = rounding * received > _HARMLESS
        affected = matrices[is_affected]
        spurious = part_below(affected.detach().flatten(0, 1), rounding).view(affected.shape)
        return matrices.index_put((is_affected,), affected - spurious)

    def _estimate_energy(self) -> Tensor:
        """tr B."""
        entries = torch.view_as_real(self.estimator.factor).flatten(-3)
        return torch.linalg.vector_norm(entries, dim=-1).square()


class LocalScattering(Correlated):
    """T follows from the angles at which the APs see the users."""

    @cached_property
    def covariance(self) -> PerLinkMatrix:
        keys = self.keys
        return scattering.local_scattering(
            scattering.bearings(self.drops, self.height_difference_m),
            self.system.antennas,
            keys.antenna_spacing_wavelengths,
            math.radians(keys.asd_azimuth_deg),
            math.radians(keys.asd_elevation_deg),
            self.snr.double(),
        )
