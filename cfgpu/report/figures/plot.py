"""`cfgpu.plot`, and the keys that select and style a stored run's figures."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from matplotlib.colors import is_color_like
from matplotlib.figure import Figure

from cfgpu.core.checks import InputError, invalid, number, one_of
from cfgpu.report.figures.builder import ChartBuilder
from cfgpu.report.figures.chart import Chart, LineStyle, Scale
from cfgpu.report.figures.drawing import draw
from cfgpu.report.figures.layout import COLUMN_INCHES, IEEE_STYLE, PAGE_INCHES, read_style, render
from cfgpu.report.figures.line_styles import highlighted, method_styles
from cfgpu.report.view import View, as_list
from cfgpu.report.words import choices_by_label
from cfgpu.store.run import Run, load_run

_WIDTHS = {"column": COLUMN_INCHES, "page": PAGE_INCHES}
_DEFAULT_ZOOM = 0.1


def plot(
    run: str | Path | Run | Sequence[str | Path | Run],
    *,
    figure: str | Sequence[str] | None = None,
    metric: str | Sequence[str] | None = None,
    rate_unit: str | None = None,
    methods: Sequence[str] | None = None,
    labels: Mapping[str, str] | Sequence[str] | None = None,
    colors: Mapping[str, Any] | Sequence[Any] | None = None,
    highlight: str | Sequence[str] | None = None,
    xlim: Sequence[float | None] | None = None,
    ylim: Sequence[float | None] | None = None,
    zoom: float | None = None,
    width: float | str = "column",
    style: str | Path | None = None,
) -> dict[str, Figure]:
    """Draw the figures of a stored sweep, as `cfgpu plot` does. Nothing is simulated or written.

    Args:
        run: a sweep's folder or the result of `load_run`, or a list of them to overlay.
        figure: which figures to draw, such as "cdf" or "mean_vs_users". By default all.
        metric: "throughput", or any of the run's metrics. By default all.
        rate_unit: "mbps" or "bps_per_hz". By default that of the sweep.
        methods: which methods to show, in this order. By default all.
        labels: the methods' labels, as a mapping by method or a list in the order shown.
        colors: their matplotlib colours, as a mapping or a list in the same way.
        highlight: the methods to draw bold. By default the sweep's choice, or else your own.
        xlim: (low, high) for the figures that `figure` names, or else for the first CDF. None
            leaves an end as it is.
        ylim: the same for the y axis.
        zoom: a probability. Adds the tail of each CDF with its worst values, as in "cdf_tail".
        width: "column" (3.5 inches), "page" (7.16 inches) or a number of inches.
        style: a matplotlib style, as a file or a name, applied on top of the IEEE style.

    Returns:
        Matplotlib figures by name. Their bands and error bars are 95% confidence intervals.

    Examples:
        >>> import cfgpu
        >>> run = cfgpu.sweep(aps=8, users=4, pilots=2, drops=5, figures=False, out="run")
        <BLANKLINE>
        ...
        >>> figures = cfgpu.plot(run, figure="cdf", labels={"greedy": "Greedy [1]"})
        >>> figures["cdf"].axes[0].get_xlabel()
        'Throughput per user (Mbit/s)'
        >>> figures["cdf"].savefig("cdf.pdf")
    """
    shown = {"figure": figure, "metric": metric, "methods": methods, "labels": labels}
    emphasis = {"highlight": highlight, "zoom": zoom}
    styles = {"colors": colors, "xlim": xlim, "ylim": ylim, "width": width, "style": style}
    styled = StyledFigures.of(View.of(open_runs(run), rate_unit), shown | styles | emphasis)
    return {chart.name: styled.draw(chart) for chart in styled.charts}


def open_runs(run: Any, reference: Any = None) -> list[Run]:
    """Load one run or several. `reference` replaces the reference of those that have it."""
    if run is None or not as_list(run):
        raise InputError("say which run to draw: run=FOLDER")
    runs = [item if isinstance(item, Run) else load_run(str(item)) for item in as_list(run)]
    if reference is None:
        return runs
    name = one_of("reference", str(reference), dict.fromkeys(m for r in runs for m in r.methods))
    return [replace(r, reference=name) if name in r.methods else r for r in runs]


@dataclass(frozen=True, eq=False)
class StyledFigures:
    """The charts that the keys of `cfgpu plot` ask for, ready to draw.

    Attributes:
        view: the data, with the selected methods, labels and metrics.
        settings: matplotlib's rcParams.
    """

    view: View
    charts: list[Chart]
    width: float
    settings: dict[Any, Any]

    @classmethod
    def of(cls, whole: View, keys: Mapping[str, Any]) -> "StyledFigures":
        """Check all keys before anything is drawn. One that is absent or None has its default."""
        selected = whole.with_metrics(keys.get("metric")).with_methods(keys.get("methods"))
        labels = selected.by_method("labels", keys.get("labels"))
        style = read_style(keys.get("style"))
        folders = [run.folder.resolve().name for run in whole.runs] * (len(whole.runs) > 1)
        for name in labels.keys() - folders:
            whole.labels_of(name)  # raises for an unknown method
        data, width = selected.relabelled(labels), _width(keys.get("width"))
        styles = _line_styles(whole, selected, keys, style)
        styles = {new: styles[old] for old, new in zip(selected.labels, data.labels, strict=True)}
        styles = _with_notes(styles, data, selected.labels)
        builder = ChartBuilder(data, styles, width, _zoom(keys.get("zoom")))
        charts = _apply_limits(_select(list(builder.charts()), keys.get("figure")), keys)
        styled = cls(data, charts, width, IEEE_STYLE | style)
        if style and styled.charts:
            styled._try_style(keys["style"])
        return styled

    def draw(self, chart: Chart) -> Figure:
        return draw(chart, self.width, self.settings)

    def _try_style(self, name: Any) -> None:
        try:
            render(self.draw(self.charts[0]), "pdf")
        except (RuntimeError, ValueError, OSError) as error:  # such as text.usetex without LaTeX
            reason = str(error).strip().partition("\n")[0]
            raise InputError(f"matplotlib cannot draw in style={name}: {reason}") from None


def _width(value: Any) -> float:
    if value is None or isinstance(value, str):
        return _WIDTHS[one_of("width", value or "column", _WIDTHS, otherwise="give it in inches")]
    return number("width", value, least=2, most=20)


def _zoom(value: Any) -> float | None:
    if value is None or isinstance(value, bool):
        return _DEFAULT_ZOOM if value else None
    return number("zoom", value, least=0.001, most=1)


def _line_styles(
    whole: View, selected: View, keys: Mapping[str, Any], rc_params: Mapping[Any, Any]
) -> dict[str, LineStyle]:
    """Return the methods' styles, coloured by the style's cycle and then by `colors`."""
    styles = method_styles(whole.rows, highlighted(whole, keys.get("highlight")))
    cycle = [entry["color"] for entry in rc_params.get("axes.prop_cycle", []) if "color" in entry]
    for label, color in zip(selected.labels, itertools.cycle(cycle)):
        styles[label] = styles[label]._replace(color=color)
    for name, color in selected.by_method("colors", keys.get("colors")).items():
        color = str(color) if isinstance(color, float) else color  # a shade of grey
        if not is_color_like(color):
            raise invalid(f"the colour of {name}", color, "a name such as red, or '#1f77b4'")
        for label in whole.labels_of(name):
            styles[label] = styles[label]._replace(color=color)
    return styles


def _with_notes(styles: dict[str, LineStyle], data: View, old: list[str]) -> dict[str, LineStyle]:
    """Note in the legend how a method's link differs, and any varied rule that it overrides.

    A label that is not among the `old` ones is the user's own wording, and stands as it is.
    """
    differences = data.differences(beyond_label=True)
    notes = {label: [words] for label, words in differences.items() if label in old}
    for label, choices in choices_by_label(data.evaluated).items():
        varied = [
            noun
            for key, noun in choices.items()
            if len({str(row.cell.settings[key]) for row in data.rows}) > 1
        ]
        if varied:
            notes.setdefault(label, []).append(f"own {' and '.join(varied)}")
    return styles | {key: styles[key]._replace(note="; ".join(notes[key])) for key in notes}


def _select(charts: list[Chart], selection: Any) -> list[Chart]:
    """Keep the charts that are named. A figure's name selects all its pages."""
    if selection is None:
        return charts
    otherwise = "set zoom= for a CDF's tail" if "tail" in str(selection) else ""
    known = [chart.name for chart in charts]
    names = [one_of("figure", name, known, otherwise=otherwise) for name in as_list(selection)]
    return [chart for chart in charts if {chart.name, re.sub(r"_\d+$", "", chart.name)} & {*names}]


def _apply_limits(charts: list[Chart], keys: Mapping[str, Any]) -> list[Chart]:
    """Apply `xlim` and `ylim` to the figures that `figure` names, or else to the first CDF."""
    named = charts if keys.get("figure") else _select(charts, [c.name for c in charts[:1]])
    return [
        replace(chart, x=_with_limits(chart, "x", keys), y=_with_limits(chart, "y", keys))
        if chart in named
        else chart
        for chart in charts
    ]


def _with_limits(chart: Chart, side: str, keys: Mapping[str, Any]) -> Scale:
    key, scale = f"{side}lim", chart.x if side == "x" else chart.y
    if (value := keys.get(key)) is None:
        return scale
    if len(as_list(value)) != 2:
        raise invalid(key, value, "[low,high], with null for an end that is left as it is")
    low, high = (None if end is None else number(key, end) for end in value)
    if low is not None and high is not None and low >= high:
        raise invalid(key, value, "[low,high], with low below high")
    ends = [end for end in (low, high) if end is not None]
    if scale.names or (chart.kind == "cdf" and side == "y" and max(ends, default=0) > 1.1):
        raise InputError(f"{key}={value} does not suit {chart.name}; name its figure with figure=")
    default = scale.limits or (None, None)
    limits = (default[0] if low is None else low, default[1] if high is None else high)
    return replace(scale, limits=limits, is_log=scale.is_log and min(ends, default=1) > 0)
