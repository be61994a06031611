"""The data of a report: the rows of one or more runs, selected and labelled as the user asks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from cfgpu.core.checks import InputError, one_of
from cfgpu.report.findings import findings
from cfgpu.report.markup import Record
from cfgpu.report.quantities import Quantity, RateUnit, rate_unit
from cfgpu.report.summary import RATE, SERIES, THROUGHPUT, Row, summarise
from cfgpu.report.words import phrase
from cfgpu.store.keys import AXIS_KEYS, DEFAULTS, KEYS, REPLACED_BY_INPUT, together_axes
from cfgpu.store.run import Run

Axis = tuple[str, ...]  # an axis of a sweep: one key, or several that move together
_MAX_KEYS_IN_RUN_NAME = 2


@dataclass(frozen=True, eq=False)
class View:
    """Rows in the order of their points, and within each point in the order of `labels`.

    Attributes:
        run_names: a name for each run that tells it from the others.
        metrics: the metrics to show.
        has_throughput: whether to show the throughput too.
    """

    runs: list[Run]
    run_names: list[str]
    rows: list[Row]
    labels: list[str]
    unit: RateUnit
    metrics: list[Quantity]
    has_throughput: bool = True

    @classmethod
    def of(cls, runs: Sequence[Run], unit: Any = None) -> "View":
        """Summarise whole runs."""
        unit = rate_unit(runs[0].config.get("rate_unit", "mbps") if unit is None else unit)
        names = _run_names(runs)
        rows = [
            replace(row, run=index, label=f"{row.label} ({name})" if len(runs) > 1 else row.label)
            for index, (run, name) in enumerate(zip(runs, names, strict=True))
            for row in summarise(run)
        ]
        stored = {name: metric for run in runs for name, metric in run.cells[0].metrics.items()}
        metrics = [
            Quantity(name, metric.label, unit.symbol, unit)
            if metric.unit == RATE
            else Quantity(name, metric.label, metric.unit)
            for name, metric in stored.items()
        ]
        return cls(list(runs), names, rows, _unique(row.label for row in rows), unit, metrics)

    @cached_property
    def evaluated(self) -> list[Row]:
        return [row for row in self.rows if not row.cell.skipped]

    @cached_property
    def axes(self) -> list[Axis]:
        """The axes along which the rows differ."""
        swept = [key for key in AXIS_KEYS if any(len(r.axes.get(key, [])) > 1 for r in self.runs)]
        together = {key for run in self.runs for key in together_axes(run.config)}
        coupled = tuple(key for key in swept if key in together)
        return _unique(coupled if key in coupled else (key,) for key in swept)

    @cached_property
    def derived_tables(self) -> dict[str, list[Record]]:
        """The tables derived along a single run's axes, by name."""
        is_wanted = len(self.runs) == 1 and self.has_throughput
        return findings(self.runs[0], self.rows, self.unit) if is_wanted else {}

    @cached_property
    def shown_metrics(self) -> list[Quantity]:
        """The metrics, without a count of changes that is zero throughout."""
        idle = {name for name in SERIES if not any(row.value(name) > 0 for row in self.rows)}
        is_over_time = any(row.series for row in self.rows) and self.has_throughput
        return [metric for metric in self.metrics if not (is_over_time and metric.name in idle)]

    def settings(self, row: Row) -> dict[str, Any]:
        return _settings(self.runs[row.run], row.cell.settings)

    @cached_property
    def changed_keys(self) -> list[str]:
        """The keys that differ from their defaults in any row."""
        defaults = DEFAULTS | {"dtype": "float32"}
        points = [defaults | self.settings(row) for row in self.rows]
        return [key for key in defaults if any(point[key] != defaults[key] for point in points)]

    @cached_property
    def entry_keys(self) -> list[str]:
        """The link keys that entries of `methods` set, and in which the rows differ."""
        keys = _unique(key for row in self.rows for key in row.cell.link)
        return [key for key in keys if len({str(row.cell.settings[key]) for row in self.rows}) > 1]

    def differences(self, *, beyond_label: bool = False) -> dict[str, str]:
        """Each label's values of `entry_keys` in words, if any; or those that it does not say."""
        keys = [key for key in self.entry_keys if not any(key in axis for axis in self.axes)]
        words = {}
        for row in self.rows:
            settings, said = row.cell.settings, row.label.split()
            unsaid = [key for key in keys if not beyond_label or settings[key] not in said]
            words[row.label] = phrase(
                settings, [key for key in unsaid if settings[key] is not None]
            )
        return {label: text for label, text in words.items() if text}

    def reference_of(self, row: Row) -> str:
        """Return the label of the row's reference method, even if that is not shown."""
        key = (row.run, self.runs[row.run].reference)
        return self._label_of.get(key, key[1])

    @cached_property
    def _label_of(self) -> dict[tuple[int, str], str]:
        return {(row.run, row.cell.method): row.label for row in self.rows}

    def with_metrics(self, selection: Any) -> "View":
        if selection is None:
            return self
        by_name = {metric.name: metric for metric in self.metrics}
        known = [THROUGHPUT, *by_name]
        otherwise = "add it to the run: the same sweep, with metrics=[...]"
        names = [one_of("metric", name, known, otherwise=otherwise) for name in as_list(selection)]
        if not names:
            raise InputError(f"metric is empty; choose from {', '.join(known)}")
        metrics = [by_name[name] for name in _unique(names) if name in by_name]
        return replace(self, metrics=metrics, has_throughput=THROUGHPUT in names)

    def with_methods(self, selection: Any) -> "View":
        """Keep only the selected methods, in that order. None keeps all."""
        if selection is None:
            return self
        labels = _unique(label for name in as_list(selection) for label in self.labels_of(name))
        rows = [row for row in self.rows if row.label in labels]
        if all(row.cell.skipped for row in rows):
            raise InputError(
                f"methods={selection} has no results; choose from {', '.join(self.labels)}"
            )
        rows.sort(key=lambda row: (row.run, row.cell.point, labels.index(row.label)))
        return replace(self, rows=rows, labels=labels)

    def labels_of(self, name: Any) -> list[str]:
        """Return the labels that a name selects: a method's in each run, or one full label."""
        methods = [row.cell.method for row in self.rows]
        one_of("method", str(name), _unique([*methods, *self.labels]))
        return _unique(row.label for row in self.rows if str(name) in (row.cell.method, row.label))

    def by_method(self, key: str, setting: Any) -> dict[str, Any]:
        """Return a setting by method name, from a mapping or from a list in the order shown."""
        if setting is None or isinstance(setting, Mapping):
            return {str(name): value for name, value in (setting or {}).items()}
        methods = _unique(r.cell.method for k in self.labels for r in self.rows if r.label == k)
        values = as_list(setting)
        names = self.labels if len(values) == len(self.labels) else methods
        if len(values) != len(names):
            raise InputError(
                f"{key} lists {len(values)} for the {len(names)} methods {', '.join(names)}; give "
                f"one for each, or write {key}={{method:value}}"
            )
        return dict(zip(names, values, strict=True))

    def relabelled(self, new_names: Mapping[str, Any]) -> "View":
        """Rename methods and, in an overlay, runs. A run's key is the name of its folder."""

        def label(row: Row) -> str:
            method = str(new_names.get(row.cell.method, row.cell.method))
            full = f"{method} ({names[row.run]})" if len(self.runs) > 1 else method
            return str(new_names.get(row.label, full))

        folders = [run.folder.resolve().name for run in self.runs]
        names = [str(new_names.get(folder, self.run_names[i])) for i, folder in enumerate(folders)]
        renamed = {row.label: label(row) for row in self.rows}
        labels = [renamed[old] for old in self.labels]
        for new in labels:
            if labels.count(new) > 1:
                raise InputError(f"two methods are labelled {new}; give each a different label")
        rows = [replace(row, label=renamed[row.label]) for row in self.rows]
        return replace(self, rows=rows, labels=labels, run_names=names)


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _unique(values: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(values))


def _settings(run: Run, point: Mapping[str, Any]) -> dict[str, Any]:
    """Return all settings of a point, without the keys that an input file replaced."""
    settings = {key: run.config.get(key) for key in (*KEYS, "dtype")} | dict(point)
    unused = set(REPLACED_BY_INPUT) - {"aps"} if settings["input"] is not None else set()
    return {key: value for key, value in settings.items() if key not in unused}


def _run_names(runs: Sequence[Run]) -> list[str]:
    """Name the runs by the fixed settings in which they differ, if few, or else by folder."""
    first = [_settings(run, run.cells[0].settings) for run in runs]
    swept = {key for run in runs for key, values in run.axes.items() if len(values) > 1}
    keys = [
        key
        for key in first[0]
        if key not in swept and any(settings.get(key) != first[0][key] for settings in first)
    ]
    candidates = [[run.folder.resolve().name for run in runs], [str(run.folder) for run in runs]]
    are_shared = all(key in settings for settings in first for key in keys)
    if are_shared and 0 < len(keys) <= _MAX_KEYS_IN_RUN_NAME:
        candidates.insert(0, [phrase(settings, keys) for settings in first])
    for names in candidates:
        if len(set(names)) == len(runs):
            return names
    raise InputError("run lists a folder twice; give each once")
