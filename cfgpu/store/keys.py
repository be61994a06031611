"""All keys of a scenario, collected from the classes that declare them. Imports no torch."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from cfgpu.core.checks import LARGEST_SEED
from cfgpu.core.settings import Settings, key
from cfgpu.core.system import System
from cfgpu.following.keys import FollowKeys, TrackKeys
from cfgpu.link.keys import LinkKeys
from cfgpu.network.keys import InputKeys, Knowledge, NetworkKeys


@dataclass(frozen=True, kw_only=True)
class Seed(Settings):
    """The seed of the drops, the methods and the fading."""

    seed: int = key(0, "Seed", least=0, most=LARGEST_SEED)


@dataclass(frozen=True, kw_only=True)
class ObjectiveKey(Settings):
    """The objective, for the methods that optimise rates."""

    objective: Any = key("sum_rate")


@dataclass(frozen=True, kw_only=True)
class Density(Settings):
    """Sets `aps` and `side_m` from `users`, so that a network can grow at a fixed density."""

    aps_per_user: float | None = key(None, "APs per user", above=0)
    users_per_km2: float | None = key(None, "Users per km²", above=0)


# A command's YAML file includes each group as `shared/<name>`. A sweep's axes have this order.
GROUPS: dict[str, type[Settings]] = {
    "network": NetworkKeys,
    "seed": Seed,
    "system": System,
    "link": LinkKeys,
    "aim": ObjectiveKey,
    "knowledge": Knowledge,
    "density": Density,
    "tracks": TrackKeys,
    "following": FollowKeys,
    "input": InputKeys,
}
KEYS = {declared.name: declared for group in GROUPS.values() for declared in fields(group)}
# In a command, the default of `users` depends on the input file.
DEFAULTS: dict[str, Any] = {name: field.default for name, field in KEYS.items()} | {"users": None}
# The keys that can be an axis of a sweep: all but those that describe a file.
AXIS_KEYS = tuple(name for name in KEYS if name not in InputKeys.__dataclass_fields__)
# The random model's keys, which an input file replaces.
REPLACED_BY_INPUT = tuple(
    declared.name
    for declared in (*fields(NetworkKeys), *fields(Density))
    if declared.name not in ("users", "carrier_hz")  # the link reads the carrier too
)


def together_axes(config: Mapping[str, Any]) -> list[str]:
    """Return the axes that `together=` names, whose values change in step."""
    return as_list(config.get("together") or [])


def as_list(value: Any) -> list[Any]:
    """Return a setting that takes one value, a list or None as a list."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]
