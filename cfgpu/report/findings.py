"""Tables derived along a sweep's axes: best τ, tolerance of errors, pilot power gain, scaling."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cfgpu.report.markup import Record
from cfgpu.report.quantities import MBPS, RateUnit
from cfgpu.report.statistics import best_of
from cfgpu.report.summary import Row, curves
from cfgpu.store.keys import together_axes
from cfgpu.store.run import Run

# Each column in Mbit/s, and the pattern of its name in another unit.
_RATE_COLUMNS = {
    **{f"{name}_mbps": f"{name}_{{}}" for name in ("likely95", "lead", "last_mean")},
    **{f"{name}_gain_mbps": f"{name}_gain_{{}}" for name in ("likely95", "mean")},
    **{f"{name}_low": f"{name}_gain_{{}}_low" for name in ("likely95", "mean")},
    **{f"{name}_high": f"{name}_gain_{{}}_high" for name in ("likely95", "mean")},
}


def findings(run: Run, rows: list[Row], unit: RateUnit = MBPS) -> dict[str, list[Record]]:
    """Return the tables by name, with a record for each method at each point of the other axes."""
    analyses: dict[str, tuple[str, Callable[[list[Row]], dict[str, Any] | None]]] = {
        "best_pilots": ("pilots", _best_pilots),
        "gain_error_tolerance": ("gain_error_db", _gain_error_tolerance),
        "pilot_power_gain": ("pilot_power", _pilot_power_gain),
        "scaling": ("users", _scaling_exponents),
    }
    # If axes move together, no effect can be attributed to one of them. Scaling with K still can.
    coupled = set(together_axes(run.config)) - {"users"}
    swept = [axis for axis, values in run.axes.items() if len(values) > 1 and axis not in coupled]
    tables: dict[str, list[Record]] = {}
    for name, (axis, analyse) in analyses.items():
        for title, method, curve in curves(run, rows, axis) if axis in swept else []:
            if (record := analyse(curve)) is not None:
                setting = {"setting": title} if title else {}
                record |= _in_unit(record, unit, curve[0])
                tables.setdefault(name, []).append(setting | {"method": method} | record)
    return tables


def without_other_units(record: Record, unit: RateUnit) -> dict[str, Any]:
    """Drop the columns in Mbit/s, if the report is in another unit."""
    return {name: record[name] for name in record if unit is MBPS or name not in _RATE_COLUMNS}


def _in_unit(record: Record, unit: RateUnit, row: Row) -> dict[str, Any]:
    """Return the record's rates converted to `unit`, or nothing if that is Mbit/s."""
    return {
        _RATE_COLUMNS[name].format(unit.name): value * unit.per_mbps(row)
        for name, value in record.items()
        if unit is not MBPS and name in _RATE_COLUMNS
    }


def _best_pilots(curve: list[Row]) -> dict[str, Any]:
    likely, mean = (
        best_of({row.cell.settings["pilots"]: row.estimates[name] for row in curve})
        for name in ("likely95", "mean")
    )
    return {
        "best_pilots": likely.pilots,
        "pilots_low": likely.low,
        "pilots_high": likely.high,
        "likely95_mbps": likely.throughput[likely.pilots],
        "best_pilots_for_mean": mean.pilots,
    }


def _gain_error_tolerance(curve: list[Row]) -> dict[str, Any] | None:
    """Find the gain error at which the 95%-likely lead over the reference first falls to zero."""
    has_reference = all("likely95_gain" in row.estimates for row in curve)
    if not has_reference or curve[0].cell.needs not in ("gains", "both"):
        return None
    errors = [row.cell.settings["gain_error_db"] for row in curve]
    gains = [row.estimates["likely95_gain"] for row in curve]

    def crossing(values: list[float]) -> float:
        if any(map(math.isnan, values)):  # one drop gives no interval
            return math.nan
        lost = next((i for i, value in enumerate(values) if not value > 0), None)
        if not lost:
            return math.inf if lost is None else float(errors[0])
        around = [lost, lost - 1]
        return float(np.interp(0, np.take(values, around), np.take(errors, around)))

    return {
        "lead_mbps": gains[0].value,
        "lost_at_db": crossing([gain.value for gain in gains]),
        "lost_low": crossing([gain.interval[0] for gain in gains]),
        "lost_high": crossing([gain.interval[1] for gain in gains]),
    }


def _pilot_power_gain(curve: list[Row]) -> dict[str, Any]:
    """Estimate the paired gain of optimised over full pilot power."""
    full, optimized = curve
    record: dict[str, Any] = {}
    for name in ("likely95", "mean"):
        gain = optimized.estimates[name] - full.estimates[name]
        low, high = gain.interval
        record |= {f"{name}_gain_mbps": gain.value, f"{name}_low": low, f"{name}_high": high}
    return record


def _scaling_exponents(curve: list[Row]) -> dict[str, Any] | None:
    """Fit the slopes of log time and log memory against log K, over the larger half of the K."""
    if len(curve) < 2 or math.isnan(curve[0].value("peak_mb")) or curve[0].cell.name == "oracle":
        return None
    upper = curve[min(len(curve) // 2, len(curve) - 2) :]
    users, last = [row.cell.settings["users"] for row in upper], curve[-1]

    def slope(name: str) -> float:
        return float(np.polyfit(np.log(users), np.log([row.value(name) for row in upper]), 1)[0])

    return {
        "fitted_on_users": f"{users[0]} to {users[-1]}",
        "time_exponent": slope("ms_per_drop"),
        "memory_exponent": slope("peak_mb"),
        "last_ms_per_drop": last.value("ms_per_drop"),
        "last_peak_mb": last.value("peak_mb"),
        "last_mean_mbps": last.value("mean"),
    }
