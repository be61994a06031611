"""Spatial correlation and line-of-sight responses of the APs' arrays, from positions.

Each AP has a uniform linear array along the y axis.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, operation
from cfgpu.backends.kernels.simd_numba import BLOCK
from cfgpu.network.drops import Drops
from cfgpu.network.geometry import shortest
from cfgpu.network.kernels import scattering_numba
from cfgpu.numerics.safe_math import safe_sqrt

# Terms of the series below this are lost in rounding.
_NEGLIGIBLE = 1e-16


class Bearings(NamedTuple):
    """The way from each AP's nearest periodic image to each user, in float64."""

    east_m: Float[Tensor, "drops aps users"]
    north_m: Float[Tensor, "drops aps users"]
    height_m: float

    @property
    def tensors(self) -> tuple[Tensor, Tensor]:
        return self.east_m, self.north_m

    @property
    def ground_m(self) -> Float[Tensor, "drops aps users"]:
        return safe_sqrt(torch.addcmul(self.east_m.square(), self.north_m, self.north_m))

    def angles(self) -> tuple[Tensor, Tensor]:
        """The azimuth, which is 0 right below the AP, and the elevation."""
        ground_m = self.ground_m
        azimuth = torch.atan2(self.north_m, torch.where(ground_m > 0, self.east_m, 1))
        return azimuth, torch.atan2(torch.full_like(ground_m, self.height_m), ground_m)


def bearings(drops: Drops, height_m: float) -> Bearings:
    assert drops.ap_positions is not None and drops.user_positions is not None
    aps, users = (p.double().mT.contiguous() for p in (drops.ap_positions, drops.user_positions))
    east, north = (shortest(users[:, a, None] - aps[:, a, :, None], drops.wrap_m) for a in (0, 1))
    return Bearings(east, north, max(height_m, 1e-100))


def local_scattering(
    seen: Bearings,
    antennas: int,
    spacing: float,
    azimuth_spread: float,
    elevation_spread: float,
    gain: Float[Tensor, "drops aps users"] | None = None,
) -> Complex[Tensor, "drops aps users N N"]:
    """The correlation T[a, b] = r(b − a) of the Gaussian local scattering model (book, eq. 2.18).

        r(n) = E exp(i 2π s n sin(φ + x) cos(θ + y))

    s is the spacing in wavelengths, and x and y have the two spreads, in radians. With a gain, this
    is the covariance gain · T.
    """
    series = _series(antennas, spacing, azimuth_spread, elevation_spread).to(seen.east_m.device)
    return summed_series(series, seen, torch.ones_like(seen.east_m) if gain is None else gain)


def array_response(
    seen: Bearings, antennas: int, spacing: float
) -> Complex[Tensor, "drops aps users N"]:
    """The line-of-sight response vector. Its outer product is local scattering with no spread."""
    azimuth, elevation = seen.angles()
    step = -math.tau * spacing * azimuth.sin() * elevation.cos()
    phase = step[..., None] * torch.arange(antennas, device=step.device)
    return torch.complex(phase.cos(), phase.sin())


def k_factors(seen: Bearings) -> Float[Tensor, "drops aps users"]:
    """κ, the line of sight's power over the scattered power (Özdogan, Björnson and Zhang 2019)."""
    return (math.log(10) * (1.3 - 0.003 * seen.ground_m)).exp()


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _series(
    antennas: int, spacing: float, azimuth_spread: float, elevation_spread: float
) -> Float[Tensor, "azimuth_orders lags elevation_orders"]:
    """The Fourier coefficients of r(1), r(2), ... in φ and θ, which every link shares.

    sin φ cos θ is the mean of sin(φ + θ) and sin(φ − θ), so by the Jacobi-Anger expansion each is
    a product of two Bessel functions. A Gaussian spread σ damps order u by exp(−u²σ²/2).
    """
    from scipy.special import jv  # slow to import

    argument = math.pi * spacing * np.arange(1, antennas)[:, None]
    order = np.arange(math.ceil(3 * argument.max()) + 40)

    def damping(spread: float) -> np.ndarray:
        both_signs = np.where(order > 0, 2, 1) * np.exp(-((order * spread) ** 2) / 2)
        return both_signs[: max(2, np.count_nonzero(both_signs > _NEGLIGIBLE))]

    in_azimuth, in_elevation = damping(azimuth_spread)[:, None, None], damping(elevation_spread)
    u, v = order[: len(in_azimuth), None, None], order[: len(in_elevation)]
    series = jv((u + v) // 2, argument) * jv((u - v) // 2, argument) * in_azimuth * in_elevation
    used = np.nonzero(np.abs(series) > _NEGLIGIBLE)
    return torch.from_numpy(series[: used[0].max() + 2, :, : used[2].max() + 2].copy())


@operation
def summed_series(
    series: Float[Tensor, "azimuth_orders lags elevation_orders"],
    seen: Bearings,
    gain: Tensor,
) -> Complex[Tensor, "drops aps users N N"]:
    """Sum the Fourier series of r(n). Even orders give its real part, odd ones the imaginary."""
    azimuth, elevation = seen.angles()

    def part(first: int, wave: Callable[[Tensor], Tensor]) -> Tensor:
        terms = series[first::2, :, first::2]
        u, v = (torch.arange(first, n, 2, device=terms.device) for n in series.shape[::2])
        in_azimuth, in_elevation = wave(azimuth[..., None] * u), (elevation[..., None] * v).cos()
        by_elevation = (in_azimuth @ terms.flatten(1)).unflatten(-1, terms.shape[1:])
        return (by_elevation * in_elevation[..., None, :]).sum(-1)

    r = torch.complex(part(0, torch.cos), part(1, torch.sin))  # r(1), r(2), ...
    by_lag = torch.cat([r.flip(-1).conj(), torch.ones_like(r[..., :1]), r], -1) * gain[..., None]
    antenna = torch.arange(series.shape[1] + 1, device=series.device)
    return by_lag[..., antenna - antenna[:, None] + series.shape[1]]


@summed_series.kernel(NUMBA)
def _(series: Tensor, seen: Bearings, gain: Tensor) -> Tensor:
    orders, lags, _ = series.shape
    series = pad(series, (0, series.shape[2] % 2, 0, 0, 0, orders % 2))
    terms = torch.stack([series[p::2, :, p::2].transpose(0, 1).flatten(0, 1) for p in (0, 1)])
    terms = pad(terms, (0, 0, 0, -terms.shape[1] % BLOCK))
    out = gain.new_empty(gain.numel(), lags + 1, lags + 1, dtype=torch.complex128)
    way = seen.east_m.flatten(), seen.north_m.flatten(), seen.height_m
    inputs = terms, len(series) // 2, *way, gain.flatten()
    launch(scattering_numba.sum_series, math.ceil(len(out) / scattering_numba.LINKS), *inputs, out)
    return out.view(*gain.shape, lags + 1, lags + 1)
