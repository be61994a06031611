"""Path loss, line of sight (LoS) and shadowing of 3GPP TR 38.901.

The numbers are from its tables 7.4.1-1, 7.4.2-1, 7.5-6 and 7.6.3.1-2. With d the distance on the
ground, D the direct one, H and h the heights of the AP and the user, and f the carrier in GHz,

    loss in dB = intercept + slope · log10 D + carrier slope · log10 f

With LoS, the slope steepens beyond the breakpoint b = 4 (H − 1)(h − 1) carrier / c. Without, the
loss is never below that with LoS. Penetration into buildings and cars is left out.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfgpu.backends.memory import in_chunks
from cfgpu.core.checks import InputError
from cfgpu.network.drops import Drops
from cfgpu.network.geometry import squared_distance
from cfgpu.network.keys import CARRIER_HZ, LIGHT_MPS, NetworkKeys
from cfgpu.network.shadowing import shadowing_bytes, shadowing_of
from cfgpu.numerics.rng import Stream
from cfgpu.numerics.safe_math import from_db, safe_sqrt

_CARRIERS_HZ = (0.5e9, 100e9)
# The formulas would give a gain above 1 at the AP itself.
_LEAST_DISTANCE_M = 1.0


class Law(NamedTuple):
    """The loss with or without LoS, and the spread and correlation distance of its shadowing."""

    intercept_db: float
    slope_db: float
    carrier_slope_db: float
    shadowing_db: float
    decorrelation_m: float

    def loss_db(self, direct_m2: Tensor, carrier_hz: float) -> Tensor:
        at_1_m = self.intercept_db + self.carrier_slope_db * math.log10(carrier_hz / 1e9)
        return at_1_m + self.slope_db / 2 * direct_m2.log10()


class KFactor(NamedTuple):
    """The Rician K-factor of a link with LoS, which is Gaussian in dB."""

    mean_db: float
    spread_db: float
    decorrelation_m: float
    correlation_with_shadowing: float


@dataclass(frozen=True, kw_only=True)
class Tr38901:
    """One of the report's scenarios.

    Attributes:
        los_probability: a function of d and h.
        los_decorrelation_m: the correlation distance of whether a link has LoS.
        steeper_db: what a decade of D² adds to the loss beyond the breakpoint.
        per_user_height_db: what a metre of h above 1.5 m takes off the loss without LoS.
        ap_height_m, user_height_m: the defaults.
        valid_heights_m: the ranges of H and of h for which the formulas hold.
    """

    los: Law
    no_los: Law
    k_factor: KFactor
    los_probability: Callable[[Tensor, float], Tensor]
    los_decorrelation_m: float
    steeper_db: float = 0.0
    per_user_height_db: float = 0.0
    ap_height_m: float
    user_height_m: float
    valid_heights_m: tuple[tuple[float, float], tuple[float, float]]

    def losses_db(
        self, ground_m2: Tensor, carrier_hz: float, ap_m: float, user_m: float
    ) -> tuple[Tensor, Tensor]:
        """The path loss with LoS and without."""
        direct_m2 = (ground_m2 + (ap_m - user_m) ** 2).clamp_min(_LEAST_DISTANCE_M**2)
        with_los = self.los.loss_db(direct_m2, carrier_hz)
        if self.steeper_db:
            breakpoint_m = 4 * (ap_m - 1) * (user_m - 1) * carrier_hz / LIGHT_MPS
            beyond = direct_m2 / (breakpoint_m**2 + (ap_m - user_m) ** 2)
            with_los = with_los + self.steeper_db * beyond.clamp_min(1).log10()
        without = self.no_los.loss_db(direct_m2, carrier_hz)
        return with_los, with_los.maximum(without - self.per_user_height_db * (user_m - 1.5))

    def links(self, placed: Drops, network: NetworkKeys, stream: Stream) -> dict[str, Any]:
        """The gains, the K-factors if any link can have LoS, and the carrier and heights."""
        carrier_hz, ap_m, user_m = self._valid_sizes(network)
        aps, users, wrap_m = placed.ap_positions, placed.user_positions, placed.wrap_m
        assert aps is not None and users is not None
        kind = network.shadowing

        def chunk(part: slice) -> tuple[Tensor, Tensor | None]:
            def normal(source: Stream, kind: str, decorrelation_m: float) -> Tensor:
                return shadowing_of(
                    kind, aps[part], users[part], wrap_m, source[part], decorrelation_m
                )

            ground_m2 = squared_distance(aps[part], users[part], wrap_m)
            with_los, without = self.losses_db(ground_m2, carrier_hz, ap_m, user_m)
            # This is the other models' draw, so comparisons with them are paired.
            shadow = normal(stream, kind, self.no_los.decorrelation_m)
            gain_db = self.no_los.shadowing_db * shadow - without
            if network.line_of_sight == "never":
                return from_db(gain_db.clamp_max(0)), None

            # Whether a link has LoS is random even where shadowing is off.
            other_kind = "independent" if kind == "none" else kind
            state = normal(stream.child("state"), other_kind, self.los_decorrelation_m)
            has_los = torch.special.ndtr(state) < self.los_probability(safe_sqrt(ground_m2), user_m)
            has_los |= network.line_of_sight == "always"
            shadow = normal(stream.child("los"), kind, self.los.decorrelation_m)
            gain_db = torch.where(has_los, self.los.shadowing_db * shadow - with_los, gain_db)

            mean_db, spread_db, decorrelation_m, shared = self.k_factor
            shared *= kind != "none"
            own = normal(stream.child("k factor"), other_kind, decorrelation_m)
            k_db = mean_db + spread_db * (shared * shadow + math.sqrt(1 - shared**2) * own)
            return from_db(gain_db.clamp_max(0)), from_db(k_db) * has_los

        needed = 2 * shadowing_bytes(kind, aps.shape[1], users.shape[1], stream)
        gain, k_factor = in_chunks(chunk, len(aps), needed, aps.device)
        sizes = {"carrier_hz": carrier_hz, "ap_height_m": ap_m, "user_height_m": user_m}
        return {"gain": gain, "k_factor": k_factor, **sizes}

    def _valid_sizes(self, network: NetworkKeys) -> tuple[float, float, float]:
        """The carrier and the two heights. Warn of those that the report does not cover."""
        sizes = {
            "carrier_hz": network.carrier_hz or CARRIER_HZ,
            "ap_height_m": network.ap_height_m or self.ap_height_m,
            "user_height_m": network.user_height_m or self.user_height_m,
        }
        carrier_hz, ap_m, user_m = sizes.values()
        if self.steeper_db and min(ap_m, user_m) <= 1:
            raise InputError(
                f"propagation={network.propagation} measures heights from 1 m above the ground; "
                f"raise ap_height_m={ap_m:g} and user_height_m={user_m:g} above that"
            )
        ranges = _CARRIERS_HZ, *self.valid_heights_m
        for (name, value), (least, most) in zip(sizes.items(), ranges, strict=True):
            if not least <= value <= most:
                covered = f"{least:g}" if least == most else f"{least:g} to {most:g}"
                warnings.warn(
                    f"{name}={value:g} is outside what {network.propagation} was fitted for, which "
                    f"is {covered}; its formulas are used all the same",
                    stacklevel=1,
                )
        return carrier_hz, ap_m, user_m


def _street(ground_m: Tensor, reach_m: float) -> Tensor:
    near = 18 / ground_m.clamp_min(18)
    return near + (1 - near) * torch.exp(-ground_m / reach_m)


def _over_rooftops(ground_m: Tensor, user_m: float) -> Tensor:
    high = 1.25 * (max(user_m - 13, 0) / 10) ** 1.5
    boost = 1 + high * (ground_m / 100) ** 3 * torch.exp(-ground_m / 150)
    return (_street(ground_m, 63) * boost).clamp_max(1)


def _open_office(ground_m: Tensor, user_m: float) -> Tensor:
    near = torch.exp(-(ground_m - 5).clamp_min(0) / 70.8)
    return torch.where(ground_m <= 49, near, 0.54 * torch.exp(-(ground_m - 49) / 211.7))


SCENARIOS = {
    "tr38901_umi": Tr38901(
        los=Law(32.4, 21, 20, shadowing_db=4, decorrelation_m=10),
        no_los=Law(22.4, 35.3, 21.3, shadowing_db=7.82, decorrelation_m=13),
        k_factor=KFactor(9, 5, decorrelation_m=15, correlation_with_shadowing=0.5),
        los_probability=lambda ground_m, _: _street(ground_m, 36),
        los_decorrelation_m=50,
        steeper_db=9.5,
        per_user_height_db=0.3,
        ap_height_m=10.0,
        user_height_m=1.5,
        valid_heights_m=((10, 10), (1.5, 22.5)),
    ),
    "tr38901_uma": Tr38901(
        los=Law(28, 22, 20, shadowing_db=4, decorrelation_m=37),
        no_los=Law(13.54, 39.08, 20, shadowing_db=6, decorrelation_m=50),
        k_factor=KFactor(9, 3.5, decorrelation_m=12, correlation_with_shadowing=0),
        los_probability=_over_rooftops,
        los_decorrelation_m=50,
        steeper_db=9,
        per_user_height_db=0.6,
        ap_height_m=25.0,
        user_height_m=1.5,
        valid_heights_m=((25, 25), (1.5, 13)),  # above that, the report's breakpoint is random
    ),
    "tr38901_inh": Tr38901(
        los=Law(32.4, 17.3, 20, shadowing_db=3, decorrelation_m=10),
        no_los=Law(17.3, 38.3, 24.9, shadowing_db=8.03, decorrelation_m=6),
        k_factor=KFactor(7, 4, decorrelation_m=4, correlation_with_shadowing=0.5),
        los_probability=_open_office,
        los_decorrelation_m=10,
        ap_height_m=3.0,
        user_height_m=1.0,
        valid_heights_m=((0, math.inf), (0, math.inf)),
    ),
}
