"""Decide which charts a report has, fill in their lines, and arrange their panels on pages."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cfgpu.core.settings import axis_label
from cfgpu.report.figures.chart import (
    CDF_SCALE,
    Chart,
    Line,
    LineStyle,
    Panel,
    Scale,
    cdf_line,
    cdf_tail,
)
from cfgpu.report.figures.line_styles import styles_by_name
from cfgpu.report.quantities import MEMORY, TIME, Quantity, likely_and_mean, over_time, per_user
from cfgpu.report.summary import Row, lower_is_better
from cfgpu.report.view import Axis, View
from cfgpu.report.words import capitalised, describe_key, phrase
from cfgpu.store.keys import KEYS
from cfgpu.store.naming import safe_name
from cfgpu.store.run import as_text, stored_positions

Grid = list[list[Panel | None]]
AxisValue = tuple[Any, ...]  # the values of an axis at one point

_MAX_ROWS, _MAX_TEXT_LINES = 5, 48
_MIN_PANEL_INCHES, _PANEL_INCHES = 1.15, 1.7
_MAX_VALUES, _MAX_STACKED = 6, 3
_LOG_RANGE = 50  # the ratio of largest to smallest value from which an axis is logarithmic
_SHARING = 4  # the users on each pilot of a map that is easy to read
_NAMES_INCHES = 1.0  # for the tick labels of a chart of bars


@dataclass(frozen=True, eq=False)
class ChartBuilder:
    """Builds a report's charts. `width` is in inches; `zoom` is the probability of a CDF's tail."""

    data: View
    styles: dict[str, LineStyle]
    width: float
    zoom: float | None

    def charts(self) -> Iterator[Chart]:
        data, rows = self.data, self.data.evaluated
        has_curves = any(_is_numeric(rows, key) for axis in data.axes for key in axis)
        if data.has_throughput:
            likely, mean = likely_and_mean(data.unit)
            yield from self._cdfs("cdf", per_user(data.unit))
            yield from self._cdfs_by_receiver(per_user(data.unit))
            is_measured = any(run.config["measure_memory"] for run in data.runs)
            # An earlier sweep in the same folder may have measured it.
            is_measured |= any(not math.isnan(row.value(MEMORY.name)) for row in rows)
            for quantity in (likely, mean, *[TIME, MEMORY] * is_measured):
                yield from self._against_each_axis(quantity)
            if not has_curves:
                yield from self._ranking("ranking", likely)
            # A time is that of the pilot assignment, which entries that compare links may share.
            assignments = {(row.cell.name, str(row.cell.options)) for row in rows}
            if not has_curves and (len(assignments) > 1 or not data.entry_keys):
                yield from self._against_cost("quality_vs_time", mean, TIME)
            yield from _pilot_map(data, self._featured(), self.styles)
            for quantity in over_time(data.unit):
                yield from self._over_time(quantity)
        for metric in data.shown_metrics:
            yield from self._cdfs(f"{safe_name(metric.name)}_cdf", metric)
            yield from self._against_each_axis(metric)
            if not has_curves:
                yield from self._ranking(f"{safe_name(metric.name)}_ranking", metric)
            if not has_curves and data.has_throughput and metric.name == "fronthaul":
                yield from self._against_cost("mean_vs_fronthaul", mean, metric)

    def _featured(self) -> list[Row]:
        """Return the rows without the oracle's: the bold methods first, then the last listed."""
        rows = [row for row in self.data.evaluated if row.cell.name != "oracle"]
        order, styles = self.data.labels, self.styles
        return sorted(rows, key=lambda r: (not styles[r.label].is_custom, -order.index(r.label)))

    def _cdfs(self, name: str, quantity: Quantity) -> Iterator[Chart]:
        def lines(rows: list[Row]) -> list[Line]:
            return [cdf_line(row.label, cdf) for row in rows if (cdf := quantity.cdf(row))]

        empty = Chart(name, "cdf", [], Scale(quantity.title), CDF_SCALE, self.styles)
        rows = _subsample(self.data.evaluated, self.data.axes)
        for chart in self._pages(empty, quantity, rows, self.data.axes, lines):
            yield chart
            if self.zoom is None:
                continue
            page, lower, upper = chart.name.removeprefix(name), (0, self.zoom), (1 - self.zoom, 1)
            is_cost = lower_is_better(quantity.name)
            worst = upper if is_cost else lower
            yield cdf_tail(chart, f"{name}_tail{page}", *worst)
            if not quantity.rate and is_cost is None:  # either may be worst
                yield cdf_tail(chart, f"{name}_upper_tail{page}", *upper)

    def _cdfs_by_receiver(self, quantity: Quantity) -> Iterator[Chart]:
        def lines(rows: list[Row]) -> list[Line]:
            cdfs = {phrase(row.cell.settings, ["receiver"]): quantity.cdf(row) for row in rows}
            return [cdf_line(name, cdf) for name, cdf in cdfs.items() if cdf]

        if not any("receiver" in axis for axis in self.data.axes):
            return
        label = (self._featured() or self.data.evaluated)[0].label
        rows = [row for row in self.data.evaluated if row.label == label]
        axes = [tuple(key for key in axis if key != "receiver") for axis in self.data.axes]
        axes = [axis for axis in axes if axis]
        styles = styles_by_name(line.label for line in lines(rows))
        empty = Chart("cdf_by_receiver", "cdf", [], Scale(quantity.title), CDF_SCALE, styles)
        yield from self._pages(empty, quantity, _subsample(rows, axes), axes, lines, label)

    def _over_time(self, quantity: Quantity) -> Iterator[Chart]:
        def line(row: Row) -> Line:
            step_s, series = row.cell.settings["step_s"], quantity.series(row)
            points = ((step * step_s, mean.value, *mean.interval) for step, mean in series)
            return Line(row.label, *zip(*points, strict=True))

        rows = [row for row in self.data.evaluated if row.series]
        if any(mean.value for row in rows for _, mean in quantity.series(row)):
            scales = Scale("Time (s)"), Scale(quantity.title)
            empty = Chart(f"{quantity.name}_over_time", "curves", [], *scales, self.styles)
            shown = _subsample(rows, self.data.axes)
            yield from self._pages(
                empty, quantity, shown, self.data.axes, lambda r: [*map(line, r)]
            )

    def _against_each_axis(self, quantity: Quantity) -> Iterator[Chart]:
        """Yield curves against each numeric axis, and error bars against each other axis."""
        rows = self.data.evaluated
        numeric = [axis for axis in self.data.axes if any(_is_numeric(rows, key) for key in axis)]
        longest = max(numeric, key=lambda axis: len(_values(rows, axis)), default=None)
        for axis in self.data.axes:
            others = [other for other in self.data.axes if other != axis]
            shown = rows if axis == longest else _subsample(rows, others)
            keys = [key for key in axis if _is_numeric(rows, key)]
            distinct = [k for k in keys if len(_values(rows, (k,))) == len(_values(rows, axis))]
            stem = f"{safe_name(quantity.name)}_vs_"
            for key in distinct:
                yield from self._curves(stem + key, quantity, (key, *axis), shown, others)
            if not distinct and quantity not in (TIME, MEMORY):
                name = stem + max(keys or axis, key=lambda key: len(_values(rows, (key,))))
                names = {_value(r, axis): capitalised(phrase(r.cell.settings, axis)) for r in shown}
                positions = {row: list(names).index(_value(row, axis)) for row in shown}
                yield from self._bars(name, quantity, list(names.values()), positions, others)

    def _curves(
        self, name: str, quantity: Quantity, axis: Axis, rows: list[Row], others: list[Axis]
    ) -> Iterator[Chart]:
        """Yield curves against the first key of `axis`. The x label names its other keys."""
        key, *rest = dict.fromkeys(axis)
        coupled = f", with {' and '.join(map(describe_key, rest))} in step" if rest else ""

        def lines(panel: list[Row]) -> list[Line]:
            panel = sorted(panel, key=lambda row: row.cell.settings[key])
            panel = [row for row in panel if quantity is not TIME or row.cell.name != "oracle"]
            return self._lines(panel, quantity, [row.cell.settings[key] for row in panel])

        values = [row.cell.settings[key] for row in rows]
        is_integer = all(type(value) is int for value in values)
        x = Scale(axis_label(KEYS[key]) + coupled, _is_wide(values), is_integer)
        y = Scale(quantity.title, is_log=quantity in (TIME, MEMORY))
        empty = Chart(name, "curves", [], x, y, self.styles)
        yield from self._pages(empty, quantity, rows, others, lines)

    def _ranking(self, name: str, quantity: Quantity) -> Iterator[Chart]:
        """Yield the methods as error bars. All panels sort them by mean rank, the best first."""
        sign = -1 if lower_is_better(quantity.name) else 1
        rows = [row for row in self.data.evaluated if quantity.name in row.estimates]
        ranks: dict[str, list[int]] = {}
        for row in rows:
            rivals = [other for other in rows if other.cell.point == row.cell.point]
            leads = (other.value(quantity.name) - row.value(quantity.name) for other in rivals)
            ahead = sum(sign * lead > 0 for lead in leads)
            ranks.setdefault(row.label, []).append(ahead)
        order = sorted(ranks, key=lambda label: float(np.mean(ranks[label])))
        positions = {row: order.index(row.label) for row in rows}
        if rows:
            yield from self._bars(name, quantity, order, positions, self.data.axes)

    def _bars(
        self, name: str, quantity: Quantity, names: list[str], y: dict[Row, int], axes: list[Axis]
    ) -> Iterator[Chart]:
        """Yield error bars with `names` down the side. `y` has each row's index into `names`."""

        def lines(rows: list[Row]) -> list[Line]:
            return [
                line._replace(x=line.y, y=line.x, extra={"name": [names[i] for i in line.x]})
                for line in self._lines(rows, quantity, [y[row] for row in rows])
            ]

        empty = Chart(name, "bars", [], Scale(quantity.title), Scale(names=names), self.styles)
        yield from self._pages(empty, quantity, list(y), axes, lines)

    def _against_cost(self, name: str, mean: Quantity, cost: Quantity) -> Iterator[Chart]:
        """Yield the mean, which the methods optimise, against a cost. The oracle has no time."""

        def lines(rows: list[Row]) -> list[Line]:
            is_free = [cost is TIME and row.cell.name == "oracle" for row in rows]
            costs = [
                math.nan if free else r.value(cost.name)
                for r, free in zip(rows, is_free, strict=True)
            ]
            return self._lines(rows, mean, costs)

        x, y = Scale(cost.title, is_log=True), Scale(mean.title)
        empty = Chart(name, "points", [], x, y, self.styles)
        yield from self._pages(empty, mean, self.data.evaluated, self.data.axes, lines)

    def _lines(self, rows: list[Row], quantity: Quantity, x_values: Sequence[Any]) -> list[Line]:
        """Return a line for each method: the quantity against `x_values`, one for each row."""
        points: dict[str, list[tuple[Any, ...]]] = {label: [] for label in self.data.labels}
        for row, x in zip(rows, x_values, strict=True):
            if (estimate := quantity.estimate(row)) is not None:
                points[row.label].append((x, estimate.value, *estimate.interval))
            elif not math.isnan(row.value(quantity.name)):
                points[row.label].append((x, row.value(quantity.name)))
        columns: dict[str, Any] = {label: zip(*p, strict=True) for label, p in points.items() if p}
        return [Line(label, *values) for label, values in columns.items()]

    def _pages(
        self,
        empty: Chart,
        quantity: Quantity,
        rows: list[Row],
        axes: list[Axis],
        lines_of: Callable[[list[Row]], list[Line]],
        prefix: str = "",
    ) -> Iterator[Chart]:
        """Fill a chart with a panel for each point of `axes`, and yield it page by page."""
        groups: dict[tuple[AxisValue, ...], list[Row]] = {}
        for row in rows:
            groups.setdefault(tuple(_value(row, axis) for axis in axes), []).append(row)
        keys, panels = [key for axis in axes for key in axis], {}
        for point, group in groups.items():
            if lines := lines_of(group):
                title = ": ".join(filter(None, [prefix, phrase(group[0].cell.settings, keys)]))
                panels[point] = Panel(title if prefix else capitalised(title), lines)

        width, max_rows = self.width, _MAX_ROWS
        if empty.y.names:
            panel_lines = empty.lines_per_name * len(empty.y.names) + 3
            width -= _NAMES_INCHES
            max_rows = max(1, min(max_rows, int(_MAX_TEXT_LINES / panel_lines)))
        grids = []
        for points in _arrange([_values(rows, axis) for axis in axes], width):
            grids += _split_rows([[panels.get(point) for point in row] for row in points], max_rows)
        for page, grid in enumerate(grids, 1):
            name = f"{empty.name}_{page}" if page > 1 else empty.name
            chart = replace(empty, name=name, grid=grid)
            # Rates keep the linear scale that papers give them.
            yield chart if quantity.rate else _log_if_wide(chart)


def _pilot_map(data: View, featured: list[Row], styles: dict[str, LineStyle]) -> Iterator[Chart]:
    """Yield the first drop's map: under the user's method, `repulsive` or the first featured."""
    first = {row.label: row.cell.settings | {"pilots": 0} for row in featured if not row.cell.point}
    # The stored positions are the first point's, and hold for any number of pilots.
    rows = [row for row in featured if row.cell.settings | {"pilots": 0} == first.get(row.label)]
    if len(data.runs) > 1 or not rows:
        return
    positions = stored_positions(data.runs[0].folder)
    if "user_positions" not in positions:
        return
    row = min(rows, key=lambda r: (not styles[r.label].is_custom, r.cell.method != "repulsive"))
    rows = [other for other in rows if other.label == row.label]
    row = min(
        rows, key=lambda r: abs(r.cell.settings["users"] / r.cell.settings["pilots"] - _SHARING)
    )
    pilot = replace(row.cell, drops=1).read(["pilot"])["pilot"][0]
    users, pilot = positions["user_positions"][pilot >= 0], pilot[pilot >= 0]  # those present
    lines = [Line("user", users[:, 0], users[:, 1], extra={"pilot": pilot})]
    if "ap_positions" in positions:
        lines.append(Line("AP", *positions["ap_positions"].T[:2]))
    keys = [
        key for axis in data.axes for key in axis if key in ("aps", "users", "pilots", "layout")
    ]
    title = f"{row.label}: the pilots of the first drop", phrase(row.cell.settings, keys)
    panel = Panel(", ".join(filter(None, title)), lines)
    yield Chart("map", "map", [[panel]], Scale("x (m)"), Scale("y (m)"))


def _is_wide(values: Sequence[float]) -> bool:
    return min(values) > 0 and max(values) >= _LOG_RANGE * min(values)


def _log_if_wide(chart: Chart) -> Chart:
    """Make the axis of the quantity logarithmic, if its values span a wide range."""
    lines = [line for panel in chart.panels for line in panel.lines]
    if chart.kind == "curves" and _is_wide([y for line in lines for y in line.y]):
        return replace(chart, y=replace(chart.y, is_log=True))
    if chart.kind != "curves" and _is_wide([x for line in lines for x in line.x]):
        return replace(chart, x=replace(chart.x, is_log=True))
    return chart


def _value(row: Row, axis: Axis) -> AxisValue:
    return tuple(as_text(row.cell.settings[key]) for key in axis)


def _values(rows: Sequence[Row], axis: Axis) -> list[AxisValue]:
    return list(dict.fromkeys(_value(row, axis) for row in rows))


def _is_numeric(rows: Sequence[Row], key: str) -> bool:
    return all(type(row.cell.settings[key]) in (int, float) for row in rows)


def _subsample(rows: Sequence[Row], axes: Sequence[Axis]) -> list[Row]:
    """Keep only a few evenly spaced values of each long numeric axis."""
    kept = list(rows)
    for axis in axes:
        values = _values(rows, axis)
        if len(values) > _MAX_VALUES and all(_is_numeric(rows, key) for key in axis):
            indices = np.linspace(0, len(values) - 1, _MAX_VALUES).round().astype(int)
            kept = [row for row in kept if values.index(_value(row, axis)) in indices]
    return kept


def _arrange(values: list[list[AxisValue]], width: float) -> Iterator[list[list[Any]]]:
    """Yield grids of points: one axis across, and the others down. A lone axis stacks or wraps."""
    limit = max(1, int(width / _MIN_PANEL_INCHES))
    varied = [i for i, axis in enumerate(values) if len(axis) > 1]
    if len(varied) < 2:
        points = list(itertools.product(*values))
        columns = max(1, int(width / _PANEL_INCHES))
        columns = 1 if columns <= 2 and len(points) <= _MAX_STACKED else columns
        yield _even_parts(points, columns)
        return
    fitting = [i for i in varied if len(values[i]) <= width / _PANEL_INCHES]
    across = min(varied, key=lambda i: len(values[i]))
    across = max(fitting, key=lambda i: len(values[i]), default=across)
    others = list(itertools.product(*values[:across], *values[across + 1 :]))
    for part in _even_parts(values[across], limit):
        yield [[(*rest[:across], value, *rest[across:]) for value in part] for rest in others]


def _split_rows(grid: Grid, max_rows: int) -> list[Grid]:
    lines = [line + [None] * (len(grid[0]) - len(line)) for line in grid if any(line)]
    return _even_parts(lines, max_rows) if lines else []


def _even_parts(items: list[Any], limit: int) -> list[list[Any]]:
    """Cut the items into the fewest parts of at most `limit`, of about equal size."""
    size = math.ceil(len(items) / math.ceil(len(items) / limit))
    return [items[first : first + size] for first in range(0, len(items), size)]
