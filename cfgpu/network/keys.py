"""The settings of a network: its random model, a user's file, and what methods know of it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from cfgpu.core.settings import Settings, key

LIGHT_MPS = 299_792_458.0
CARRIER_HZ = 2e9  # where none is given


@dataclass(frozen=True, kw_only=True)
class NetworkKeys(Settings):
    """The settings of random drops. `sample_drops` describes them."""

    aps: int = key(100, "APs, $M$", least=1)
    users: int = key(40, "Users, $K$", least=1)
    side_m: float = key(1000.0, "Side of the area", "m", above=0)
    propagation: Any = key("three_slope")
    shadowing: Literal["independent", "correlated", "users", "none"] = key("independent")
    layout: Any = key("uniform")
    carrier_hz: float | None = key(None, "Carrier", "Hz", least=1e6)
    ap_height_m: float | None = key(None, "Height of the APs", "m", above=0)
    user_height_m: float | None = key(None, "Height of the users", "m", above=0)
    line_of_sight: Literal["random", "always", "never"] = key("random")


def warn_of_unread_sizes(networks: Sequence[NetworkKeys], *, is_moving: bool) -> None:
    """Warn of a key of the TR 38.901 models that is set, if none of these networks has one."""
    if any(str(network.propagation).startswith("tr38901") for network in networks):
        return
    carrier = () if is_moving else ("carrier_hz",)  # ageing reads it too
    for name in (*carrier, "ap_height_m", "user_height_m", "line_of_sight"):
        if any(getattr(network, name) != getattr(NetworkKeys, name) for network in networks):
            warnings.warn(
                f"{name} does not change these gains; it does under propagation=tr38901_umi, "
                "tr38901_uma or tr38901_inh",
                stacklevel=3,
            )


@dataclass(frozen=True, kw_only=True)
class Knowledge(Settings):
    """Standard deviations of the errors in what a method sees."""

    position_error_m: float = key(0.0, "Position error", "m", least=0)
    gain_error_db: float = key(0.0, "Gain error", "dB", least=0, most=100)


@dataclass(frozen=True, kw_only=True)
class InputKeys(Settings):
    """The path of a user's file of gains, and the options of `read_drops`, which checks them."""

    input: Any = None
    units: Any = None
    rows: Any = None
    missing: Any = None
    variable: Any = None
    transmit_power_dbm: Any = None
    offset_db: Any = None
    ap_positions: Any = None
    user_positions: Any = None
    setup: Any = None
    wrap_m: Any = None
    axes: Any = None
    ignore: Any = None
    links: Any = None
    encoding: Any = None
    position_units: Any = None
