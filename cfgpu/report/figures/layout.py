"""IEEE's style for figures, and text and ticks that are fitted to the available space."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis, XAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from cfgpu.core.checks import InputError
from cfgpu.report.figures.chart import Scale
from cfgpu.report.markup import escape_latex, escape_matplotlib, split_formulas

COLUMN_INCHES, PAGE_INCHES = 3.5, 7.16
_PNG_DPI = 200
_MAX_TEXT_LINES = 4
_TICK_COUNTS = (8, 6, 5, 4, 3, 2, 1)
IEEE_STYLE: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # like Times, and part of matplotlib
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.titlesize": "medium",
    "axes.titlepad": 1.5,
    "axes.labelpad": 2,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.88",
    "grid.linewidth": 0.4,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.0,
    "legend.labelspacing": 0.25,
    "legend.borderpad": 0.2,
    "legend.borderaxespad": 0.1,
    "lines.linewidth": 0.9,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.7,
    **{f"{side}tick.major.{key}": 2 for side in "xy" for key in ("size", "pad")},
    **{f"{side}tick.major.width": 0.6 for side in "xy"},
    "savefig.dpi": _PNG_DPI,
    "pdf.fonttype": 42,  # publishers reject Type 3 fonts
    "ps.fonttype": 42,
}


class PaperFigure(Figure):
    """A figure that keeps its rcParams: some, such as the font type, are read only on saving."""

    def __init__(self, settings: Mapping[Any, Any], width: float) -> None:
        super().__init__(figsize=(width, width), layout="none")  # type: ignore[arg-type]
        self.settings = dict(settings)
        FigureCanvasAgg(self)

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with mpl.rc_context(self.settings):
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        """Show the figure in a notebook."""
        return render(self, "png")


def render(figure: Figure, kind: str, **options: Any) -> bytes:
    """Return the bytes of the figure's file. `kind` is "png" or "pdf"."""
    data = io.BytesIO()
    figure.savefig(data, format=kind, **options)
    return data.getvalue()


def read_style(style: Any) -> dict[Any, Any]:
    """Return the rcParams of a style file, or of one of matplotlib's named styles."""
    if style is None:
        return {}
    if isinstance(style, str) and style in matplotlib.style.library:
        return dict(matplotlib.style.library[style])
    try:
        read = mpl.rc_params_from_file(Path(str(style)).expanduser(), use_default_template=False)
    except (OSError, ValueError):
        read = None
    if not read:
        raise InputError(
            f"style={style} is not a matplotlib style; give a .mplstyle file, or a name such as "
            "grayscale"
        )
    return {key: value for key, value in dict(read).items() if key != "backend"}


def _escape(text: str) -> str:
    return escape_latex(text) if mpl.rcParams["text.usetex"] else escape_matplotlib(text)


def font_points(setting: Any) -> float:
    """Return the font size that an rcParams key sets, in points."""
    return FontProperties(size=mpl.rcParams[setting]).get_size_in_points()


def text_width(figure: Figure, text: str, size: float) -> float:
    """Measure escaped text, in inches."""
    artist = Text(text=text, fontsize=size, figure=figure)
    return artist.get_window_extent().width / figure.dpi


def wrap_text(figure: Figure, text: str, inches: float, size: float) -> str:
    """Escape text and wrap it to a width, after commas if that is enough.

    Matplotlib's `wrap` breaks only at the figure's edge, so the titles of panels would overlap.
    """
    if text_width(figure, _escape(text), size) <= inches:
        return _escape(text)

    def fits(line: str) -> bool:
        return text_width(figure, _escape(line), size) <= inches

    words = _split(text, r"(?<=[,:] )|(?<= )(?=\()")
    for finer in (r"(?<=[ _./-])", r"(?<=.)"):
        words = [part for word in words for part in ([word] if fits(word) else _split(word, finer))]
    lines = [""]
    for word in words:
        if lines[-1] and not fits(lines[-1] + word):
            if len(lines) == _MAX_TEXT_LINES:
                lines[-1] = "".join(_split(lines[-1], r"(?<=.)")[:-2]) + "…"
                break
            lines.append("")
        lines[-1] += word
    return "\n".join(map(_escape, lines))


def _split(text: str, pattern: str) -> list[str]:
    """Split text at a pattern, but never within a formula."""
    parts = [""]
    for piece, is_math in split_formulas(text):
        first, *rest = [piece] if is_math else re.split(pattern, piece)
        parts[-1:] = [parts[-1] + first, *rest]
    parts[-1] += " " * text.endswith(" ")
    return [part for part in parts if part]


def set_ticks(figure: Figure, axis: Axis, scale: Scale, inches: float) -> None:
    """Set as many ticks as have well separated labels on an axis of this length.

    Matplotlib's default assumes short labels, so long ones overlap in a narrow panel.
    """
    is_x, (low, high) = isinstance(axis, XAxis), sorted(axis.get_view_interval())
    size = font_points("xtick.labelsize" if is_x else "ytick.labelsize")
    axis.set_major_formatter(_formatter(scale, low, high))
    axis.set_minor_locator(ticker.NullLocator())
    fallback = None  # the last locator whose labels were close, but did not touch
    for locator in _locators(scale, low, high):
        ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
        if len(ticks) < 2:
            locator = fallback or locator
            break
        ends = np.log([low, *ticks, high]) if scale.is_log else np.array([low, *ticks, high])
        spacing = np.diff(ends[1:-1]).min() / (ends[-1] - ends[0]) * inches
        label = max(axis.get_major_formatter().format_ticks(ticks), key=len)
        gap_ems = (spacing * 72 - (72 * text_width(figure, label, size) if is_x else size)) / size
        if gap_ems >= 1.1:
            break
        fallback = locator if gap_ems >= 0.5 else None
    axis.set_major_locator(locator)


def _locators(scale: Scale, low: float, high: float) -> list[ticker.Locator]:
    """Return the tick locators to try, from the densest to the sparsest."""
    if not scale.is_log or high < 5 * low:
        return [
            ticker.MaxNLocator(
                n, steps=[1, 2, 5, 10], integer=scale.is_integer, min_n_ticks=min(n, 2)
            )
            for n in _TICK_COUNTS
        ]
    within_decades = [ticker.LogLocator(subs=subs, numticks=9) for subs in ((1, 2, 5), (1, 3))]
    decades = [ticker.LogLocator(numticks=n + 1) for n in _TICK_COUNTS]
    return [*within_decades, *decades] if high < 300 * low else [*decades]


def _formatter(scale: Scale, low: float, high: float) -> ticker.Formatter:
    """Write each number in full: an offset or factor in a corner would run into the title."""
    largest = max(abs(low), abs(high))
    if scale.is_log and low > 5e-5 and high < 1e5:
        return ticker.FormatStrFormatter("%g")
    if scale.is_log or not 1e-3 <= largest < 1e5:
        rounding = 0 if scale.is_log else 1e-9 * largest
        return ticker.FuncFormatter(
            lambda value, _: _power(value) if abs(value) > rounding else "0"
        )
    plain = ticker.ScalarFormatter(useOffset=False)
    plain.set_scientific(False)
    return plain


def _power(value: float) -> str:
    digits, exponent = f"{value:.6e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):.7g}{{\times}}"
    return f"${factor}10^{{{int(exponent)}}}$"
