"""The summary tables: rounded, for the terminal and summary.md, and in full for summary.csv."""

import html
import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

from cfgpu.core.checks import InputError
from cfgpu.report.findings import without_other_units
from cfgpu.report.markup import Record, as_table, escape_markdown
from cfgpu.report.quantities import MBPS, Quantity, likely_and_mean
from cfgpu.report.statistics import Estimate
from cfgpu.report.summary import Row
from cfgpu.report.view import View
from cfgpu.report.words import choice_notes
from cfgpu.store.run import Run, as_text

_ALWAYS_STATED = ("aps", "users", "pilots", "propagation", "power", "link", "receiver")
_MAX_DECIMALS = 7
_RATES = ("likely95", "mean", "likely95_gain", "mean_gain")
_RATIOS = ("likely95_ratio", "mean_ratio", "gap_closed")
_SCALARS = (
    *("sum_mbps", "min_mbps", "spectral_efficiency", "jain", "below_target", "ms_per_drop"),
    *("peak_mb", "proved_share", "largest_gap", "fallback_share"),
)


class Rounded(NamedTuple):
    """An estimate and its confidence interval, as text. A part that does not apply is ""."""

    value: str = ""
    low: str = ""
    high: str = ""

    def __str__(self) -> str:
        return f"{self.value} [{self.low}, {self.high}]" if self.low else self.value


class Column(NamedTuple):
    """Each row's value, gain and any 95%-likely value, in multiples of 10^`exponent`."""

    quantity: Quantity
    exponent: int
    values: list[Rounded]
    gains: list[Rounded]
    likely: list[Rounded]


def as_summary(data: View, style: str) -> str:
    """Return the caption and all tables, as text. `style` is "simple", "github" or "html"."""
    stated = ", ".join(f"{key}={str(as_text(v))[:60]}" for key, v in fixed_settings(data).items())
    rates = f"{data.unit.symbol} per user" if data.has_throughput else "Means"
    caption = [
        "; ".join([stated, drops_text(data), *choice_notes(data.evaluated)]),
        f"{rates} [95% interval]; gains are paired differences from {references_text(data)}",
    ]
    paragraph = {"github": escape_markdown, "html": lambda text: f"<p>{html.escape(text)}</p>"}
    parts = ["\n".join(map(paragraph.get(style, str), caption))]
    parts += [as_table(_records(data, table), style) for table in _table_columns(data)]
    for name, table in data.derived_tables.items():
        shown = [without_other_units(record, data.unit) for record in table]
        parts += [f"{name.replace('_', ' ').capitalize()}:", as_table(shown, style)]
    return "\n\n".join(parts) + "\n"


def as_html(run: Run) -> str:
    """Return the summary for a notebook, or why there is none yet."""
    try:
        return as_summary(View.of([run]), "html")
    except InputError as error:
        return html.escape(f"{run.folder}: {error}")


def rounded_column(data: View, quantity: Quantity) -> Column:
    values = [quantity.estimate(row) for row in data.rows]
    gains = [
        None if row.cell.method == data.runs[row.run].reference else quantity.estimate(row, "_gain")
        for row in data.rows
    ]
    exponent, decimals = _precision(quantity, [abs(e.value) for e in values if e])

    def rounded(estimate: Estimate | None, sign: str) -> Rounded:
        numbers = () if estimate is None else (estimate.value, *estimate.interval)
        scaled = (number / 10**exponent for number in numbers if not math.isnan(number))
        return Rounded(*(f"{number:{sign}z.{decimals}f}" for number in scaled))

    texts = [rounded(e, "") if e else Rounded("n/a") for e in values]
    likely = [rounded(quantity.likely.estimate(row), "") for row in data.rows]
    return Column(quantity, exponent, texts, [rounded(e, "+") for e in gains], likely)


def _table_columns(data: View) -> list[dict[str, Any]]:
    """Return the throughput's table and then the metrics' tables, each as columns by name."""
    tables: list[dict[str, Any]] = []
    if data.has_throughput:
        likely, mean = (rounded_column(data, rate) for rate in likely_and_mean(data.unit))
        tables.append(
            {"needs": [row.cell.needs for row in data.rows]}
            | {"95%-likely": likely.values, "95%-likely gain": likely.gains}
            | {"mean": mean.values, "mean gain": mean.gains}
            | {"ms/drop": [time_text(row) for row in data.rows]}
        )
    for metric in data.shown_metrics:
        column = rounded_column(data, metric)
        unit = f"{f'1e{column.exponent}' * bool(column.exponent)} {metric.unit}".strip()
        tables.append(
            {f"{metric.name} ({unit})" if unit else metric.name: column.values}
            | {f"{metric.name} gain": column.gains, "95%-likely": column.likely}
        )
    tables[0]["note"] = [note_text(row) for row in data.rows]
    return tables


def fixed_settings(data: View) -> dict[str, Any]:
    """Return the settings that all rows share: the main ones, and any that are not default."""
    first, *others = (data.settings(row) for row in data.rows)
    keys = [key for key in dict.fromkeys([*_ALWAYS_STATED, *data.changed_keys]) if key in first]
    return {key: first[key] for key in keys if all(row.get(key) == first[key] for row in others)}


def drops_text(data: View) -> str:
    drops = sorted({row.cell.drops for row in data.rows})
    count = f"{drops[0]:,}" if len(drops) == 1 else f"{drops[0]:,} to {drops[-1]:,}"
    networks = max(row.cell.networks or 0 for row in data.rows)
    repeated = f" of {networks:,} setup{'s' * (networks > 1)}" if networks else ""
    return f"{count} drop{'s' * (drops[-1] > 1)}{repeated}"


def references_text(data: View) -> str:
    names = " and ".join(dict.fromkeys(data.reference_of(row) for row in data.rows))
    return f"{names}, within each run" if len(data.runs) > 1 else names


def time_text(row: Row) -> str:
    is_timed = row.cell.name != "oracle" and not math.isnan(row.value("ms_per_drop"))
    return f"{row.value('ms_per_drop'):,.3f}" if is_timed else ""


def note_text(row: Row) -> str:
    if row.cell.skipped:
        return "not run" if row.cell.skipped.startswith("not run") else "does not apply"
    unserved = f"{100 * row.unserved_share:.3g}% of users unserved" if row.unserved_share else ""
    return "; ".join(filter(None, (unserved, _solver_note(row), _model_note(row))))


def _model_note(row: Row) -> str:
    """Say how this row was evaluated, where that differs from the caption."""
    cell, notes = row.cell, [f"own {choice}" for choice in row.choices.values()]
    # Which APs serve the oracle can be part of its lead.
    if cell.name == "oracle" and "serving" in cell.options:
        notes.append(f"on the serving sets of {cell.options['serving']}")
    elif cell.name == "oracle" and cell.settings["serving"] in ("dcc", "book"):
        notes.append("served by every AP")
    if cell.is_approximate:
        notes.append("deterministic approximation")
    return "; ".join(notes)


def _solver_note(row: Row) -> str:
    if row.value("proved_share") < 1 and math.isnan(row.value("largest_gap")):
        return "not proved: it optimised another model"
    if row.value("proved_share") < 1:
        return f"{row.value('proved_share'):.0%} proved; gap up to {row.value('largest_gap'):.2%}"
    if row.value("fallback_share") > 0:
        return f"{row.value('fallback_share'):.1%} fell back"
    return ""


def _precision(quantity: Quantity, sizes: list[float]) -> tuple[int, int]:
    """Return the exponent and the number of decimals that give the smallest value three digits."""
    sizes = [size for size in sizes if size > 0] or [1.0]
    if quantity.rate:
        return 0, 2 if quantity.rate is MBPS else 3
    magnitude = math.floor(math.log10(max(min(sizes), 1e-4 * max(sizes))))
    exponent = 0 if -3 <= magnitude < 4 else 3 * (magnitude // 3)
    return exponent, min(max(2 - (magnitude - exponent), 0), _MAX_DECIMALS)


def _records(data: View, columns: dict[str, Any]) -> list[Record]:
    """Turn columns into records that start with the settings and method. Drop empty columns."""

    def settings(keys: Iterable[str]) -> dict[str, list[str]]:
        return {key: [_short(row.cell.settings[key]) for row in data.rows] for key in keys}

    axes, method = settings(chain(*data.axes)), {"method": [row.label for row in data.rows]}
    all_columns = axes | method | settings(data.entry_keys) | columns
    used = {
        name: list(map(str, cells)) for name, cells in all_columns.items() if any(map(str, cells))
    }
    return [dict(zip(used, line, strict=True)) for line in zip(*used.values(), strict=True)]


def _short(setting: Any) -> str:
    """A setting as a cell. A rule with a checkpoint is known by its name."""
    is_rule = isinstance(setting, dict) and "name" in setting
    return (
        "default" if setting is None else str(setting["name"] if is_rule else as_text(setting))[:40]
    )


def csv_records(data: View) -> list[dict[str, Any]]:
    """Return the rows of summary.csv, with NaN for a statistic that does not apply.

    Every run has the same first columns. Other settings, metrics and a second unit follow them.
    """
    axes = [key for run in data.runs for key in run.axes]
    first = list(dict.fromkeys(["aps", "users", "pilots", *axes, "power"]))
    others = [key for key in data.changed_keys if key not in first]
    has_unserved = any(row.unserved_share for row in data.rows)
    table = []
    for row in data.rows:
        settings = data.settings(row)
        record = {"method": row.label} | {key: as_text(settings.get(key)) for key in first}
        record |= _standard_columns(data, row)
        record |= {key: as_text(settings.get(key)) for key in others}
        record |= _optional_columns(data, row)
        if has_unserved and "unserved_share" not in record:  # a user's metric may have this name
            record["unserved_share"] = math.nan if row.cell.skipped else row.unserved_share
        table.append(record | _likely_columns(data, row))
    return table


def _standard_columns(data: View, row: Row) -> dict[str, Any]:
    cell = row.cell
    record: dict[str, Any] = {"drops": cell.drops}
    for name in _RATES:
        record |= _with_interval(row.estimates.get(name), f"{name}_mbps", name)
    for name in _RATIOS:
        record |= _with_interval(row.estimates.get(name), name, name)
    record |= {name: row.value(name) for name in _SCALARS}
    note = cell.skipped or _model_note(row)
    return record | {"needs": cell.needs, "note": note, "reference": data.reference_of(row)}


def _optional_columns(data: View, row: Row) -> dict[str, Any]:
    record: dict[str, Any] = {"run": str(data.runs[row.run].folder)} if len(data.runs) > 1 else {}
    for metric in data.metrics:
        record |= _value_and_gain(replace(metric, rate=MBPS) if metric.rate else metric, row)
    if data.unit is not MBPS:
        for rate in (*likely_and_mean(data.unit), *(m for m in data.metrics if m.rate)):
            record |= _value_and_gain(rate, row)
        for name in ("sum", "min"):
            record[f"{name}_{data.unit.name}"] = row.value(f"{name}_mbps") * data.unit.per_mbps(row)
    return record


def _likely_columns(data: View, row: Row) -> dict[str, float]:
    record: dict[str, float] = {}
    for metric in data.metrics:
        for rate in dict.fromkeys([MBPS, data.unit] if metric.rate else [None]):
            record |= _value_and_gain(replace(metric, rate=rate).likely, row, [""])
    return record


def _value_and_gain(
    quantity: Quantity, row: Row, suffixes: Iterable[str] = ("", "_gain")
) -> dict[str, float]:
    """Return three columns for each. An interval's names have a unit, unless it is Mbit/s."""
    record: dict[str, float] = {}
    for suffix in suffixes:
        name = quantity.name + suffix
        column = f"{name}_{quantity.rate.name}" if quantity.rate else name
        stem = name if quantity.rate is MBPS else column
        record |= _with_interval(quantity.estimate(row, suffix), column, stem)
    return record


def _with_interval(estimate: Estimate | None, column: str, stem: str) -> dict[str, float]:
    value, low, high = [math.nan] * 3 if estimate is None else (estimate.value, *estimate.interval)
    return {column: value, f"{stem}_low": low, f"{stem}_high": high}
