"""Describe a sweep's settings in words, for titles, legends and captions."""

import re
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

from cfgpu.report.summary import Row
from cfgpu.store.keys import KEYS
from cfgpu.store.run import as_text

_MAX_VALUE_LENGTH = 60
_NAMES: dict[str, dict[Any, str]] = {
    "propagation": {"three_slope": "three-slope path loss", "umi": "urban microcell"},
    "shadowing": {"none": "no shadowing", "users": "shadowing correlated between users"},
    "layout": {"hotspots": "hot spots", "grid": "APs on a grid"},
    "link": {"uplink": "uplink", "downlink": "downlink"},
    "receiver": {
        "mr": "MR",
        "mr_lsfd": "MR with LSFD",
        "mr_lsfd_partial": "MR with n-opt LSFD",
        "local_mmse": "L-MMSE",
        "local_mmse_partial": "LP-MMSE",
        "mmse": "MMSE",
        "mmse_partial": "P-MMSE",
        "rzf_partial": "P-RZF",
        "fzf": "FZF",
        "pzf": "PZF",
        "ppzf": "PPZF",
    },
    "power": {
        "max_min": "max-min power",
        "sum_rate": "sum-rate power",
        "log_rate": "log-rate power",
    },
    "serving": {
        "all": "all APs serve",
        "dcc": "DCC",
        "book": "DCC",
        "strongest": "10 serving APs",
        "gain_share": "APs by share of the gain",
        "power_share": "APs by share of the received power",
        "threshold": "APs within a threshold",
        "strongest_users": "APs serve their strongest users",
        "competitive": "competitive access",
        "search": "searched serving sets",
        1: "1 serving AP",
    },
    "fading": {
        None: "Rayleigh fading",
        "rayleigh": "Rayleigh fading",
        "local_scattering": "local scattering",
        "rician": "Rician fading",
    },
    "known_phase": {True: "known phase", False: "unknown phase"},
    "antennas": {1: "1 antenna per AP"},
    "pilots": {1: "1 pilot"},
    "users": {1: "1 user"},
    "aps": {1: "1 AP"},
    "replan_every": {1: "a plan every step"},
    "max_changes": {None: "any number of pilot changes", 1: "1 pilot change a step"},
    "realisations": {1: "1 realisation"},
    "ap_load": {None: "default AP load", 1: "1 user per AP"},
}
_COUNTS = {
    "aps": "APs",
    "users": "users",
    "pilots": "pilots",
    "antennas": "antennas per AP",
    "serving": "serving APs",
    "realisations": "realisations",
    "ap_load": "users per AP",
    "time_steps": "time steps",
    "max_changes": "pilot changes a step",
}


def describe_setting(key: str, value: Any) -> str:
    """Return a phrase such as "100 APs", "max-min power" or "noise figure 7 dB"."""
    if not isinstance(value, list | dict) and value in _NAMES.get(key, {}):
        return _NAMES[key][value]
    if key == "input":
        files = f"{len(value)} files" if isinstance(value, list) else PurePath(str(value)).name
        return f"gains from {files}"
    if key == "bandwidth_hz":
        return f"bandwidth {value / 1e6:g} MHz"
    if key == "replan_every":
        return f"a plan every {value} steps"
    noun = describe_key(key)
    if isinstance(value, int) and key in _COUNTS:
        return f"{value} {_COUNTS[key]}"
    if isinstance(value, int | float):
        unit = KEYS[key].metadata.get("unit", "") if key in KEYS else ""
        number = value if isinstance(value, int) else f"{value:.10g}"
        return f"{noun} {number}{'' if unit == '°' else ' '}{unit}".strip()
    if isinstance(value, dict) and "name" in value:  # a rule with a checkpoint
        return f"{value['name']} {noun}"
    if isinstance(value, dict):
        items = ", ".join(f"{name.replace('_', ' ')} {item}" for name, item in value.items())
        return f"{noun} with {items}"
    if isinstance(value, list) and key == "layout":
        return f"APs at {str(as_text(value))[:_MAX_VALUE_LENGTH]}"
    text = str(as_text(value))[:_MAX_VALUE_LENGTH]
    return f"{text.replace('_', ' ') if text.isidentifier() else text} {noun}"


def describe_key(key: str) -> str:
    """Return a key's label as it stands within a sentence, without its symbol."""
    label = KEYS[key].metadata.get("label") if key in KEYS else None
    noun = (label or key.replace("_", " ")).partition(", $")[0]
    return noun if noun.startswith("AP") else noun[0].lower() + noun[1:]


def phrase(settings: Mapping[str, Any], keys: Iterable[str]) -> str:
    text = ", ".join(describe_setting(key, settings[key]) for key in keys)
    return re.sub(r"(\d APs?), (\d+ antennas?) per AP", r"\1 × \2", text)


def choices_by_label(rows: Iterable[Row]) -> dict[str, dict[str, str]]:
    """Merge `Row.choices` over all points, for each method that has any."""
    choices: dict[str, dict[str, str]] = {}
    for row in rows:
        if row.choices:
            choices.setdefault(row.label, {}).update(row.choices)
    return choices


def choice_notes(rows: Iterable[Row]) -> list[str]:
    """Return a sentence for each method that overrides the caption's power or serving rule."""
    return [
        f"{label} chooses its own {' and '.join(choices.values())}"
        for label, choices in choices_by_label(rows).items()
    ]


def capitalised(text: str) -> str:
    """Capitalise the first letter, unless the text begins with an import path."""
    return text if "." in text.partition(" ")[0] else text[:1].upper() + text[1:]
