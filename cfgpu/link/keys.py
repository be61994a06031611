"""The link's keywords and their defaults, which every function and command shares."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeVar

from cfgpu.core.checks import one_of
from cfgpu.core.settings import Settings, key

Function = TypeVar("Function", bound=Callable[..., Any])
# The keys that only some rules read.
_READ_BY = {
    "serving_share": ("serving", ("gain_share", "power_share", "search")),
    "serving_threshold_db": ("serving", ("threshold", "search")),
    "ap_load": ("serving", ("strongest_users", "competitive", "search")),
    "strong_share": ("receiver", ("pzf", "ppzf")),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class LinkKeys(Settings):
    """`core.keywords.LinkKeywords` describes the keys."""

    power: Any = key("max_min")
    pilot_power: Any = key("full")
    serving: Any = key("all", "Serving APs per user")
    receiver: Any = key("mr")
    link: Literal["uplink", "downlink"] = key("uplink")
    fractional_exponent: float = key(-0.5, "Exponent of fractional power control")
    realisations: int = key(200, "Realisations of the fading", least=1)
    averaging: Literal["sampled", "deterministic"] = key("sampled")
    fading: Any = key(None)
    known_phase: bool = key(True)
    asd_azimuth_deg: float = key(15.0, "Angular spread in azimuth", "°", least=0, most=360)
    asd_elevation_deg: float = key(15.0, "Angular spread in elevation", "°", least=0, most=360)
    antenna_spacing_wavelengths: float = key(
        0.5, "Antenna spacing", "wavelengths", above=0, most=10
    )
    height_difference_m: float = key(10.0, "Height of the APs above the users", "m", least=0)
    serving_share: float = key(0.95, "Share that the serving APs hold", above=0, most=1)
    serving_threshold_db: float = key(15.0, "Threshold below the strongest AP", "dB", least=0)
    ap_load: int | None = key(None, "Users per AP", least=1)
    strong_share: float = key(0.95, "Share that the strong users hold", above=0, most=1)
    speed_mps: Any = key(None, "Speed", "m/s")
    carrier_hz: float | None = key(None, "Carrier", "Hz", least=1e6)
    sample_s: float = key(5e-6, "Duration of a sample", "s", above=0, most=1)
    ageing: bool = key(True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.is_named("serving", "book"):  # the name under which DCC was first released
            object.__setattr__(self, "serving", "dcc")

    def is_named(self, key: str, name: str) -> bool:
        """Whether a key that may also hold a tensor holds this name."""
        value = getattr(self, key)
        return isinstance(value, str) and value == name


def link_keys(keywords: Mapping[str, Any]) -> LinkKeys:
    """Build `LinkKeys` from a function's keywords. None stands for the default."""
    for name in keywords:
        one_of("keyword", name, LinkKeys.__dataclass_fields__)
    keys = LinkKeys(**{name: value for name, value in keywords.items() if value is not None})
    warn_of_unread_keys([keys])
    return keys


def warn_of_unread_keys(links: Sequence[LinkKeys]) -> None:
    """Warn of a rule's constant that is set, if no link that sets it has a rule that reads it."""
    for name, (rule, readers) in _READ_BY.items():
        changed = [link for link in links if getattr(link, name) != getattr(LinkKeys, name)]
        if changed and not any(link.is_named(rule, r) for link in changed for r in readers):
            warnings.warn(
                f"{name} changes nothing here; it is for {rule}={' or '.join(readers)}",
                stacklevel=4,
            )


def shows_link_keywords(function: Function) -> Function:
    """List the link's keywords, with their defaults, in the signature that `help` shows."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    keywords = [
        inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for field in fields(LinkKeys)
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*named, *keywords, rest])
    return function
