"""The link: all that lies between an assignment and the users' SINRs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from cfgpu.backends.gpu import make_outer_products_work
from cfgpu.backends.memory import Part, in_chunks, of_drops
from cfgpu.core import tensors
from cfgpu.core.checks import InputError, one_of
from cfgpu.core.registry import YOUR_OWN, Registry, is_user_code
from cfgpu.core.system import System
from cfgpu.core.user_code import name_of, parameters
from cfgpu.link.ageing import is_ageing, warn_if_nobody_moves
from cfgpu.link.ap_selection.rules import ServingRule, serving_rule, valid_mask, valid_serving
from cfgpu.link.fading.channel import Channel
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.fading.registry import fading_of
from cfgpu.link.keys import LinkKeys
from cfgpu.link.power.rules import (
    DOWNLINK_POWERS,
    GIVEN,
    REVISIONS,
    UPLINK_POWERS,
    PowerRule,
    Revision,
)
from cfgpu.link.receivers.registry import PRECODERS, RECEIVERS
from cfgpu.link.receivers.user_receiver import scheme_of, valid_receiver
from cfgpu.link.scheme import Bounded, OperatingPoint, Scheme
from cfgpu.link.user_rule import RuleCall, is_user_rule, user_rule
from cfgpu.network.drops import Drops, valid_speeds

_PILOT_POWERS = ("full", "optimized")
# What a bound allows for the rounding of the SINRs, by the bytes of their dtype.
_ROUNDING = {4: 5e-5, 8: 1e-11}
_OWN_RECEIVER = "give a cfgpu.Receiver"


@dataclass(frozen=True)
class Direction:
    """All that differs between the uplink and the downlink.

    Attributes:
        share: its share of a coherence block's data samples.
        greatest_w: a transmitter's maximum power, in watts.
        valid_power: `(name, powers, gain)` checks powers that are given as numbers.
    """

    schemes: Registry[Scheme]
    powers: Registry[PowerRule]
    share: Callable[[System], float]
    greatest_w: Callable[[System], float]
    valid_power: Callable[[str, Any, Tensor], Tensor]


def _valid_user_powers(name: str, power: Any, gain: Tensor) -> Tensor:
    return tensors.powers(name, power, (len(gain), gain.shape[2]), "drops, users", gain)


def _valid_ap_powers(name: str, power: Any, gain: Tensor) -> Tensor:
    share = tensors.powers(name, power, gain.shape, "drops, aps, users", gain)
    used = share.detach().sum(2)
    fix = "an AP's fractions must sum to at most 1"
    tensors.refuse_unless(used <= 1 + tensors.RANGE_SLACK, f"the sum of {name}", used, fix)
    return share


DIRECTIONS = {
    "uplink": Direction(
        RECEIVERS,
        UPLINK_POWERS,
        share=lambda system: system.uplink_share,
        greatest_w=lambda system: system.data_power_w,
        valid_power=_valid_user_powers,
    ),
    "downlink": Direction(
        PRECODERS,
        DOWNLINK_POWERS,
        share=lambda system: 1 - system.uplink_share,
        greatest_w=lambda system: system.ap_power_w,
        valid_power=_valid_ap_powers,
    ),
}


@dataclass(frozen=True, eq=False)
class Link:
    """A fading model, a scheme, a power rule and a serving rule that go together.

    Attributes:
        keys: its settings. Powers and masks among them are tensors with a first axis of drops, and
            indexing the link selects drops from them. Users' own parts among them are callables.
        seed: the seed of the small-scale fading.
        is_aged: whether some user's channel ages within the block.
    """

    keys: LinkKeys
    seed: int
    direction: Direction
    fading: type[Channel]
    scheme: Scheme
    power: PowerRule
    serving: ServingRule
    is_aged: bool

    @classmethod
    def build(cls, keys: LinkKeys, drops: Drops, system: System, seed: int = 0) -> "Link":
        """Look up the parts that the keys name. Raises `InputError` if they do not go together."""
        make_outer_products_work(drops.gain.device)
        direction = DIRECTIONS[keys.link]
        keys = _with_tensors(keys, direction, drops)
        fading, scheme = fading_of(keys, drops, system), _scheme(keys, direction)
        if fading is not Rayleigh:
            scheme = scheme.beyond_rayleigh or scheme
        if issubclass(fading, scheme.not_for):
            raise _no_equivalent(keys, " under this fading")
        scheme.check(fading, system)
        warn_if_nobody_moves(keys, drops)
        if is_aged := is_ageing(keys, drops):
            scheme = _aged(keys, direction, scheme)
        power = _power_rule(keys, direction, scheme)
        serving = serving_rule(keys.serving)
        return cls(keys, seed, direction, fading, scheme, power, serving, is_aged)

    def __getitem__(self, which: slice | Tensor) -> "Link":
        keys = vars(self.keys).items()
        per_drop: dict[str, Any] = {name: v[which] for name, v in keys if isinstance(v, Tensor)}
        if not per_drop:
            return self
        return replace(self, keys=replace(self.keys, **per_drop))

    @property
    def wants_pilot_power(self) -> bool:
        """Whether the pilot powers are still to be optimised."""
        return self.keys.is_named("pilot_power", "optimized")

    @property
    def revisions(self) -> dict[str, Revision]:
        """Its power rule, in words, if that has changed since it was first released."""
        power, link = self.keys.power, self.keys.link
        revision = (
            REVISIONS.get((link, power, self.scheme.sampled)) if isinstance(power, str) else None
        )
        return {} if revision is None else {f"power={power} in the {link}": revision}

    @property
    def has_user_rules(self) -> bool:
        return callable(self.keys.power) or callable(self.keys.serving)

    @property
    def has_unmodelled_serving(self) -> bool:
        """Whether the serving sets follow the assignment in a way that no group model knows."""
        names = ("power_share", "search")
        return callable(self.keys.serving) or any(self.keys.is_named("serving", n) for n in names)

    def with_serving(self, mask: Tensor) -> "Link":
        """Return the link with a checked mask in place of its serving rule."""
        return replace(self, keys=replace(self.keys, serving=mask), serving=serving_rule(mask))

    def with_rules_applied(self, drops: Drops, system: System, pilots: Tensor | None) -> "Link":
        """Call the user's serving rule, then the power rule, and put their results in the keys."""
        if not self.has_user_rules:
            return self
        link, gain = self, drops.gain
        labels = pilots.argmax(-1) if pilots is not None and pilots.ndim == 3 else pilots
        if callable(rule := self.keys.serving):
            mask = RuleCall(rule, drops, labels, system, self.seed).result(gain.shape[1:])
            link = link.with_serving(valid_mask(f"{name_of(rule)}'s serving", mask, gain))
        if callable(rule := self.keys.power):
            serving = None
            if "serving" in parameters(rule):
                serving = link._channel(drops, system, pilots).mask
            shape = gain.shape[2:] if self.keys.link == "uplink" else gain.shape[1:]
            power = RuleCall(rule, drops, labels, system, self.seed, serving).result(tuple(shape))
            power = self.direction.valid_power(f"{name_of(rule)}'s power", power, gain)
            link = replace(link, keys=replace(link.keys, power=power))
        return link

    def check_has_samples(self, system: System) -> None:
        if system.uplink_share == 0 and self.direction.share(system) == 0:
            raise InputError(
                "uplink_share=0 leaves the uplink nothing; raise it or use link=downlink"
            )

    def channel(self, drops: Drops, system: System, pilots: Tensor | None = None) -> Channel:
        """The channel under hard or soft labels. Without labels, there is no contamination."""
        return self.with_rules_applied(drops, system, pilots)._channel(drops, system, pilots)

    def _channel(self, drops: Drops, system: System, pilots: Tensor | None) -> Channel:
        pilot_power = None
        if isinstance(self.keys.pilot_power, Tensor):
            pilot_power = self.keys.pilot_power.to(drops.gain.dtype)
        unserved = self.fading(drops, system, pilots, pilot_power, None, self.keys, self.seed)
        serving = self.serving(unserved)
        return unserved if serving is None else replace(unserved, serving=serving)

    def operating_point(
        self, drops: Drops, system: System, pilots: Tensor | None
    ) -> OperatingPoint:
        """The powers and SINRs of an assignment."""
        return self.in_chunks(self.operating_point_of, drops, system, pilots)

    def operating_point_of(self, channel: Channel) -> OperatingPoint:
        """The powers and SINRs of a channel, in the dtype of its gains."""
        return self.bounded_point_of(channel).point

    def bounded_point_of(self, channel: Channel) -> Bounded:
        """`operating_point_of`, with the bound that the power rule proves, if any."""
        (point, bound), dtype = self.power.apply(self.scheme, channel), channel.drops.gain.dtype
        if bound is not None:
            bound = bound.detach().to(dtype) * (1 + _ROUNDING[dtype.itemsize])
        return Bounded(OperatingPoint._make(values.to(dtype) for values in point), bound)

    def in_chunks(
        self, work: Callable[[Channel], Part], drops: Drops, system: System, pilots: Tensor | None
    ) -> Part:
        """Apply `work` to an assignment's channel, in chunks of drops that fit the memory."""
        if self.scheme.needs_labels and pilots is not None and pilots.ndim == 3:
            raise InputError(
                f"receiver={self.keys.receiver} needs hard labels; use mr or mr_lsfd with soft ones"
            )
        link = self.with_rules_applied(drops, system, pilots)  # once, on all the drops

        def chunk(part: slice) -> Part:
            return work(link[part].channel(drops[part], system, of_drops(pilots, part)))

        one_drop = link[:1].channel(drops[:1], system, of_drops(pilots, slice(1)))
        return in_chunks(chunk, len(drops), self.scheme.working_bytes(one_drop), drops.gain.device)

    def throughput(self, sinr: Tensor, system: System) -> Tensor:
        """B · share · (1 − τ/τc) · log2(1 + SINR), in bit/s (book, eq. 5.4)."""
        return self.bits_per_nat(system) * sinr.log1p()

    def bits_per_nat(self, system: System) -> float:
        """The throughput of a user with ln(1 + SINR) = 1."""
        data_share = self.time_share(system) * (1 - system.pilots / system.coherence_samples)
        return system.bandwidth_hz * data_share / math.log(2)

    def time_share(self, system: System) -> float:
        """This direction's share of the data samples. A share of 0 counts as 1, as in the book."""
        return self.direction.share(system) or 1.0


def is_offered(keys: LinkKeys) -> bool:
    """Whether the parts that the keys name exist and go together. Tensors are not checked."""
    direction = DIRECTIONS[keys.link]
    try:
        _power_rule(keys, direction, _scheme(keys, direction))
        if isinstance(keys.serving, str) and not is_user_rule(keys.serving):
            serving_rule(keys.serving)
        if isinstance(keys.pilot_power, str):
            one_of("pilot_power", keys.pilot_power, _PILOT_POWERS)
    except InputError:
        return False
    return True


def _with_tensors(keys: LinkKeys, direction: Direction, drops: Drops) -> LinkKeys:
    """Check the keys that may hold values for each drop, and make them tensors or callables."""
    gain, per_user = drops.gain, (len(drops), drops.users)
    checked: dict[str, Any] = {}
    if is_user_code(keys.receiver):
        checked["receiver"] = valid_receiver(keys.receiver)
    if is_user_rule(keys.power):
        checked["power"] = user_rule("power", keys.power)
    elif not isinstance(keys.power, str):
        checked["power"] = direction.valid_power("power", keys.power, gain)
    if isinstance(keys.pilot_power, str):
        one_of("pilot_power", keys.pilot_power, _PILOT_POWERS)
    else:
        checked["pilot_power"] = tensors.powers(
            "pilot_power", keys.pilot_power, per_user, "drops, users", gain
        )
    if is_user_rule(keys.serving):
        checked["serving"] = user_rule("serving", keys.serving)
    elif not isinstance(keys.serving, str):
        checked["serving"] = valid_serving(keys.serving, gain)
    if keys.speed_mps is not None:
        checked["speed_mps"] = valid_speeds(keys.speed_mps, gain[:, 0])
    return replace(keys, **checked) if checked else keys


def _aged(keys: LinkKeys, direction: Direction, scheme: Scheme) -> Scheme:
    is_sampled = _scheme(replace(keys, averaging="sampled"), direction).sampled
    if scheme.aged is None or (is_sampled and keys.averaging == "deterministic"):
        raise InputError(
            "averaging=deterministic has no form for channels that age; use averaging=sampled, or "
            "ageing=false"
        )
    return replace(scheme.aged, needs_labels=scheme.needs_labels, dual=scheme.dual)


def _scheme(keys: LinkKeys, direction: Direction) -> Scheme:
    if is_user_code(keys.receiver):
        scheme = scheme_of(valid_receiver(keys.receiver), keys.link)
    elif one_of("receiver", keys.receiver, RECEIVERS, otherwise=_OWN_RECEIVER) in direction.schemes:
        scheme = direction.schemes[keys.receiver]
    else:
        raise InputError(
            f"receiver={keys.receiver} is for the uplink; with link=downlink, choose from "
            f"{', '.join(direction.schemes)}"
        )
    if keys.averaging == "sampled" or not scheme.sampled:
        return scheme
    if scheme.deterministic is None:
        raise _no_equivalent(keys, "")
    return scheme.deterministic


def _no_equivalent(keys: LinkKeys, where: str) -> InputError:
    return InputError(
        f"averaging=deterministic has no accurate form for receiver={keys.receiver}{where}; "
        "use averaging=sampled"
    )


def _power_rule(keys: LinkKeys, direction: Direction, scheme: Scheme) -> PowerRule:
    is_named = isinstance(keys.power, str) and not is_user_rule(keys.power)
    rule, powers = GIVEN, direction.powers
    if is_named:
        rule = powers[one_of(powers.kind, keys.power, powers, otherwise=YOUR_OWN)]
    if not rule.offered_by(scheme):
        offered = [name for name, other in powers.items() if other.offered_by(scheme)]
        asked = f"power={keys.power}" if is_named else "a power for each link"
        raise InputError(
            f"{asked} is not offered with receiver={keys.receiver} in the {keys.link}; "
            f"set power to one of {', '.join(offered)}"
        )
    return rule
