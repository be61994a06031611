"""Each method's colour, marker and dashes. They depend on the method, not on its label."""

import json
import re
import zlib
from collections.abc import Iterable, Sequence, Set
from typing import Any

from cfgpu.report.figures.chart import LineStyle
from cfgpu.report.summary import Row
from cfgpu.report.view import View, as_list
from cfgpu.store.run import Cell

_DASHED, _DOTTED = (0, (4, 1.5)), (0, (1, 1.3))
_DASH_DOT, _LONG = (0, (5, 1.5, 1, 1.5)), (0, (8, 2))
# Colours from Okabe and Ito's and Paul Tol's colour-blind safe sets.
_BUILT_IN = {
    "random": LineStyle("#888888", "o", _DOTTED),
    "random_balanced": LineStyle("#56B4E9", "h", _DOTTED),
    "greedy": LineStyle("#E69F00", "s", _DASH_DOT),
    "repulsive": LineStyle("#0072B2", "^", "-"),
    "repulsive_optimal": LineStyle("#44AA99", "v", _DASHED),
    "exhaustive": LineStyle("#CC79A7", "P", _LONG),
    "oracle": LineStyle("#000000", "x", _DASHED),
    "learned": LineStyle("#009E73", "D", "-"),
    "rate_search": LineStyle("#D55E00", "*", "-"),
    "optimal_balanced": LineStyle("#882255", "X", _LONG),
    "scalable": LineStyle("#332288", "<", _DASH_DOT),
    "graph_coloring": LineStyle("#999933", ">", _DASHED),
    "tabu": LineStyle("#AA4499", "p", _DOTTED),
    "hungarian": LineStyle("#117733", "d", _LONG),
    "weighted_graph": LineStyle("#CC6677", "1", _DASH_DOT),
    "structured": LineStyle("#6699CC", "+", _DASHED),
    "location_greedy": LineStyle("#997700", "8", _LONG),
    "user_group": LineStyle("#555555", "2", _LONG),
    "k_means": LineStyle("#77AADD", "3", _DASH_DOT),
}
# For the variants of a built-in method.
_SPARE = [
    LineStyle("#EE3377", "v", _DASHED),
    LineStyle("#663333", "s", _DOTTED),
    LineStyle("#33BBEE", "D", _LONG),
    LineStyle("#225555", "H", _DOTTED),
    LineStyle("#AA3377", "o", _DASH_DOT),
    LineStyle("#EE7733", "p", _DASHED),
    LineStyle("#666633", "^", _DASH_DOT),
]
_CUSTOM = [
    LineStyle(color, marker, "-", is_custom=True)
    for color, marker in (("#E4002B", "o"), ("#7A1FA2", "s"), ("#00A5B5", "D"), ("#5B3A1A", "^"))
]
# In an overlay, colours tell the methods apart, and dashes and markers tell the runs apart.
_RUN_DASHES = ["-", _DASHED, _DOTTED, _DASH_DOT, _LONG]
_RUN_MARKERS = "os^Dv"
_USER_CODE = re.compile(r"[^\W\d]\w*([.:]\w+)+|.*\.safetensors")


def _is_users(cell: Cell) -> bool:
    """Whether the method is the user's, or uses the user's code or weights."""
    parts = cell.name, *cell.options.values(), *cell.link.values()
    names = (part.get("name") if isinstance(part, dict) else part for part in parts)
    return any(isinstance(name, str) and _USER_CODE.fullmatch(name) for name in names)


def highlighted(data: View, names: Any) -> set[str]:
    """Return the labels to draw bold: those named, or those that the sweeps named, or the user's.

    The reference is a baseline, even if it is the user's code, unless they have no other.
    """
    if names is not None:
        return {label for name in as_list(names) for label in data.labels_of(name)}
    labels = set()
    for index, run in enumerate(data.runs):
        rows = [row for row in data.rows if row.run == index]
        own = {row.cell.method for row in rows if _is_users(row.cell)}
        named = run.config.get("highlight")
        methods = (own - {run.reference} or own) if named is None else {*map(str, as_list(named))}
        labels |= {row.label for row in rows if row.cell.method in methods}
    return labels


def method_styles(rows: Sequence[Row], bold: Set[str]) -> dict[str, LineStyle]:
    """Return each label's style. Pass all rows, so that hiding a method restyles no other."""
    cells = {_method_key(row.cell): row.cell for row in rows}
    is_bold = {_method_key(row.cell) for row in rows if row.label in bold}
    assigned: dict[tuple[str, str, str], LineStyle] = {}
    for key, cell in sorted(cells.items(), key=lambda item: bool(item[1].options or item[1].link)):
        first = zlib.crc32(repr(key[:2]).encode()) % len(_SPARE)
        default = [_BUILT_IN[cell.name]] if cell.name in _BUILT_IN else []
        candidates = _CUSTOM if key in is_bold else [*default, *_SPARE[first:], *_SPARE[:first]]
        in_order = (
            *candidates,
            *_SPARE,
            *list(_BUILT_IN.values())[2:],
        )  # not the pale ones of random
        free = (style for style in in_order if style not in assigned.values())
        assigned[key] = next(free, candidates[len(assigned) % len(candidates)])
    styles = {row.label: assigned[_method_key(row.cell)] for row in rows}
    for row in rows if any(row.run for row in rows) else []:
        index = row.run % len(_RUN_DASHES)
        styles[row.label] = styles[row.label]._replace(
            marker=_RUN_MARKERS[index], dashes=_RUN_DASHES[index]
        )
    return styles


def styles_by_name(names: Iterable[str]) -> dict[str, LineStyle]:
    """Return styles for lines that are not a stored run's methods."""
    order = ("repulsive", "rate_search", "learned", "scalable", "greedy", "tabu", "oracle")
    names = list(names)
    free = [_BUILT_IN[name] for name in order if name not in names] + _SPARE
    return {name: _BUILT_IN.get(name, free[index % len(free)]) for index, name in enumerate(names)}


def _method_key(cell: Cell) -> tuple[str, str, str]:
    return cell.name, json.dumps(cell.options, sort_keys=True), cell.method
