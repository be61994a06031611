"""The power control for each value of `power=`, and the rules that need no SINR."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.core.registry import Registry
from cfgpu.link.fading.channel import Channel, is_audible
from cfgpu.link.power.rates import GOALS
from cfgpu.link.scheme import Bounded, Scheme
from cfgpu.numerics.safe_math import divide_where, safe_sqrt


def fractional_power(channel: Channel) -> Float[Tensor, "drops users"]:
    """η[k] = b[k]^v over the greatest b^v among the users who share an AP with k.

    b[k] is the sum of k's gains to its serving APs (Demir, Björnson and Sanguinetti 2021).
    """
    strength = channel.strength()
    heard = channel.heard & is_audible(strength)
    level = channel.keys.fractional_exponent * torch.where(heard, strength, 1).log()
    others = level.where(heard, -torch.inf)[:, None]
    if channel.serving is not None:
        others = others.where(channel.neighbours() > 0, -torch.inf)
    return (level - others.amax(-1).maximum(level)).exp() * heard


def downlink_shares(channel: Channel, rule: str) -> Float[Tensor, "drops aps users"]:
    """Each AP splits all its power among its users in proportion to β^v (book, eq. 7.47).

    v is 1/2 under "proportional", 0 under "equal", and `fractional_exponent` under "fractional".
    """
    if rule == "proportional":
        weight = safe_sqrt(channel.snr)
    else:
        exponent = channel.keys.fractional_exponent if rule == "fractional" else 0
        is_on = (channel.mask > 0) & (channel.snr > 0) & channel.heard[:, None]
        level = (exponent * channel.snr.where(is_on, 1).log()).where(is_on, -torch.inf)
        weight = (level - level.detach().amax(2, keepdim=True).nan_to_num(neginf=0)).exp()
    weight = channel.served(weight) * channel.heard[:, None]
    total = weight.sum(2, keepdim=True)
    share = divide_where(weight, total, total > 0)
    if channel.is_softly_served:  # an AP's power fades out with its last user
        share = share * channel.served(channel.heard[:, None]).amax(2, keepdim=True)
    return share


@dataclass(frozen=True, kw_only=True)
class PowerRule:
    """How the data powers are chosen.

    Attributes:
        apply: chooses them, and gives the SINRs and any bound.
        offered_by: whether a scheme has what the rule needs.
        fixed: the powers alone, for a rule that sets them without looking at any SINR.
    """

    apply: Callable[[Scheme, Channel], Bounded]
    offered_by: Callable[[Scheme], bool]
    fixed: Callable[[Channel], Tensor] | None = None


def _fixed(powers: Callable[[Channel], Tensor]) -> PowerRule:
    def apply(scheme: Scheme, channel: Channel) -> Bounded:
        assert scheme.at_power is not None
        return Bounded(scheme.at_power(channel, powers(channel)))

    return PowerRule(
        apply=apply, offered_by=lambda scheme: scheme.at_power is not None, fixed=powers
    )


def _by_scheme(field: str, rule: str) -> PowerRule:
    """The rule that this function of a scheme implements under this name."""
    return PowerRule(
        apply=lambda scheme, channel: Bounded(getattr(scheme, field)(rule, channel)),
        offered_by=lambda scheme: getattr(scheme, field) is not None,
    )


def _by_gains(rule: str) -> PowerRule:
    return replace(_by_scheme("by_gains", rule), fixed=partial(downlink_shares, rule=rule))


def _max_min(scheme: Scheme, channel: Channel) -> Bounded:
    assert scheme.max_min is not None
    return scheme.max_min(channel)


GIVEN = _fixed(lambda channel: channel.keys.power)
MAX_MIN = PowerRule(apply=_max_min, offered_by=lambda scheme: scheme.max_min is not None)
FOR_RATES: dict[str, PowerRule] = {goal: _by_scheme("at_best", goal) for goal in GOALS}
_PROPORTIONAL = _by_gains("proportional")

UPLINK_POWERS = Registry(
    "power",
    {
        "max_min": MAX_MIN,
        "full": _fixed(lambda channel: torch.ones_like(channel.drops.gain[:, 0])),
        "fractional": _fixed(fractional_power),
        **FOR_RATES,
    },
)
DOWNLINK_POWERS = Registry(
    "downlink power",
    {
        "max_min": MAX_MIN,
        "proportional": _PROPORTIONAL,
        "full": _PROPORTIONAL,
        "equal": _by_gains("equal"),
        "fractional": _by_gains("fractional"),
        **FOR_RATES,
    },
)


class Revision(NamedTuple):
    """A rule's version, if it is above 1, and what has changed."""

    version: int
    reason: str


_OTHER_DRAWS = "now chooses its powers on other draws of the fading than those that judge them"
# By link, rule and whether the scheme is sampled. Raise a version when its results change, so that
# stored ones are not reused.
REVISIONS = {
    ("downlink", "max_min", False): Revision(2, "now finds the proved optimum"),
    ("downlink", "max_min", True): Revision(2, f"now finds the optimum, and {_OTHER_DRAWS}"),
    ("uplink", "max_min", True): Revision(3, _OTHER_DRAWS),
    ("uplink", "sum_rate", True): Revision(3, f"now ends at a local optimum, and {_OTHER_DRAWS}"),
}
