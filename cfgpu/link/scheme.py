"""The interface of a receiver or a precoder, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Bool, Float
from torch import Tensor

from cfgpu.numerics import linalg
from cfgpu.numerics.safe_math import divide_where


@dataclass(frozen=True, eq=False)
class Coupling:
    """F and u of SINR = η / (Fη + u): how users interfere, in the form that power control needs.

    A user whom no AP hears has u = 0, and a row and a column of zeros in F.
    """

    matrix: Float[Tensor, "drops users users"]
    noise: Float[Tensor, "drops users"]

    @property
    def heard(self) -> Bool[Tensor, "drops users"]:
        return self.noise > 0

    def interference(self, power: Float[Tensor, "drops users"]) -> Float[Tensor, "drops users"]:
        """Fη + u."""
        return linalg.product(power[:, None], self.matrix.mT).squeeze(1) + self.noise

    def sinr(self, power: Float[Tensor, "drops users"]) -> Float[Tensor, "drops users"]:
        return divide_where(power, self.interference(power), self.heard)

    def scaled_to(self, sinr: Tensor, power: Tensor) -> "Coupling":
        """Scale each user's row, so that these powers give these SINRs."""
        scale = divide_where(self.sinr(power), sinr, sinr > 0) + (sinr <= 0)
        return Coupling(self.matrix * scale[..., None], self.noise * scale)


class OperatingPoint(NamedTuple):
    """The powers in use, which are zero for users whom no AP hears, and the SINRs that they give.

    A power is a fraction of the maximum: each user's in the uplink, and each AP's for each user in
    the downlink.
    """

    power: Float[Tensor, "drops *aps users"]
    sinr: Float[Tensor, "drops users"]


class Bounded(NamedTuple):
    """An operating point, and an SINR that no powers can give to all users at once, if proved."""

    point: OperatingPoint
    bound: Float[Tensor, "drops"] | None = None


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """Turns a channel into SINRs. Each function takes a channel.

    Attributes:
        at_power: the operating point at given powers.
        working_bytes: about how much memory one drop takes.
        max_min: the operating point under max-min power control, if it offers that.
        at_best: the same for the goal "sum_rate" or "log_rate", which it takes first.
        by_gains: the same for a precoder's "proportional", "fractional" or "equal" rule.
        coupling: F and u, if they do not depend on the powers.
        linearised: F and u if they do, as a function of the powers that the combiners are made for.
        is_group_model_exact: whether a user's SINR at fixed powers depends on its own group alone.
        dual: for a scheme with no group model, the receiver whose model a search uses.
        sampled: whether it draws small-scale fading.
        needs_labels: whether it needs hard labels, and takes no soft assignment.
        beyond_rayleigh: the scheme for the other fading models, if this one is for Rayleigh alone.
        aged: the scheme for users whose channels age within the block, if it offers that.
        deterministic: an approximation of it that draws nothing.
        not_for: the fading models under which this approximation is too inaccurate to offer.
        check: `(fading, system)` raises an error if the scheme does not apply.
    """

    at_power: Callable[[Any, Tensor], OperatingPoint] | None
    working_bytes: Callable[[Any], float]
    max_min: Callable[[Any], Bounded] | None = None
    at_best: Callable[[Any, Any], OperatingPoint] | None = None
    by_gains: Callable[[str, Any], OperatingPoint] | None = None
    coupling: Callable[[Any], Coupling] | None = None
    linearised: Callable[[Any], Callable[[Tensor], Coupling]] | None = None
    is_group_model_exact: bool = False
    dual: str | None = None
    sampled: bool = False
    needs_labels: bool = False
    beyond_rayleigh: "Scheme | None" = None
    aged: "Scheme | None" = None
    deterministic: "Scheme | None" = None
    not_for: tuple[type, ...] = ()
    check: Callable[[Any, Any], None] = lambda fading, system: None
