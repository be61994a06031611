"""One point of a sweep, and the points that a configuration spans."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from cfgpu.base.checks import InputError, number, one_of, positive, valid_seed, whole_number
from cfgpu.base.system import System
from cfgpu.experiment.source import SYSTEM_KEYS, default_users, system_of
from cfgpu.link.evaluation import check_model
from cfgpu.link.serving import check_rule
from cfgpu.network.drops import Drops, check_scenario
from cfgpu.network.knowledge import valid_errors
from cfgpu.network.sampling import draw_from_site, sample_drops

SAMPLING_KEYS = ("aps", "users", "side_m", "propagation", "shadowing", "layout", "seed")
_LINK_KEYS = ("serving", "receiver", "link", "fractional_exponent", "realisations", "seed")
KNOWLEDGE_KEYS = ("position_error_m", "gain_error_db")
_DENSITY_KEYS = ("aps_per_user", "users_per_km2")
# Every key that can be an axis.
SCENARIO_KEYS = tuple(
    dict.fromkeys(
        (
            *SAMPLING_KEYS,
            *SYSTEM_KEYS,
            "power",
            "pilot_power",
            *_LINK_KEYS,
            *KNOWLEDGE_KEYS,
            *_DENSITY_KEYS,
        )
    )
)
_DEFAULT_DROPS = 2000


@dataclass(frozen=True, eq=False)
class Scenario:
    """A value for each of SCENARIO_KEYS, how many drops to run, and the user's site if any."""

    settings: dict[str, Any]
    drops: int
    site: Drops | None

    @cached_property
    def system(self) -> System:
        return system_of(self.settings)

    @property
    def link_options(self) -> dict[str, Any]:
        """The keywords of `evaluate`."""
        return {key: self.settings[key] for key in ("power", *_LINK_KEYS)}

    @property
    def method_options(self) -> dict[str, Any]:
        """The keywords of `solve`."""
        return {key: self.settings[key] for key in ("seed", "power", *KNOWLEDGE_KEYS)}

    def drop_bytes(self, dtype: torch.dtype) -> int:
        """About how much memory it takes to assign and evaluate one drop."""
        aps, users = self.settings["aps"], self.settings["users"]
        return 6 * users * (aps + users) * dtype.itemsize

    def draw(self, first: int, count: int, device: Any, dtype: Any) -> Drops:
        if self.site is None:
            sampling = {key: self.settings[key] for key in SAMPLING_KEYS}
            return sample_drops(count, first=first, device=device, dtype=dtype, **sampling)
        users, seed = self.settings["users"], self.settings["seed"]
        return draw_from_site(self.site, count, users, seed=seed, first=first).to(device, dtype)

    def check(self) -> None:
        """Refuse what would fail later."""
        settings = self.settings
        valid_seed(settings["seed"])
        check_model(self.system, settings["link"], settings["receiver"], str(settings["power"]))
        check_rule(settings["serving"])
        whole_number("realisations", settings["realisations"])
        number("fractional_exponent", settings["fractional_exponent"])
        valid_errors(settings["position_error_m"], settings["gain_error_db"])
        optimised = one_of("pilot_power", settings["pilot_power"], ("full", "optimized")) != "full"
        if optimised and (settings["link"], settings["receiver"]) != ("uplink", "mr"):
            raise InputError(
                "pilot_power=optimized is offered for link=uplink with receiver=mr; "
                "use those, or pilot_power=full"
            )
        check_scenario(self.draw(0, 1, "cpu", torch.float32), self.system)


def axes_of(config: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The settings that were given as lists."""
    axes = {key: config[key] for key in SCENARIO_KEYS if _is_axis(key, config.get(key))}
    for key, values in axes.items():
        if not values or any(value in values[:i] for i, value in enumerate(values)):
            raise InputError(f"{key}={values} must list at least one value, and each once")
    return axes


def points_of(config: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Every combination of the axes' values, the last axis fastest."""
    axes, fixed = axes_of(config), {key: config.get(key) for key in SCENARIO_KEYS}
    return [
        fixed | dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
    ]


def scenario_at(
    point: Mapping[str, Any], config: Mapping[str, Any], site: Drops | None
) -> Scenario:
    """Fill in what follows from other settings."""
    settings = dict(point)
    users = default_users(site) if point["users"] is None else whole_number("users", point["users"])
    settings["users"] = users
    if point["aps_per_user"] is not None:
        settings["aps"] = max(1, round(users * positive("aps_per_user", point["aps_per_user"])))
    if point["users_per_km2"] is not None:
        settings["side_m"] = 1e3 * math.sqrt(
            users / positive("users_per_km2", point["users_per_km2"])
        )
    settings["aps"] = whole_number("aps", settings["aps"]) if site is None else site.aps

    drops = config.get("drops")
    if drops is None:
        drops = len(site) if site is not None and users == site.users else _DEFAULT_DROPS
    drops = whole_number("drops", drops)
    if config.get("user_budget") is not None:
        drops = min(drops, -(-whole_number("user_budget", config["user_budget"]) // users))
    return Scenario(settings, drops, site)


def _is_axis(key: str, value: Any) -> bool:
    """A list, unless it is a layout's AP coordinates."""
    if not isinstance(value, list):
        return False
    is_point = [
        isinstance(item, list) and not any(isinstance(x, list) for x in item) for item in value
    ]
    return key != "layout" or not value or not all(is_point)
