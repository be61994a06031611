"""A scenario is one point of a sweep. Build the scenarios of a configuration, and read `input=`."""

import itertools
import logging
import math
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cfgpu.assignment.problem import Problem
from cfgpu.backends.memory import require_memory
from cfgpu.core.checks import InputError, check_point_count, one_of, whole_number
from cfgpu.core.files import file_digest
from cfgpu.core.system import System
from cfgpu.following.keys import FollowKeys, TrackKeys
from cfgpu.following.tracks import MODELS, Movement
from cfgpu.io.paths import input_files
from cfgpu.link.keys import LinkKeys
from cfgpu.link.link import Link
from cfgpu.link.objectives import OBJECTIVES, Objective
from cfgpu.link.receivers.registry import RECEIVERS
from cfgpu.network.drops import Drops, check_drops
from cfgpu.network.keys import InputKeys, Knowledge, NetworkKeys
from cfgpu.network.sampling import draw_from_site, drawing_bytes, sample_network
from cfgpu.store.keys import (
    AXIS_KEYS,
    DEFAULTS,
    REPLACED_BY_INPUT,
    Density,
    Seed,
    as_list,
    together_axes,
)

_DEFAULT_DROPS = 2000
# A file with more positions than this is a pool to draw users from, not one network.
_MAX_USERS_OF_ONE_NETWORK = 128
_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """Everything that a method's results depend on, apart from the method.

    Attributes:
        site: the drops of the user's file, which replace the random model.
        movement: how the users move, if each drop is a track.
        drops: how many drops to run.
        record: the same settings by key, as the user wrote them, for storing.
    """

    network: NetworkKeys
    system: System
    link: LinkKeys
    objective: Objective
    knowledge: Knowledge
    seed: int
    site: Drops | None
    movement: Movement | None
    following: FollowKeys
    drops: int
    record: dict[str, Any]

    @property
    def networks(self) -> int | None:
        """The number of setups in the file if the drops repeat them, or else None."""
        if self.site is None or self.drops <= len(self.site):
            return None
        is_one_pool = len(self.site) == 1 and self.network.users < self.site.users
        return None if is_one_pool else len(self.site)

    @property
    def is_approximate(self) -> bool:
        """Whether a deterministic equivalent replaces the average over the fading."""
        scheme = RECEIVERS.get(self.link.receiver)
        return self.link.averaging == "deterministic" and scheme is not None and scheme.sampled

    def problem(self, drops: Drops) -> Problem:
        link = Link.build(self.link, drops, self.system, self.seed)
        return Problem(drops, self.system, link, self.objective)

    def drop_bytes(self, dtype: torch.dtype) -> int:
        """Estimate the memory needed to assign and evaluate one drop."""
        aps, users = self.network.aps, self.network.users
        return 6 * users * (aps + users) * dtype.itemsize

    def require_memory_for(self, count: int, dtype: torch.dtype, setting: str) -> None:
        """Raise if `count` drops, which this setting asks for at once, cannot be drawn."""
        needed = count * drawing_bytes(self.network, dtype)
        require_memory(needed, torch.device("cpu"), setting, "lower it")

    def draw(self, first: int, count: int, device: Any, dtype: Any) -> Drops:
        """Return `count` drops from number `first` on. Of tracks, it is the first step."""
        if self.movement is not None:
            return self.movement.draw(count, self.seed, first, device, dtype)[0]
        if self.site is None:
            return sample_network(self.network, count, self.seed, first, device, dtype)
        drawn = draw_from_site(self.site, count, self.network.users, seed=self.seed, first=first)
        return drawn.to(device, dtype)

    def check(self, dtype: torch.dtype, **objective: Any) -> None:
        """Raise now for settings that would fail later, under a method's `objective` if given."""
        drop = self.draw(0, 1, "cpu", dtype)
        check_drops(drop, self.system)
        for key, value in vars(self.link).items():
            is_many = isinstance(value, list if key in ("power", "serving") else list | dict)
            if is_many or (value is None and DEFAULTS[key] is not None):
                raise InputError(f"{key}={value} is not valid; give one name or number")
        problem = self.problem(drop).with_objective(**objective)
        problem.link.check_has_samples(self.system)
        problem.value_at(torch.ones_like(drop.gain[:, 0]))

    def trial(self, dtype: torch.dtype) -> tuple[Problem, Tensor]:
        """Return a few drops and some labels, on which to try users' code before the work."""
        # Their number differs from M and K, so that a wrong axis shows in the shape.
        count = next(n for n in (2, 3, 4) if n not in (self.network.users, self.network.aps))
        problem = self.problem(self.draw(0, count, "cpu", dtype))
        return problem, problem.pilots_in_turn()

    def with_link(self, keys: Mapping[str, Any]) -> "Scenario":
        """Return the scenario with other values for these keys of the link."""
        if self.movement is not None and "speed_mps" in keys:
            raise InputError("speed_mps moves the users of all methods; make it an axis instead")
        record = self.record | dict(keys)
        return replace(self, link=_link_at(record, self.movement), record=record) if keys else self


def scenario_at(point: Mapping[str, Any], site: Drops | None) -> Scenario:
    """Check the settings at one point, and fill in the values that follow from them."""
    record = {key: point.get(key, DEFAULTS[key]) for key in AXIS_KEYS}
    movement = _movement_at(record, site, point.get("encoding"))
    if movement is not None and movement.trace is not None:
        record["users"] = movement.network.users
    record |= _sizes(record, site)
    network = NetworkKeys.picked_from(record)
    return Scenario(
        network=network,
        system=System.picked_from(record),
        link=_link_at(record, movement),
        objective=Objective(OBJECTIVES.resolve(record["objective"])),
        knowledge=Knowledge.picked_from(record),
        seed=Seed.picked_from(record).seed,
        site=site,
        movement=movement,
        following=FollowKeys.picked_from(record),
        drops=_drop_count(point, network.users, site),
        record=record,
    )


def _movement_at(record: dict[str, Any], site: Drops | None, encoding: Any) -> Movement | None:
    """`time_steps` or a trace makes each drop a track. Fill in the record's steps then."""
    if record["time_steps"] is None and record["mobility"] in MODELS:
        for key in (*vars(TrackKeys()), *vars(FollowKeys())):
            if record[key] != DEFAULTS[key]:
                raise InputError(f"{key}={record[key]} is for users who move; set time_steps too")
        return None
    if site is not None:
        raise InputError("the gains of input= cannot move; leave out input, or time_steps")
    sized = record | _sizes(record, site) | {"users": record["users"], "encoding": encoding}
    movement = Movement.of({key: value for key, value in sized.items() if value != DEFAULTS[key]})
    record |= {"time_steps": movement.keys.time_steps, "step_s": movement.keys.step_s}
    record["side_m"] = movement.network.side_m
    return movement


def _link_at(record: Mapping[str, Any], movement: Movement | None) -> LinkKeys:
    """Tracks carry each user's speed at each step, which the key must not replace."""
    keys = LinkKeys.picked_from(record)
    return keys if movement is None else replace(keys, speed_mps=None)


def _sizes(record: Mapping[str, Any], site: Drops | None) -> dict[str, Any]:
    """Return the sizes that follow from a density or from the input file."""
    is_one_network = site is not None and site.users <= _MAX_USERS_OF_ONE_NETWORK
    default = site.users if site is not None and is_one_network else NetworkKeys.users
    users = default if record["users"] is None else NetworkKeys(users=record["users"]).users
    sizes: dict[str, Any] = {"users": users}
    density = Density.picked_from(record)
    if density.aps_per_user is not None:
        sizes["aps"] = max(1, round(users * density.aps_per_user))
    if density.users_per_km2 is not None:
        sizes["side_m"] = 1e3 * math.sqrt(users / density.users_per_km2)
    if site is not None:
        sizes["aps"] = site.aps
    return sizes


def _drop_count(point: Mapping[str, Any], users: int, site: Drops | None) -> int:
    default = len(site) if site is not None and users == site.users else _DEFAULT_DROPS
    drops = default if point.get("drops") is None else whole_number("drops", point["drops"])
    if point.get("user_budget") is None:
        return drops
    return min(drops, math.ceil(whole_number("user_budget", point["user_budget"]) / users))


def points_of(config: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return every combination of the axes' values, with the last axis changing fastest.

    The axes in `together=` count as one axis.
    """
    axes, together = axes_of(config), together_axes(config)
    for name in together:
        one_of("axis in together", name, axes, otherwise="give it a list of values")
    joined = tuple(name for name in axes if name in together)
    groups = dict.fromkeys(joined if name in joined else (name,) for name in axes)
    check_point_count(math.prod(len(axes[names[0]]) for names in groups))
    combinations = itertools.product(*(_steps(names, axes) for names in groups))
    return [dict(ChainMap(*steps, dict(config))) for steps in combinations]


def _steps(names: tuple[str, ...], axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    listed = " and ".join(f"{name}={axes[name]}" for name in names)
    if len({len(axes[name]) for name in names}) > 1:
        raise InputError(f"{listed} move together, so they must list as many values each")
    steps = [{name: axes[name][i] for name in names} for i in range(len(axes[names[0]]))]
    if not steps or len(set(map(_comparable, steps))) < len(steps):
        raise InputError(f"{listed} must list at least one value, and each once")
    return steps


def _comparable(step: Mapping[str, Any]) -> tuple[Any, ...]:
    return tuple(
        repr(value) if isinstance(value, list | dict) else value for value in step.values()
    )


def axes_of(config: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the swept keys, each with its list of values."""
    return {key: config[key] for key in AXIS_KEYS if _is_axis(key, config.get(key))}


def _is_axis(key: str, value: Any) -> bool:
    """A list is an axis, unless it holds the AP coordinates of a layout."""
    if not isinstance(value, list):
        return False
    is_point = [
        isinstance(item, list) and not any(isinstance(x, list) for x in item) for item in value
    ]
    return key != "layout" or not value or not all(is_point)


def read_site(point: Mapping[str, Any], *, quiet: bool = False) -> Drops | None:
    """Read the drops of `input=`, if it is set."""
    keys = vars(InputKeys.picked_from(point))
    options = {key: value for key, value in keys.items() if value is not None}
    if "input" not in options:
        if any(trace not in MODELS for trace in as_list(point.get("mobility"))):
            options.pop("encoding", None)  # it is the trace's
        if options:
            raise InputError(f"{next(iter(options))}= describes a file; set input=FILE too")
        return None
    from cfgpu.io.reading import read_drops  # SciPy and HDF5 are slow to import

    path = source_of(options.pop("input"))
    return read_drops(path, system=System.picked_from(point), quiet=quiet, **options)


def site_digest(config: Mapping[str, Any]) -> list[str]:
    """Return the hashes of the input files."""
    gains = [] if config.get("input") is None else input_files(source_of(config["input"]))
    # With several files, their names decide the order of the APs.
    names = [file.name for file in gains] if gains[1:] else []
    files = [*gains, *(config.get(key) for key in ("ap_positions", "user_positions", "start"))]
    files += [trace for trace in as_list(config.get("mobility")) if trace not in MODELS]
    # Positions may also be named as a variable or a sheet of the gains' file.
    paths = [Path(file).expanduser() for file in files if isinstance(file, str | Path)]
    return [file_digest(path) for path in paths if path.is_file()] + names


def source_of(setting: Any) -> str | list[str]:
    """Return `input=` as a path or a list of paths, even if it looks like a number."""
    return [str(path) for path in setting] if isinstance(setting, list) else str(setting)


def warn_of_replaced_keys(config: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """Warn of settings that have no effect because an input file or a density replaces them."""
    changed = [key for key in REPLACED_BY_INPUT if config.get(key) != defaults.get(key)]
    settings = [f"{key}={config[key]}" for key in changed]
    if config["input"] is not None and settings:
        _log.warning("Ignoring %s: input= replaces the random model.", ", ".join(settings))
    for key, density in (("aps", "aps_per_user"), ("side_m", "users_per_km2")):
        if config["input"] is None and key in changed and density in changed:
            _log.warning(
                "Ignoring %s=%s: it follows from %s=%s. To use it, set %s=null.",
                *(key, config[key], density, config[density], density),
            )
