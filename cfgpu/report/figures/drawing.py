"""Draw a chart as a matplotlib figure of an exact width, laid out once for all formats."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from cfgpu.report.figures.chart import Chart, Line, LineStyle, Panel
from cfgpu.report.figures.layout import (
    COLUMN_INCHES,
    IEEE_STYLE,
    PaperFigure,
    font_points,
    set_ticks,
    text_width,
    wrap_text,
)

_MARGIN = 0.03  # inches
_LINE_SPACING = 1.05
_MIN_RANGE_FRACTION = 0.4
_FEW_LINES = 8
_MAX_MARKERS, _MAX_NUMBERED_USERS = 10, 100
_BOLD = 1.9  # the line width of a user's method, relative to the others'
_SPREAD = 0.75  # the fraction of a name's row over which its methods are spread


def draw(
    chart: Chart, width: float = COLUMN_INCHES, settings: Mapping[Any, Any] = IEEE_STYLE
) -> Figure:
    with mpl.rc_context(dict(settings)):
        return _Drawing(chart, PaperFigure(settings, width)).draw()


class _Drawing:
    """The layout of one chart. All lengths are in inches, apart from font sizes."""

    def __init__(self, chart: Chart, figure: Figure) -> None:
        self.chart, self.figure, self.width = chart, figure, figure.get_figwidth()
        self.rows, self.columns = len(chart.grid), len(chart.grid[0])
        self.is_single = self.rows == self.columns == 1
        self.font_size = font_points("axes.labelsize")
        self.line_height = 1.25 * self.font_size / 72
        tick_size = font_points("ytick.labelsize")
        names = map(chart.with_note, chart.y.names)
        room = self.width * (0.5 if self.columns == 1 else 0.36)
        self.names = [wrap_text(figure, name, room, tick_size) for name in names]
        self.shared_range = _shared_range(chart) if chart.kind == "cdf" else []
        # Estimated sizes, to wrap text to. The layout engine sets the final ones.
        name_widths = [text_width(figure, name, tick_size) for name in self.names]
        tick_labels = max(name_widths, default=2 * self.line_height)
        y_label = self.line_height * (1 if self.names else 2)
        between = self.line_height * (1 if self.names or chart.kind == "cdf" else 2.5)
        available = self.width - tick_labels - y_label - between * (self.columns - 1)
        self.panel_width = max(available / self.columns, 0.2)
        self.panel_height = self._panel_height()

    def draw(self) -> Figure:
        handles: dict[str, Artist] = {}
        grid, panels, titles = self.figure.add_gridspec(self.rows, self.columns), [], 0.0
        for row, grid_row in enumerate(self.chart.grid):
            for column, panel in enumerate(grid_row):
                if panel is not None:
                    panels.append(axes := self.figure.add_subplot(grid[row, column]))
                    handles |= self._fill(axes, panel, is_first=not any(grid_row[:column]))
                    if self.shared_range and any(
                        below[column] for below in self.chart.grid[row + 1 :]
                    ):
                        axes.tick_params(labelbottom=False)
            titles += max(len(ax.get_title().splitlines()) for ax in panels[-len(grid_row) :])
        text_lines = titles + 0.6 * self.rows + 1.1 * (1 if self.shared_range else self.rows)
        plots = self.rows * self.panel_height + text_lines * self.line_height
        bottom = self._add_labels(panels, self._add_legend(handles), plots)
        # The engine is not attached to the figure: each save would then draw it once more.
        rect = (0, bottom, 1, 1 - bottom)
        engine = ConstrainedLayoutEngine(
            rect=rect, h_pad=_MARGIN, w_pad=_MARGIN, hspace=0, wspace=0.02
        )
        engine.execute(self.figure)
        if (width := panels[0].get_position().width * self.width) < 0.9 * self.panel_width:
            self.panel_width = width
            for axes, panel in zip(panels, self.chart.panels, strict=True):
                self._fit_title_and_ticks(axes, panel)
            engine.execute(self.figure)
        return self.figure

    def _panel_height(self) -> float:
        if self.names:
            counts = [len(name.splitlines()) for name in self.names]
            lines = max(map(np.mean, itertools.pairwise([1, *counts, 1])))  # between two neighbours
            pitch = self.line_height * max(lines + 0.15, self.chart.lines_per_name)
            return max(len(self.names) * pitch, 1.2 if self.is_single else 0.5)
        if self.chart.kind == "map":
            return self.panel_width
        if self.is_single:
            return min((0.56 if self.chart.kind == "cdf" else 0.68) * self.panel_width, 3.0)
        if self.chart.kind == "cdf":
            return max(min(0.6 * self.panel_width, 2.0 / self.rows), 0.75)
        return min(max(0.7 * self.panel_width, 0.95), 2.0 if self.rows == 1 else 1.3)

    def _fill(self, axes: Axes, panel: Panel, *, is_first: bool) -> dict[str, Artist]:
        x, y = self.chart.x, self.chart.y
        if x.is_log:
            axes.set_xscale("log")
        if y.is_log:
            axes.set_yscale("log")
        handles = _draw_panel(axes, self.chart, panel)
        axes.update_datalim([(end, 0) for end in self.shared_range], updatey=False)
        for side in "xy":  # around a count that is always zero, matplotlib would show negative ones
            if not any(np.any(getattr(line, side)) for line in panel.lines):
                axes.update_datalim([(1, 1)], updatex=side == "x", updatey=side == "y")
        if x.limits is not None:
            axes.set_xlim(*x.limits)
        if y.limits is not None:
            axes.set_ylim(*y.limits)
        self._fit_title_and_ticks(axes, panel)
        # Low enough that, in the corner, an x tick label passes under the y tick label.
        min_pad = 0.63 * font_points("ytick.labelsize") - axes.xaxis.get_tick_padding()
        axes.tick_params("x", pad=max(min_pad, mpl.rcParams["xtick.major.pad"]))
        if self.names:
            axes.set_yticks(range(len(self.names)), self.names, linespacing=_LINE_SPACING)
            axes.set_ylim(len(self.names) - 0.5, -0.5)
            if not self.chart.is_ranking:  # a line between the names shows whose a marker is
                axes.yaxis.grid(False)
                for between in np.arange(len(self.names) - 1) + 0.5:
                    axes.add_patch(
                        Rectangle(
                            (0, between),
                            1,
                            0,
                            transform=axes.get_yaxis_transform(),
                            edgecolor="0.6",
                            linewidth=0.4,
                        )
                    )
        else:
            set_ticks(self.figure, axes.yaxis, y, self.panel_height)
        if not is_first and (self.names or self.chart.kind == "cdf"):
            axes.tick_params(labelleft=False)
        return handles

    def _fit_title_and_ticks(self, axes: Axes, panel: Panel) -> None:
        title = wrap_text(self.figure, panel.title, self.panel_width, font_points("axes.titlesize"))
        # With y given, matplotlib skips its search for the title's position.
        axes.set_title(title, y=1, linespacing=_LINE_SPACING, va="bottom")
        set_ticks(self.figure, axes.xaxis, self.chart.x, self.panel_width)

    def _add_legend(self, handles: dict[str, Artist]) -> float:
        """Add one legend under all panels, in the fewest rows that fit. Return its height."""
        if not handles:
            return 0
        labels = [label for label in self.chart.styles if label in handles] or list(handles)
        size, spacing = font_points("legend.fontsize"), mpl.rcParams.find_all("legend.")
        handle = spacing["legend.handlelength"]
        if self.chart.kind in ("bars", "map"):  # a marker alone needs no room for dashes
            handle = min(handle, 1.0)
        elif len(labels) > _FEW_LINES:
            handle = min(handle, 1.6)
        ems = handle + spacing["legend.handletextpad"]
        available = self.width - 2 * _MARGIN
        inches = available - (ems + 2 * spacing["legend.borderpad"]) * size / 72
        texts = [wrap_text(self.figure, self.chart.with_note(key), inches, size) for key in labels]
        counts = {math.ceil(len(labels) / rows) for rows in range(1, len(labels) + 1)}
        for columns in sorted(counts, reverse=True):
            # Matplotlib drops a label that starts with an underscore, unless it is set afterwards.
            legend = self.figure.legend(
                [handles[label] for label in labels],
                ["-"] * len(labels),
                loc="lower center",
                ncols=columns,
                handlelength=handle,
            )
            for entry, text in zip(legend.get_texts(), texts, strict=True):
                entry.set(text=text, linespacing=_LINE_SPACING)
            box = legend.get_window_extent()
            if box.width / self.figure.dpi <= available or columns == 1:
                break
            legend.remove()
        return box.height / self.figure.dpi + _MARGIN

    def _add_labels(self, panels: list[Axes], below: float, plots: float) -> float:
        """Add the axis labels, and set the height. Return the fraction of it under the panels.

        Constrained layout would put a shared x label on top of the legend, so both are placed here.
        """
        across = self.panel_width if self.is_single else self.width - 2 * _MARGIN
        down = self.panel_height + self.line_height if self.is_single else plots
        x_label = wrap_text(self.figure, self.chart.x.label, across, self.font_size)
        y_label = wrap_text(self.figure, self.chart.y.label, down, self.font_size)
        x_label_height = self.line_height * len(x_label.splitlines())
        height = below + x_label_height + plots + 2 * _MARGIN
        self.figure.set_figheight(height)
        if self.is_single:
            panels[0].set(xlabel=x_label, ylabel=y_label)
            return below / height
        bottom = (below + x_label_height + _MARGIN) / height
        font = {"fontsize": self.font_size, "linespacing": _LINE_SPACING}
        self.figure.supxlabel(x_label, y=(below + _MARGIN) / height, **font)
        self.figure.supylabel(y_label, y=(1 + bottom) / 2, **font)
        return bottom


def _shared_range(chart: Chart) -> list[float]:
    """Return one x range for all CDF panels, or nothing if that would squeeze any of them."""
    ranges = [
        (min(line.x[0] for line in panel.lines), max(line.x[-1] for line in panel.lines))
        for panel in chart.panels
    ]
    least, most = min(low for low, _ in ranges), max(high for _, high in ranges)
    is_shared = all(high - low >= _MIN_RANGE_FRACTION * (most - least) for low, high in ranges)
    return [least, most] if is_shared else []


def _draw_panel(axes: Axes, chart: Chart, panel: Panel) -> dict[str, Artist]:
    """Draw a panel's lines, and return the legend's handles by label.

    Each line has a different `phase` in (0, 1), which shifts its markers away from the others'.
    """
    if chart.kind == "map":
        return _map(axes, *panel.lines)
    draw_line = {"cdf": _cdf, "curves": _curve, "bars": _bars, "points": _point}[chart.kind]
    order, handles = list(chart.styles), {}
    for line in panel.lines:
        phase = (order.index(line.label) + 0.5) / len(order)
        if chart.kind == "bars" and not chart.is_ranking:
            line = line._replace(y=np.add(line.y, _SPREAD * (phase - 0.5)))
        keywords = _line_keywords(chart.styles[line.label], line.label)
        handles[line.label] = draw_line(axes, line, keywords, phase)
    if chart.kind in ("cdf", "curves"):
        for band in axes.collections:  # many confidence bands must not hide the lines
            band.set(alpha=min(0.18, 0.9 / len(panel.lines)), linewidth=0)
    if chart.kind == "points":
        xs = {line.x[0] for line in panel.lines if not math.isnan(line.x[0])}
        if xs and max(xs) < 1.001 * min(
            xs
        ):  # matplotlib would make the axis as wide as a rounding error
            axes.set_xlim(min(xs) / 3, max(xs) * 3)
    return {} if chart.is_ranking else handles


def _line_keywords(style: LineStyle, label: str) -> dict[str, Any]:
    return {
        "label": label,
        "color": style.color,
        "marker": style.marker,
        "linestyle": style.dashes,
        "linewidth": mpl.rcParams["lines.linewidth"] * (_BOLD if style.is_custom else 1),
        "fillstyle": "full" if style.is_custom else "none",
        "zorder": 3 if style.is_custom else 2,
    }


def _cdf(axes: Axes, line: Line, keywords: dict[str, Any], phase: float) -> Artist:
    marked = np.searchsorted(line.y, line.y[0] + np.ptp(line.y) * (np.arange(5) + phase) / 5)
    axes.fill_between(line.x, line.low, line.high, color=keywords["color"])
    return axes.plot(line.x, line.y, markevery=np.unique(marked).tolist(), **keywords)[0]


def _curve(axes: Axes, line: Line, keywords: dict[str, Any], phase: float) -> Artist:
    if line.low is not None:
        axes.fill_between(line.x, line.low, line.high, color=keywords["color"])
    every = math.ceil(len(line.x) / _MAX_MARKERS)
    return axes.plot(line.x, line.y, markevery=(int(phase * every), every), **keywords)[0]


def _bars(axes: Axes, line: Line, keywords: dict[str, Any], phase: float) -> Artist:
    axes.hlines(line.y, line.low, line.high, keywords["color"], linewidth=keywords["linewidth"])
    keywords.update(linestyle="none")
    return axes.plot(line.x, line.y, **keywords)[0]


def _point(axes: Axes, line: Line, keywords: dict[str, Any], phase: float) -> Artist:
    if math.isnan(line.x[0]):
        keywords.update(marker="none")
        return axes.axhline(line.y[0], **keywords)
    axes.vlines(line.x, line.low, line.high, keywords["color"], linewidth=keywords["linewidth"])
    keywords.update(linestyle="none", markersize=1.25 * mpl.rcParams["lines.markersize"])
    return axes.plot(line.x, line.y, **keywords)[0]


def _map(axes: Axes, users: Line, aps: Line | None = None) -> dict[str, Artist]:
    assert users.extra is not None
    pilot, handles = users.extra["pilot"], {}
    if aps is not None:
        handles["AP"] = axes.plot(aps.x, aps.y, "^", color="0.6", markeredgewidth=0, zorder=1)[0]
    few = pilot.max() < 10
    colors = mpl.colormaps["tab10"](pilot) if few else mpl.colormaps["turbo"](pilot / pilot.max())
    axes.scatter(users.x, users.y, s=8, c=colors, linewidths=0, zorder=2)
    if len(pilot) <= _MAX_NUMBERED_USERS:
        _number_users(axes, np.stack([users.x, users.y], 1), pilot, colors)
    ranges = np.array([axes.get_xlim(), axes.get_ylim()])
    x, y = ranges.mean(1, keepdims=True) + np.ptp(ranges, axis=1).max() * np.array([-0.5, 0.5])
    axes.set(xlim=x, ylim=y, aspect="equal")
    circle = Line2D([], [], color="black", marker="o", fillstyle="none", linestyle="none")
    return {**handles, "User, coloured by pilot": circle}


def _number_users(axes: Axes, positions: NDArray, pilot: NDArray, colors: NDArray) -> None:
    """Write each user's pilot in a disc. A disc that would cover another moves aside on a line."""
    points = 1.3 * mpl.rcParams["font.size"]
    span = max(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim()), 1.0)
    diameter = span * points / 72 / (axes.figure.bbox.width / axes.figure.dpi * 0.72)
    turn = np.arange(4 * _MAX_NUMBERED_USERS)
    directions = np.stack([np.cos(2.4 * turn), np.sin(2.4 * turn)], 1)  # by the golden angle
    spiral = 0.4 * diameter * np.sqrt(turn)[:, None] * directions
    discs = np.full(positions.shape, np.inf)
    for user, position in enumerate(positions):
        is_free = (np.abs((position + spiral)[:, None] - discs).max(2) >= 0.9 * diameter).all(1)
        discs[user] = position + spiral[is_free.argmax()]
    leaders = list(np.stack([positions, discs], 1))
    axes.add_collection(LineCollection(leaders, colors=colors, linewidths=0.5))
    axes.scatter(discs[:, 0], discs[:, 1], s=points**2, c=colors, linewidths=0, zorder=2)
    for (x, y), number, color in zip(discs, pilot, colors, strict=True):
        ink = "white" if color[:3] @ (0.3, 0.6, 0.1) < 0.55 else "black"
        axes.text(x, y, str(number), ha="center", va="center_baseline", color=ink, in_layout=False)
