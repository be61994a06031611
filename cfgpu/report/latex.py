"""summary.tex: the summary tables as floats for an IEEEtran document. They need no package."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from cfgpu.report.markup import escape_latex
from cfgpu.report.quantities import Quantity, likely_and_mean
from cfgpu.report.tables import (
    Column,
    Rounded,
    drops_text,
    fixed_settings,
    note_text,
    references_text,
    rounded_column,
    time_text,
)
from cfgpu.report.view import View
from cfgpu.report.words import capitalised, choice_notes, phrase
from cfgpu.store.naming import safe_name

# Widths in points: IEEEtran's column and page, and characters in its footnote size.
_COLUMN, _PAGE, _LETTER, _GAP, _MAX_LABEL = 252, 516, 4.1, 6, 110
_CHARACTER_WIDTHS = {".": 2, ",": 2, " ": 2, "[": 2.7, "]": 2.7, "+": 6.7, "-": 6.7}
_MAX_LINES = 48
# Commands that matplotlib's formulas may use but plain LaTeX lacks, and what replaces them.
_FALLBACK_COMMANDS = {
    "text": "mbox",
    "mathbb": "mathbf",
    "boldsymbol": "mathbf",
    "mathfrak": "mathit",
    "mathscr": "mathcal",
    "operatorname": "mathrm",
    "dfrac": "frac",
}


class _Block(NamedTuple):
    """Right-aligned columns under one heading. `cells` has one list for each row."""

    heading: str
    subheadings: list[tuple[str, int]]  # each with the number of its columns
    cells: list[list[str]]
    width: float


def as_latex(data: View) -> str:
    """Return the LaTeX source, split into as many tables as it takes for each to fit a page."""
    label_width = min(_MAX_LABEL, 8 + _LETTER * max(len(label) for label in data.labels))
    groups = [[_block(rounded_column(data, metric)) for metric in data.shown_metrics]]
    if data.has_throughput:
        rates = [_block(rounded_column(data, rate)) for rate in likely_and_mean(data.unit)]
        times = [[time_text(row)] for row in data.rows]
        width = _GAP + max(_width(text) for (text,) in [*times, ["(ms/drop)"]])
        groups.insert(0, [*rates, _Block("Time", [("(ms/drop)", 1)], times, width)])
    name = re.sub(r"[^\w-]", "", safe_name(str(data.runs[0].config["name"])), flags=re.ASCII)
    floats: list[str] = []
    caption = _caption(data)
    for blocks in (part for group in groups for part in _side_by_side(group, _PAGE - label_width)):
        for indices in _pages(data):
            label = f"tab:{name}" + (f"-{len(floats) + 1}" if floats else "")
            floats.append(_table_float(data, blocks, indices, label_width, caption, label))
    return "\n".join(floats)


def _block(column: Column) -> _Block:
    first = "Mean" if any(cell.value for cell in column.likely) else "Value"
    parts = {first: column.values, "Gain": column.gains, r"95\%-likely": column.likely}
    parts = {title: part for title, part in parts.items() if any(cell.value for cell in part)}
    spans = {title: 1 + any(cell.low for cell in part) for title, part in parts.items()}
    texts = [
        [text for title, part in parts.items() for text in _texts(part[index])[: spans[title]]]
        for index in range(len(column.values))
    ]
    width = sum(_GAP + max(map(_width, ["Value", *part])) for part in zip(*texts, strict=True))
    width += _width("-likely") * (spans.get(r"95\%-likely") == 1)
    cells = [[re.sub(r"(?<![\w/])([+-])", r"$\1$", text) for text in line] for line in texts]
    width = max(width, _GAP + _width(column.quantity.title) + 20 * bool(column.exponent))
    return _Block(_heading(column.quantity, column.exponent), list(spans.items()), cells, width)


def _texts(estimate: Rounded) -> list[str]:
    return [estimate.value, f"[{estimate.low}, {estimate.high}]" if estimate.low else ""]


def _heading(quantity: Quantity, exponent: int) -> str:
    factor = f"$10^{{{exponent}}}$" if exponent else ""
    unit = f"{factor} {escape_latex(quantity.unit)}".strip()
    return escape_latex(quantity.label) + (f" ({unit})" if unit else "")


def _width(text: str) -> float:
    return sum(_CHARACTER_WIDTHS.get(char, _LETTER) for char in text)


def _side_by_side(blocks: list[_Block], width: float) -> list[list[_Block]]:
    tables: list[list[_Block]] = []
    for block in blocks:
        if not tables or sum(placed.width for placed in tables[-1]) + block.width > width - _GAP:
            tables.append([])
        tables[-1].append(block)
    return tables


def _pages(data: View) -> Iterator[range]:
    """Yield the row indices of each float. A point's rows stay together where they fit."""
    methods = len(data.runs[0].methods) if len(data.runs) > 1 else len(data.labels)
    label_lines = max(len(label) for label in data.labels) * _LETTER // _MAX_LABEL + 1
    points = _MAX_LINES // (methods * label_lines + 1.5)
    size = int(points * methods or _MAX_LINES // label_lines or 1)
    indices = range(len(data.rows))
    return (indices[first : first + size] for first in indices[::size])


def _table_float(
    data: View, blocks: list[_Block], indices: range, label_width: float, caption: str, label: str
) -> str:
    notes = list(dict.fromkeys(filter(None, (note_text(data.rows[index]) for index in indices))))
    count = sum(span for block in blocks for _, span in block.subheadings)
    is_wide = label_width + _GAP + sum(block.width for block in blocks) > _COLUMN
    kind, first = "table*" if is_wide else "table", "l"
    if label_width == _MAX_LABEL:
        first = f"p{{{_MAX_LABEL}pt}}"
    lines = [
        rf"\caption{{{escape_latex(caption)}}}",
        rf"\label{{{label}}}",
        rf"\centering\footnotesize\setlength{{\tabcolsep}}{{{_GAP // 2}pt}}",
        r"\renewcommand{\arraystretch}{1.15}",
        rf"\begin{{tabular}}{{{first}{'r' * count}}}",
        r"\hline",
        *_head(blocks),
        *_body(data, blocks, indices, notes, count),
        r"\hline",
        r"\end{tabular}",
    ]
    if notes:
        marked = (f"{_footnote_mark(notes, note)}{escape_latex(note)}." for note in notes)
        lines.append(r"\par\smallskip " + " ".join(marked))
    used = [name for name in _FALLBACK_COMMANDS if any(f"\\{name}{{" in line for line in lines)]
    provided = [rf"\providecommand{{\{name}}}{{\{_FALLBACK_COMMANDS[name]}}}" for name in used]
    return "\n".join([rf"\begin{{{kind}}}[!t]", *provided, *lines, rf"\end{{{kind}}}", ""])


def _caption(data: View) -> str:
    fixed = fixed_settings(data)
    setting = [capitalised(phrase(fixed, fixed)), drops_text(data)]
    setting += [f"{label}: {words}" for label, words in data.differences().items()]
    setting += choice_notes(data.evaluated)
    return (
        f"{'; '.join(setting)}. Brackets are 95% intervals, and gains are paired differences from "
        f"{references_text(data)}"
    )


def _head(blocks: list[_Block]) -> list[str]:
    headings = [(block.heading, sum(span for _, span in block.subheadings)) for block in blocks]
    subheadings = [subheading for block in blocks for subheading in block.subheadings]
    return [
        " & ".join([first, *(rf"\multicolumn{{{span}}}{{c}}{{{text}}}" for text, span in line)])
        + r" \\"
        for first, line in (("", headings), ("Method", subheadings))
    ]


def _body(
    data: View, blocks: list[_Block], indices: range, notes: list[str], count: int
) -> Iterator[str]:
    keys, previous = [key for axis in data.axes for key in axis], None
    for index in indices:
        row = data.rows[index]
        if (title := capitalised(phrase(row.cell.settings, keys))) != previous:
            yield r"\hline"
            if previous := title:
                yield rf"\multicolumn{{{count + 1}}}{{l}}{{\itshape {escape_latex(title)}}} \\"
        method = escape_latex(row.label) + _footnote_mark(notes, note_text(row))
        cells = [cell for block in blocks for cell in block.cells[index]]
        yield " & ".join([method, *cells]) + r" \\"


def _footnote_mark(notes: list[str], note: str) -> str:
    if not note:
        return ""
    repeats, letter = divmod(notes.index(note), 26)
    return rf"\textsuperscript{{{chr(ord('a') + letter) * (repeats + 1)}}}"
