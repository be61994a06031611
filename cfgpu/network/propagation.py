"""Path loss and shadowing."""

import math
from typing import NamedTuple, Protocol

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.backends.dispatch import NUMBA, operation
from cfgpu.backends.kernels import launch
from cfgpu.backends.memory import in_chunks
from cfgpu.core.registry import Registry
from cfgpu.network import propagation_kernel
from cfgpu.network.geometry import pairwise_distance, squared_distance
from cfgpu.network.own_propagation import OwnPropagation
from cfgpu.network.personal import PersonalStream, field_at, field_bytes
from cfgpu.numerics.rng import Stream

AP_SHADOWING_SHARE = 0.5
DECORRELATION_M = 100.0
USERS_DECORRELATION_M = 9.0


class Propagation(Protocol):
    """What sampling asks of a propagation model."""

    def gain(
        self,
        aps: Float[Tensor, "drops aps 2"],
        users: Float[Tensor, "drops users 2"],
        wrap_m: float | None,
        shadowing: str,
        stream: Stream,
    ) -> Float[Tensor, "drops aps users"]:
        """β, linear. Differentiable in the positions, with the shadowing held fixed."""


class LogDistance(NamedTuple):
    """Gain in dB = intercept − slope · log10(r), with r² = max(d² + height², floor²) in metres.

    The far law and the shadowing hold beyond the breakpoint; the near law holds up to it.
    """

    far_intercept_db: float
    far_slope_db: float
    shadowing_db: float
    height_m: float = 0.0
    floor_m: float = 0.0
    breakpoint_m: float = 0.0
    near_intercept_db: float = 0.0
    near_slope_db: float = 0.0

    def gain(
        self, aps: Tensor, users: Tensor, wrap_m: float | None, shadowing: str, stream: Stream
    ) -> Tensor:
        return large_scale_gain(aps, users, self, wrap_m, shadowing, stream)


_HATA_AT_1_KM_DB = -140.7151
_BUILT_IN = {
    # Ngo et al. 2017, with its kilometres turned into metres.
    "three_slope": LogDistance(
        far_intercept_db=_HATA_AT_1_KM_DB + 35 * 3,
        far_slope_db=35.0,
        shadowing_db=8.0,
        floor_m=10.0,
        breakpoint_m=50.0,
        near_intercept_db=_HATA_AT_1_KM_DB - 15 * math.log10(0.05) + 20 * 3,
        near_slope_db=20.0,
    ),
    # 3GPP urban microcell at 2 GHz.
    "umi": LogDistance(far_intercept_db=-30.5, far_slope_db=36.7, shadowing_db=4.0, height_m=10.0),
}
# What stands in for gains that are not known, without its shadowing.
NOMINAL = _BUILT_IN["umi"]
PROPAGATIONS: Registry[Propagation] = Registry("propagation", _BUILT_IN, adopt=OwnPropagation)


@operation
def large_scale_gain(
    aps: Float[Tensor, "drops aps 2"],
    users: Float[Tensor, "drops users 2"],
    model: LogDistance,
    wrap_m: float | None,
    shadowing: str,
    stream: Stream,
) -> Float[Tensor, "drops aps users"]:
    count, m, k = len(aps), aps.shape[1], users.shape[1]

    def chunk(part: slice) -> Tensor:
        source = stream[part]
        if shadowing == "independent":
            shadow = source.normal(m, k, dtype=aps.dtype)
        elif shadowing == "correlated":
            shadow = correlated_shadowing(aps[part], users[part], wrap_m, source)
        elif shadowing == "users":
            shadow = shadowing_among_users(m, users[part], wrap_m, source)
        else:
            shadow = aps.new_zeros(())
        return path_gain(squared_distance(aps[part], users[part], wrap_m), model, shadow)

    correlation_bytes = 40 * {"correlated": m * m + k * k, "users": k * k}.get(shadowing, 0)
    if isinstance(stream, PersonalStream):
        correlation_bytes += field_bytes({"correlated": 1, "users": m}.get(shadowing, 0), m + k)
    return in_chunks(chunk, count, 64 * m * k + correlation_bytes, aps.device)


@large_scale_gain.twin(
    NUMBA,
    serves=lambda aps, users, model, wrap_m, shadowing, stream: (
        shadowing == "independent" and not isinstance(stream, PersonalStream)
    ),
)
def _(
    aps: Tensor,
    users: Tensor,
    model: LogDistance,
    wrap_m: float | None,
    shadowing: str,
    stream: Stream,
) -> Tensor:
    gain = aps.new_empty(len(aps), aps.shape[1], users.shape[1])
    draw = (stream.seed, stream.number, stream.index)
    launch(propagation_kernel.gains, len(gain), aps, users, model, wrap_m or 0.0, *draw, gain)
    return gain


def path_gain(squared_distance_m2: Tensor, model: LogDistance, shadow: Tensor) -> Tensor:
    """The linear gain at a ground distance, for standard normal `shadow`."""
    squared = (squared_distance_m2 + model.height_m**2).clamp_min(model.floor_m**2)
    decades = squared.log10() / 2
    gain_db = model.far_intercept_db - model.far_slope_db * decades + model.shadowing_db * shadow
    if model.breakpoint_m:
        near_db = model.near_intercept_db - model.near_slope_db * decades
        gain_db = torch.where(squared > model.breakpoint_m**2, gain_db, near_db)
    return from_db(gain_db)


def from_db(value_db: Tensor) -> Tensor:
    """10^(dB / 10)."""
    return torch.exp(value_db * (math.log(10) / 10))


def correlated_shadowing(
    aps: Float[Tensor, "drops aps 2"],
    users: Float[Tensor, "drops users 2"],
    wrap_m: float | None,
    stream: Stream,
) -> Float[Tensor, "drops aps users"]:
    """sqrt(δ) a[m] + sqrt(1 − δ) b[k], each correlated as 2^(−d / 100 m) (Ngo et al. 2017)."""
    at_aps = _correlated_field(aps, wrap_m, stream.child("aps"))[:, :, None]
    at_users = _correlated_field(users, wrap_m, stream.child("users"))[:, None, :]
    return math.sqrt(AP_SHADOWING_SHARE) * at_aps + math.sqrt(1 - AP_SHADOWING_SHARE) * at_users


def shadowing_among_users(
    aps: int, users: Float[Tensor, "drops users 2"], wrap_m: float | None, stream: Stream
) -> Float[Tensor, "drops aps users"]:
    """Independent between APs, and correlated as 2^(−d / 9 m) among users (book, section 5.3)."""
    if isinstance(stream, PersonalStream):
        return field_at(users, aps, wrap_m, USERS_DECORRELATION_M, stream.common)
    white = stream.normal(aps, users.shape[1], dtype=torch.float64)
    return _coloured(white.mT, users, wrap_m, USERS_DECORRELATION_M).mT.contiguous()


def _correlated_field(points: Tensor, wrap_m: float | None, stream: Stream) -> Tensor:
    if isinstance(stream, PersonalStream):
        return field_at(points, 1, wrap_m, DECORRELATION_M, stream.common).squeeze(1)
    white = stream.normal(points.shape[1], 1, dtype=torch.float64)
    return _coloured(white, points, wrap_m, DECORRELATION_M).squeeze(-1)


def _coloured(
    white: Float[Tensor, "drops points fields"], points: Tensor, wrap_m: float | None, half_m: float
) -> Float[Tensor, "drops points fields"]:
    """Normal numbers whose correlation halves with every `half_m` between their points."""
    # On a wrapped area the matrix can be indefinite, so Cholesky will not do. The symmetric root
    # also does not depend on which eigenvectors a device's solver happens to return.
    correlation = torch.exp2(-pairwise_distance(points.detach().double(), wrap_m) / half_m)
    values, vectors = torch.linalg.eigh(correlation)
    fields = vectors @ (values.clamp_min(0).sqrt()[..., None] * (vectors.mT @ white))
    return fields.to(points.dtype)
