"""The names of folders and stored results. Every later release must compute the same names.

A name is a hash of all keys of format 1, which are listed here and must not change, and of the
later keys that differ from their defaults. So a new key renames nothing, provided that its default
changes no result.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from cfgpu.core.checks import InputError
from cfgpu.store.keys import AXIS_KEYS, DEFAULTS
from cfgpu.store.records import digest

CONFIG = "config.yaml"  # the settings of the command that last wrote to a folder
_NETWORK = ("aps", "users", "side_m", "propagation", "shadowing", "layout")
_SYSTEM = (
    *("pilots", "coherence_samples", "bandwidth_hz", "noise_figure_db", "pilot_power_w"),
    *("data_power_w", "antennas", "ap_power_w", "uplink_share"),
)
_LINK = (
    "power",
    "fractional_exponent",
    "pilot_power",
    "serving",
    "receiver",
    "link",
    "realisations",
)
_SWEEP_ONLY = ("position_error_m", "gain_error_db", "aps_per_user", "users_per_km2")
_READER = (
    *("units", "rows", "missing", "variable", "transmit_power_dbm", "offset_db"),
    *("ap_positions", "user_positions", "setup", "wrap_m"),
)
_SCENARIO = (
    *(*_NETWORK, "seed", *_SYSTEM, "power", "pilot_power", "serving", "receiver", "link"),
    *("fractional_exponent", "realisations", *_SWEEP_ONLY),
)
_RECIPE = ("power", "objective", "estimator", "steps", "batch", "starts", "learning_rate", "width")


class Format1(NamedTuple):
    """A command's keys in format 1, in the order in which they were hashed."""

    identity: Sequence[str]  # a folder holds results for one value of each
    every: Sequence[str]
    defaults: Mapping[str, Any]  # of the scenario's keys, and of the command's later ones


SWEEP = Format1(
    identity=(*_SCENARIO, "input", *_READER),
    every=(
        *("name", "methods", "drops", "seed", "reference", "target_mbps", "out", "recompute"),
        *("figures", *_SWEEP_ONLY, "user_budget", "skip_inapplicable", "measure_memory", "device"),
        *("dtype", "backend", "chunk", "threads", *_NETWORK, *_SYSTEM, *_LINK, "input", *_READER),
        "engine",
    ),
    defaults=DEFAULTS,
)
_TRAINING_DATA = (*_NETWORK, *_SYSTEM, "input", *_READER)
TRAIN = Format1(
    # `steps` may change, to train for longer.
    identity=sorted({*_TRAINING_DATA, *_RECIPE, "seed", "validation_drops"} - {"steps"}),
    every=(
        *(*_TRAINING_DATA, "name", *_RECIPE, "seed", "validate_every", "validation_drops"),
        *("out", "device", "threads"),
    ),
    defaults=DEFAULTS
    | {"network": None, "knows": None, "messages": 0, "together": []}
    | {"decides": "pilots", "method": "scalable"},
)
_ASSIGN = (
    *("method", "seed", "random_draws", "out", "export", "device", "dtype", "input", *_READER),
    *(*_SYSTEM, *_LINK),
)


class Request(NamedTuple):
    """One job of a command: its settings, and the command's defaults."""

    config: Mapping[str, Any]
    defaults: Mapping[str, Any]
    multirun: bool = False


def stored_name(key: str, value: Any) -> Any:
    """Return a value as it is hashed and compared: `serving=dcc` was released as `book`."""
    if key != "serving":
        return value
    if isinstance(value, list):
        return [stored_name(key, item) for item in value]
    return "book" if isinstance(value, str) and value == "dcc" else value


def identity_of(config: Mapping[str, Any], command: Format1) -> dict[str, Any]:
    """Return the settings that must match before a command may reuse a folder."""
    return _picked(config, command.identity) | _changed_later_keys(
        config, command.identity, command.defaults
    )


def check_same_run(
    folder: Path, stored: Mapping[str, Any], identity: Mapping[str, Any], command: Format1 = SWEEP
) -> None:
    """Raise if the folder was written with other settings."""
    if differing := differences(stored, identity, command):
        listed = ", ".join(f"{key}={value}" for key, value in differing.items())
        raise InputError(f"{folder} holds a different run, with {listed}; choose another out=")


def differences(
    stored: Mapping[str, Any], identity: Mapping[str, Any], command: Format1 = SWEEP
) -> dict[str, Any]:
    """Return the stored values that differ. A key that one side lacks is at its default."""
    before, now = {**command.defaults, **stored}, {**command.defaults, **identity}
    return {
        key: before[key]
        for key in now
        if key in before and stored_name(key, before[key]) != stored_name(key, now[key])
    }


def folder_of(request: Request, command: Format1) -> Path:
    """Return `out`, or by default a folder named after the settings, which a rerun finds again.

    Each job of a multirun gets such a folder inside `out`.
    """
    config = request.config
    out = None if config["out"] is None else Path(str(config["out"])).expanduser()
    if out is not None and not request.multirun:
        return out
    if "engine" in config:  # `engine.wait=false` and a later command share one folder
        config = {**config, "engine": {k: v for k, v in config["engine"].items() if k != "wait"}}
    keys = command.every if request.multirun else command.identity
    named = [stored_name(key, config[key]) for key in keys]
    if later := _changed_later_keys(
        config, keys, request.defaults if request.multirun else command.defaults
    ):
        named.append(later)
    return (out or Path("outputs")) / f"{safe_name(str(config['name']))}-{digest(named)[:8]}"


def assignment_tag(request: Request, input_digests: list[str]) -> str:
    """Return the hash in the name of the file that `cfgpu assign` writes."""
    named = _picked(request.config, _ASSIGN) | _changed_later_keys(
        request.config, _ASSIGN, request.defaults
    )
    return digest([named, input_digests])[:8]


def scenario_key(settings: Mapping[str, Any], input_digests: list[str]) -> dict[str, Any]:
    """Return the scenario's part of a result's key. `settings` include the reader's keys."""
    from cfgpu.core.registry import fingerprint  # it needs torch, and `--help` reads this module

    named = _picked(settings, _SCENARIO) | _changed_later_keys(settings, SWEEP.identity, DEFAULTS)
    # A column's or a trace's name may look like an import path, so look only in the other keys.
    parts = {key: value for key, value in named.items() if key in AXIS_KEYS and key != "mobility"}
    code = {key: hashed for key, value in parts.items() if (hashed := fingerprint(value))}
    reading = [settings[key] for key in _READER]
    return {"layout": None, **code, "scenario": named, "input": [input_digests, reading]}


def _picked(config: Mapping[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: stored_name(key, config[key]) for key in keys}


def _changed_later_keys(
    config: Mapping[str, Any], format_1: Sequence[str], defaults: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the keys that format 1 lacked and that differ from their defaults."""
    return {
        key: stored_name(key, value)
        for key, value in config.items()
        if key in defaults and key not in format_1 and value != defaults[key]
    }


def safe_name(text: str) -> str:
    """Return the text as a file name that is valid on every system."""
    return re.sub(r"[^\w=,+-]+", "_", text)[:100]
