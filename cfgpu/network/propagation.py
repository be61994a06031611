"""Large-scale gains β from positions: path loss and log-normal shadowing.

Each built-in model is a `LogDistance`. For a ground distance d in metres and a standard normal z,
β in dB is:

- `three_slope` (Ngo et al. 2017): −140.7151 − 35 log10(d / 1000) + 8 z beyond 50 m. Nearer, the
  slope is 20 dB a decade with no shadowing, and within 10 m the gain is constant.
- `umi`: −30.5 − 36.7 log10 sqrt(d² + 10²) + 4 z. This is one formula of 3GPP's urban microcell
  model: that for 2 GHz with no line of sight.

`tr38901` has 3GPP's full models. A model's `links` gives the fields of `Drops` that it sets. The
gains are differentiable in the positions, with the shadowing held fixed.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.backends.cpu import launch
from cfgpu.backends.dispatch import NUMBA, TRITON, operation
from cfgpu.backends.gpu import MAX_TRITON_LINKS, TritonKernel, tiles
from cfgpu.backends.memory import in_chunks
from cfgpu.core import tensors
from cfgpu.core.checks import InputError
from cfgpu.core.registry import Registry
from cfgpu.core.user_code import (
    accepted_keywords,
    call_user_code,
    check_signature,
    name_of,
    placed_for,
)
from cfgpu.network.drops import Drops
from cfgpu.network.geometry import TILE, period_and_rate, squared_distance
from cfgpu.network.kernels import propagation_numba
from cfgpu.network.keys import NetworkKeys
from cfgpu.network.shadowing import MovingStream, shadowing_bytes, shadowing_of
from cfgpu.network.tr38901 import SCENARIOS, Tr38901
from cfgpu.numerics.rng import Stream
from cfgpu.numerics.safe_math import from_db, safe_sqrt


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

    @property
    def settings(self) -> set[str]:
        """The fields that differ from their defaults. A kernel must support them all."""
        return {name for name, v in self._asdict().items() if v != self._field_defaults.get(name)}

    def links(self, placed: Drops, network: NetworkKeys, stream: Stream) -> dict[str, Any]:
        aps, users, wrap_m = placed.ap_positions, placed.user_positions, placed.wrap_m
        assert aps is not None and users is not None
        return {"gain": large_scale_gain(aps, users, self, wrap_m, network.shadowing, stream)}

    def in_log2(self) -> "Log2Model":
        per_db = math.log2(10) / 10
        return Log2Model(
            height=self.height_m**2,
            floor=self.floor_m**2,
            edge=self.breakpoint_m**2,
            spread=self.shadowing_db * per_db,
            far=self.far_intercept_db * per_db,
            far_slope=self.far_slope_db / 20,
            near=self.near_intercept_db * per_db,
            near_slope=self.near_slope_db / 20,
        )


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
    # One formula of 3GPP's urban microcell model: at 2 GHz, with no line of sight.
    "umi": LogDistance(far_intercept_db=-30.5, far_slope_db=36.7, shadowing_db=4.0, height_m=10.0),
}
# Where gains are unknown, this model's path loss takes their place.
NOMINAL = _BUILT_IN["umi"]
# A user's far-field formula may exceed 0 dB within this distance of the AP. It is then cut off.
_NEAR_FIELD_M = 1.0


def path_gain(squared_distance_m2: Tensor, model: LogDistance, shadow: Tensor) -> Tensor:
    """The linear gain at a ground distance, for standard normal `shadow`."""
    squared = (squared_distance_m2 + model.height_m**2).clamp_min(model.floor_m**2)
    decades = squared.log10() / 2
    gain_db = model.far_intercept_db - model.far_slope_db * decades + model.shadowing_db * shadow
    if model.breakpoint_m:
        near_db = model.near_intercept_db - model.near_slope_db * decades
        gain_db = torch.where(squared > model.breakpoint_m**2, gain_db, near_db)
    return from_db(gain_db)


@operation
def large_scale_gain(
    aps: Float[Tensor, "drops aps 2"],
    users: Float[Tensor, "drops users 2"],
    model: LogDistance,
    wrap_m: float | None,
    shadowing: str,
    stream: Stream,
) -> Float[Tensor, "drops aps users"]:
    """Draw the shadowing, and return the linear gains β of a built-in model."""

    def chunk(part: slice) -> Tensor:
        shadow = shadowing_of(shadowing, aps[part], users[part], wrap_m, stream[part])
        return path_gain(squared_distance(aps[part], users[part], wrap_m), model, shadow)

    needed = shadowing_bytes(shadowing, aps.shape[1], users.shape[1], stream)
    return in_chunks(chunk, len(aps), needed, aps.device)


@dataclass(frozen=True)
class UserPropagation:
    """A user's `function(distance_m, normal)` that returns gains in dB, shadowing included."""

    function: Callable[..., Any]

    def links(self, placed: Drops, network: NetworkKeys, stream: Stream) -> dict[str, Any]:
        aps, users, wrap_m = placed.ap_positions, placed.user_positions, placed.wrap_m
        assert aps is not None and users is not None
        name, shadowing = name_of(self.function), network.shadowing
        if shadowing != NetworkKeys.shadowing:
            raise InputError(
                f"shadowing={shadowing} is for the built-in models, and {name} draws its own; "
                f"use the default, shadowing={NetworkKeys.shadowing}"
            )
        function, dtype = placed_for(self.function, aps)
        # The first draw is the built-in models' shadowing, so comparisons with them are paired.
        draws = itertools.chain([stream], map(stream.child, itertools.count()))
        keywords = accepted_keywords(
            function,
            uniform=lambda *shape: next(draws).uniform(*shape, dtype=dtype),
            ap_positions=aps.to(dtype, copy=True),
            user_positions=users.to(dtype, copy=True),
        )
        check_signature(function, 2, "(distance_m, normal)", **keywords)
        distance_m = safe_sqrt(squared_distance(aps, users, wrap_m))
        returned = call_user_code(
            function,
            distance_m.to(dtype, copy=True),
            lambda *shape: next(draws).normal(*shape, dtype=dtype),
            **keywords,
        )
        what = f"the gain in dB of {name}"
        gain_db = tensors.as_tensor(what, returned).to(aps.device)
        if gain_db.shape != distance_m.shape:  # do not broadcast one drop's gains to all
            raise InputError(
                f"{what} has shape {tuple(gain_db.shape)}; it must have that of distance_m, "
                f"(drops, aps, users) = {tuple(distance_m.shape)}"
            )
        is_valid = (gain_db <= 0) | ((gain_db > 0) & (distance_m < _NEAR_FIELD_M))
        fix = "return minus the path loss, in dB and not over the noise, or -inf for no link"
        tensors.refuse_unless(is_valid, what, gain_db, fix)
        return {"gain": 10 ** (gain_db.to(aps.dtype).clamp_max(0) / 10)}


PROPAGATIONS: Registry[LogDistance | Tr38901 | UserPropagation] = Registry(
    "propagation", {**_BUILT_IN, **SCENARIOS}, adopt=UserPropagation
)


class Log2Model(NamedTuple):
    """A `LogDistance` as the kernels take it: lengths squared, and log2 β against log2 r²."""

    height: float
    floor: float
    edge: float
    spread: float
    far: float
    far_slope: float
    near: float
    near_slope: float


_GAINS = TritonKernel("cfgpu.network.kernels.propagation_triton", "gains")
# The fields of `LogDistance` that the kernels implement. Any other sends the work to torch.
_SUPPORTED = frozenset(
    {
        *("far_intercept_db", "far_slope_db", "shadowing_db", "height_m", "floor_m"),
        *("breakpoint_m", "near_intercept_db", "near_slope_db"),
    }
)


def _is_independent_shadowing(*arguments: Any) -> bool:
    *_, shadowing, stream = arguments
    return shadowing == "independent" and type(stream) in (Stream, MovingStream)


def _suits_triton(aps: Tensor, users: Tensor, *rest: Any) -> bool:
    fits = aps.dtype == torch.float32 and aps.shape[1] * users.shape[1] <= MAX_TRITON_LINKS
    return fits and _is_independent_shadowing(*rest) and type(rest[-1]) is Stream


@large_scale_gain.kernel(NUMBA, supports=_SUPPORTED, when=_is_independent_shadowing)
def _(
    aps: Tensor,
    users: Tensor,
    model: LogDistance,
    wrap_m: float | None,
    shadowing: str,
    stream: Stream,
) -> Tensor:
    gain = aps.new_empty(len(aps), aps.shape[1], users.shape[1])
    inputs = len(gain), aps, users, model.in_log2(), wrap_m or 0.0, stream.seed
    if isinstance(stream, MovingStream):
        recursion = stream.recursion(gain.shape[1:], gain.dtype)
        draw = stream.news.number, stream.index
        launch(propagation_numba.moving_gains, *inputs, *draw, *recursion, gain)
    else:
        launch(propagation_numba.gains, *inputs, stream.number, stream.index, gain)
    return gain


@large_scale_gain.kernel(TRITON, supports=_SUPPORTED, when=_suits_triton)
def _(
    aps: Tensor,
    users: Tensor,
    model: LogDistance,
    wrap_m: float | None,
    shadowing: str,
    stream: Stream,
) -> Tensor:
    m, k = aps.shape[1], users.shape[1]
    gain = aps.new_empty(len(aps), m, k)
    arguments = aps, users, stream.index, gain, m, k, stream.seed, stream.number
    constants = *period_and_rate(wrap_m), *model.in_log2()
    _GAINS.launch(len(gain) * tiles(m * k, TILE), *arguments, *constants, warps=4, TILE=TILE)
    return gain
