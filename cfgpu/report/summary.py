"""Summarise a stored run: one row of statistics for each method at each point of the sweep."""

import logging
import math
import re
import warnings
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cfgpu.core.checks import InputError
from cfgpu.report.statistics import (
    Cdf,
    Estimate,
    Means,
    Sample,
    bootstrap,
    bootstrap_means,
    distribution,
)
from cfgpu.store.blocks import Arrays
from cfgpu.store.keys import together_axes
from cfgpu.store.run import OVER_TIME, Cell, Run, as_text
from cfgpu.store.timings import read_timing

MEGA = 1e6
THROUGHPUT = "throughput"
SERIES = (THROUGHPUT, "pilot_changes", "handovers")
RATE = "bit/s"  # the unit of a metric that is a rate
_THREADS = 2  # each holds one cell's results
_PER_DROP = ("seconds", "proved", "fell_back", "objective", "bound")
_CHOICES = {"power": "data powers", "pilot_power": "pilot powers", "serving": "serving APs"}
LIKELY = "_likely95"  # ends the name of the value that 95% of a metric's values reach
_COSTS = re.compile(
    "nmse|pilot_changes|handovers|outage(_target_mbps_.*)?|fronthaul(_statistics)?|multiplications"
)
_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Row:
    """The statistics of one method at one point, with rates in Mbit/s. Empty if it was skipped.

    Attributes:
        label: the method's name in the report.
        estimates: the statistics that have confidence intervals; `figures` has the others.
        cdfs: the CDFs of the throughput, and of each metric that has any values.
        series: for tracks, the mean at each step of the throughput and of the counts of changes.
        choices: the link keys whose rules the method replaced, each with a noun for its choice.
        run: the index of its run, where several are overlaid.
        unserved_share: the fraction of the users that no AP serves, over all drops.
    """

    cell: Cell
    label: str
    estimates: dict[str, Estimate] = field(default_factory=dict)
    figures: dict[str, float] = field(default_factory=dict)
    cdfs: dict[str, Cdf] = field(default_factory=dict)
    choices: dict[str, str] = field(default_factory=dict)
    run: int = 0
    unserved_share: float = 0.0
    series: dict[str, list[Estimate]] = field(default_factory=dict)

    def value(self, name: str) -> float:
        """Return a statistic by name, or NaN if the row lacks it."""
        if name in self.estimates:
            return self.estimates[name].value
        return self.figures.get(name, math.nan)


def lower_is_better(metric: str) -> bool | None:
    """Whether this built-in metric is a cost. None for rates, and for users' metrics."""
    return (
        True
        if _COSTS.fullmatch(metric)
        else False
        if metric.startswith("energy_efficiency")
        else None
    )


def summarise(run: Run) -> list[Row]:
    points = dict.fromkeys(cell.point for cell in run.cells)
    rows = [row for point in points for row in _summarise_point(run, point)]
    if labels := dict.fromkeys(row.label for row in rows if row.unserved_share):
        warnings.warn(
            f"with {', '.join(labels)}, some users are unserved. They count with a rate of zero "
            "and send no data, which raises the other users' rates. The table gives their share.",
            stacklevel=2,
        )
    return rows


def _summarise_point(run: Run, point: int) -> list[Row]:
    rows = [Row(cell, cell.method) for cell in run.cells if cell.point == point]
    evaluated = [row for row in rows if not row.cell.skipped]
    target_mbps = run.config["target_mbps"]
    with ThreadPoolExecutor(_THREADS) as pool:
        samples = list(pool.map(_summarise_throughput, evaluated, repeat(target_mbps)))
    for row, (likely, mean) in zip(evaluated, bootstrap(samples) if evaluated else [], strict=True):
        row.estimates = {"likely95": likely, "mean": mean}
    measured = [(row, name) for row in evaluated for name in run.metrics]
    defined = {pair: sample for pair in measured if (sample := _summarise_metric(*pair))}
    estimates = bootstrap(list(defined.values())) if defined else []
    for (row, name), (likely, mean) in zip(defined, estimates, strict=True):
        sign = -1 if lower_is_better(name) else 1
        row.estimates |= {name: mean * sign, name + LIKELY: likely * sign}
    _add_gains(evaluated, run.reference, run.metrics)
    return rows


def _require_complete(cell: Cell, name: str, arrays: Arrays) -> NDArray:
    values = arrays.get(name, np.empty(0))
    if len(values) < cell.drops:
        what = f"{len(values)} of {cell.drops} drops" if name == THROUGHPUT else f"no {name} yet"
        raise InputError(
            f"the run is unfinished: {cell.method} has {what}; "
            "run the same sweep again to finish it"
        )
    return values


def _summarise_throughput(row: Row, target_mbps: Any) -> Sample:
    """Fill in the row's CDF and plain statistics, and return its sample for the bootstrap."""
    cell = row.cell
    arrays = cell.read([THROUGHPUT, *_PER_DROP])
    values = _require_complete(cell, THROUGHPUT, arrays)
    values /= MEGA
    if cell.settings.get("time_steps"):
        return _summarise_tracks(row, target_mbps, arrays)
    ordered, users = np.sort(values, axis=None), values.shape[1]
    sample = Sample(values, cell.networks, ordered)
    row.cdfs[THROUGHPUT] = distribution(values, cell.networks, ordered)
    squares = np.einsum("dk,dk->d", values, values, dtype=np.float64) / users
    mean = sample.drop_means.mean()
    figures = {
        "sum_mbps": users * mean,
        "min_mbps": values.min(1).mean(dtype=np.float64),
        "spectral_efficiency": mean * MEGA / cell.settings["bandwidth_hz"],
        "jain": np.divide(
            sample.drop_means**2, squares, np.ones_like(squares), where=squares > 0
        ).mean(),
        "below_target": np.mean(values < np.asarray(target_mbps, values.dtype)),
    }
    row.figures = {
        name: float(value) for name, value in (figures | _solver_statistics(cell, arrays)).items()
    }
    row.choices = _method_choices(cell)
    if ordered[0] == 0:
        # A user whom no serving AP hears has no rate, and a channel estimate that is all error.
        row.unserved_share = float(np.mean((values == 0) & (cell.read(["nmse"])["nmse"] == 1)))
    return sample


def _summarise_tracks(row: Row, target_mbps: Any, arrays: Arrays) -> Sample:
    """Each user counts at each step of its stay. A track is one row, so intervals count tracks."""
    names = [name + OVER_TIME for name in SERIES]
    rates, *counts = map(row.cell.read(names).__getitem__, names)
    rates /= MEGA
    is_there = ~np.isnan(rates[0])
    values = rates[:, is_there]
    row.cdfs[THROUGHPUT] = distribution(values, None)
    busy = rates[:, is_there.any(1)].astype(np.float64)
    mean, squares = np.nanmean(busy, 2), np.nanmean(busy**2, 2)
    figures = {
        "sum_mbps": np.nansum(rates, 2, dtype=np.float64).mean(),
        "min_mbps": np.nanmin(busy, 2).mean(),
        "spectral_efficiency": values.mean() * MEGA / row.cell.settings["bandwidth_hz"],
        "jain": np.divide(mean**2, squares, np.ones_like(squares), where=squares > 0).mean(),
        "below_target": (rates < np.asarray(target_mbps, rates.dtype))[:, is_there].mean(),
    }
    figures |= _solver_statistics(row.cell, arrays)
    row.figures = {name: float(value) for name, value in figures.items()}
    for name, by_step in zip(SERIES, (rates, *(count[..., None] for count in counts)), strict=True):
        row.series[name] = bootstrap_means([Means(step) for step in by_step.swapaxes(0, 1)])
    return Sample(values, None, np.sort(values, axis=None))


def _solver_statistics(cell: Cell, arrays: Arrays) -> dict[str, Any]:
    """Return the method's time and memory, and what it reports of proofs and fallbacks."""
    seconds = arrays["seconds"].mean() if cell.timing is None else read_timing(cell.timing)
    peak_bytes = replace(cell, drops=1).read(["peak_bytes"])["peak_bytes"][0]
    figures = {"ms_per_drop": 1e3 * seconds, "peak_mb": peak_bytes / MEGA}
    for name, stored in (("proved_share", "proved"), ("fallback_share", "fell_back")):
        if stored in arrays:
            figures[name] = arrays[stored].mean()
    if "bound" in arrays and "objective" in arrays:
        gaps = (arrays["bound"] - arrays["objective"]) / np.maximum(np.abs(arrays["bound"]), 1e-30)
        figures["largest_gap"] = gaps.max()
    return figures


def _method_choices(cell: Cell) -> dict[str, str]:
    """Find which powers and serving APs the method chose in place of the link's rules."""
    if cell.name == "oracle" or (cell.name.isidentifier() and "pilot_power" not in cell.options):
        return {}  # a built-in method chooses pilots alone
    names = ["own_power", "ap_power", "pilot_power", "serving", "serving_by_rule"]
    stored = replace(cell, drops=1).read(names)
    is_optimized_for_all = cell.settings["pilot_power"] == "optimized"
    is_optimized = is_optimized_for_all or cell.options.get("pilot_power") == "optimized"
    is_chosen = {
        # Optimised pilot powers come with the data powers that the link's rule gave.
        "power": ("own_power" in stored or "ap_power" in stored) and not is_optimized,
        "pilot_power": "pilot_power" in stored and not is_optimized_for_all,
        "serving": "serving" in stored and "serving_by_rule" not in stored,
    }
    return {key: noun for key, noun in _CHOICES.items() if is_chosen[key]}


def _summarise_metric(row: Row, name: str) -> Sample | None:
    """Fill in the metric's CDF. A cost's sample is negated, so that its low tail is the worst."""
    cell = row.cell
    values = _require_complete(cell, name, cell.read([name])).reshape(cell.drops, -1)
    if cell.metrics[name].unit == RATE:
        values /= MEGA
    if (is_infinite := np.isinf(values)).any():
        count = is_infinite.sum()
        _log.warning("%s has %d infinite values of %s, which are left out.", row.label, count, name)
        values[is_infinite] = np.nan
    if np.isnan(values).all():
        return None
    row.cdfs[name] = distribution(values, cell.networks)
    return Sample(-values if lower_is_better(name) else values, cell.networks)


def _add_gains(rows: list[Row], reference: str, metrics: list[str]) -> None:
    """Add paired gains over the reference, and the fraction closed of its gap to the oracle."""
    first = next((row for row in rows if row.cell.method == reference), None)
    if first is None:  # the reference does not apply at this point
        return
    # The gap to the oracle is that of the pilots alone, so it is for rows on one link.
    alike = [row for row in rows if row.cell.settings == first.cell.settings]
    base = first.estimates
    oracle = next((row.estimates for row in alike if row.cell.name == "oracle"), None)
    for row in rows:
        for name in ("likely95", "mean", *metrics):
            if name in row.estimates and name in base:
                row.estimates[f"{name}_gain"] = row.estimates[name] - base[name]
        for name in ("likely95", "mean"):
            row.estimates[f"{name}_ratio"] = row.estimates[name] / base[name]
        # Where the oracle is not clearly ahead there is no gap to close.
        if row in alike and oracle and (gap := oracle["mean"] - base["mean"]).interval[0] > 0:
            row.estimates["gap_closed"] = row.estimates["mean_gain"] / gap


def panels(run: Run, rows: list[Row], excluded: Collection[str] = ()) -> dict[str, list[Row]]:
    """Group rows by the swept axes that are not excluded, under titles like "aps=9, users=4"."""
    if set(excluded) & set(together_axes(run.config)):
        excluded = [*excluded, *together_axes(run.config)]
    others = [name for name, values in run.axes.items() if name not in excluded and len(values) > 1]
    grouped: dict[str, list[Row]] = {}
    for row in rows:
        title = ", ".join(f"{name}={str(as_text(row.cell.settings[name]))[:60]}" for name in others)
        grouped.setdefault(title, []).append(row)
    return grouped


def curves(run: Run, rows: list[Row], axis: str) -> Iterator[tuple[str, str, list[Row]]]:
    """Yield each panel's title, each label in it, and that label's rows sorted along `axis`."""
    for title, panel in panels(run, rows, [axis]).items():
        evaluated = [row for row in panel if not row.cell.skipped]
        for label in dict.fromkeys(row.label for row in evaluated):
            curve = [row for row in evaluated if row.label == label]
            yield title, label, sorted(curve, key=lambda row: row.cell.settings[axis])
