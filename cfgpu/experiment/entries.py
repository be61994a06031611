"""The entries of `methods=` and `metrics=`: each is a name, an import path or a mapping."""

import re
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch

from cfgpu.assignment.method import ORACLE_METHOD
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.registry import METHODS
from cfgpu.assignment.solution import Solution
from cfgpu.assignment.solve import evaluate_solution
from cfgpu.assignment.solver import Solver
from cfgpu.core.checks import InputError, one_of, whole_number_or_none
from cfgpu.core.files import file_digest
from cfgpu.core.registry import fingerprint, is_import_path
from cfgpu.core.user_code import seeded
from cfgpu.core.user_object import UserObject, unwrapped
from cfgpu.experiment.scenario import Scenario
from cfgpu.following.keys import FollowKeys, TrackKeys
from cfgpu.link.evaluation import ORACLE
from cfgpu.link.keys import LinkKeys
from cfgpu.metrics.keys import MetricKeys
from cfgpu.metrics.measure import REPORTED, metric_with, outcome_of
from cfgpu.metrics.metric import Metric, Outcome
from cfgpu.network.keys import Knowledge
from cfgpu.store.compat import corrections_since_format_1
from cfgpu.store.dependencies import Dependencies, valid_depends_on
from cfgpu.store.keys import DEFAULTS, as_list
from cfgpu.store.naming import safe_name
from cfgpu.store.records import digest
from cfgpu.store.run import METRICS_FOLDER

_LINK_KEYS = tuple(LinkKeys.__dataclass_fields__)
_METHOD_FIELDS = ("name", "label", "options", "up_to_users", "depends_on", *_LINK_KEYS)
_METRIC_FIELDS = ("name", "label", "unit", "options", "depends_on")
# Users' metrics may have had these names before they were keys. They keep them if it is not set.
_LATER_KEYS = {
    *("serving_share", "serving_threshold_db", "ap_load", "strong_share"),
    *("carrier_hz", "ap_height_m", "user_height_m", "line_of_sight"),
    *("speed_mps", "sample_s", "ageing", "position_units", *vars(TrackKeys()), *vars(FollowKeys())),
}
# The names of a run's columns and arrays, without `_ENDINGS`. A user's metric cannot have one.
_RESERVED_NAMES = {
    *DEFAULTS.keys() - _LATER_KEYS,
    *REPORTED,
    *vars(MetricKeys()),
    *("index", "sinr", "throughput", "nmse", "pilot", "seconds", "peak_bytes", "serving_bits"),
    *("method", "drops", "drop", "user", "run", "needs", "note", "reference", "dtype"),
    *("likely95", "mean", "gap_closed", "sum", "min", "spectral_efficiency", "jain"),
    *("below_target", "ms_per_drop", "peak_mb", "proved_share", "largest_gap", "fallback_share"),
    *("ap_power", "power_share"),
}
_ENDINGS = re.compile(r"(_gain|_ratio)?(_mbps|_bps_per_hz)?(_low|_high)?$")


@dataclass(frozen=True)
class Entry:
    """One entry of `methods=`: a method with its options, and the link that it is evaluated on.

    Attributes:
        name: a built-in name or an import path.
        label: its name in tables and figures.
        up_to_users: the largest K at which to run it.
        depends_on: files that make its stored results out of date if they change.
        link: the link keys that it sets, in place of the sweep's.
    """

    name: str
    label: str
    options: dict[str, Any]
    up_to_users: int | None = None
    depends_on: tuple[str, ...] = ()
    link: dict[str, Any] = field(default_factory=dict)

    @property
    def borrows_serving_sets(self) -> bool:
        """Whether it is the oracle on the serving sets of the reference method."""
        return self.name == ORACLE and bool(self.options)

    def solver(self, knowledge: Knowledge) -> Solver:
        if self.name == ORACLE:
            return Solver.of(ORACLE_METHOD, {}, knowledge)
        return Solver.of(self.name, unwrapped(self.options), knowledge)

    def fingerprint(self, solver: Solver, problem: Problem, users: int) -> dict[str, Any]:
        """Return everything that the results depend on, apart from the scenario."""
        sources = solver.reads(problem).sources
        if sources is None:
            named = (value for value in self.options.values() if isinstance(value, str))
            code = [fingerprint(self.name), *map(_hash_of_named, named)]
        else:
            code = [_hash_of_named(source) for source in sources]
            if is_import_path(objective := self.options.get("objective")):
                code.append(fingerprint(objective))
        aimed_at = (fingerprint(self.options.get(key)) for key in solver.link)
        code += [hashed for hashed in aimed_at if hashed and hashed not in code]
        version = solver.method.version
        key = {"name": self.name, "options": self.options, "version": version, "code": code}
        corrections = corrections_since_format_1(solver, problem, users)
        return key | {"corrections": corrections} if corrections else key


def parse_entries(methods: Any) -> list[Entry]:
    """Check `methods=`, and return its entries."""
    entries = [_parse_method(item) for item in _as_mappings(methods, "method", _METHOD_FIELDS)]
    if not entries:
        raise InputError(f"methods is empty; choose from {', '.join([*METHODS, ORACLE])}")
    if label := _repeated([entry.label for entry in entries]):
        raise InputError(
            f"two methods are called {label}; give one a label: {{name: ..., label: ...}}"
        )
    return entries


def _parse_method(item: Mapping[str, Any]) -> Entry:
    name, options, limit = item.get("name"), item.get("options") or {}, item.get("up_to_users")
    if not is_import_path(name):
        one_of("method", name, [*METHODS, ORACLE], otherwise="give your own as module.function")
    if name == ORACLE and options not in ({}, {"serving": "reference"}):
        raise InputError(f"oracle cannot take options={options}, only {{serving: reference}}")
    if not isinstance(options, Mapping):
        raise InputError(f"{name} cannot take options={options}; write options: {{key: value}}")
    limit = whole_number_or_none("up_to_users", limit)
    files = valid_depends_on(item.get("depends_on"))
    link = {key: item[key] for key in _LINK_KEYS if key in item}
    if name == ORACLE and options and "serving" in link:
        raise InputError("oracle has serving both inside and outside options; keep one")
    if (label := item.get("label")) in (None, ""):
        label = _last_part(name) if isinstance(name, UserObject) else name
    return Entry(item["name"], str(label), dict(options), limit, files, link)


def _hash_of_named(value: str) -> str | None:
    """Return the hash of the file or the code that a text names, or None if it names neither."""
    with suppress(OSError, ValueError):
        return file_digest(value)
    with suppress(InputError):
        return fingerprint(value)
    return None


@dataclass(frozen=True)
class MetricEntry:
    """One entry of `metrics=`.

    Attributes:
        source: a built-in name or an import path.
        name: the name of its column.
        folder: its subfolder in each job's folder, named by a hash of its code and constants.
    """

    source: str
    name: str
    label: str
    unit: str
    folder: str
    metric: Metric
    has_options: bool = False

    @property
    def is_user_code(self) -> bool:
        return is_import_path(self.source)


def parse_metrics(
    metrics: Any, constants: MetricKeys, dependencies: Dependencies, set_keys: Set[str]
) -> list[MetricEntry]:
    """Check `metrics=`, and return its entries. `set_keys` are the keys that the sweep sets."""
    items = _as_mappings(metrics, "metric", _METRIC_FIELDS)
    names = [*(str(item.get("name")) for item in items), *set_keys & _LATER_KEYS]
    entries = [_parse_metric(item, names, constants, dependencies) for item in items]
    if name := _repeated([entry.name for entry in entries]):
        raise InputError(f"metrics lists {name} twice; keep one, or give them different options")
    return entries


def metrics_of_tracks(listed: list[MetricEntry], dependencies: Dependencies) -> list[MetricEntry]:
    """The counts that every sweep over tracks reports. Drops that stand still have none."""

    def undefined(outcome: Outcome) -> torch.Tensor:
        return torch.full((len(outcome.drops),), torch.nan)

    entries, unit = [], "per user and second"
    for name, label in (("pilot_changes", "Pilot changes"), ("handovers", "Handovers")):
        if any(entry.name == name for entry in listed):
            raise InputError(f"a sweep with time_steps counts {name} itself; rename your metric")
        folder = dependencies.folder_for(f"{METRICS_FOLDER}/{name}-{digest([name])}", [], [])
        entries.append(MetricEntry(name, name, label, unit, folder, Metric(undefined, label)))
    return entries


def _parse_metric(
    item: Mapping[str, Any], listed: list[str], constants: MetricKeys, dependencies: Dependencies
) -> MetricEntry:
    options = item.get("options") or {}
    if not isinstance(options, Mapping):
        raise InputError(f"a metric cannot take options={options}; write options: {{key: value}}")
    metric, source = metric_with(item.get("name"), unwrapped(options)), item["name"]
    name, label = source, metric.label
    if is_import_path(source):
        name, words = _column_name(source, listed), _last_part(source).replace("_", " ").strip()
        label = words[:1].upper() + words[1:]
    elif "unit" in item:
        raise InputError(f"the unit of {source} is fixed; give unit only for a metric of your own")
    key = [source, fingerprint(source), [getattr(constants, key) for key in metric.constants]]
    if options:
        key.append(
            [dict(options), [fingerprint(v) for v in options.values() if isinstance(v, UserObject)]]
        )
        stated = [f"{option}={value}" for option, value in options.items()]
        label = f"{label}, {', '.join(stated)}"
        if listed.count(source) > 1:
            name = re.sub(r"\W+", "_", "_".join([name, *stated]).replace("-", "minus "))
    folder = f"{METRICS_FOLDER}/{safe_name(_last_part(source))}-{digest(key)}"
    folder = dependencies.folder_for(folder, [source], valid_depends_on(item.get("depends_on")))
    unit = str(item.get("unit") or metric.unit)
    return MetricEntry(
        source, name, str(item.get("label") or label), unit, folder, metric, bool(options)
    )


def _column_name(path: str, listed: list[str]) -> str:
    """Return the function's name, or its whole import path if another column has that name."""
    name = _last_part(path)
    taken = _RESERVED_NAMES | {_last_part(other) for other in listed if other != path}
    return path if {name, _ENDINGS.sub("", name, 1)} & taken else name


def _last_part(path: str) -> str:
    return path.replace(":", ".").rpartition(".")[2]


def check_user_metrics(
    entries: list[MetricEntry], scenario: Scenario, keys: MetricKeys, dtype: Any
) -> None:
    """Try users' metrics and options on a few drops, to find errors before any method runs."""
    user_metrics = [entry for entry in entries if entry.is_user_code or entry.has_options]
    if not user_metrics:
        return
    problem, labels = scenario.trial(dtype)
    one, yes = torch.ones(len(labels), dtype=dtype), torch.ones(len(labels), dtype=torch.bool)
    solution = Solution(labels, objective=one, bound=one, proved=yes, fell_back=~yes)
    with torch.no_grad(), seeded(scenario.seed, 0):
        outcome = outcome_of(problem, solution, evaluate_solution(problem, solution), keys)
        for entry in user_metrics:
            entry.metric.function(outcome)


def _as_mappings(setting: Any, kind: str, fields: Sequence[str]) -> list[Mapping[str, Any]]:
    """Return each entry as a mapping. A plain name stands for `{name: ...}`."""
    items = [item if isinstance(item, Mapping) else {"name": item} for item in as_list(setting)]
    for item in items:
        for name in item:
            one_of(f"field of a {kind}", name, fields)
    return items


def _repeated(names: list[str]) -> str | None:
    return next((name for name in names if names.count(name) > 1), None)
